"""From messages that rclpy has serialized to velocities, without a node."""

import math

import numpy as np
import pytest
from geometry_msgs.msg import TwistStamped, TwistWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from scipy.spatial.transform import Rotation

from qkde_ros.core.aiding.aids import ANTENNA_OFFSET, BODY_VELOCITY, WHEEL_RATE, WORLD_VELOCITY
from qkde_ros.core.settings import Settings
from qkde_ros.inputs.aids.body import BodyVelocity
from qkde_ros.inputs.aids.world import WorldVelocity
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages.cdr import MalformedMessage
from support.rig import LEVEL, START_NS
from support.velocity_messages import TWIST_TYPES, fix_message, readings, twist_message, type_name

MS = 10**6
EAST, NORTH = 78847.0, 111132.0  # metres a degree at 45 degrees north


def through(source, message, gyro=(0.0, 0.0, 0.0), accel=LEVEL, arrival_ns=0):
    """The velocity, if it gives one."""
    velocity = readings(source, message, gyro=gyro, accel=accel, arrival_ns=arrival_ns).get(source.kinds[0])
    return velocity and velocity.value


def world(topic, tree=None):
    return WorldVelocity(topic, tree or StaticTree(), Settings())


def body(tree=None, **settings):
    return BodyVelocity("/odom", tree or StaticTree(), Settings(**settings))


def from_fixes(*fixes, **common):
    """Each fix is milliseconds, metres east and north, and perhaps its altitude and status."""
    source = world("/fix")
    messages = [
        fix_message(START_NS + ms * MS, 45 + n / NORTH, 10 + e / EAST, *rest, **common)
        for ms, e, n, *rest in fixes
    ]
    return [through(source, message) for message in messages], "".join(source.troubles)


@pytest.mark.parametrize("kind", TWIST_TYPES)
@pytest.mark.parametrize("frame", ["dvl", "/dvl"])
def test_the_transform_turns_the_velocity_and_adds_the_lever_arm(kind, frame):
    angles = {"imu_link": (1.2, -0.4, 2.0), "mast": (0.3, 0.2, -1.0), "dvl": (3.0, 0.1, 0.8)}
    places = {"imu_link": (0.5, -0.2, 0.3), "mast": (-0.4, 0.1, 0.9), "dvl": (0.1, 0.2, -1.5)}
    turns, tree = {name: Rotation.from_euler("xyz", rpy) for name, rpy in angles.items()}, StaticTree()
    for parent, child in ("base_link", "imu_link"), ("base_link", "mast"), ("mast", "dvl"):
        tree.add(parent, child, np.roll(turns[child].as_quat(), 1), places[child])
    velocity, rate = np.array([1.0, 0.2, -0.1]), np.array([0.3, -0.5, 0.7])  # of base_link
    dvl_place = places["mast"] + turns["mast"].apply(places["dvl"])
    at_dvl = (turns["mast"] * turns["dvl"]).inv().apply(velocity + np.cross(rate, dvl_place))
    imu_from_base, source = turns["imu_link"].inv(), body(tree, gyro_unit="deg/s")
    found = through(
        source, twist_message(kind, START_NS, at_dvl, frame), np.degrees(imu_from_base.apply(rate))
    )
    assert found == pytest.approx(imu_from_base.apply(velocity + np.cross(rate, places["imu_link"])))
    assert not source.missing_transform


def test_still_and_stuck_wheels_keep_their_exact_value_beside_a_noisy_gyro():
    tree = StaticTree()
    tree.add("base_link", "imu_link", (1.0, 0.0, 0.0, 0.0), (1.0, 0.0, 0.0))
    source, stuck = body(tree), twist_message(Odometry, START_NS, (1, 0, 0), "base_link", 0.5)
    assert through(source, stuck, (0, 0, 0.5)) == through(source, stuck, (0, 0, 0.51)) == (1.0, 0.5, 0.0)
    assert through(source, twist_message(Odometry, START_NS, (0, 0, 0), "base_link"), (0, 0, 0.01)) == (
        0,
        0,
        0,
    )


