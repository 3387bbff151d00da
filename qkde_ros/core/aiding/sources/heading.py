"""An external heading: from two antennas, a map or motion capture. It may come at any rate.

A reading is the heading of one axis of the body, and that axis's azimuth and elevation in the body frame.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.aiding.consistency.turning import (
    PLAIN_ANGLE,
    SLOWEST_TURN,
    SMALLEST_RATIO,
    Turning,
    follow_turning,
    turn_ratio,
)
from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.inbox import Inbox
from qkde_ros.core.aiding.filter.inertial import LONGEST_AGE, Inertial, Moment, look_back
from qkde_ros.core.aiding.filter.kalman import Kalman, relax, restart
from qkde_ros.core.aiding.filter.linear import put
from qkde_ros.core.aiding.filter.measurement import GATE, blank_measurement, fuse, passes_test
from qkde_ros.core.aiding.filter.states import ATTITUDE, HEADING_DELAY, HEADING_ERROR, YAW
from qkde_ros.core.aiding.filter.status import NEVER, SILENT_SECONDS, SourceStatus, hear, pass_time, report
from qkde_ros.core.aiding.sources.rest import PLAIN_TURN, Rest
from qkde_ros.core.aiding.yaw import Yaw, anchor_yaw, credit_yaw, differs, drop_anchor, is_true
from qkde_ros.core.geometry.quaternion import ZERO, Vector, about_z, rotate
from qkde_ros.core.geometry.vectors import dot, transform, wrapped
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

FIRST_NOISE, SMALLEST_NOISE = 0.05, 0.002  # rad
NOISE_READINGS = 30.0  # from which the noise is learnt
ERROR_SECONDS = 20.0  # for which a source's own error lasts
LASTING_SECONDS = 5.01  # for which a jump must hold before it is followed
STEEPEST = 0.05  # the least squared level part of an axis that has a heading
FIRST_TIMEOUT = 60.0  # s of motion
HEADING_MEMORY = 2.0 * PLAIN_ANGLE  # rad of turning


@dataclass(slots=True)
class Heading:
    status: SourceStatus = field(default_factory=SourceStatus)
    inbox: Inbox = field(default_factory=Inbox)
    then: Moment = field(default_factory=Moment)
    turning: Turning = field(default_factory=Turning)
    own: float = 0.0  # the axis's heading in the filter's world
    turn: float = 0.0  # from there to the reading
    step: float = 0.0  # by which that differs from the turn to the reading before
    slope: Vector = ZERO  # of that heading, by a rotation about the world's axes
    noise: float = FIRST_NOISE**2  # the variance from one reading to the next
    readings: float = 0.0  # that have been fused
    last_fused: Vector = ZERO
    agreed: float = 0.0  # rad through which it has followed the gyro since it set the yaw
    turn_fault: int = 0  # the exclusion for turning wrongly. It stands until the source turns rightly.
    # Seconds since the last reading, since `turn` last jumped, and since the gyro last showed a turn.
    waited: float = 0.0
    steady: float = 0.0
    straight: float = math.inf


@kernel
def error_variance(heading: Heading, tuning: Tuning) -> float:
    """Of the error that lasts. Half of a stated variance is taken to be that, and half to be noise."""
    return 0.5 * heading.inbox.variance or tuning.heading_error_by_noise * heading.noise


@kernel
def follow_heading(heading: Heading, kalman: Kalman, block: Block, rest: Rest) -> None:
    """Moves time on. A localiser is silent until the robot moves, and its error is that of the place."""
    turns, seconds = abs(dot(block.rate, block.up)) > SLOWEST_TURN, block.seconds
    heading.waited, heading.steady = heading.waited + seconds, heading.steady + seconds
    heading.straight = 0.0 if turns and not rest.at_rest else heading.straight + seconds
    if not rest.at_rest and (rest.travelling or heading.straight < heading.waited):
        pass_time(heading.status, seconds)
    if not (rest.at_rest and heading.inbox.variance):
        relax(kalman, HEADING_ERROR, 1, seconds / ERROR_SECONDS, 1.0)


@kernel
def read_heading(heading: Heading, kalman: Kalman, inertial: Inertial) -> bool:
    """Gives whether there is a new one. An old reading counts if nothing has turned since."""
    inbox, status = heading.inbox, heading.status
    age = inbox.age + float(kalman.state[HEADING_DELAY])
    if not inbox.fresh:
        return False
    unchanged = age < heading.straight and look_back(inertial, 0.0, heading.then)
    if not (look_back(inertial, age, heading.then) or unchanged):
        if age > LONGEST_AGE:
            report(status, faults.LATE)
        return False
    angle, azimuth, elevation = inbox.reading
    axis = rotate(about_z(azimuth), (math.cos(elevation), 0.0, math.sin(elevation)))
    x, y, z = transform(heading.then.world_from_body, axis)
    first, level, period = status.since_heard >= NEVER, x * x + y * y, heading.waited
    hear(status)
    # A localiser's period varies, so the allowance starts long and shrinks slowly.
    longest = FIRST_TIMEOUT if first else 0.9 * status.timeout
    status.timeout = max(3.0 * (SILENT_SECONDS + status.period), longest)
    if level < STEEPEST:
        return False
    own = math.atan2(y, x)
    turned, heading.step = wrapped(own - heading.own), 0.0 if first else wrapped(angle - own - heading.turn)
    heading.own, heading.turn, heading.waited = own, wrapped(angle - own), 0.0
    heading.slope = (-x * z / level, -y * z / level, 1.0)
    beyond = abs(heading.step) - math.sqrt(2.0 * GATE * heading.noise) - PLAIN_TURN * period
    heading.steady = 0.0 if first or beyond > 0.0 else heading.steady
    if first or beyond > 3.0 * abs(turned):  # a jump, and no turn
        heading.turning.gyro = heading.turning.other = 0.0
        heading.turn_fault = 0 if heading.turn_fault == faults.STANDS else heading.turn_fault
    else:
        follow_turning(heading.turning, turned, turned + heading.step, period, HEADING_MEMORY)
        heading.agreed += 0.0 if status.exclusion or heading.straight > period else abs(turned + heading.step)
    return True


@kernel
def measure_heading(heading: Heading, kalman: Kalman, tuning: Tuning) -> None:
    """reading = the axis's heading + the source's error, `delay` before the reading."""
    measurement, (x, y, z) = blank_measurement(kalman), heading.slope
    sigma = math.sqrt(error_variance(heading, tuning))
    residual = wrapped(heading.turn - float(kalman.state[YAW] + sigma * kalman.state[HEADING_ERROR]))
    rate = dot(heading.slope, transform(heading.then.world_from_body, heading.then.rate))
    measurement.residual = (residual, 0.0, 0.0)
    put(measurement.jacobian, ATTITUDE, (x, y, z, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    measurement.jacobian[0, HEADING_ERROR], measurement.jacobian[0, HEADING_DELAY] = sigma, -rate
    stated = 0.5 * heading.inbox.variance
    noise = stated if stated and heading.readings < NOISE_READINGS / 3.0 else max(heading.noise, stated)
    measurement.noise = (noise + tuning.heading_noise_by_rate * rate * rate, 1.0, 1.0)


@kernel
def _exclusion_reason(heading: Heading, passes: bool, standing: bool) -> int:
    """If the reading fails its test and there is no reason to leave it out, the filter is to follow it."""
    ratio = turn_ratio(heading.turning)
    if SMALLEST_RATIO < ratio < 1.0 / SMALLEST_RATIO:
        heading.turn_fault = 0
    elif not (passes or math.isnan(ratio)):
        heading.turn_fault = faults.STANDS if abs(ratio) < SMALLEST_RATIO else faults.TURNS_WRONG
        heading.status.figure = ratio
    if heading.turn_fault or passes:
        return heading.turn_fault
    if heading.steady < LASTING_SECONDS:
        return faults.JUMPS
    if heading.inbox.reading == heading.last_fused:
        return faults.STANDS
    creeps = standing and heading.status.exclusion != faults.JUMPS
    return faults.CREEPS if creeps else 0


@kernel
def fuse_heading(
    heading: Heading, yaw: Yaw, kalman: Kalman, tuning: Tuning, standing: bool, search: tuple[float, float]
) -> None:
    """`search` is the turn that GNSS shows, and its variance."""
    status, gap = heading.status, wrapped(heading.turn - float(kalman.state[YAW]))
    measure_heading(heading, kalman, tuning)
    passes, jumped = passes_test(kalman), status.exclusion == faults.JUMPS
    status.exclusion = _exclusion_reason(heading, passes or not is_true(yaw.anchor), standing)
    variance = search[1] + heading.noise + error_variance(heading, tuning)
    if differs(heading.turn - search[0], variance) and heading.steady > 0.0 and not heading.turn_fault:
        status.exclusion, status.figure = faults.CONTRADICTED, math.degrees(wrapped(heading.turn - search[0]))
    yaw.jump_doubt = gap * gap if status.exclusion == faults.JUMPS else 0.0
    # A source that stands still leaves the yaw that it gave while it followed the gyro.
    stands = status.exclusion == faults.STANDS and heading.agreed < PLAIN_ANGLE
    if stands or status.exclusion in (faults.TURNS_WRONG, faults.CONTRADICTED):
        drop_anchor(yaw, faults.YAW_BY_HEADING)
    if not (status.exclusion or passes and is_true(yaw.anchor)):
        if jumped:
            status.figure = math.degrees(gap)
            report(status, faults.STEPPED)
        anchor_yaw(yaw, kalman, faults.YAW_BY_HEADING, heading.turn, 1.0)
        restart(kalman, HEADING_ERROR, 1)
        heading.agreed = 0.0
        measure_heading(heading, kalman, tuning)
    if fuse(kalman, status):
        credit_yaw(yaw, True)
        heading.readings, heading.last_fused = heading.readings + 1.0, heading.inbox.reading
        if heading.steady > 0.0:
            change = (0.5 * heading.step**2 - heading.noise) / min(heading.readings, NOISE_READINGS)
            heading.noise = max(heading.noise + change, SMALLEST_NOISE**2)
