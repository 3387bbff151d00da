"""The estimator run interpreted, a sample at a time, on stamps in integer nanoseconds."""

import math
from collections import Counter

from qkde_ros.core.aiding.evidence import Evidence, evidence_of
from qkde_ros.core.aiding.filter import set_priors
from qkde_ros.core.aiding.states import MAIN
from qkde_ros.core.attitude import assume_rest, forget_yaw_drift, refresh, set_yaw, tilt_from_gravity
from qkde_ros.core.config import configure
from qkde_ros.core.faults import YAW_OFFSET, Fault, YawSource, count_faults
from qkde_ros.core.geometry.quaternion import (
    ABSENT,
    Matrix,
    Quaternion,
    Vector,
    about_z,
    multiply,
    rotate,
    scaled,
    wrapped,
    yaw_of,
)
from qkde_ros.core.intake import START_SECONDS
from qkde_ros.core.memory import Memory, drop_refuted_bias, is_confirmed, memory_of, recall
from qkde_ros.core.output import Output
from qkde_ros.core.pipeline import advance, take_reading
from qkde_ros.core.run import diagnose, gyro_alone_note, new_pipeline
from qkde_ros.core.screening.diagnosis import Diagnosis
from qkde_ros.core.screening.sensors import (
    LARGEST_ACCEL,
    LARGEST_FIELD,
    calibrated_accel,
    calibrated_field,
    usable,
)
from qkde_ros.core.screening.timeline import NANOSECONDS, NEVER, Time
from qkde_ros.core.settings import SPECS, Settings

ASSUMED_YAW_VARIANCE = math.radians(15.0) ** 2  # of a yaw that is set without one; RViz and AMCL use the same
ACCEL_WAIT_SECONDS = 0.5  # for an accelerometer that starts after the gyro


