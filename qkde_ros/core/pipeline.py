"""The way of one sample through the estimator: clock, screening, step, aiding, output."""

from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.aiding import open_block
from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.fusion import (
    Fusion,
    aid,
    doubt,
    integrate,
    level,
    start_fusion,
    true_rate,
    unlevel,
    use_field,
)
from qkde_ros.core.history import start_history
from qkde_ros.core.kernel import copy_state, kernel
from qkde_ros.core.quaternion import (
    IDENTITY,
    ZERO,
    ZERO_MATRIX,
    Matrix,
    Quaternion,
    Vector,
    conjugate,
    dot,
    minus,
    multiply,
    norm,
    plus,
    rotate,
    scaled,
)
from qkde_ros.core.sensors import (
    LARGEST_ACCEL,
    LARGEST_FIELD,
    LARGEST_RATE,
    SETTLED_JUDGEMENTS,
    Sensors,
    absent,
    calibrated_field,
    clips,
    to_body,
    usable,
    watch,
)
from qkde_ros.core.steps import exponential
from qkde_ros.core.timeline import (
    Clock,
    Time,
    Timeline,
    between,
    classify_jump,
    move_to,
    read_clock,
    resumes,
    take_step,
)

# For this many samples after a jump in time, a return to the old clock undoes it.
PROBATION_SAMPLES = 8
# The rate is taken to wander by this much while it is not seen, in rad/s per second.
UNSEEN_ACCELERATION = 1.0
STARTING_SECONDS = 1.99
# The accelerometer counts as rejected while it shows a level acceleration above this, in m/s^2.
REJECTED_ACCEL = 1.0


@dataclass(slots=True)
class Output:
    """The result for one sample: all finite, in SI units, in the body frame but for the covariance."""

    stamp_ns: int = 0
    quaternion: Quaternion = IDENTITY
    rate: Vector = ZERO
    accel: Vector = ZERO
    accel_ok: bool = False
    gyro_bias: Vector = ZERO
    covariance: Matrix = ZERO_MATRIX
    status: int = 0
    faults: int = 0


@dataclass(slots=True)
class Run:
    """All that a reset forgets."""

    started: bool = False
    first_rate: Vector = ZERO
    first_accel: Vector = ZERO
    rate: Vector = ZERO  # the last usable one, with its bias
    timeline: Timeline = field(default_factory=Timeline)
    sensors: Sensors = field(default_factory=Sensors)
    fusion: Fusion = field(default_factory=Fusion)


@dataclass(slots=True)
class Pipeline:
    config: Config
    clock: Clock = field(default_factory=Clock)
    run: Run = field(default_factory=Run)
    fresh: Run = field(default_factory=Run)  # what a reset goes back to
    before_jump: Run = field(default_factory=Run)
    probation: int = 0  # samples left in which to go back to that
    unconfirmed: int = 0  # the jump's fault, reported once the next sample bears it out
    output: Output = field(default_factory=Output)


@kernel
def reset(pipeline: Pipeline) -> None:
    copy_state(pipeline.run, pipeline.fresh)
    start_fusion(pipeline.run.fusion, pipeline.config)


@kernel
def _open_jump(pipeline: Pipeline, time: Time) -> tuple[int, int]:
    """Gives the kind of jump that `time` makes, if any, and the verdict on an earlier one.

    One stamp cannot tell a jump from a wild value. So a jump is acted on at once, and can be undone.
    """
    run, max_gap = pipeline.run, pipeline.config.max_gap
    verdict = 0
    if pipeline.probation > 0:
        pipeline.probation -= 1
        verdict, pipeline.unconfirmed = pipeline.unconfirmed, 0
        if resumes(pipeline.before_jump.timeline, run.timeline, time, max_gap):
            copy_state(run, pipeline.before_jump)
            pipeline.probation, verdict = 0, faults.WILD_STAMP
    jump = classify_jump(run.timeline, time, max_gap)
    if jump:
        if pipeline.probation == 0:
            copy_state(pipeline.before_jump, run)
            pipeline.probation = PROBATION_SAMPLES
        pipeline.unconfirmed = jump
    return jump, verdict


@kernel
def _step_to(run: Run, config: Config, time: Time, rate: Vector, jump: int) -> tuple[float, int]:
    """The seconds to integrate for this sample, and its faults."""
    line, fusion = run.timeline, run.fusion
    if not run.started:
        line.first = time
    elif jump == faults.CLOCK_JUMP:
        move_to(line, time)
        return line.period, 0
    elif jump == faults.GAP:
        doubt(fusion, config, 1.0)
        fusion.aiding.recovery.after_gap = True
        open_block(fusion.aiding.block, fusion.attitude)
    else:
        step, fault = take_step(line, time, rate == run.rate, config.max_gap)
        if jump == faults.DROPOUT:
            missed = step * (0.25 * norm(minus(rate, run.rate)) + 0.1 * UNSEEN_ACCELERATION * step)
            doubt(fusion, config, missed * missed)
        return step, fault
    move_to(line, time)
    start_history(fusion.history, true_rate(fusion, config, rate))
    return 0.0, 0


