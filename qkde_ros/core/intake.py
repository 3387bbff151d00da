"""The steps of `pipeline.advance` that screen a sample, and act on what the screening finds."""

from qkde_ros.core import faults
from qkde_ros.core.aiding.filter.kalman import restart
from qkde_ros.core.aiding.filter.states import CALIBRATION, CAPACITY
from qkde_ros.core.aiding.sources.compass import LEARNING_SECONDS, forget_iron
from qkde_ros.core.aiding.update import allow_for_rotation, discard_readings, interrupt
from qkde_ros.core.attitude import miss_rotation, refresh, true_rate, unlevel
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import ZERO, Vector, rotate
from qkde_ros.core.geometry.vectors import dot, minus, norm, scaled, transform
from qkde_ros.core.integration.interpolation import start_history
from qkde_ros.core.kernel import copy_state, inlined, kernel
from qkde_ros.core.run import Pipeline, Run, Sample
from qkde_ros.core.screening import glitches, timeline
from qkde_ros.core.screening.sensors import (
    LARGEST_ACCEL,
    LARGEST_RATE,
    calibrated_accel,
    usable,
    watch_accel,
    watch_gyro,
    without_stuck_axes,
)
from qkde_ros.core.screening.verdict import VERDICT_SECONDS, judge

# For this many samples after a jump in time, a return to the old clock undoes it.
PROBATION_SAMPLES = 8
UNSEEN_ACCELERATION = 0.1  # rad/s^2 by which the rate is taken to wander while it is not seen
CLIPPED_NOISE = 0.01  # s; the variance that clipping adds, for each (rad/s)^2 and second
LARGEST_TIME = 1e18
START_SECONDS = 1.0  # by which the first sample of each lap moves the run's clock on
START_BLOCKS = 3  # of the screening, over which gravity is averaged to check a given start
LONG_BELIEF = 5.0  # s; the corrections of an accelerometer that was believed for less are taken back
MISLED_VARIANCE = 0.03  # rad^2, for the time in which a bad accelerometer was believed


@inlined
def admit(
    pipeline: Pipeline, sample: Sample, stamp: timeline.Time, arrival: timeline.Time, gyro: Vector
) -> bool:
    """Reads the clock and the gyro. False for a sample that has no usable time or rate, or only repeats."""
    config, clock, sensors = pipeline.config, pipeline.clock, pipeline.run.sensors
    scale = clock.fraction_scale
    time, sample.faults = timeline.read_clock(clock, stamp, arrival, config.sample_rate)
    if clock.fraction_scale != scale:
        timeline.rescale_fractions(pipeline.run.timeline, clock.fraction_scale / scale)
    if config.gyro_scale != 1.0:
        gyro = scaled(gyro, config.gyro_scale)
    sample.time, sample.gyro, sample.speed = time, gyro, norm(gyro)
    if not (sample.speed < LARGEST_RATE and abs(time[0] + time[1]) < LARGEST_TIME):
        sample.faults |= faults.WILD_STAMP if sample.speed < LARGEST_RATE else faults.BAD_GYRO
        return False
    if (
        clock.repeats
        and timeline.stalled(clock)
        and gyro == sensors.gyro.last
        and sample.accel == sensors.accel.last
    ):
        # The same message again. If the time of arrival stands still too, a simulation is paused.
        sample.faults = 0 if arrival == clock.stamp_arrival else faults.REPEATED_STAMP
        return False
    return True


@kernel
def _without_glitch(pipeline: Pipeline, gyro: Vector, speed: float, accel: Vector) -> tuple[Vector, int]:
    """The reading to use, for one that is zero or leaps, or that follows a leap.

    One sample cannot tell a spike from a sudden turn. So it is integrated, and undone like a wild stamp.
    """
    run, fault = pipeline.run, 0
    sensors, period = run.sensors, run.timeline.period
    if pipeline.after_leap:
        before, top = pipeline.before_jump.sensors.gyro.last, sensors.gyro.last
        pipeline.after_leap = pipeline.after_leap - 1 if glitches.is_beside(gyro, top, before) else 0
        if pipeline.probation == 0 and glitches.is_beside(gyro, before, top):
            copy_state(run, pipeline.before_jump)
            fault = faults.GYRO_SPIKE
    if speed == 0.0:
        # The last message had only a rate, and this one has only an acceleration.
        alternates = sensors.speed != 0.0 and pipeline.output.accel == ZERO and usable(accel, LARGEST_ACCEL)
        sensors.zeros.mean_absent |= alternates and sensors.accel_seen
        known = sensors.zeros.mean_absent
        if glitches.zeros_are_absent(sensors.zeros, sensors.gyro, pipeline.clock.samples, period):
            if not known:  # the zeros so far were taken for readings
                discard_readings(run.attitude.aiding)
            return sensors.gyro.last, fault | faults.BAD_GYRO
    elif pipeline.probation == 0 and glitches.may_be_spike(sensors.gyro, sensors.accel, gyro, accel, period):
        copy_state(pipeline.before_jump, run)
        pipeline.after_leap = glitches.SPIKE_SAMPLES
    return gyro, fault


