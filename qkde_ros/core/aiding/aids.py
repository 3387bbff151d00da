"""The sensors beside the IMU: what each sends, and what is kept of it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from qkde_ros.core import faults
from qkde_ros.core.aiding.consistency.comparison import Comparison, fade_evidence, restart_comparison
from qkde_ros.core.aiding.consistency.velocity import Velocity
from qkde_ros.core.aiding.filter import states
from qkde_ros.core.aiding.filter.inbox import Inbox, close_inbox, post
from qkde_ros.core.aiding.filter.inertial import LONGEST_AGE, Inertial
from qkde_ros.core.aiding.filter.kalman import Kalman, set_three
from qkde_ros.core.aiding.filter.status import NEVER, SourceStatus, report
from qkde_ros.core.aiding.sources.heading import Heading
from qkde_ros.core.aiding.sources.wheel_rate import WheelRate
from qkde_ros.core.aiding.yaw import Yaw
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import dot, scaled, transform
from qkde_ros.core.kernel import kernel

LARGEST_READING = 1e4  # m/s, rad/s, rad or m
UNDECIDED = -1  # for `gyro_fault`, while a third source may yet show whether gyro or wheels are wrong
COASTING_SECONDS = 1.51  # after a measured velocity, before the motion model takes over


class Aid(NamedTuple):
    """One kind of reading. It comes with an IMU sample, as three numbers, its age and its variance."""

    name: str  # its keyword in the API
    width: int  # how many of the three numbers it has there
    odd: bool  # it changes its sign when time runs backward
    source: int  # the one that it feeds
    delay: int | None = None  # the state that holds how late it is


# In the order of `aid_statuses`, with the fault of each and what that calls it.
AID_SOURCES = {
    "wheels": (faults.Fault.BAD_ODOMETRY, "the odometry"),
    "gnss": (faults.Fault.BAD_GNSS, "the GNSS velocity"),
    "heading": (faults.Fault.BAD_HEADING, "the heading"),
}
WHEELS, GNSS, EXTERNAL_HEADING = range(len(AID_SOURCES))
# In the order of `_inboxes`.
AIDS = (
    Aid("body_velocity", 3, True, WHEELS, states.WHEEL_LAG),  # m/s, in the sensor's axes
    Aid("world_velocity", 3, True, GNSS, states.GNSS_DELAY),  # m/s; z may be NaN or always zero
    Aid("wheel_rate", 3, True, WHEELS),  # rad/s, in the robot's axes
    Aid("heading", 1, False, EXTERNAL_HEADING, states.HEADING_DELAY),  # rad: see `sources/heading.py`
    Aid("antenna_offset", 3, False, GNSS),  # m, in the sensor's axes. The setting of this name overrides it.
)
BODY_VELOCITY, WORLD_VELOCITY, WHEEL_RATE, HEADING, ANTENNA_OFFSET = range(len(AIDS))
AID_FAULTS = [fault for fault, _ in AID_SOURCES.values()]
# The same as plain integers, for kernels.
FAULT_OF_SOURCE, _SOURCE_OF_AID = tuple(map(int, AID_FAULTS)), tuple(aid.source for aid in AIDS)


@dataclass(slots=True)
class Aids:
    expected: bool = False
    inertial: Inertial = field(default_factory=Inertial)
    wheels: Velocity = field(default_factory=Velocity)
    wheel_rate: WheelRate = field(default_factory=WheelRate)
    gnss: Velocity = field(default_factory=Velocity)
    heading: Heading = field(default_factory=Heading)
    track: Comparison = field(default_factory=Comparison)  # of GNSS with the wheels
    climbs: bool = False  # GNSS gives a vertical velocity
    antenna: Vector = ZERO  # as last given
    outvoted: int = -1  # the source of velocity that has lost against the other
    gyro_fault: int = 0  # what the wheels hold against the gyro


@kernel
def aid_statuses(aids: Aids) -> tuple[SourceStatus, ...]:
    return (aids.wheels.status, aids.gnss.status, aids.heading.status)


@kernel
def _inboxes(aids: Aids) -> tuple[Inbox, ...]:
    return (aids.wheels.inbox, aids.gnss.inbox, aids.wheel_rate.inbox, aids.heading.inbox)


@kernel
def expect_aid(aids: Aids, yaw: Yaw, kalman: Kalman, kind: int) -> None:
    """Puts the source's states to use. All but the wheels give a true heading."""
    if kind == ANTENNA_OFFSET:
        return
    status = aid_statuses(aids)[_SOURCE_OF_AID[kind]]
    if _SOURCE_OF_AID[kind] == WHEELS:
        kalman.size = max(kalman.size, states.WITH_WHEELS)
    else:
        kalman.size, yaw.awaited = states.CAPACITY, True
    aids.expected, status.expected = True, status.expected or kind != WHEEL_RATE


