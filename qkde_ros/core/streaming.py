"""The estimator run interpreted, a sample at a time, on stamps in integer nanoseconds."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial

from qkde_ros.core.aiding.filter.kalman import set_priors
from qkde_ros.core.aiding.filter.states import MAIN
from qkde_ros.core.attitude import Attitude, assume_rest, set_yaw, zero_yaw
from qkde_ros.core.config import Config, configure
from qkde_ros.core.faults import YAW_OFFSET, Fault, YawSource, count_faults
from qkde_ros.core.geometry.quaternion import ABSENT, Vector, about_z, multiply, yaw_of
from qkde_ros.core.geometry.vectors import wrapped
from qkde_ros.core.memory import Memory, memory_of, recall
from qkde_ros.core.output import Output
from qkde_ros.core.pipeline import advance, take_reading
from qkde_ros.core.run import new_pipeline
from qkde_ros.core.screening.timeline import NANOSECONDS, NEVER, Time
from qkde_ros.core.settings import SPECS, Settings

ASSUMED_YAW_VARIANCE = math.radians(15.0) ** 2  # of a yaw that is set without one; RViz and AMCL use the same


def _as_time(time_ns: int) -> Time:
    seconds, nanoseconds = divmod(time_ns, NANOSECONDS)
    return (float(seconds), nanoseconds * 1e-9)


class StreamingEstimator:
    """`counts` holds how many samples had each fault; a reset keeps it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.counts: Counter[Fault] = Counter()
        self.pipeline = new_pipeline(settings)

    @property
    def output(self) -> Output:
        """The newest result. The next sample overwrites it."""
        return self.pipeline.output

    @property
    def yaw_source(self) -> YawSource:
        return YawSource(self.pipeline.run.attitude.aiding.yaw.source)

    @property
    def gyro_alone(self) -> bool:
        return self.pipeline.run.attitude.aiding.gyro_alone

    def push(
        self, stamp_ns: int, arrival_ns: int | None, gyro: Vector, accel: Vector | None, field: Vector | None
    ) -> Output:
        """Takes one sample in the driver's units. `field` is the newest since the last call, or None."""
        stamp, arrival = _as_time(stamp_ns), NEVER if arrival_ns is None else _as_time(arrival_ns)
        output = self.push_times(stamp, arrival, gyro, accel, field)
        by_arrival = self.pipeline.clock.by_arrival
        output.stamp_ns = arrival_ns if by_arrival and arrival_ns is not None else stamp_ns
        return output

    def push_times(
        self, stamp: Time, arrival: Time, gyro: Vector, accel: Vector | None, field: Vector | None
    ) -> Output:
        pipeline = self.pipeline
        advance(pipeline, stamp, arrival, gyro, accel or ABSENT, accel is not None, field or ABSENT)
        if pipeline.output.faults:
            count_faults(self.counts, pipeline.output.faults)
        return pipeline.output

    def push_aid(self, kind: int, value: Vector, age: float = 0.0, variance: float = 0.0) -> None:
        """Takes a reading of one of `aids.AIDS` that is `age` seconds older than the last sample.

        All NaN says that one is expected. For a source of heading, the yaw is then unknown until it is found.
        """
        output = self.pipeline.output
        before = output.faults
        take_reading(self.pipeline, kind, value, age, variance)
        if output.faults != before:
            count_faults(self.counts, output.faults & ~before)

    def assume_rest(self) -> None:
        """The sensor is still for the next 3 s: reads the gyro's bias afresh, and keeps the yaw."""
        assume_rest(self.pipeline.run.attitude, self.pipeline.config)

    def memory(self) -> Memory | None:
        """What it has learnt, if that is worth keeping."""
        return memory_of(self.pipeline)

    def recall(self, memory: Memory, seconds: float) -> None:
        """Starts from a memory of this age. Raises InputError, and changes nothing, if it does not fit."""
        recall(self.pipeline, memory, seconds)

    def reset(self) -> None:
        self.pipeline = new_pipeline(self.settings)

    def zero_yaw(self) -> bool:
        """Turns the world so that the present yaw is zero. True if that offsets it from a true heading."""
        return self._turn(zero_yaw, -yaw_of(self.output.quaternion))

    def set_yaw(self, yaw: float, variance: float) -> bool:
        """Takes this as the heading until a source gives one. If one does already, it is as `zero_yaw`."""
        turn = wrapped(yaw - yaw_of(self.output.quaternion))
        return self._turn(partial(set_yaw, variance=variance or ASSUMED_YAW_VARIANCE), turn)

    def restore_yaw(self) -> None:
        """Takes back the offset that `zero_yaw` or `set_yaw` has put on a true heading."""
        self._turn(zero_yaw, self.settings.yaw_offset - self.pipeline.run.attitude.yaw_offset)

    def _turn(self, change: Callable[[Attitude, Config, float], None], turn: float) -> bool:
        pipeline, output, attitude = self.pipeline, self.output, self.pipeline.run.attitude
        for run in (pipeline.run, pipeline.before_jump):
            change(run.attitude, pipeline.config, turn)
        output.quaternion, output.covariance = multiply(about_z(turn), output.quaternion), attitude.covariance
        output.status = output.status & ~YAW_OFFSET | attitude.status & YAW_OFFSET
        return bool(output.status & YAW_OFFSET)

    def retune(self, settings: Settings) -> None:
        """Changes the settings. The estimate carries on if only tunable ones differ, and restarts if not."""
        before, self.settings = self.settings.as_dict(), settings
        if all(SPECS[name].tunable or value == before[name] for name, value in settings.as_dict().items()):
            pipeline = self.pipeline
            pipeline.config = configure(settings)
            for run in (pipeline.run, pipeline.fresh, pipeline.before_jump):
                set_priors(run.attitude.aiding.kalman, MAIN, pipeline.config)
        else:
            self.reset()