def test_without_a_transform():
    message = twist_message(Odometry, START_NS, (1, 0, 0), "base_link")
    upright, sideways, mounted = body(), body(), body(mount_rpy=(0, 0, math.pi / 2))
    assert through(upright, message) == (1, 0, 0) and "'base_link' of /odom" in upright.missing_transform
    assert through(sideways, message, accel=(0, 9.8, 0)) is None
    assert "left out" in sideways.missing_transform
    assert through(mounted, message) == pytest.approx((0, -1, 0)) and not mounted.missing_transform


@pytest.mark.parametrize(
    ("linear", "variance", "of_wheels", "of_receiver"),
    [
        ((1, 2, 3), (0, 0), (1, 2, 3), (1, 2, 3)),
        ((1, 2, math.nan), (0.1, 0.1), (1, 2, 0), (1, 2, math.nan)),
        ((1, 2, 0), (0.1, 0.1, -1), (1, 2, 0), (1, 2, math.nan)),
        ((1, 0, 0), (0.1, 1e6), (1, 0, 0), None),
        ((1, 2, 3), (-1, 0), None, None),
        ((1, 2, 3), (1e3, 1e3), None, None),
        ((math.nan, 2, 3), (0, 0), None, None),
    ],
)
def test_what_is_marked_invalid_is_left_out_and_named(linear, variance, of_wheels, of_receiver):
    message = twist_message(TwistWithCovarianceStamped, START_NS, linear, variance=variance)
    for source, expected in (body(), of_wheels), (world("/vel"), of_receiver):
        np.testing.assert_equal(through(source, message), expected)
        assert bool(source.troubles) == (expected is None)


@pytest.mark.parametrize("message", [twist_message(Odometry, 1, (1, 2, 3)), fix_message(1, 45, 10)])
def test_a_message_that_is_cut_short_is_malformed(message):
    blob, source = serialize_message(message), world("/topic")
    for size in range(len(blob) - 4):
        with pytest.raises(MalformedMessage):
            source.receive(blob[:size], type_name(type(message)), 0)


def test_a_message_goes_with_the_first_sample_that_is_not_earlier_or_else_with_the_next():
    source = body()
    for ms in 15, 18, 31, 5000:
        source.receive(
            serialize_message(twist_message(Odometry, START_NS + ms * MS, (ms, 0, 0))), type_name(Odometry), 0
        )
    taken = [source.take(START_NS + ms * MS) for ms in (10, 20, 30, 40, 50)]
    assert [twist and twist.linear[0] for twist in taken] == [None, 18, None, 5000, None]


@pytest.mark.parametrize("frame_id", ["", "g", "gp", "gps", "antenna"])
def test_fixes_are_differenced(frame_id):
    (first, second), said = from_fixes((0, 0, 0, 5), (500, 2, -3, 5.5), frame_id=frame_id, status=-2)
    assert first is None and second == pytest.approx((4, -6, 1), abs=1e-4) and not said


def test_fixes_without_stamps_or_altitude_across_the_date_line():
    source = world("/fix")
    through(source, fix_message(0, 45, 180 - 1 / EAST, math.nan), arrival_ns=10**9)
    found = through(source, fix_message(0, 45, 1 / EAST - 180, math.nan), arrival_ns=2 * 10**9)
    assert found == pytest.approx((2, 0, math.nan), abs=1e-4, nan_ok=True)