@kernel
def _place_antenna(aids: Aids, kalman: Kalman, config: Config, offset: Vector) -> None:
    if config.antenna_offset == ZERO and dot(offset, offset) < LARGEST_READING:
        start = scaled(transform(config.body_from_sensor, offset), config.up)
        set_three(kalman.start, states.ANTENNA, start)
        if offset != aids.antenna:
            set_three(kalman.state, states.ANTENNA, start)
            aids.antenna = offset


@kernel
def take_aid(
    aids: Aids, kalman: Kalman, config: Config, kind: int, value: Vector, time: float, variance: float
) -> int:
    """Keeps a reading from `time` within the block. All NaN says that some will come. Gives any fault."""
    if kind == ANTENNA_OFFSET:
        _place_antenna(aids, kalman, config, value)
        return 0
    status, (x, y, z) = aid_statuses(aids)[_SOURCE_OF_AID[kind]], value
    if math.isnan(x) and (math.isnan(y) or y == 0.0):
        return 0
    if kind == WORLD_VELOCITY:
        aids.climbs = not math.isnan(z) and (aids.climbs or z != 0.0)
        value = scaled((x, y, z if aids.climbs else 0.0), config.up)
    elif kind == BODY_VELOCITY:
        value = scaled(transform(config.body_from_sensor, value), config.up)
    late = kind != HEADING and time < float(kalman.bounds[1, states.GNSS_DELAY]) - LONGEST_AGE
    if late or not dot(value, value) < LARGEST_READING * LARGEST_READING:
        report(status, faults.LATE if late else faults.JUMPS)
        return FAULT_OF_SOURCE[_SOURCE_OF_AID[kind]]
    post(_inboxes(aids)[kind], value, time, variance, kind != HEADING)
    return 0


@kernel
def close_inboxes(aids: Aids, seconds: float, ready: bool) -> None:
    """A heading may be the only one for long, so it waits until the filter is `ready`."""
    for kind, inbox in enumerate(_inboxes(aids)):
        if ready or kind != HEADING:
            close_inbox(inbox, seconds)
        else:
            inbox.times -= seconds


@kernel
def uses_velocity(aids: Aids) -> bool:
    return min(aids.wheels.status.since_fused, aids.gnss.status.since_fused) < COASTING_SECONDS


@kernel
def lose_turn(aids: Aids, variance: float, seconds: float) -> None:
    """The filter's world may have turned by this variance, unknown to the gyro."""
    fade_evidence(aids.gnss.comparison, variance, seconds)
    fade_evidence(aids.track, variance, seconds)


@kernel
def restart_aids(aids: Aids) -> None:
    """For when the IMU's velocity has lost its meaning. The comparisons keep their evidence."""
    aids.inertial.seconds, aids.inertial.velocity, aids.wheel_rate.still = 0.0, ZERO, 0.0
    for source in (aids.wheels, aids.gnss):
        restart_comparison(source.comparison, True)
    restart_comparison(aids.track, False)
    for status in aid_statuses(aids):
        status.since_heard = status.since_fused = NEVER
        status.period = 0.0
