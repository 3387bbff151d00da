"""What the node's consumers get, some of them the real programs."""

import math
import re
import time

import numpy as np
import pytest
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock
from scipy.spatial.transform import Rotation

from qkde_ros.core.faults import ADVICE, Fault
from qkde_ros.messages.types import IMU
from qkde_ros.playback.process import parameter_arguments
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.simulation.bag import write_simulated_bag
from support import scenarios
from support.rig import PATIENCE, RELIABLE, START_NS, field_message, imu_message, rpy, stamp_of
from support.tools import executable, needs, running

DAY_NS = 86400 * 10**9
YAW = math.radians(120)
FIELD = Rotation.from_euler("z", -YAW).apply((0, 2e-5, -4e-5))


def with_a_wild_stamp(rig, place):
    sent = rig.messages(30)
    sent[place].header.stamp.sec += 86400
    return [stamp_of(message) for message in rig.exchange(sent)]


@pytest.mark.parametrize("place", [0, 1, 10])
def test_a_stamp_a_day_ahead_stays_off_tf(rig, place):
    stamps = with_a_wild_stamp(rig.start(), place)
    assert [stamp_of(link) for link in rig.transforms(29)] == stamps[:place] + stamps[place + 1 :]


def test_a_clock_that_stays_a_day_ahead_reaches_tf_whole(rig):
    rig.start().feed(10)
    rig.stamp_ns += DAY_NS
    rig.feed(20)
    assert [stamp_of(link) for link in rig.transforms(30)] == [stamp_of(out) for out in rig.data]


def test_a_single_sample_reaches_tf(rig):
    assert rig.start().feed(1).header.stamp == rig.transforms(1)[0].header.stamp


@needs("tf2_ros")
def test_a_real_tf2_listener_keeps_following_after_a_wild_stamp(rig):
    rig.start()
    with executable("tf2_ros", "tf2_echo", "odom", "imu_attitude") as echo:

        def times():
            return [int(seconds) for seconds in re.findall(r"At time (\d+)\.", echo.log)]

        rig.wait(lambda: rig.feed(1) and times())
        with_a_wild_stamp(rig, 10)
        rig.stamp_ns += 10**8
        newest = stamp_of(rig.feed(300)) // 10**9
        rig.wait(lambda: times()[-1] >= newest)
        assert times()[-1] == newest and "TF_OLD_DATA" not in echo.log


def start_before_the_field(rig, gyro=(0, 0, 0), count=1):
    for message in rig.messages(count, gyro=gyro):
        rig.driver.publish(message)
    time.sleep(0.002)
    rig.field.publish(field_message(FIELD))
    rig.wait(lambda: len(rig.data) == count)


def test_the_first_sample_waits_for_the_field(rig):
    start_before_the_field(rig.start(aiding="accel_mag"))
    assert rpy(rig.data[0].orientation)[2] == pytest.approx(YAW, abs=1e-6)


def test_without_a_field_the_yaw_is_unknown_until_one_comes(rig):
    rig.start(aiding="accel_mag").feed(150)
    assert all(out.orientation_covariance[8] > 3 for out in rig.data)  # any angle: pi squared over 3
    assert rig.data[-1].orientation_covariance[0] < 0.1
    for _ in range(300):
        last = rig.feed(1, FIELD)
    assert rpy(last.orientation)[2] == pytest.approx(YAW, abs=0.01) and last.orientation_covariance[8] < 0.5
    for out in rig.data:
        assert (rpy(out.orientation)[2] - YAW) ** 2 < 4 * out.orientation_covariance[8]


def test_a_field_is_not_given_to_a_sample_from_before_a_turn(rig):
    rig.start(aiding="accel_mag")
    start_before_the_field(rig, gyro=(0, 0, 6), count=10)
    assert rpy(rig.data[0].orientation)[2] == 0
    assert rpy(rig.feed(1, gyro=(0, 0, 6)).orientation)[2] == pytest.approx(YAW, abs=0.1)


