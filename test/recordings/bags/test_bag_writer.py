"""Our bags, against the rosbags library."""

import pytest

from qkde_ros.messages.types import IMU, POSE
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.writer import TYPE_HASHES, BagWriter, describe

rosbag2 = pytest.importorskip("rosbags.rosbag2")
typesys = pytest.importorskip("rosbags.typesys")


@pytest.mark.parametrize("msgtype", TYPE_HASHES)
def test_definitions_and_hashes_are_the_standard_ones(msgtype):
    store = typesys.get_typestore(typesys.Stores.ROS2_JAZZY)
    assert describe(msgtype) == (store.generate_msgdef(msgtype, ros_version=2)[0], store.hash_rihs01(msgtype))


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_every_message_comes_back_and_the_index_finds_it(tmp_path, storage):
    topics = [("/imu", IMU), ("/pose", POSE), ("/other/imu", IMU)]
    written = [(*topics[row % 3], 1000 + row, b"\0\1\0\0" + bytes([row % 251]) * 900) for row in range(4000)]
    with BagWriter(tmp_path / "bag", storage) as bag:
        for message in written:
            bag.write(*message)
    ours = Bag(tmp_path / "bag")
    assert sum(1 for _ in ours.messages(ours.topics)) == 4000 and not ours.notes
    with rosbag2.Reader(tmp_path / "bag") as reader:
        assert (reader.message_count, reader.start_time) == (4000, 1000)
        found = reader.messages(start=2500, stop=4800)
        assert [(on.topic, on.msgtype, time, bytes(blob)) for on, time, blob in found] == written[1500:3800]


def test_a_name_may_hold_the_signs_of_a_url(tmp_path):
    with BagWriter(tmp_path / "50% #2?") as bag:
        bag.write("/imu", IMU, 1, b"\0\1\0\0")
    assert list(Bag(tmp_path / "50% #2?").messages(["/imu"])) == [("/imu", 1, b"\0\1\0\0")]
