"""Gyro and accelerometer on topics of their own, at different rates."""

import math

import numpy as np
import pytest
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Imu

from qkde_ros.cli.main import main
from qkde_ros.messages.types import IMU
from qkde_ros.recordings.bags.writer import BagWriter
from support.rig import PATIENCE, START_NS, imu_message, rpy, stamp_of, xyz
from support.tools import launched, needs

GYRO_STEP_NS = 5_000_000
ROLL_RATE = 0.35


def rolling(accel_step_ns, accel_delay_ns):
    """Two seconds of (record time, topic, message), in the order of arrival."""
    stamps = range(START_NS, START_NS + 2 * 10**9 + 1, GYRO_STEP_NS)
    events = [(stamp, "/imu/data_raw", imu_message(stamp, (ROLL_RATE, 0, 0), (0, 0, 0))) for stamp in stamps]
    for stamp in range(START_NS, stamps[-1] + 2 * accel_step_ns, accel_step_ns):
        roll = ROLL_RATE * (stamp - START_NS) * 1e-9
        message = imu_message(stamp, accel=(0, 9.81 * math.sin(roll), 9.81 * math.cos(roll)))
        message.linear_acceleration_covariance[0] = 0.01
        events.append((stamp + accel_delay_ns, "/accel", message))
    return sorted(events, key=lambda event: event[0])


def offline(events, folder):
    with BagWriter(folder / "bag") as bag:
        for record_ns, topic, message in events:
            bag.write(topic, IMU, record_ns, serialize_message(message))
    assert (
        main(["estimate", str(folder / "bag"), "--set", "aiding=accel", "-o", str(folder / "out.tum")]) == 0
    )
    return np.loadtxt(folder / "out.tum")[:, 4:]


def quaternions(messages):
    return [(*xyz(message.orientation), message.orientation.w) for message in messages]


@pytest.mark.parametrize(("step_ns", "delay_ns"), [(15_873_016, 0), (15_873_016, 12_000_000), (4_000_000, 0)])
def test_live_equals_offline(rig, tmp_path, step_ns, delay_ns):
    outputs = {"/imu/data_raw": rig.driver, "/accel": rig.peer.create_publisher(Imu, "/accel", 100)}
    rig.start(aiding="accel", accel_topic="/accel")
    events, sent = rolling(step_ns, delay_ns), 0
    for _, topic, message in events:
        outputs[topic].publish(message)
        sent += topic != "/accel"
        rig.wait(lambda sent=sent: len(rig.data) >= sent - 40)
    rig.wait(lambda: len(rig.data) == sent)
    for out in rig.data:
        roll = ROLL_RATE * (stamp_of(out) - START_NS) * 1e-9
        assert out.linear_acceleration.y == pytest.approx(9.81 * math.sin(roll), abs=1e-4)
        assert out.linear_acceleration_covariance[0] == 0.01
    assert rpy(rig.data[-1].orientation)[0] == pytest.approx(2 * ROLL_RATE, abs=0.001)
    np.testing.assert_allclose(quaternions(rig.data), offline(events, tmp_path), atol=1e-9)


def test_the_gyro_carries_on_when_the_accelerometer_stops_and_that_is_said(rig):
    accel = rig.peer.create_publisher(Imu, "/accel", 100)
    rig.start(aiding="accel", accel_topic="/accel")
    for row in range(3):
        accel.publish(imu_message(START_NS + row * 10**7))
    received = rig.exchange(rig.messages(20, gyro=(0, 0, 1), accel=(0, 0, 0)))
    assert [out.linear_acceleration_covariance[0] for out in received] == [0] * 6 + [-1] * 14
    assert rpy(received[-1].orientation)[2] == pytest.approx(0.19, abs=1e-4)
    rig.status(lambda status, _: "no recent reading on /accel" in status.message, lambda: rig.feed(1))


def test_the_node_does_not_take_its_own_output_for_the_accelerometer(rig):
    assert "its own output" in rig.refusal(accel_topic="imu/data")


@needs("ros2launch", "qkde_ros")
def test_the_replay_plays_both_topics(rig, tmp_path):
    rig.peer.destroy_publisher(rig.driver)
    expected = offline(rolling(15_873_016, 0), tmp_path)
    with launched(
        "qkde_ros", "replay.launch.py", f"bag:={tmp_path}/bag", "aiding:=accel", "paused:=true", "rviz:=false"
    ):
        assert rig.peer.connect("qkde_node/reset", PATIENCE) and rig.peer.connect(
            "qkde_player/resume", PATIENCE
        )
        rig.wait(lambda: len(rig.data) == len(expected))
    np.testing.assert_allclose(quaternions(rig.data), expected, atol=1e-9)