@inlined
def screen_rate(pipeline: Pipeline, sample: Sample) -> None:
    """Sets `rate`: the reading without glitches and stuck axes, in the body frame."""
    sensors, speed = pipeline.run.sensors, sample.speed
    if speed != 0.0 and sensors.zeros.seconds > 0.0:
        hidden = glitches.end_zeros(sensors.zeros, speed, pipeline.run.timeline.period)
        pipeline.run.attitude.drift.variance += hidden * hidden
    if speed == 0.0 or pipeline.after_leap or abs(speed - sensors.speed) > glitches.SPIKE_RATE:
        sample.gyro, fault = _without_glitch(pipeline, sample.gyro, speed, sample.accel)
        sample.faults, sample.speed = sample.faults | fault, norm(sample.gyro)
    rate = without_stuck_axes(sensors, sample.gyro) if sensors.stuck_rates else sample.gyro
    sample.rate = transform(pipeline.config.body_from_gyro, rate) if pipeline.config.remapped else rate


@kernel
def _open_jump(pipeline: Pipeline, time: timeline.Time) -> tuple[int, int]:
    """Gives the kind of jump that `time` makes, if any, and the verdict on an earlier one.

    One stamp cannot tell a jump from a wild value. So a jump is acted on at once, and can be undone.
    """
    run, max_gap = pipeline.run, pipeline.config.max_gap
    verdict = 0
    if pipeline.probation > 0:
        pipeline.probation -= 1
        verdict, pipeline.unconfirmed = pipeline.unconfirmed, 0
        if timeline.resumes(pipeline.before_jump.timeline, run.timeline, time, max_gap):
            copy_state(run, pipeline.before_jump)
            pipeline.probation, verdict = 0, faults.WILD_STAMP
    jump = timeline.classify_jump(run.timeline, time, max_gap)
    if jump:
        if pipeline.probation == 0:
            copy_state(pipeline.before_jump, run)
            pipeline.probation = PROBATION_SAMPLES
        pipeline.unconfirmed = jump
    return jump, verdict


@kernel
def _step_to(run: Run, config: Config, time: timeline.Time, rate: Vector, jump: int) -> tuple[float, int]:
    """The seconds to integrate for this sample, and its faults."""
    line, attitude = run.timeline, run.attitude
    if not run.started:
        line.first, run.seconds = time, run.seconds + START_SECONDS
    elif jump == 0:
        return timeline.take_step(line, time, rate == run.rate, config.max_gap)
    elif jump == faults.CLOCK_JUMP:
        timeline.move_to(line, time)
        return line.period, 0
    elif jump == faults.GAP:
        interrupt(attitude.aiding, 1.0, 1.0)
        miss_rotation(attitude, config, 1.0)
        run.seconds, run.sensors.lost_rotation = run.seconds + timeline.between(line.newest, time), True
    else:
        step, fault = timeline.take_step(line, time, False, config.max_gap)
        missed = step * (0.25 * norm(minus(rate, run.rate)) + UNSEEN_ACCELERATION * step)
        interrupt(attitude.aiding, step, missed * missed)
        miss_rotation(attitude, config, missed * missed)
        return step, fault
    timeline.move_to(line, time)
    start_history(attitude.history, true_rate(attitude, rate))
    return 0.0, 0


@kernel
def _find_unusual_step(pipeline: Pipeline, sample: Sample) -> None:
    """For the first sample, one that jumps in time or repeats its stamp, and those just after a jump."""
    run, gyro, accel = pipeline.run, sample.gyro, sample.accel
    sample.jump, verdict = _open_jump(pipeline, sample.time) if run.started else (0, 0)
    if sample.jump == faults.LOOP:
        # The output stays on the old attitude for one sample, unless this is plainly the first one again.
        same = gyro == run.first_gyro and (accel == run.first_accel or not usable(accel, LARGEST_ACCEL))
        sample.looped = not (same and timeline.between(run.timeline.first, sample.time) == 0.0)
        seconds, lap = run.seconds, run.lap
        copy_state(run, pipeline.fresh)
        run.seconds, run.lap = seconds, lap + 1.0
    sample.step, fault = _step_to(run, pipeline.config, sample.time, sample.rate, sample.jump)
    sample.faults |= verdict | (0 if sample.faults & faults.NO_STAMP else fault)
    sample.held = sample.looped or (sample.step == 0.0 and run.started)
    if not run.started:
        run.started, run.first_gyro, run.first_accel = True, gyro, accel


