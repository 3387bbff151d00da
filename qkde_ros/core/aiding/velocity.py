"""What the two measured velocities share: their checks against the IMU, and the IMU's side of their model."""

import math
from dataclasses import dataclass, field

import numpy as np

from qkde_ros.core import faults
from qkde_ros.core.aiding.block import Block
from qkde_ros.core.aiding.comparison import (
    OF_THE_IMU,
    OFFSET,
    Comparison,
    add_noise,
    compare,
    flat,
    phasor,
    rival_lead,
    turn_of,
    turn_variance,
)
from qkde_ros.core.aiding.filter import (
    NEVER,
    Kalman,
    Measurement,
    SourceStatus,
    blank_measurement,
    fuse,
    hear,
    is_heard,
    is_in_use,
    set_three,
)
from qkde_ros.core.aiding.inbox import Inbox
from qkde_ros.core.aiding.inertial import Inertial, Moment
from qkde_ros.core.aiding.linear import accumulate, put, three
from qkde_ros.core.aiding.states import ACCEL_BIAS, CAPACITY, CRUISE, SIX_AXES, TILT, VELOCITY
from qkde_ros.core.aiding.yaw import differs
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import (
    UNIT_MATRIX,
    ZERO,
    Vector,
    cross,
    dot,
    minus,
    norm,
    plus,
    times_columns,
    transform,
    transform_back,
)
from qkde_ros.core.kernel import Array, kernel
from qkde_ros.core.tuning import Tuning

GATE = 25.0  # squared sigmas
SMALLEST_JUMP = 1.0  # m/s
SMALLEST_SPEED = 0.02  # m/s
PULL_SECONDS = 30.0  # for which a correction may prove to have been wrong
EVIDENCE = 20.0  # the logarithm of the odds that it takes to find a frame or a scale wrong
FAIR_SCALE = 1.25  # the filter learns a smaller factor
COHERENT = 0.7  # the squared correlation with the IMU that it takes to speak of a scale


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
    flaw: int = 0  # a wrong frame or scale, which stands until the motion shows otherwise
    pulled: Array = field(default_factory=lambda: np.zeros(CAPACITY))  # what it has lately done to the states
    stale: bool = False  # it has not changed since it disagreed, so agreeing now proves nothing
    suspect: bool = False  # it has disagreed with the IMU since it was last fused


@kernel
def leave_out(source: Velocity, trouble: int) -> None:
    source.status.trouble, source.suspect = trouble, True


@kernel
def speed_of(source: Velocity) -> float:
    """The speed beyond the noise, or -1 where the source is silent or suspect."""
    if source.suspect or not is_heard(source.status):
        return -1.0
    noise = math.sqrt(source.comparison.noise + source.comparison.wander)
    return max(norm(source.inbox.reading) - SMALLEST_SPEED - 3.0 * noise, 0.0)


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
def _flaw(source: Velocity, aligned: bool) -> int:
    comparison, scale, lead = source.comparison, scale_of(source.comparison), rival_lead(source.comparison)
    if aligned and differs(turn_of(comparison), turn_variance(comparison)):
        return faults.MISMATCHED
    if lead > EVIDENCE + 0.5 * abs(comparison.shared):
        return faults.MISMATCHED
    if scale not in (0.0, 1.0):
        source.status.figure = scale
        return faults.SCALED
    return source.flaw if scale == 0.0 or lead > 0.0 else 0


@kernel
def _moves_alone(comparison: Comparison) -> bool:
    """Whether one of the two shows plain motion, and the other next to none."""
    ours, theirs = comparison.our_power, comparison.their_power
    return comparison.unexplained > EVIDENCE and min(ours, theirs) < 0.05 * max(ours, theirs)


