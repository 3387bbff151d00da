"""From messages that rclpy has serialized to headings, without a node."""

import math
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, QuaternionStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu

from qkde_ros.core.aiding.aids import HEADING
from qkde_ros.core.settings import Settings
from qkde_ros.inputs.aids.heading import Heading
from qkde_ros.inputs.aids.source import ImuSample
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages.cdr import MalformedMessage
from support.rig import LEVEL, START_NS
from support.velocity_messages import HEADING_TYPES, heading_message, readings, type_name


def turn(*rpy):
    return Rotation.from_euler("xyz", rpy)


def heading(tree=None, **settings):
    return Heading("/heading", tree or StaticTree(), Settings(**settings))


def tree_of(**turns):
    tree = StaticTree()
    for frame, rotation in turns.items():
        tree.add("base_link", frame, np.roll(rotation.as_quat(), 1), (0.1, 0.2, 0.3))
    return tree


def assert_agrees(reading, world_from_output):
    """The reading's axis, turned by the true attitude, has the reading's heading."""
    angle, azimuth, elevation = reading.value
    x, y, _ = (world_from_output * turn(0, -elevation, azimuth)).apply((1, 0, 0))
    assert math.hypot(x, y) > 0.4 and math.atan2(y, x) == pytest.approx(angle)


@pytest.mark.parametrize("kind", HEADING_TYPES)
def test_each_type_gives_its_yaw_age_and_variance(kind):
    source, message = heading(), heading_message(kind, START_NS, turn(0.1, 0.2, 2.5).as_quat(), 0.01)
    _, value, age, variance = readings(source, message, START_NS + 10**8)[HEADING]
    assert value == pytest.approx((2.5, 0, 0)) and age == pytest.approx(0.1) and not source.missing_transform
    assert variance == (0.0 if kind in (QuaternionStamped, PoseStamped) else 0.01)
    with pytest.raises(MalformedMessage):
        source.receive(serialize_message(message)[:40], type_name(kind), 0)


@pytest.mark.parametrize("mount_rpy", [(0, 0, 0), (1.5, 0.1, -0.7)])
@pytest.mark.parametrize("sensor", [turn(0, 0, 1.2), turn(0.3, -1.5, 0.2), turn(-1.57, 0, -1.57)])
def test_the_frame_that_is_described_is_turned_through_the_transforms(mount_rpy, sensor):
    robot, imu = turn(0.1, -0.05, 2.0), turn(1.5, 0.1, -0.7)
    source = heading(tree_of(imu_link=imu, gps=sensor), mount_rpy=mount_rpy)
    for message in (
        heading_message(Imu, 0, (robot * sensor).as_quat(), body="gps"),
        heading_message(Odometry, 0, (robot * sensor).as_quat(), body="gps"),
        heading_message(PoseWithCovarianceStamped, 0, (robot * sensor).as_quat(), world="gps"),  # Septentrio
        heading_message(PoseWithCovarianceStamped, 0, robot.as_quat(), world="map"),  # AMCL
    ):
        assert_agrees(readings(source, message)[HEADING], robot * imu * turn(*mount_rpy).inv())


def test_a_frame_named_ned_counts_clockwise_from_north_as_nmea_does():
    message = heading_message(QuaternionStamped, 0, turn(0, 0, math.radians(30)).as_quat(), world="gps_ned")
    assert readings(heading(), message)[HEADING].value == pytest.approx((math.radians(60), 0, 0))


def test_without_a_transform():
    message, upright, sideways = heading_message(Imu, 0, (0, 0, 0, 1), body="gps"), heading(), heading()
    assert readings(upright, message) and "'gps' of /heading" in upright.missing_transform
    assert not readings(sideways, message, accel=(0, 9.8, 0))
    assert "so it is left out" in sideways.missing_transform


def test_an_invalid_orientation_is_left_out_and_named():
    absent = heading_message(Imu, 0, (0, 0, 0, 1))
    absent.orientation_covariance[0] = -1.0
    for message in (
        absent,
        heading_message(Imu, 0, (0, 0, 0, 1), 1000.0),  # ublox
        heading_message(PoseWithCovarianceStamped, 0, (0, 0, 0, 1), -1.0),  # Septentrio
        heading_message(Odometry, 0, (0, 0, 0, 1), math.nan),
        heading_message(QuaternionStamped, 0, (0, 0, math.nan, math.nan)),  # NMEA
        heading_message(PoseStamped, 0, (0, 0, 0, 0)),
    ):
        assert not readings(source := heading(), message)
        assert "the orientation on /heading" in "".join(source.troubles)


def test_the_ublox_release_that_mirrors_its_heading_is_named():
    def navheading(variance):
        message = heading_message(Imu, 0, turn(0, 0, 1).as_quat(), variance)
        message.orientation_covariance[[0, 4]] = 1000.0
        return message

    for accuracy_deg in 0.01, 0.1, 0.4, 5.0:
        assert readings(heading(), navheading(math.radians(accuracy_deg) ** 2))
        assert not readings(source := heading(), navheading((10 * accuracy_deg) ** 2))
        assert "ublox_gps 2.3.0" in "".join(source.troubles) and "e668f03" in "".join(source.troubles)
    assert not readings(source := heading(), navheading(1000.0)) and "ublox" not in "".join(source.troubles)


@pytest.mark.parametrize("base", ["robot1/base_link", "base_footprint", "robot1_base_link", "trunk"])
def test_a_localisers_pose_is_of_the_robot_whatever_its_frame_is_called(base):
    tree, robot, imu = StaticTree(), turn(0, 0, 0.5), turn(0, 0, math.pi / 2)
    tree.add("robot0/base_link", "robot0/imu_link", (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
    tree.add(base, "imu_link", np.roll(imu.as_quat(), 1), (0.0, 0.0, 0.0))
    message = heading_message(PoseWithCovarianceStamped, 0, robot.as_quat(), -1e-16)
    assert_agrees(readings(heading(tree), message)[HEADING], robot * imu)


@pytest.mark.parametrize("age", [0.1, 6, 3600])
def test_a_pose_from_before_the_start_comes_once_as_new_and_less_certain(age):
    source, kind = heading(), PoseWithCovarianceStamped
    message = heading_message(kind, START_NS - round(age * 1e9), turn(0, 0, 1).as_quat(), 1e-3)
    source.receive(serialize_message(message), type_name(kind), 0)
    stamps = range(START_NS, START_NS + 10**9, 10**7)
    ((stamp_ns, taken),) = [(stamp_ns, taken) for stamp_ns in stamps if (taken := source.take(stamp_ns))]
    assert taken.stamp_ns == stamp_ns and 1e-3 < taken.variance < 0.2**2


def test_a_single_pose_comes_again_once_the_mount_is_known():
    tree, robot, imu = StaticTree(), turn(0, 0, 0.5), turn(0, 0, math.pi / 2)
    readings(source := heading(tree), heading_message(PoseWithCovarianceStamped, 0, robot.as_quat()))
    assert source.take(START_NS) is None
    tree.add("robot1/base_link", "imu_link", np.roll(imu.as_quat(), 1), (0.0, 0.0, 0.0))
    (reading,) = source.readings(source.take(START_NS), ImuSample(START_NS, "imu_link", (0, 0, 0), LEVEL))
    assert_agrees(reading, robot * imu)
    assert source.take(START_NS) is None


def test_the_manual_names_what_these_drivers_need():
    manual = (Path(__file__).parents[2] / "docs" / "fitting-in.md").read_text("utf-8")
    assert all(word in manual for word in ("e668f03", "multi_antenna", "att_offset", "use_earth_frame_ned"))
