"""Odometry and GNSS through a real node, and the service that declares a rest."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped, Twist, TwistStamped, TwistWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu, NavSatFix
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from qkde_ros.cli.main import main
from qkde_ros.core.geometry.rotations import rotate
from qkde_ros.inputs.aids.world import metres_per_degree
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.ros.replay.peer import Peer
from qkde_ros.simulation import drive
from qkde_ros.simulation.sensors import Sensor, simulate
from support import drives
from support.rig import PATIENCE, START_NS, imu_message, rpy, stamp_of, xyz
from support.tools import launched, needs
from support.velocity_messages import fix_message, twist_message, type_name

IMU_FROM_WHEELS, WHEELS_AT = Rotation.from_euler("xyz", (0.5, 3.0, -1.6)), (-1.0, 0.4, -0.5)


def wheels_transform():
    link = TransformStamped(child_frame_id="wheels")
    link.header.frame_id, q, at = "imu_link", link.transform.rotation, link.transform.translation
    (q.x, q.y, q.z, q.w), (at.x, at.y, at.z) = IMU_FROM_WHEELS.as_quat().tolist(), WHEELS_AT
    return TFMessage(transforms=[link])


def driving(odometry_type, gnss_type, seconds=12):
    """(topic, message) in the order of arrival. The wheels' messages run two samples ahead of the IMU's."""
    (run,), events = simulate(drive.CAR.motion, seconds, 50, Sensor(2e-4, 2e-3)), []
    for row, stamp_ns in enumerate(run.stamp_ns.tolist()):
        t = np.array(row / 50)
        if row % 5 == 0:
            at_wheels = (drive.CAR.speed(t + 0.04), 0, 0) + np.cross(
                drive.CAR.motion.rate(t + 0.04), WHEELS_AT
            )
            linear = IMU_FROM_WHEELS.inv().apply(at_wheels)
            events.append(("/odom", twist_message(odometry_type, stamp_ns + 40_000_000, linear, "wheels")))
        if row % 10 == 3 and gnss_type is NavSatFix:
            east, north, up = drive.CAR.position(t) / (*metres_per_degree(45.0), 1.0)
            events.append(("/gnss", fix_message(stamp_ns, 45.0 + north, east, up)))
        elif row % 10 == 3:
            enu = rotate(drive.CAR.motion.attitude(t), (drive.CAR.speed(t), 0, 0))
            events.append(("/gnss", twist_message(gnss_type, stamp_ns, enu, "gps")))
        events.append(("/imu/data_raw", imu_message(stamp_ns, run.gyro[row], run.accel[row])))
    return events


def start(rig, odometry_type=None, gnss_type=None, **parameters):
    """The node, subscribed to publishers of these types."""
    kinds = {"odometry_topic": ("/odom", odometry_type), "gnss_topic": ("/gnss", gnss_type)}
    outputs = {topic: rig.peer.create_publisher(kind, topic, 100) for topic, kind in kinds.values() if kind}
    rig.start(aiding="accel", **{name: topic for name, (topic, kind) in kinds.items() if kind}, **parameters)
    rig.wait(lambda: all(output.get_subscription_count() for output in outputs.values()))
    rig.trigger("reset")
    return outputs | {"/imu/data_raw": rig.driver}


def send(rig, outputs, events):
    before = len(rig.data)
    for topic, message in events:
        if topic == "/imu/data_raw":
            rig.exchange([message])
        else:
            outputs[topic].publish(message)
    return rig.data[before:]


def attitudes(messages):
    return np.array([(message.orientation.w, *xyz(message.orientation)) for message in messages])


def offline(events, folder, *flags):
    with BagWriter(folder / "bag") as bag:
        for order, (topic, message) in enumerate([("/tf_static", wheels_transform()), *events]):
            bag.write(
                topic, type_name(type(message)), START_NS + order * 15_384_615, serialize_message(message)
            )
    words = ["--set", "aiding=accel", "--odometry-topic", "odom", "--gnss-topic", "gnss"]
    assert main(["estimate", str(folder / "bag"), *words, *flags, "-o", str(folder / "out.csv")]) == 0
    return np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1)


@pytest.mark.parametrize(
    ("odometry_type", "gnss_type", "world_frame"),
    [
        (Odometry, NavSatFix, "enu"),
        (TwistStamped, TwistWithCovarianceStamped, "ned"),
        (TwistWithCovarianceStamped, TwistStamped, "nwu"),
    ],
)
def test_live_equals_offline_and_finds_the_heading(rig, tmp_path, odometry_type, gnss_type, world_frame):
    rig.static.publish(wheels_transform())
    outputs = start(rig, odometry_type, gnss_type, world_frame=world_frame)
    events = driving(odometry_type, gnss_type)
    received = send(rig, outputs, events)
    expected = offline(events, tmp_path, "--set", f"world_frame={world_frame}")
    np.testing.assert_allclose(attitudes(received), expected[:, 1:5], atol=1e-9)
    yaw_sigma = np.sqrt([message.orientation_covariance[8] for message in received])
    np.testing.assert_allclose(yaw_sigma, expected[:, 12], atol=1e-6)
    assert yaw_sigma[:100].min() > 1.5 and yaw_sigma[-1] < 0.2 and not expected[:, 14].any()
    turn = {"enu": (0, 0, 0), "nwu": (0, 0, 90), "ned": (180, 0, 90)}[world_frame]
    in_enu = Rotation.from_euler("xyz", turn, degrees=True) * Rotation.from_quat(
        np.roll(attitudes(received), -1, 1)
    )
    drives.assert_ends_on_course(list(map(stamp_of, received)), np.roll(in_enu.as_quat(), 1, 1))
    (step,) = re.findall(r"heading is found from /gnss: yaw steps by (\S+) deg", rig.node.log)
    yaws = np.degrees(np.unwrap([rpy(message.orientation)[2] for message in received]))
    assert abs(float(step)) == pytest.approx(np.abs(np.diff(yaws)).max(), abs=0.1)
    rig.status(lambda _, values: "velocity_used, gnss_heading" in values["status"])
    reply = rig.call(Trigger, "zero_yaw", Trigger.Request()).message
    assert reply.startswith("yaw is now zero, and offset from the true heading")
    status, values = rig.status(lambda _, values: "yaw_offset" in values["status"])
    assert "offset from the true heading" in status.message and values["yaw_source"] == "gnss"
    rig.trigger("reset")
    assert rig.feed(1).orientation_covariance[8] > 3.0


def test_a_silent_topic_and_one_of_another_type_are_named_and_hold_nothing_up(rig):
    rig.peer.create_publisher(Twist, "/cmd_vel", 1)
    override = {"qos_overrides./fix.subscription.reliability": "reliable"}
    rig.start(aiding="accel", odometry_topic="cmd_vel", gnss_topic="fix", **override)
    status, _ = rig.status(lambda status, _: "no messages on /fix" in status.message, lambda: rig.feed(1))
    assert "/cmd_vel is a geometry_msgs/msg/Twist, so it is not used" in status.message
    assert "ignored" not in rig.node.log
    fixes = rig.peer.create_publisher(NavSatFix, "/fix", 1)

    def feed():
        fixes.publish(fix_message(rig.stamp_ns, 0, 0, status=-1))
        rig.feed(1)

    status, _ = rig.status(lambda status, _: "/fix has no fix" in status.message, feed)
    assert "no messages on /fix" not in status.message


def test_a_missing_transform_is_named_until_it_comes(rig):
    outputs = start(rig, Odometry)

    def feed():
        outputs["/odom"].publish(twist_message(Odometry, rig.stamp_ns, (0, 0, 0), "wheels"))
        rig.feed(1)

    rig.status(lambda status, _: "does not join the frame 'wheels' of /odom" in status.message, feed)
    rig.static.publish(wheels_transform())
    rig.status(lambda status, _: "does not join" not in status.message, feed)
    assert "filter" not in rig.node.log


def test_each_kind_of_trouble_is_named_in_its_turn(rig):
    outputs = start(rig, Odometry)
    events = [event for event in driving(Odometry, NavSatFix) if event[0] != "/gnss"]
    rig.static.publish(wheels_transform())
    wild = ("/odom", twist_message(Odometry, 0, (1e9, 0, 0), "wheels"))
    send(rig, outputs, [*events[:400], wild, *(event for event in events[400:420] if event[0] != "/odom")])
    rig.wait(lambda: "the odometry jumps" in rig.node.log)
    send(rig, outputs, [event for event in events[420:] if event[0] != "/odom"])
    rig.status(lambda _, values: int(values["bad_odometry"]) > 10)
    assert "the odometry has stopped" in rig.node.log


@pytest.mark.parametrize("parameter", ["odometry_topic", "heading_topic"])
def test_a_source_from_a_node_that_reads_our_output_is_warned_of(rig, parameter):
    consumer = Peer("state_estimator")
    try:
        consumer.collect(Imu, "/imu/data")
        output = consumer.create_publisher(Odometry, "/odom", 1)
        rig.start(**{parameter: "/odom"})
        message = twist_message(Odometry, START_NS, (0, 0, 0))
        rig.wait(lambda: output.publish(message) or "state_estimator subscribes to /imu/data" in rig.node.log)
    finally:
        consumer.close()


def test_a_parked_receiver_without_a_course_is_only_said_to_wait_for_motion(rig):
    outputs = start(rig, gnss_type=TwistStamped)

    def feed():
        outputs["/gnss"].publish(twist_message(TwistStamped, rig.stamp_ns, (math.nan, math.nan, 0), "gps"))
        rig.feed(20)

    status, values = rig.status(lambda _, values: int(values["samples"]) > 1000, feed)
    assert status.message.startswith("the yaw is unknown, and /gnss") and "speeds up" in status.message
    assert values["bad_gnss"] == "0" and rig.node.log.count("no heading") == 1 and "NaN" not in rig.node.log


def test_one_topic_cannot_be_both(rig):
    assert "are the same" in rig.refusal(aiding="accel", odometry_topic="vel", gnss_topic="/vel")


def test_without_aiding_a_velocity_and_a_rest_are_of_no_use_and_that_is_said(rig):
    rig.start(gnss_topic="fix", aiding="none")
    answer = rig.call(Trigger, "assume_rest", Trigger.Request())
    assert not answer.success and "only the gyro is used" in answer.message
    assert "no use for gnss_topic" in rig.node.log


def test_a_declared_rest_reads_a_bias_that_looked_like_a_turn(rig):
    rig.start(aiding="accel")
    rig.feed(500)
    turning = rig.feed(500, gyro=(0, 0, 0.1))
    assert turning.angular_velocity.z > 0.09
    rig.trigger("assume_rest")
    resting = rig.feed(300, gyro=(0, 0, 0.1))
    assert abs(resting.angular_velocity.z) < 0.002
    assert abs(rpy(resting.orientation)[2] - rpy(turning.orientation)[2]) < math.radians(2)


@needs("ros2launch", "qkde_ros")
def test_the_manuals_legged_robot(rig):
    manual = (Path(__file__).parents[3] / "docs" / "robots.md").read_text()
    line = re.search(r"## A legged.*?```sh\nros2 launch (.*?)```", manual, re.S)[1]
    rig.driver, legs = (
        rig.peer.create_publisher(Imu, "/imu", 100),
        rig.peer.create_publisher(Odometry, "/leg_odom", 10),
    )
    rig.mount("trunk", "imu_link", (math.pi, 0, 0))

    def feed():
        legs.publish(twist_message(Odometry, rig.stamp_ns, (0, 0, 0), "trunk"))
        rig.feed(5, accel=(0, 0, -9.81))

    with launched(*line.split()):
        assert rig.peer.connect("qkde_node/reset", PATIENCE)
        rig.status(
            lambda status, values: status.message == "OK" and values.get("wheels_state") == "in_use", feed
        )
    assert rig.data[-1].header.frame_id == "trunk" and rpy(rig.data[-1].orientation) == pytest.approx(
        [0] * 3, abs=1e-3
    )