@needs("robot_localization")
def test_the_real_robot_localization_starts_at_the_right_yaw(rig):
    from nav_msgs.msg import Odometry

    fused = rig.peer.collect(Odometry, "/odometry/filtered", qos=10)
    config = [False] * 3 + [True] * 3 + [False] * 3 + [True] * 3 + [False] * 3
    settings = {"imu0": "/imu/data", "imu0_config": config, "imu0_pose_rejection_threshold": 5.0}
    with executable("robot_localization", "ekf_node", "--ros-args", *parameter_arguments(settings)):
        rig.wait(lambda: rig.peer.count_subscribers("/imu/data") == 2)
        rig.start(aiding="accel_mag", publish_tf=False).status()
        rig.frame_id, rig.stamp_ns = "base_link", time.time_ns()
        start_before_the_field(rig)

        def feed():
            rig.stamp_ns = time.time_ns()
            return rig.feed(1, FIELD)

        rig.wait(lambda: feed() and len(fused) >= 20)
    assert all(rpy(out.pose.pose.orientation)[2] == pytest.approx(YAW, abs=0.02) for out in fused)


def test_zero_stamps_under_a_slow_clock_name_sample_rate(rig):
    clock = rig.peer.create_publisher(Clock, "/clock", 1)
    rig.start(use_sim_time=True)
    ticks = iter(np.cumsum(np.tile([25, 25, 25, 25, 90], 10**4)).tolist())

    def tick():
        clock.publish(Clock(clock=imu_message(START_NS + next(ticks) * 10**6).header.stamp))
        rig.exchange([imu_message(0, gyro=(0, 0, 0.5))] * 10)

    status, _ = rig.status(
        lambda status, _: "faster than /clock" in status.message and len(rig.data) > 200, tick
    )
    assert "set sample_rate" in status.message and ADVICE[Fault.DROPOUT] not in rig.node.log + status.message


def play(rig, bag, **parameters):
    """Paused until the two have found each other, since the start of a bag is otherwise often lost."""
    from rosbag2_interfaces.srv import Resume

    rig.peer.destroy_publisher(rig.driver)
    rig.start(**parameters, **RELIABLE)
    with running(
        "ros2", "bag", "play", bag, "--start-paused", "--clock", "--wait-for-all-acked", "0"
    ) as player:
        rig.status(lambda status, _: status.message.endswith("with a publisher: /imu/data_raw"))
        rig.status(), rig.status(), rig.status()
        rig.call(Resume, "/rosbag2_player/resume", Resume.Request())
        rig.wait(player.ended)


@needs("ros2bag")
@pytest.mark.parametrize("sample_rate", [0, 200])
def test_zero_stamps_from_the_real_player(rig, tmp_path, sample_rate):
    with BagWriter(tmp_path / "bag") as bag:
        for row in range(601):
            bag.write(
                "/imu/data_raw", IMU, START_NS + row * 5 * 10**6, serialize_message(imu_message(0, (0, 0, 1)))
            )
    play(rig, tmp_path / "bag", use_sim_time=True, sample_rate=sample_rate)
    rig.wait(lambda: len(rig.data) == 601)
    assert ("faster than /clock" in rig.node.log) == (not sample_rate)
    assert not sample_rate or rpy(rig.data[-1].orientation)[2] == pytest.approx(3.0, abs=1e-4)


@needs("ros2bag")
@pytest.mark.parametrize("storage", ["sqlite3", pytest.param("mcap", marks=needs("rosbag2_storage_mcap"))])
def test_the_real_rosbag2_reindexes_and_plays_our_bags(rig, tmp_path, storage):
    if storage == "mcap":
        pytest.importorskip("rosbags")
    write_simulated_bag(tmp_path / "bag", "tumble", scenarios.DURATION, scenarios.RATE, storage=storage)
    (tmp_path / "bag" / "metadata.yaml").unlink()
    with running("ros2", "bag", "reindex", tmp_path / "bag", "-s", storage) as reindex:
        assert reindex.finish() == 0 and (tmp_path / "bag" / "metadata.yaml").exists(), reindex.log
    play(rig, tmp_path / "bag", initial_rpy=scenarios.start_rpy("tumble"))
    rig.wait(lambda: len(rig.data) == scenarios.SAMPLES, PATIENCE)
    quaternions = [(q.w, q.x, q.y, q.z) for q in (out.orientation for out in rig.data)]
    scenarios.assert_follows("tumble", [stamp_of(out) for out in rig.data], quaternions)
