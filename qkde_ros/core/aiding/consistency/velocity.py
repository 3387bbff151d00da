"""What the two measured velocities share: their checks against the IMU, and the IMU's side of their model."""

import math
from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.aiding.consistency import comparison as errors
from qkde_ros.core.aiding.consistency.comparison import Comparison, compare, flat, phasor, rival_lead
from qkde_ros.core.aiding.filter.inbox import Inbox
from qkde_ros.core.aiding.filter.inertial import Inertial, Moment
from qkde_ros.core.aiding.filter.kalman import Kalman, Measurement
from qkde_ros.core.aiding.filter.linear import put, three
from qkde_ros.core.aiding.filter.measurement import GATE, blank_measurement, fuse, passes_test
from qkde_ros.core.aiding.filter.states import ACCEL_BIAS, TILT, VELOCITY
from qkde_ros.core.aiding.filter.status import NEVER, SourceStatus, hear, is_heard, is_in_use
from qkde_ros.core.aiding.yaw import differs
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import UNIT_MATRIX, ZERO, Vector
from qkde_ros.core.geometry.vectors import cross, dot, minus, norm, plus, times_columns, transform
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

SMALLEST_JUMP = 1.0  # m/s
EVIDENCE = 20.0  # the logarithm of the odds that it takes to find a frame or a scale wrong
FAIR_SCALE = 1.25  # the filter learns a smaller factor
COHERENT = 0.7  # the squared correlation between two sensors that it takes to speak of a ratio


@dataclass(slots=True)
class Velocity:
    status: SourceStatus = field(default_factory=SourceStatus)
    inbox: Inbox = field(default_factory=Inbox)
    then: Moment = field(default_factory=Moment)  # of the reading
    comparison: Comparison = field(default_factory=Comparison)  # with the IMU
    usual: Vector = ZERO  # the mean of the readings just before the last
    reading: Vector = ZERO  # the last
    value: Vector = ZERO  # the same in world axes
    inertial: Vector = ZERO  # the IMU's velocity at that time
    compared: bool = False  # that reading is new, and no jump
    misframed: int = 0  # the exclusion for a wrong frame or scale, until the motion shows otherwise


@kernel
def is_trusted(source: Velocity) -> bool:
    """Whether it is heard, and has not been excluded since it was last fused."""
    return is_heard(source.status) and source.status.excluded_seconds == 0.0


@kernel
def shows_travel(source: Velocity, slowest: float) -> bool:
    noise = math.sqrt(source.comparison.noise + source.comparison.wander)
    return is_trusted(source) and norm(source.inbox.reading) > slowest + 3.0 * noise


@kernel
def scale_of(comparison: Comparison) -> float:
    """Theirs over ours where that is plainly not 1, 1 where it plainly is, and else 0.

    Noise in either velocity only lowers the two ratios that test it.
    """
    shared, ours, theirs = abs(comparison.shared), comparison.our_power, comparison.their_power
    if shared < EVIDENCE or shared * shared < COHERENT * ours * theirs:
        return 0.0
    if shared - 3.0 * math.sqrt(shared) > FAIR_SCALE * min(ours, theirs):
        return math.sqrt(theirs / ours)
    return 0.0 if shared > FAIR_SCALE * min(ours, theirs) else 1.0


@kernel
def _frame_fault(source: Velocity, aligned: bool) -> int:
    comparison, scale, lead = source.comparison, scale_of(source.comparison), rival_lead(source.comparison)
    shared = abs(comparison.shared)
    turned = aligned and differs(errors.turn_of(comparison), errors.turn_variance(comparison))
    if (turned and shared > 0.5 * EVIDENCE) or lead > EVIDENCE + 0.5 * shared:
        return faults.MISMATCHED
    if scale not in (0.0, 1.0):
        source.status.figure = scale
        return faults.SCALED
    cleared = scale == 1.0 if source.misframed == faults.SCALED else shared > EVIDENCE and lead <= 0.0
    return 0 if cleared else source.misframed


@kernel
def check_velocity(
    source: Velocity, inertial: Inertial, tuning: Tuning, value: Vector, swing: Vector, aligned: bool
) -> None:
    """Takes the reading at `source.then`, and sets its exclusion. `aligned`: it is in the filter's world.

    `swing` is how much faster than the IMU the sensor moves, as far as the filter knows.
    """
    status, then, comparison = source.status, source.then, source.comparison
    ours, first = plus(minus(inertial.velocity, then.gained), swing, 1.0), status.since_heard >= NEVER
    allowed = SMALLEST_JUMP + status.since_heard + 2.0 * norm(minus(ours, source.inertial))
    jumped = norm(minus(value, source.value)) > allowed + math.sqrt(GATE * comparison.noise)
    source.value, source.inertial, source.compared = value, ours, not (first or jumped)
    hear(status)
    if not source.compared:
        status.exclusion = faults.JUMPS if jumped and not first else 0
        errors.add_noise(comparison, errors.OFFSET, errors.OF_THE_IMU[0] ** 2)  # a step is no acceleration
        return
    values = (flat(ours), flat(value), flat(value) if aligned else flat(value).conjugate())
    compare(comparison, values, swing_of(then), then.age, status.period, aligned)
    source.misframed = _frame_fault(source, aligned)
    disagrees = comparison.misfit > tuning.velocity_misfit
    if disagrees and source.inbox.frozen:
        status.exclusion = faults.STUCK
    else:
        status.exclusion = source.misframed or (faults.SLIPS if disagrees else 0)


@kernel
def swing_of(then: Moment) -> complex:
    """The level velocity of a point one metre along the body from the IMU."""
    return 1j * dot(then.rate, then.world_from_body[6:9]) * phasor(then.turned)


@kernel
def lever_velocity(kalman: Kalman, then: Moment, lever: int) -> Vector:
    """How much faster the far end of the lever arm in these states moves than its near end."""
    return transform(then.world_from_body, cross(then.rate, three(kalman.state, lever)))


@kernel
def measure_velocity(kalman: Kalman, then: Moment, residual: Vector) -> Measurement:
    """Starts a measurement of the IMU's past velocity. The errors of tilt and bias have acted since."""
    measurement = blank_measurement(kalman)
    measurement.residual = residual
    put(measurement.jacobian, VELOCITY, UNIT_MATRIX)
    put(measurement.jacobian, ACCEL_BIAS, times_columns(then.world_from_body, (then.age, then.age, then.age)))
    measurement.jacobian[0, TILT + 1] = -GRAVITY * then.age
    measurement.jacobian[1, TILT] = GRAVITY * then.age
    return measurement


@kernel
def _is_stale(source: Velocity, at_rest: bool) -> bool:
    """Whether it has not changed since it was excluded, so that agreeing with the IMU proves nothing."""
    return source.inbox.frozen and not is_trusted(source) and not (at_rest and source.inbox.reading == ZERO)


@kernel
def may_lead(source: Velocity, tuning: Tuning, at_rest: bool) -> bool:
    """Whether the filter is to take its velocity: it agrees with the IMU, but has not been fused of late."""
    agrees = source.comparison.misfit < tuning.velocity_misfit / 3.0
    return agrees and not (is_in_use(source.status) or _is_stale(source, at_rest))


@kernel
def fuse_velocity(source: Velocity, kalman: Kalman, at_rest: bool) -> bool:
    """A source that has been excluded stays so until it passes the filter's test."""
    if not (passes_test(kalman) or is_trusted(source)):
        source.status.exclusion = faults.STUCK if _is_stale(source, at_rest) else faults.SLIPS
    return fuse(kalman, source.status)