def test_a_fix_that_is_sent_again_is_no_standstill_until_it_lasts():
    found, said = from_fixes(*((ms, 3 * min(ms // 1000, 2), 0) for ms in range(0, 4000, 250)))
    speeds = [velocity and round(velocity[0], 3) for velocity in found]
    assert speeds == [None] * 4 + [3, None, None, None, 3] + [None] * 4 + [0, 0, 0] and not said


def test_fast_fixes_are_differenced_over_a_longer_span():
    found, _ = from_fixes(*((ms, ms / 1000, 0) for ms in range(0, 400, 50)))
    assert [row for row, velocity in enumerate(found) if velocity] == [3, 6]


def test_no_difference_spans_a_lost_fix():
    found, said = from_fixes((0, 0, 0), (200, 0, 0, 0, -1), (400, 90, 0), (600, 91, 0))
    assert found[:3] == [None] * 3 and found[3][0] == pytest.approx(5, abs=1e-4) and "has no fix" in said


@pytest.mark.parametrize(
    ("step_ms", "variance", "expected"), [(5000, 0.0, "apart"), (0, 0.0, "share a stamp"), (200, 1e4, "50 m")]
)
def test_fixes_that_give_no_velocity_are_named(step_ms, variance, expected):
    found, said = from_fixes(*((row * step_ms, row, 0) for row in range(3)), variance=variance)
    assert found == [None] * 3 and expected in said


def rates(source, *twists, **common):
    """Each twist is a speed and a rate of turn."""
    messages = (twist_message(Odometry, START_NS, (v, 0, 0), "base_link", w, **common) for v, w in twists)
    return [(rate := readings(source, message).get(WHEEL_RATE)) and rate.value for message in messages]


@pytest.mark.parametrize(
    ("mount_rpy", "expected"), [((0, 0, 0), (0, 0.5, 0)), ((math.pi / 2, 0, 0), (0, 0, 0.5))]
)
def test_the_wheels_rate_is_in_the_axes_of_the_output_and_its_zeros_are_exact(mount_rpy, expected):
    tree = StaticTree()
    tree.add("base_link", "imu_link", (0.5**0.5, 0.5**0.5, 0.0, 0.0), (1.0, 0.0, 0.0))
    turning, still = rates(body(tree, mount_rpy=mount_rpy), (1, 0.5), (0, 0.0))
    assert turning == pytest.approx(expected) and still == (0, 0, 0)


def test_a_rate_that_is_not_measured_is_not_passed_on():
    assert rates(body(), (1, 0.0), (0, 0.0), (1, 0.5), (1, 0.0), (1, math.nan)) == [
        None, (0, 0, 0), (0, 0, 0.5), (0, 0, 0), None
    ]  # fmt: skip
    for variance in (0, 0, 0, 0, 0, -1), (0, 0, 0, 0, 0, 1e3), (-1, 0, 0, 0, 0, 0):
        assert rates(body(), (1, 0.5), variance=variance) == [None]


@pytest.mark.parametrize(
    ("late_ms", "age"), [(0, 0), (40, 0.04), (2500, 2.5), (5000, 5), (18_000, 0), (-2000, 0)]
)
def test_a_reading_has_the_age_of_its_stamp_unless_that_is_from_another_clock(late_ms, age):
    now_ns, receiver = START_NS + late_ms * MS, world("/fix")
    found = readings(body(), twist_message(Odometry, START_NS, (1, 0, 0), yaw_rate=0.1), now_ns)
    assert found[BODY_VELOCITY].age == found[WHEEL_RATE].age == pytest.approx(age)
    readings(receiver, fix_message(START_NS - 400 * MS, 45, 10), now_ns)
    found = readings(receiver, fix_message(START_NS, 45, 10.0001), now_ns)
    assert found[WORLD_VELOCITY].age == pytest.approx(age + 0.2)  # a difference is of the middle of its span


def test_the_antenna_is_placed_by_the_frame_of_a_fix_or_a_twist():
    tree = StaticTree()
    tree.add("base_link", "imu_link", (0.0, 0.0, 0.0, 1.0), (0.2, 0.0, 0.0))
    tree.add("base_link", "gps", (1.0, 0.0, 0.0, 0.0), (1.2, 0.0, 1.0))
    source = world("/fix", tree)
    readings(source, fix_message(START_NS - 400 * MS, 45, 10))
    for message in fix_message(START_NS, 45, 10.0001), twist_message(TwistStamped, 0, (1, 0, 0), "gps"):
        assert readings(source, message)[ANTENNA_OFFSET].value == pytest.approx((-1, 0, 1))
    assert ANTENNA_OFFSET not in readings(source, twist_message(TwistStamped, 0, (1, 0, 0), "map"))


@pytest.mark.parametrize(
    ("speeds", "stands"), [((), True), ((1, 1), True), ((8, 5, 2), True), ((10, 10), False), ((1, 2), False)]
)
def test_a_blank_course_from_nmea_is_a_standstill_only_where_the_vehicle_can_have_stopped(speeds, stands):
    source = world("/vel")
    for second, speed in enumerate(speeds):
        through(source, twist_message(TwistStamped, START_NS + second * 10**9, (0, speed, 0)))
    blank = twist_message(TwistStamped, START_NS + len(speeds) * 10**9, (math.nan, math.nan, 0))
    assert through(source, blank) == through(source, blank) == ((0, 0, 0) if stands else None)
    assert bool(source.troubles) != stands
