"""A heading topic and ~/set_yaw, through a real node."""

import math
import re

import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu

from support.rig import LEVEL, rpy
from support.velocity_messages import heading_message

UPSIDE_DOWN = (0.0, 0.0, -9.81)


def about_z(yaw):
    return Rotation.from_euler("z", yaw).as_quat()


def publisher(rig, kind, topic, **parameters):
    """The node, subscribed to a new publisher."""
    output = rig.peer.create_publisher(kind, topic, 100)
    rig.start(**{"aiding": "accel", **parameters})
    rig.wait(output.get_subscription_count)
    rig.trigger("reset")
    return output


def hold(rig, output, yaw, accel=LEVEL, **fields):
    """3 s at rest with this heading. Gives the last output."""
    for _ in range(30):
        output.publish(heading_message(output.msg_type, rig.stamp_ns, about_z(yaw), 1e-4, **fields))
        last = rig.feed(10, accel=accel)
    return last


@pytest.mark.parametrize(
    ("kind", "world_frame"), [(Imu, "enu"), (QuaternionStamped, "ned"), (Odometry, "nwu")]
)
def test_a_heading_gives_the_yaw_at_rest_in_each_world(rig, kind, world_frame):
    output = publisher(rig, kind, "/heading", heading_topic="heading", world_frame=world_frame)
    assert rig.feed(1).orientation_covariance[8] > 3.0
    last = hold(rig, output, 2.0, UPSIDE_DOWN if world_frame == "ned" else LEVEL)
    expected = {"enu": 2.0, "nwu": 2.0 - math.pi / 2, "ned": math.pi / 2 - 2.0}[world_frame]
    assert rpy(last.orientation)[2] == pytest.approx(expected, abs=1e-3)
    assert last.orientation_covariance[8] < 1e-3
    rig.status(lambda status, values: values["yaw_source"] == "heading" and status.message == "OK")
    assert "the heading is found from /heading" in rig.node.log


def test_a_latched_pose_gives_the_heading_after_a_restart(rig):
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    output = rig.peer.create_publisher(PoseWithCovarianceStamped, "/amcl_pose", latched)
    output.publish(heading_message(output.msg_type, rig.stamp_ns - 7 * 10**9, about_z(1.0), 1e-3))
    rig.start(heading_topic="amcl_pose")
    rig.wait(lambda: abs(rpy(rig.feed(20).orientation)[2] - 1.0) < 0.02)
    assert rig.feed(500).orientation_covariance[8] < 0.1 and not re.search(
        "WARN.*(heading|amcl)", rig.node.log
    )


def test_a_durability_override_is_honoured(rig):
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    rig.peer.create_publisher(PoseWithCovarianceStamped, "/amcl_pose", latched)
    rig.peer.create_publisher(Odometry, "/odom", latched)
    wanted = {"/amcl_pose": "volatile", "/odom": "transient_local"}
    overrides = {f"qos_overrides.{topic}.subscription.durability": kind for topic, kind in wanted.items()}
    rig.start(heading_topic="amcl_pose", odometry_topic="odom", **overrides)
    for topic, kind in wanted.items():
        rig.wait(lambda topic=topic: rig.peer.get_subscriptions_info_by_topic(topic))
        assert rig.peer.get_subscriptions_info_by_topic(topic)[0].qos_profile.durability.name == kind.upper()
    assert "ignored" not in rig.node.log


def test_a_baseline_across_the_robot_is_turned_through_tf_static(rig):
    rig.mount("imu_link", "gps", (0, 0, math.pi / 2))
    output = publisher(rig, Imu, "/navheading", heading_topic="navheading")
    assert rpy(hold(rig, output, 2.0, body="gps").orientation)[2] == pytest.approx(
        2.0 - math.pi / 2, abs=1e-3
    )


def test_the_imus_own_orientation_can_be_the_heading(rig):
    rig.start(aiding="accel", heading_topic="imu/data_raw")
    rig.wait(lambda: rig.driver.get_subscription_count() == 2)
    messages = rig.messages(300)
    for message in messages:
        message.orientation.z, message.orientation.w = about_z(1.0)[2:].tolist()
    assert rpy(rig.exchange(messages)[-1].orientation)[2] == pytest.approx(1.0, abs=1e-3)


@pytest.mark.parametrize("topic", ["/imu/data", "/imu/pose"])
def test_our_own_output_is_named_and_not_used(rig, topic):
    rig.start(aiding="accel", heading_topic=topic)
    status, values = rig.status(lambda _, values: int(values["samples"]) > 300, lambda: rig.feed(20))
    assert f"{topic} is this node's own output" in status.message and values["yaw_source"] == "gyro"