@kernel
def check_velocity(
    source: Velocity,
    inertial: Inertial,
    tuning: Tuning,
    value: Vector,
    swing: Vector,
    aligned: bool,
    at_rest: bool,
) -> None:
    """Takes the reading at `source.then`, and sets `trouble`. `aligned`: `value` is in the filter's world.

    `swing` is how much faster than the IMU the sensor moves, as far as the filter knows.
    """
    status, then, comparison = source.status, source.then, source.comparison
    ours, first = plus(minus(inertial.velocity, then.gained), swing, 1.0), status.since_heard >= NEVER
    allowed = SMALLEST_JUMP + status.since_heard + 1.5 * norm(minus(ours, source.inertial))
    jumped = norm(minus(value, source.value)) > allowed + 4.0 * math.sqrt(comparison.noise)
    source.value, source.inertial, source.compared = value, ours, not (first or jumped)
    hear(status)
    if not source.compared:
        status.trouble, source.suspect = faults.JUMPS if jumped else 0, source.suspect or jumped
        add_noise(comparison, OFFSET, OF_THE_IMU[OFFSET] ** 2)  # a step is no acceleration
        return
    values = (flat(ours), flat(value), flat(value) if aligned else flat(value).conjugate())
    compare(comparison, values, swing_of(then), then.age, status.period, aligned)
    source.flaw = _flaw(source, aligned)
    disagrees = comparison.misfit > tuning.velocity_misfit
    source.suspect |= disagrees or source.flaw != 0
    source.stale = source.suspect and source.inbox.frozen and not (at_rest and source.inbox.reading == ZERO)
    status.rejection = faults.STUCK if source.stale else faults.SLIPS
    if disagrees and source.inbox.frozen:
        status.trouble = faults.STUCK
    else:
        unrelated = aligned and _moves_alone(comparison)
        status.trouble = source.flaw or (faults.MISMATCHED if unrelated else faults.SLIPS if disagrees else 0)


@kernel
def swing_of(then: Moment) -> complex:
    """The level velocity of a point one metre along the body from the IMU."""
    return 1j * dot(then.rate, then.world_from_body[6:9]) * phasor(then.turned)


@kernel
def lever_velocity(kalman: Kalman, then: Moment, lever: int) -> Vector:
    """How much faster the far end of the lever arm in these states moves than its near end."""
    return transform(then.world_from_body, cross(then.rate, three(kalman.state, lever)))


@kernel
def velocity_then(kalman: Kalman, then: Moment) -> Vector:
    return minus(three(kalman.state, VELOCITY), then.gained)


@kernel
def measure_velocity(kalman: Kalman, then: Moment, residual: Vector) -> Measurement:
    """Starts a measurement of the IMU's past velocity. The errors of tilt and bias have acted since."""
    measurement = blank_measurement(kalman)
    measurement.residual, measurement.gate = residual, GATE
    put(measurement.jacobian, VELOCITY, UNIT_MATRIX)
    put(measurement.jacobian, ACCEL_BIAS, times_columns(then.world_from_body, (then.age, then.age, then.age)))
    measurement.jacobian[0, TILT + 1] = -GRAVITY * then.age
    measurement.jacobian[1, TILT] = GRAVITY * then.age
    return measurement


@kernel
def may_lead(source: Velocity, tuning: Tuning) -> bool:
    """Whether it has not been fused of late, although it clearly agrees with the IMU."""
    return (
        not (is_in_use(source.status) or source.stale)
        and source.comparison.misfit < 0.3 * tuning.velocity_misfit
    )


@kernel
def fuse_velocity(source: Velocity, kalman: Kalman, block: Block, leads: bool) -> bool:
    """`leads`: the filter's velocity is to jump to this measurement, however far that is."""
    measurement = kalman.measurement
    if leads:
        set_three(measurement.jump, VELOCITY, measurement.residual)
        set_three(measurement.jump, CRUISE, transform_back(block.world_from_body, measurement.residual))
        measurement.patience = 0.0
    fused = fuse(kalman, source.status)
    if fused:
        source.suspect = False
        accumulate(source.pulled, 1.0 / (1.0 + source.status.period / PULL_SECONDS), kalman.shift, SIX_AXES)
    return fused
