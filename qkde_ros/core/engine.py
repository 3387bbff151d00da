"""The estimator run interpreted, a sample at a time, on stamps in integer nanoseconds."""

import math
from collections import Counter

from qkde_ros.core.config import configure
from qkde_ros.core.faults import STARTING, Fault
from qkde_ros.core.fusion import forget_yaw_drift, refresh, tilt_from_gravity
from qkde_ros.core.output import Output, write_output
from qkde_ros.core.pipeline import Pipeline, advance, reset
from qkde_ros.core.quaternion import (
    ABSENT,
    ZERO,
    Quaternion,
    Vector,
    about_z,
    multiply,
    rotate,
    scaled,
    to_rpy,
)
from qkde_ros.core.sensors import LARGEST_ACCEL, LARGEST_FIELD, calibrated_field, to_body, usable
from qkde_ros.core.settings import SPECS, Settings
from qkde_ros.core.timeline import NEVER, Time

NANOSECONDS = 1_000_000_000


def new_pipeline(settings: Settings) -> Pipeline:
    pipeline = Pipeline(configure(settings))
    reset(pipeline)
    run = pipeline.run
    write_output(pipeline.output, run.fusion, run.sensors, pipeline.config, run.rate, ZERO, False)
    pipeline.output.status = STARTING
    return pipeline


def count_faults(counts: Counter[Fault], mask: int, times: int = 1) -> None:
    while mask:
        counts[Fault(mask & -mask)] += times
        mask &= mask - 1


class Engine:
    """`counts` holds how many samples had each fault; a reset keeps it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.counts: Counter[Fault] = Counter()
        self._pipeline = new_pipeline(settings)

    @property
    def output(self) -> Output:
        """The newest result. The next sample overwrites it."""
        return self._pipeline.output

    @property
    def gyro_scale(self) -> float:
        return self._pipeline.config.gyro_scale

    @property
    def accel_scale(self) -> float:
        return self._pipeline.run.sensors.accel_scale

    @property
    def has_clock(self) -> bool:
        """Whether time has advanced at all."""
        return self._pipeline.run.timeline.period > 0.0

    def push(
        self, stamp_ns: int, arrival_ns: int | None, gyro: Vector, accel: Vector | None, field: Vector | None
    ) -> Output:
        """Takes one sample in the driver's units. `field` is the newest since the last call, or None."""
        stamp = (float(stamp_ns // NANOSECONDS), stamp_ns % NANOSECONDS * 1e-9)
        arrival = NEVER
        if arrival_ns is not None:
            arrival = (float(arrival_ns // NANOSECONDS), arrival_ns % NANOSECONDS * 1e-9)
        output = self.push_times(stamp, arrival, gyro, accel, field)
        by_arrival = self._pipeline.clock.by_arrival
        output.stamp_ns = arrival_ns if by_arrival and arrival_ns is not None else stamp_ns
        return output

    def push_times(
        self, stamp: Time, arrival: Time, gyro: Vector, accel: Vector | None, field: Vector | None
    ) -> Output:
        pipeline = self._pipeline
        advance(pipeline, stamp, arrival, gyro, accel or ABSENT, accel is not None, field or ABSENT)
        if pipeline.output.faults:
            count_faults(self.counts, pipeline.output.faults)
        return pipeline.output

    def reset(self) -> None:
        self._pipeline = new_pipeline(self.settings)

    def zero_yaw(self) -> None:
        """Turns the world so that the present yaw is zero."""
        pipeline = self._pipeline
        yaw = to_rpy(pipeline.output.quaternion)[2]
        for run in (pipeline.run, pipeline.before_jump):
            run.fusion.yaw_offset -= yaw
            forget_yaw_drift(run.fusion)
            refresh(run.fusion, pipeline.config)
        pipeline.output.quaternion = multiply(about_z(-yaw), pipeline.output.quaternion)
        pipeline.output.covariance = pipeline.run.fusion.covariance

    def retune(self, settings: Settings) -> None:
        """Changes the settings. The estimate carries on if only tunable ones differ, and restarts if not."""
        before, self.settings = self.settings.as_dict(), settings
        if all(SPECS[name].tunable or value == before[name] for name, value in settings.as_dict().items()):
            self._pipeline.config = configure(settings)
        else:
            self.reset()

    def instant_attitude(self, accel: Vector | None, field: Vector | None) -> Quaternion:
        """The attitude from these two readings alone; the estimate where `accel` is unusable."""
        config = self._pipeline.config
        if accel is None or not usable(accel, LARGEST_ACCEL):
            return self.output.quaternion
        attitude = tilt_from_gravity(scaled(to_body(config, accel), config.up), 0.0)
        yaw = config.initial_yaw
        if field is not None and usable(field, LARGEST_FIELD):
            x, y, _ = rotate(attitude, calibrated_field(config, field))
            yaw = config.north - math.atan2(y, x)
        return multiply(about_z(yaw + config.yaw_offset), attitude)