@inlined
def find_step(pipeline: Pipeline, sample: Sample) -> None:
    """Sets `step`, and moves the run's time on."""
    run = pipeline.run
    sample.jump, sample.held, sample.looped = 0, False, False
    max_gap = pipeline.config.max_gap
    sample.step = 0.0 if pipeline.probation else timeline.ordinary_step(run.timeline, sample.time, max_gap)
    if sample.step == 0.0:
        _find_unusual_step(pipeline, sample)
    if run.timeline.owed:
        sample.step, run.timeline.owed = sample.step + run.timeline.owed, 0.0
    run.rate, run.seconds = sample.rate, run.seconds + sample.step


@kernel
def _renew_verdict(pipeline: Pipeline) -> None:
    """Judges the sensors, and tells the filter what that means for it."""
    config, attitude, sensors = pipeline.config, pipeline.run.attitude, pipeline.run.sensors
    scale, had_gravity, believed = sensors.accel_scale, sensors.has_gravity, sensors.gravity.believed
    was, aiding = sensors.verdict, attitude.aiding
    sensors.iron_learnt = aiding.compass.useless_seconds < LEARNING_SECONDS and not aiding.compass.blamed
    judge(sensors, config, pipeline.clock.pace, aiding.block.world_force, attitude.step_bias, attitude.status)
    aiding.compass.blamed = sensors.verdict & faults.FIELD_MISMATCH != 0
    if had_gravity and (scale != sensors.accel_scale or not sensors.has_gravity) and aiding.levelled:
        if believed < LONG_BELIEF or sensors.has_gravity:
            unlevel(attitude, config, pipeline.fresh.attitude)
        else:
            miss_rotation(attitude, config, MISLED_VARIANCE)
    # Rates that are known to be wrong are as good as none. But the check of the tilt must see what they do.
    watched = sensors.wrong_tilt and was == sensors.verdict
    if (sensors.verdict | was) & faults.UNSOUND_RATE and not watched:
        restart(aiding.kalman, CALIBRATION, CAPACITY - CALIBRATION)
        forget_iron(aiding.compass)
        # A gyro's axes and unit do not change in a run, so a fit that is withdrawn was mistaken. The tilt
        # then follows gravity meanwhile, and the yaw and the bias keep their variances.
        passing = sensors.verdict & (faults.TWO_SENSORS | faults.STAMP_PACE) != 0
        lost = 1.0 if passing or sensors.turn_missed or sensors.wrong_tilt else 0.0
        interrupt(aiding, lost, 1.0)
        allow_for_rotation(aiding, 1.0)
        attitude.drift.variance += lost
        refresh(attitude, config)
    elif sensors.verdict & ~was & faults.ACCEL_STUCK and not attitude.aiding.gyro_alone:
        miss_rotation(attitude, config, MISLED_VARIANCE)
    if attitude.aiding.gyro_alone:
        sensors.verdict &= ~(faults.NO_GRAVITY | faults.ACCEL_CLIPPED)
        if sensors.gravity.blocks == START_BLOCKS and sensors.has_gravity:
            pipeline.run.start_force = rotate(attitude.world_from_body, sensors.gravity.force)


@inlined
def watch_sensors(pipeline: Pipeline, sample: Sample) -> None:
    """Feeds the checks on the gyro and the accelerometer, and screens `accel`."""
    config, run, step = pipeline.config, pipeline.run, sample.step
    sensors = run.sensors
    if watch_gyro(sensors, config, sample.gyro, sample.speed, step):
        sample.faults, sensors.lost_rotation = sample.faults | faults.GYRO_CLIPPED, True
        miss_rotation(run.attitude, config, CLIPPED_NOISE * dot(run.rate, run.rate) * step)
    accel_ok = watch_accel(sensors, config, sample.accel, step)
    if sensors.seconds >= VERDICT_SECONDS:
        _renew_verdict(pipeline)
    if not accel_ok:
        sample.accel = ZERO
        sample.faults |= faults.BAD_ACCEL if sample.has_accel and not run.attitude.aiding.gyro_alone else 0
    elif config.remapped:
        sample.accel = calibrated_accel(sensors, config, sample.accel)
    sample.accel_believed = accel_ok and not sensors.verdict & faults.ACCEL_STUCK