class StreamingEstimator:
    """`counts` holds how many samples had each fault; a reset keeps it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.counts: Counter[Fault] = Counter()
        self._pipeline, self._memory_on_trial = new_pipeline(settings), False

    @property
    def output(self) -> Output:
        """The newest result. The next sample overwrites it."""
        return self._pipeline.output

    @property
    def gyro_scale(self) -> float:
        return self._pipeline.config.gyro_scale

    @property
    def sensor_matrices(self) -> tuple[Matrix, Matrix]:
        """What turns the gyro's and the accelerometer's axes into the body's, once in SI units."""
        return self._pipeline.config.body_from_gyro, self._pipeline.config.body_from_accel

    @property
    def has_clock(self) -> bool:
        """Whether time has advanced at all."""
        return self._pipeline.run.timeline.period > 0.0

    @property
    def yaw_source(self) -> YawSource:
        return YawSource(self._pipeline.run.attitude.aiding.yaw.source)

    @property
    def gyro_alone(self) -> bool:
        return self._pipeline.run.attitude.gyro_alone

    def note(self) -> str:
        """See `gyro_alone_note`."""
        waited = self._pipeline.run.seconds > START_SECONDS + ACCEL_WAIT_SECONDS
        return gyro_alone_note(self._pipeline) if waited else ""

    def push(
        self, stamp_ns: int, arrival_ns: int | None, gyro: Vector, accel: Vector | None, field: Vector | None
    ) -> Output:
        """Takes one sample in the driver's units. `field` is the newest since the last call, or None."""
        seconds, nanoseconds = divmod(stamp_ns, NANOSECONDS)
        stamp, arrival = (float(seconds), nanoseconds * 1e-9), NEVER
        if arrival_ns is not None:
            seconds, nanoseconds = divmod(arrival_ns, NANOSECONDS)
            arrival = (float(seconds), nanoseconds * 1e-9)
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

    def push_aid(self, kind: int, value: Vector, age: float = 0.0, variance: float = 0.0) -> None:
        """Takes a reading of one of `aids.AIDS` that is `age` seconds older than the last sample.

        All NaN says that one is expected. For a source of heading, the yaw is then unknown until it is found.
        """
        output = self._pipeline.output
        before = output.faults
        take_reading(self._pipeline, kind, value, age, variance)
        if output.faults != before:
            count_faults(self.counts, output.faults & ~before)

    def assume_rest(self) -> None:
        """The sensor is still for the next 3 s: reads the gyro's bias afresh, and keeps the yaw."""
        assume_rest(self._pipeline.run.attitude, self._pipeline.config)

    def diagnosis(self) -> Diagnosis:
        """What the checks have concluded from the samples so far."""
        return diagnose(self._pipeline, self.settings)

    def evidence(self) -> dict[str, Evidence]:
        """What the filter has made of each source."""
        return evidence_of(self._pipeline.run.attitude.aiding)

    def memory(self) -> Memory | None:
        """What it has learnt, if that is worth keeping."""
        return memory_of(self._pipeline)

    def recall(self, memory: Memory, seconds: float) -> None:
        """Starts from a memory of this age. Raises InputError, and changes nothing, if it does not fit."""
        recall(self._pipeline, memory, seconds)
        self._memory_on_trial = True

    def check_memory(self) -> bool:
        """Call about once a second. True if the first rest has just refuted the remembered bias."""
        refuted = self._memory_on_trial and drop_refuted_bias(self._pipeline)
        self._memory_on_trial &= not (refuted or is_confirmed(self._pipeline))
        return refuted

    def reset(self) -> None:
        self._pipeline, self._memory_on_trial = new_pipeline(self.settings), False

    def zero_yaw(self) -> bool:
        """Turns the world so that the present yaw is zero. True if that offsets it from a true heading."""
        pipeline = self._pipeline
        turn = -yaw_of(pipeline.output.quaternion)
        for run in (pipeline.run, pipeline.before_jump):
            run.attitude.yaw_offset += turn
            forget_yaw_drift(run.attitude)
            refresh(run.attitude, pipeline.config)
        return self._turn_output(turn)

    def set_yaw(self, yaw: float, variance: float) -> bool:
        """Takes this as the heading until a source gives one. If one does already, it is as `zero_yaw`.

        A `variance` of zero is unknown.
        """
        pipeline = self._pipeline
        turn = wrapped(yaw - yaw_of(pipeline.output.quaternion))
        for run in (pipeline.run, pipeline.before_jump):
            set_yaw(run.attitude, pipeline.config, turn, variance or ASSUMED_YAW_VARIANCE)
        return self._turn_output(turn)

    def restore_yaw(self) -> None:
        """Takes back the offset that `zero_yaw` or `set_yaw` has put on a true heading."""
        pipeline = self._pipeline
        turn = pipeline.config.yaw_offset - pipeline.run.attitude.yaw_offset
        for run in (pipeline.run, pipeline.before_jump):
            run.attitude.yaw_offset = pipeline.config.yaw_offset
            refresh(run.attitude, pipeline.config)
        self._turn_output(turn)

    def _turn_output(self, turn: float) -> bool:
        output, attitude = self._pipeline.output, self._pipeline.run.attitude
        output.quaternion, output.covariance = multiply(about_z(turn), output.quaternion), attitude.covariance
        output.status = output.status & ~YAW_OFFSET | attitude.status & YAW_OFFSET
        return bool(output.status & YAW_OFFSET)

    def retune(self, settings: Settings) -> None:
        """Changes the settings. The estimate carries on if only tunable ones differ, and restarts if not."""
        before, self.settings = self.settings.as_dict(), settings
        if all(SPECS[name].tunable or value == before[name] for name, value in settings.as_dict().items()):
            pipeline = self._pipeline
            pipeline.config = configure(settings)
            for run in (pipeline.run, pipeline.fresh, pipeline.before_jump):
                set_priors(run.attitude.aiding.kalman, MAIN, pipeline.config)
        else:
            self.reset()

    def instant_attitude(self, accel: Vector | None, field: Vector | None) -> Quaternion:
        """The attitude from these two readings alone; the estimate where `accel` is unusable."""
        config = self._pipeline.config
        if accel is None or not usable(accel, LARGEST_ACCEL):
            return self.output.quaternion
        force = calibrated_accel(self._pipeline.run.sensors, config, accel)
        attitude = tilt_from_gravity(scaled(force, config.up), 0.0)
        yaw = config.initial_yaw
        if field is not None and usable(field, LARGEST_FIELD):
            x, y, _ = rotate(attitude, calibrated_field(config, field))
            yaw = config.north - math.atan2(y, x)
        return multiply(about_z(yaw + config.yaw_offset), attitude)
