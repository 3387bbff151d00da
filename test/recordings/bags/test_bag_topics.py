"""Choosing topics, and joining the magnetometer to the IMU."""

import numpy as np
import pytest

from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import BAD_VECTOR
from qkde_ros.messages.cdr import Encoder
from qkde_ros.messages.types import IMU, IMU_DOUBLES
from qkde_ros.recordings.bags import source as bag_source
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.recordings.source import open_recording
from support.bag_files import DELAY_NS, START_NS, STEP_NS, Messages, imu_messages, write_bag
from support.log_files import read_all

make = Messages()


def bag_with(tmp_path, *topics, **choices):
    messages = [item for at, topic in enumerate(topics) for item in imu_messages(range(3 + at), topic=topic)]
    return write_bag(tmp_path / "bag", messages, **choices)


@pytest.mark.parametrize(
    "topics",
    [
        ("/imu/data", "/imu/data_raw"),
        ("/imu", "/imu/raw"),
        ("/a/imu_filtered", "/a/imu_raw"),
        ("/imu/data", "/raw_imu"),
    ],
)
def test_the_raw_topic_beside_a_filtered_one(topics, tmp_path):
    read = read_all(bag_with(tmp_path, *topics))
    assert len(read.gyro) == 4 and f"using {topics[1]}, the raw one" in read.notes


@pytest.mark.parametrize("topics", [("/left/imu", "/right/imu"), ("/camera/imu", "/imu/data_raw")])
def test_two_sensors_are_listed(topics, tmp_path):
    bag = bag_with(tmp_path, *topics)
    with pytest.raises(InputError, match=f"(?s)--topic.*{topics[0]}  3 messages.*{topics[1]}  4 messages"):
        read_all(bag)
    assert len(read_all(bag, topic=topics[0].lstrip("/")).gyro) == 3


@pytest.mark.parametrize("kind", ["sqlite3", "mcap"])
def test_an_empty_topic_is_passed_over_or_explained(kind, tmp_path):
    bag = bag_with(tmp_path, "/imu/data", kind=kind, empty=[("/imu/data_raw", IMU)])
    assert len(read_all(bag).gyro) == 3
    with pytest.raises(InputError, match=rf"(?s)no messages on /imu/data_raw.*/imu/data +{IMU}  3 messages"):
        read_all(bag, topic="/imu/data_raw")
    with pytest.raises(InputError, match="did you mean /imu/data"):
        read_all(bag, topic="/imu/dta")


def test_a_bag_without_an_imu_lists_what_it_has(tmp_path):
    bag = write_bag(tmp_path / "bag", [("/mag", 1, make.field(1, (1, 2, 3)))])
    with pytest.raises(InputError, match="/mag  sensor_msgs/msg/MagneticField  1 messages"):
        read_all(bag)
    with pytest.raises(InputError, match="MagneticField on /mag, not Imu"):
        read_all(bag, topic="/mag")


def test_faults_pass_through_and_malformed_messages_are_counted(tmp_path):
    messages = [make.imu(5, (1, 2, 3)), b"\0\1junk", make.imu(0, (1, 2, 3), absent=["gyro"])]
    messages.append(make.imu(2, (np.inf, 0, 0), absent=["accel"]))
    read = read_all(write_bag(tmp_path / "bag", [("/imu", 9 - at, item) for at, item in enumerate(messages)]))
    assert read.stamp_ns.tolist() == [5, 0, 2]
    np.testing.assert_array_equal(read.gyro, [(1, 2, 3), (np.nan,) * 3, (np.inf, 0, 0)])
    assert np.isnan(read.accel).all(axis=1).tolist() == [False, False, True]
    assert "dropped 1 malformed messages on /imu" in read.notes