@kernel
def _estimate(run: Run, config: Config, rate: Vector, accel: Vector, step: float, bridged: bool) -> int:
    """Integrates and corrects. `accel` is in the driver's unit, and zero where it is unusable."""
    fusion, sensors = run.fusion, run.sensors
    fault = integrate(fusion, config, rate, step) if step > 0.0 and not config.stateless else 0
    scale, had_gravity = sensors.accel_scale, sensors.has_gravity
    watch(sensors, config, multiply(conjugate(fusion.corrections), fusion.attitude), rate, accel, step)
    if not config.use_accel:
        return fault | sensors.verdict
    changed = scale != sensors.accel_scale or had_gravity != sensors.has_gravity
    if changed and fusion.aiding.levelled and sensors.judgements <= SETTLED_JUDGEMENTS:
        unlevel(fusion, config)
    use_accel = sensors.has_gravity and dot(accel, accel) > 0.0
    accel = scaled(accel, sensors.accel_scale * config.up)
    if use_accel and (config.stateless or not fusion.aiding.levelled):
        level(fusion, config, accel)
    elif step > 0.0 and fusion.aiding.levelled and not config.stateless:
        fault |= aid(fusion, config, rate, accel, use_accel and not bridged, step)
    return fault | sensors.verdict


@kernel
def _status(run: Run, config: Config, accel_ok: bool) -> int:
    aiding = run.fusion.aiding
    if not config.use_accel:
        return 0 if run.started else faults.STARTING
    status = faults.AT_REST if aiding.bias.at_rest else 0
    if not aiding.levelled or (aiding.motion.seconds < STARTING_SECONDS and not config.stateless):
        status |= faults.STARTING
    pushed = dot(aiding.motion.world_once, aiding.motion.world_once) > REJECTED_ACCEL * REJECTED_ACCEL
    if pushed or not accel_ok or not run.sensors.has_gravity:
        status |= faults.ACCEL_REJECTED
    return status | faults.FIELD_REJECTED if aiding.heading.rejected else status


@kernel
def write_output(output: Output, run: Run, config: Config, accel: Vector) -> None:
    fusion = run.fusion
    output.gyro_bias = fusion.aiding.kalman.gyro_bias
    output.rate = minus(run.rate, output.gyro_bias) if run.started else ZERO
    output.covariance = fusion.covariance
    output.quaternion = multiply(fusion.yaw_turn, fusion.attitude)
    if config.latency != 0.0:
        output.quaternion = multiply(output.quaternion, exponential(scaled(output.rate, config.latency)))
    output.accel_ok = dot(accel, accel) > 0.0
    output.accel = scaled(accel, run.sensors.accel_scale)
    if config.remove_gravity and output.accel_ok and run.sensors.has_gravity:
        gravity = rotate(conjugate(fusion.attitude), (0.0, 0.0, config.up))
        output.accel = plus(output.accel, gravity, -GRAVITY)
    output.status = _status(run, config, output.accel_ok)


@kernel
def advance(
    pipeline: Pipeline, stamp: Time, arrival: Time, gyro: Vector, accel: Vector, has_accel: bool, mag: Vector
) -> None:
    """Takes one sample as the driver sent it, and leaves the result in `pipeline.output`."""
    config, run, output = pipeline.config, pipeline.run, pipeline.output
    time, fault = read_clock(pipeline.clock, stamp, arrival, config.sample_rate)
    if usable(accel, LARGEST_ACCEL):
        accel = to_body(config, accel)
    else:
        accel = ZERO
        fault |= faults.BAD_ACCEL if has_accel and config.use_accel else 0
    if not dot(gyro, gyro) < LARGEST_RATE * LARGEST_RATE:
        fault |= faults.BAD_GYRO
    if not abs(time[0] + time[1]) < 1e18:
        fault |= faults.WILD_STAMP
    if fault & (faults.BAD_GYRO | faults.WILD_STAMP):
        write_output(output, run, config, accel)
        output.status |= faults.HELD
        output.faults = fault
        return

    gyro = scaled(gyro, config.gyro_scale)
    rate = to_body(config, gyro)
    jump, held = 0, False
    if run.started:
        jump, verdict = _open_jump(pipeline, time)
        fault |= verdict
    if jump == faults.LOOP:
        # The output stays on the old attitude for one sample, unless this is plainly the first one again.
        same = rate == run.first_rate and accel == run.first_accel
        held = not (same and between(run.timeline.first, time) == 0.0)
        reset(pipeline)
    step, step_fault = _step_to(run, config, time, rate, jump)
    fault |= (
        step_fault & ~(faults.REPEATED_STAMP | faults.NO_CLOCK) if fault & faults.NO_STAMP else step_fault
    )
    first = not run.started
    if first:
        run.started, run.first_rate, run.first_accel = True, rate, accel
    run.rate = rate
    if clips(run.sensors, gyro, config.gyro_range):
        fault |= faults.GYRO_CLIPPED
        run.fusion.aiding.recovery.unseen_turn = True
        doubt(run.fusion, config, dot(rate, rate) * step * 0.01)
    estimated = _estimate(run, config, rate, accel, step, jump == faults.DROPOUT)
    fault |= estimated & ~faults.FAST_ROTATION if jump else estimated
    if config.use_field and not absent(mag):
        if not usable(mag, LARGEST_FIELD):
            fault |= faults.BAD_FIELD
        elif run.fusion.aiding.levelled:
            use_field(run.fusion, config, calibrated_field(config, mag))

    write_output(output, pipeline.before_jump if held else run, config, accel)
    if held or (step == 0.0 and not first):
        output.status |= faults.HELD
    output.faults = fault
