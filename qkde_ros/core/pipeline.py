"""The way of one sample through the estimator: clock, screening, step, aiding, output."""

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import expect_aid, take_aid
from qkde_ros.core.aiding.filter.block import BLOCK_SECONDS, add_sample
from qkde_ros.core.aiding.reported import UNKNOWN_ATTITUDE, under_faults
from qkde_ros.core.aiding.sources.compass import add_field
from qkde_ros.core.attitude import aid, level, refresh, symplectic_step
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import scaled
from qkde_ros.core.intake import admit, find_step, screen_rate, watch_sensors
from qkde_ros.core.kernel import inlined, kernel
from qkde_ros.core.output import apply_verdict, write_output
from qkde_ros.core.run import Pipeline, Run, Sample
from qkde_ros.core.screening.channel import add
from qkde_ros.core.screening.sensors import (
    LARGEST_FIELD,
    LARGEST_FORCE,
    absent,
    calibrated_accel,
    calibrated_field,
    usable,
)
from qkde_ros.core.screening.timeline import Time, between


@kernel
def advance(
    pipeline: Pipeline, stamp: Time, arrival: Time, gyro: Vector, accel: Vector, has_accel: bool, mag: Vector
) -> None:
    """Takes one sample as the driver sent it, and leaves the result in `pipeline.output`."""
    config, run, sample = pipeline.config, pipeline.run, pipeline.sample
    sample.accel, sample.has_accel = accel, has_accel
    if not admit(pipeline, sample, stamp, arrival, gyro):
        _report_held(pipeline, sample)
        return
    screen_rate(pipeline, sample)
    find_step(pipeline, sample)
    watch_sensors(pipeline, sample)
    if sample.step > 0.0 and not config.stateless:
        sample.faults |= symplectic_step(run.attitude, config, sample.rate, sample.step)
    if config.use_accel:
        _correct_by_gravity(pipeline, sample)
    if config.use_field:
        sample.faults |= _correct_by_field(run, config, mag)
    _report(pipeline, sample)


@kernel
def take_reading(pipeline: Pipeline, kind: int, value: Vector, age: float, variance: float) -> None:
    """Takes a reading of one of `aids.AIDS` that is `age` seconds older than the last sample.

    A `variance` of zero is unknown.
    """
    config, attitude, output = pipeline.config, pipeline.run.attitude, pipeline.output
    if config.use_accel and not config.stateless:
        aiding, awaited = attitude.aiding, attitude.aiding.yaw.awaited
        expect_aid(aiding.aids, aiding.yaw, aiding.kalman, kind)
        time = aiding.block.seconds - age
        output.faults |= take_aid(aiding.aids, aiding.kalman, config, kind, value, time, variance)
        if aiding.yaw.awaited != awaited:
            refresh(attitude, config)
        if attitude.covariance[8] > output.covariance[8]:
            output.covariance = under_faults(attitude.covariance, output.faults)


@inlined
def _correct_by_gravity(pipeline: Pipeline, sample: Sample) -> None:
    config, attitude, sensors = pipeline.config, pipeline.run.attitude, pipeline.run.sensors
    believed, scale = sample.accel_believed and sensors.has_gravity, sensors.accel_scale * config.up
    force = sample.accel if scale == 1.0 else scaled(sample.accel, scale)
    if config.stateless or not attitude.aiding.levelled:
        if believed:
            level(attitude, config, force)
    elif sample.step > 0.0:
        believed = believed and sample.jump != faults.DROPOUT  # one reading does not stand for a whole gap
        block = attitude.aiding.block
        add_sample(block, attitude.world_from_body, sample.rate, force, believed, sample.step)
        if block.seconds >= BLOCK_SECONDS:
            sample.faults |= aid(attitude, config, pipeline.fresh.attitude)


@kernel
def _correct_by_field(run: Run, config: Config, mag: Vector) -> int:
    if not usable(mag, LARGEST_FIELD):
        return 0 if absent(mag) else faults.BAD_FIELD
    add(run.sensors.mag, mag)
    attitude, compass = run.attitude, run.attitude.aiding.compass
    if attitude.aiding.levelled and not run.sensors.verdict & (faults.FIELD_STUCK | faults.FIELD_MISMATCH):
        compass.found &= not config.stateless
        if add_field(compass, config, attitude.world_from_body, calibrated_field(config, mag)):
            refresh(attitude, config)
    return 0


@inlined
def _report(pipeline: Pipeline, sample: Sample) -> None:
    output, sensors = pipeline.output, pipeline.run.sensors
    shown = pipeline.before_jump if sample.looped else pipeline.run
    write_output(
        output, shown.attitude, sensors, pipeline.config, sample.rate, sample.accel, sample.accel_believed
    )
    if sample.held:
        output.status |= faults.HELD
    output.faults = sample.faults | shown.attitude.verdict
    if sensors.verdict or output.faults:
        if sample.jump or pipeline.after_leap:
            output.faults &= ~(faults.FAST_ROTATION | (faults.TILT_LOST if pipeline.after_leap else 0))
        apply_verdict(output, sensors.verdict)


@kernel
def _report_held(pipeline: Pipeline, sample: Sample) -> None:
    """Reports the last attitude again, for a sample that is left out."""
    config, run, output = pipeline.config, pipeline.run, pipeline.output
    accel_ok = usable(sample.accel, LARGEST_FORCE / run.sensors.accel_scale)
    accel = calibrated_accel(run.sensors, config, sample.accel) if accel_ok else ZERO
    write_output(output, run.attitude, run.sensors, config, run.rate, accel, accel_ok)
    output.status |= faults.HELD
    output.faults = sample.faults
    if sample.has_accel and not (accel_ok or run.attitude.aiding.gyro_alone):
        output.faults |= faults.BAD_ACCEL
    apply_verdict(output, run.sensors.verdict)
    if sample.faults & faults.BAD_GYRO and not between(run.timeline.newest, sample.time) <= config.max_gap:
        output.covariance = UNKNOWN_ATTITUDE