@pytest.mark.parametrize("field_step_ns", [3_000_000, STEP_NS, 47_000_000])
@pytest.mark.parametrize("interleaved", [True, False])
def test_each_sample_gets_the_newest_field_since_the_last(field_step_ns, interleaved, tmp_path, monkeypatch):
    monkeypatch.setattr(bag_source, "CHUNK_ROWS", 7)
    times = range(START_NS + DELAY_NS, START_NS + 50 * STEP_NS, field_step_ns)
    messages = [("/mag", time, make.field(0, (at, 1, 1))) for at, time in enumerate(times)]
    messages += imu_messages(range(60))
    in_time = sorted(messages, key=lambda item: item[1])
    expected, newest = [], np.nan
    for topic, _, message in in_time:
        expected += [newest] * (topic == "/imu")
        newest = message.magnetic_field.x if topic == "/mag" else np.nan
    read = read_all(write_bag(tmp_path / "bag", in_time if interleaved else messages))
    np.testing.assert_array_equal(read.mag[:, 0], expected)


def test_the_field_keeps_up_when_the_recorder_clock_is_set_back(tmp_path):
    messages = []
    for row in range(20):
        time = START_NS + row * STEP_NS - 10**12 * (row >= 10)
        messages += [("/mag", time, make.field(0, (row, 1, 1))), ("/imu", time + 5, make.imu(1, (0, 0, 0)))]
    field = read_all(write_bag(tmp_path / "bag", messages)).mag[:, 0]
    np.testing.assert_array_equal(np.delete(field, [9, 10]), np.delete(np.arange(20), [9, 10]))


def test_the_field_of_the_same_sensor_is_chosen_and_nan_is_a_bad_field(tmp_path):
    messages = [("/gps/mag", 1, make.field(1, (7, 7, 7))), ("/imu/mag", 1, make.field(1, (np.nan, 0, 0)))]
    bag = write_bag(tmp_path / "bag", [*messages, *imu_messages(range(2), topic="/imu/data")])
    np.testing.assert_array_equal(read_all(bag).mag, [BAD_VECTOR, (np.nan,) * 3])
    assert read_all(bag, mag_topic="/gps/mag").mag[0].tolist() == [7, 7, 7]
    assert read_all(bag, with_field=False).mag is None


def test_neither_the_covariance_of_mavros_nor_the_blanks_of_phidgets_lose_a_field(tmp_path):
    reading, blank = make.field(1, (1, 2, 3)), make.field(2, (np.nan,) * 3)
    reading.magnetic_field_covariance[0] = -1.0
    bag = write_bag(tmp_path / "bag", [("/mag", 1, reading), ("/mag", 2, blank), *imu_messages(range(2))])
    np.testing.assert_array_equal(read_all(bag).mag, [(1, 2, 3), (np.nan,) * 3])


def test_an_old_driver_s_vector_is_a_field(tmp_path):
    old = Messages(ros1=True)
    vector = old.new("geometry_msgs/Vector3Stamped", old.header(1), old.vector((1, 2, 3)))
    bag = write_bag(tmp_path / "a.bag", [("/imu/mag", 1, vector), *imu_messages(range(2), ros1=True)], "ros1")
    assert read_all(bag).mag[0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("chunk_rows", [1, 7, 1000])
def test_of_two_sensors_on_one_topic_the_first_is_kept_as_in_the_node(chunk_rows, tmp_path, monkeypatch):
    monkeypatch.setattr(bag_source, "CHUNK_ROWS", chunk_rows)
    with BagWriter(tmp_path / "bag") as bag:
        for row in range(40):
            stamp_ns, frame = START_NS + row * STEP_NS, "imu_b" if row > 2 and row % 2 else "imu_a"
            bag.write("/imu", IMU, stamp_ns, Encoder(IMU_DOUBLES, frame).one(stamp_ns, *[0.0] * IMU_DOUBLES))
    recording = open_recording(tmp_path / "bag")
    rows = [(stamp - START_NS) // STEP_NS for chunk in recording.chunks() for stamp in chunk.stamp_ns]
    assert rows == [0, 1, 2, 3, *range(4, 40, 2)]
    assert recording.notes[-1].endswith("Only the frame imu_a is used (18 messages dropped)")
