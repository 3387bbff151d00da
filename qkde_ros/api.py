"""`estimate`, `smooth` and `Estimator`: the public faces of the batch and the streaming estimator."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qkde_ros.analysis.diagnosis import Diagnosis, advice_for, gyro_alone_note
from qkde_ros.core.aiding.aids import BODY_VELOCITY, HEADING, WHEEL_RATE, WORLD_VELOCITY
from qkde_ros.core.batch.dispatch import expecting
from qkde_ros.core.batch.estimation import BatchEstimator, Readings, Rows, passes
from qkde_ros.core.batch.inputs import as_numbers, as_times, as_vectors
from qkde_ros.core.batch.smoothing import smooth_rows
from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import ADVICE, NO_CLOCK, Fault, Status, named_counts
from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.core.kernel import Array
from qkde_ros.core.screening.timeline import NEVER
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator

_log = logging.getLogger("qkde_ros")


@dataclass(frozen=True)
class Result:
    """What `estimate` returns: one row for every input row."""

    quaternion: Array  # (N, 4)
    gyro_bias: Array  # (N, 3), rad/s
    covariance: Array  # (N, 3, 3), rad^2, about the world's axes
    status: Array  # (N,), bits of `Status`
    faults: dict[str, int]  # how many samples had each kind of fault


def _aids(count: int, body: Any, world: Any, wheel_yaw_rate: Any, heading: Any) -> dict[str, Array]:
    vectors = {"body_velocity": body, "world_velocity": world}
    aids = {name: as_vectors(name, values, count) for name, values in vectors.items() if values is not None}
    if wheel_yaw_rate is not None:
        aids["wheel_rate"] = np.outer(as_numbers("wheel_yaw_rate", wheel_yaw_rate, count), (0.0, 0.0, 1.0))
    if heading is not None:
        aids["heading"] = as_numbers("heading", heading, count)
    return aids


def _checked(
    settings: Settings, t: ArrayLike, gyro: Any, accel: Any, mag: Any, *aids: Any
) -> tuple[Array, Readings]:
    times = as_times(t)
    if accel is None and settings.aiding in ("accel", "accel_mag"):
        raise InputError(f"aiding={settings.aiding} needs accel: pass it, or set aiding to auto")
    if mag is None and settings.aiding == "accel_mag":
        _log.warning("there is no mag, so the estimate uses six axes and its yaw drifts")
    if settings.aiding == "none" and any(values is not None for values in aids):
        _log.warning("aiding is none, so no velocity or heading is used: set aiding to accel")
    count = len(times)
    return times, Readings(
        as_vectors("gyro", gyro, count),
        None if accel is None else as_vectors("accel", accel, count),
        None if mag is None else as_vectors("mag", mag, count),
        _aids(count, *aids),
    )


def _say_note(note: str, has_accel: bool) -> None:
    """A caller who passes no accelerometer needs no warning of that."""
    if note:
        _log.log(logging.WARNING if has_accel else logging.INFO, "%s", note)


def _result(estimator: BatchEstimator, readings: Readings, rows: Rows) -> Result:
    _say_note(gyro_alone_note(estimator), readings.accel is not None)
    for fault, advice in advice_for(estimator).items():
        _log.warning("%s (%d of %d samples)", advice, estimator.counts[fault], len(rows.status))
    return Result(
        rows.quaternion, rows.gyro_bias, rows.covariance, rows.status, named_counts(estimator.counts)
    )


def estimate(
    t: ArrayLike,
    gyro: ArrayLike,
    accel: ArrayLike | None = None,
    mag: ArrayLike | None = None,
    *,
    body_velocity: ArrayLike | None = None,
    world_velocity: ArrayLike | None = None,
    wheel_yaw_rate: ArrayLike | None = None,
    heading: ArrayLike | None = None,
    **settings: Any,
) -> Result:
    """The attitude at each sample, coping with bad stamps and values.

    `t` is (N,) in seconds, and the vectors are (N, 3). `body_velocity` is in the sensor's axes and
    `world_velocity` in those of `world_frame`. `wheel_yaw_rate` is (N,) in rad/s about the robot's z axis.
    `heading` is (N,), the robot's yaw in rad. A row of `mag` or of a keyword is NaN where no new sample came.
    Each kind of fault is logged once, as a warning of the `qkde_ros` logger.
    """
    estimator = BatchEstimator(Settings.parse(settings))
    times, readings = _checked(
        estimator.settings, t, gyro, accel, mag, body_velocity, world_velocity, wheel_yaw_rate, heading
    )
    return _result(estimator, readings, estimator.run_seconds(times, *readings))


def smooth(
    t: ArrayLike,
    gyro: ArrayLike,
    accel: ArrayLike | None = None,
    mag: ArrayLike | None = None,
    *,
    body_velocity: ArrayLike | None = None,
    world_velocity: ArrayLike | None = None,
    wheel_yaw_rate: ArrayLike | None = None,
    heading: ArrayLike | None = None,
    **settings: Any,
) -> Result:
    """As `estimate`, but each row also uses the samples after it. Without aiding the two are the same."""
    estimator = BatchEstimator(Settings.parse(settings))
    times, readings = _checked(
        estimator.settings, t, gyro, accel, mag, body_velocity, world_velocity, wheel_yaw_rate, heading
    )
    with expecting(len(times) * passes(estimator.settings, smooth=True)):
        rows = estimator.run_seconds(times, *readings)
        smooth_rows(estimator, readings, rows)
    return _result(estimator, readings, rows)


def _as_vector(name: str, values: Any) -> Vector:
    try:
        x, y, z = values.tolist() if type(values) is np.ndarray else values
        return (float(x), float(y), float(z))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be three numbers, not {values!r}") from None


def _as_number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, not {value!r}") from None


class Estimator:
    """`estimate`, a sample at a time. The properties are those of `Result`, for the newest sample."""

    def __init__(self, **settings: Any) -> None:
        self._estimator = StreamingEstimator(Settings.parse(settings))
        self._said, self._note = 0, ""

    def update(
        self,
        t: float,
        gyro: ArrayLike,
        accel: ArrayLike | None = None,
        mag: ArrayLike | None = None,
        *,
        body_velocity: ArrayLike | None = None,
        world_velocity: ArrayLike | None = None,
        wheel_yaw_rate: float | None = None,
        heading: float | None = None,
    ) -> Array:
        """Takes the sample at `t` seconds and returns the quaternion. Pass `mag` and the aids when new."""
        output = self._estimator.push_times(
            (float(t), 0.0),
            NEVER,
            _as_vector("gyro", gyro),
            None if accel is None else _as_vector("accel", accel),
            None if mag is None else _as_vector("mag", mag),
        )
        if body_velocity is not None:
            self._estimator.push_aid(BODY_VELOCITY, _as_vector("body_velocity", body_velocity))
        if world_velocity is not None:
            self._estimator.push_aid(WORLD_VELOCITY, _as_vector("world_velocity", world_velocity))
        if wheel_yaw_rate is not None:
            rate = _as_number("wheel_yaw_rate", wheel_yaw_rate)
            self._estimator.push_aid(WHEEL_RATE, (0.0 * rate, 0.0 * rate, rate))
        if heading is not None:
            self._estimator.push_aid(HEADING, (_as_number("heading", heading), 0.0, 0.0))
        if output.faults & NO_CLOCK and self._estimator.pipeline.run.timeline.period == 0.0:
            raise InputError(ADVICE[Fault.NO_CLOCK])
        if output.faults & ~self._said:
            for fault in Fault:
                if fault & output.faults & ~self._said:
                    _log.warning("%s", Diagnosis(self._estimator).advice(fault))
            self._said |= output.faults
        if self._estimator.gyro_alone and not self._note:
            self._note = gyro_alone_note(self._estimator)
            _say_note(self._note, accel is not None)
        return np.array(output.quaternion)

    def reset(self) -> None:
        """Starts again as if new, but for the counts in `faults`."""
        self._estimator.reset()

    def zero_yaw(self) -> None:
        """Turns the world so that the present yaw is zero."""
        self._estimator.zero_yaw()

    @property
    def quaternion(self) -> Array:
        return np.array(self._estimator.output.quaternion)

    @property
    def gyro_bias(self) -> Array:
        return np.array(self._estimator.output.gyro_bias)

    @property
    def covariance(self) -> Array:
        return np.array(self._estimator.output.covariance).reshape(3, 3)

    @property
    def status(self) -> Status:
        return Status(self._estimator.output.status)

    @property
    def faults(self) -> dict[str, int]:
        return named_counts(self._estimator.counts)
