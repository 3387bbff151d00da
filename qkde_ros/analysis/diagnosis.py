"""The state of the checks in the user's terms: what agrees, and the settings that mend what does not."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qkde_ros.core.aiding.aids import AID_SOURCES, aid_statuses
from qkde_ros.core.aiding.filter.status import state_of
from qkde_ros.core.aiding.update import SOURCES, Aiding, statuses
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import ADVICE, EXCLUSIONS, Fault, SourceState, YawSource
from qkde_ros.core.geometry.euler import from_rpy
from qkde_ros.core.geometry.quaternion import Vector, to_matrix
from qkde_ros.core.intake import START_SECONDS
from qkde_ros.core.kernel import Array
from qkde_ros.core.screening.agreement import ANY_MATRIX
from qkde_ros.core.screening.gravity import SMALLEST_FACTOR, is_near
from qkde_ros.core.screening.turning import (
    GYRO,
    RIDGE,
    SEEN,
    TERMS,
    TurnFit,
    best_arrangement,
    compare,
    source_axis,
)
from qkde_ros.core.settings import ACCEL_UNITS, GYRO_UNITS, Value, as_typed
from qkde_ros.core.streaming import StreamingEstimator

GYRO_ALONE = (
    "no accelerometer shows gravity, so only the gyro is used: the attitude counts from the start and drifts"
)
_ACCEL_WAIT_SECONDS = 0.5  # for an accelerometer that starts after the gyro
_WRONG_START_DEGREES = 10.0
# The faults for which the checks may find the very setting.
MENDABLE = Fault.GYRO_MISMATCH | Fault.GYRO_IN_DEGREES | Fault.ACCEL_SCALED | Fault.STAMP_PACE
_CLOSE_RESIDUAL = 0.15  # the share of the motion that a fit may leave unexplained and still give a remedy
_GYRO_RANGES = (250, 500, 1000, 2000)  # deg/s, the usual ones
_FULL_SCALE_COUNTS = 2**15  # of a signed 16-bit converter
_COUNTS = [math.radians(degrees) / _FULL_SCALE_COUNTS for degrees in _GYRO_RANGES]  # rad/s for each count
_RANGE_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1.0, 2.0, 4.0, 8.0)  # by which a wrong range in the driver scales it
_RANGE_TOLERANCE = 1.12  # the factor within which a fitted scale is rounded to a count or to such a range
_NEGLIGIBLE_SHARE = 1e-4  # of a matrix's largest entry; a smaller entry is shown as zero
_SMALLEST_CORRECTION = 0.03  # a fitted matrix entry that is closer to the identity's is left at that
_CORRECTION_DECIMALS = 2  # to which the other entries are rounded
_WORST_CONDITION = 5.0  # a fitted matrix that all but drops a direction hides a bias, and mends no axes
_SMALLEST_DETERMINANT, _LARGEST_DETERMINANT = 0.8, 1.25  # of a fitted matrix that is taken for a rotation


def _flat(matrix: Array) -> tuple[float, ...]:
    tidy = np.where(np.abs(matrix) < _NEGLIGIBLE_SHARE * np.abs(matrix).max(), 0.0, matrix)
    return tuple(float(f"{value:.6g}") + 0.0 for value in tidy.ravel())


def _nearest_unit(units: dict[str, float], size: float) -> tuple[str, float]:
    """The unit nearest to `size`, and the remaining factor, which a matrix must supply."""
    unit = min(units, key=lambda unit: abs(math.log(size / units[unit])))
    return unit, size / units[unit]


def _usual_gyro_size(scale: float, given: float) -> float:
    """The rad/s that a reading of 1 stands for, rounded to a usual unit, count or range if one is near.

    `given` is that size by the settings, and `scale` is the fitted correction to it.
    """
    sizes = [*GYRO_UNITS.values(), *_COUNTS, *(given * factor for factor in _RANGE_FACTORS)]
    size = min(sizes, key=lambda size: abs(math.log(scale * given / size)))
    tolerance = 1.0 / SMALLEST_FACTOR if size in GYRO_UNITS.values() else _RANGE_TOLERANCE
    return size if 1.0 / tolerance < scale * given / size < tolerance else float(f"{scale * given:.3g}")


def _arranged(arrangement: int) -> Array:
    matrix = np.zeros((3, 3))
    for axis in range(3):
        source, sign = source_axis(arrangement, axis)
        matrix[axis, source] = sign
    return matrix


def _best_matrix(fit: TurnFit) -> Array:
    """Solves dv/dt = v x (matrix @ rate) by least squares. Entries not observed stay the identity's."""
    upper, unit = np.reshape(fit.moments, (TERMS, TERMS)), np.eye(3)
    moments = upper + np.triu(upper, 1).T
    # For each axis of the change, from the matrix's entries to the products of v and the rate.
    slopes = np.array([np.kron(np.cross(axis, unit).T, unit) for axis in unit])
    normal = sum(slope @ moments[:GYRO, :GYRO] @ slope.T for slope in slopes)
    seen = sum(slope @ moments[:GYRO, SEEN + axis] for axis, slope in enumerate(slopes))
    ridge = RIDGE * np.trace(normal) * np.eye(unit.size)
    change = np.linalg.solve(normal + ridge, seen - normal @ unit.ravel()).reshape(3, 3)
    return unit + np.where(np.abs(change) < _SMALLEST_CORRECTION, 0.0, change.round(_CORRECTION_DECIMALS))


class Evidence(NamedTuple):
    state: SourceState
    # Of the last measurement, about the axes of the filter's world. It is in m/s for `motion`, `wheels` and
    # `gnss`, in rad/s for `rest`, and in rad for `field` and `heading`.
    innovation: Vector
    test_ratio: float  # a measurement is left out from 1 on. `motion` has no test.


def evidence_of(estimator: StreamingEstimator) -> dict[str, Evidence]:
    """What the filter has made of each source that the settings or the inputs give."""
    found = zip(SOURCES, statuses(estimator.pipeline.run.attitude.aiding), strict=True)
    return {
        name: Evidence(SourceState(state_of(status)), status.innovation, status.test_ratio)
        for name, status in found
        if status.expected
    }


def gyro_alone_note(estimator: BatchEstimator | StreamingEstimator) -> str:
    """What the user should know of a run that nothing corrects, which is no fault. Empty if nothing."""
    run, config = estimator.pipeline.run, estimator.pipeline.config
    if isinstance(estimator, StreamingEstimator) and run.seconds <= START_SECONDS + _ACCEL_WAIT_SECONDS:
        return ""
    if config.use_accel:
        return GYRO_ALONE if run.attitude.aiding.gyro_alone and run.started else ""
    x, y, z = run.start_force
    degrees = math.degrees(math.atan2(math.hypot(x, y), z * config.up)) if x or y or z else 0.0
    if degrees < _WRONG_START_DEGREES:
        return ""
    return (
        f"gravity shows that the start is tilted by {degrees:.0f} deg from initial_rpy, and with aiding none "
        "that error stays: set aiding to auto, or correct initial_rpy"
    )


def advice_for(estimator: BatchEstimator | StreamingEstimator) -> dict[Fault, str]:
    """The cause and the remedy of each fault that has occurred."""
    found = sorted(fault for fault, count in estimator.counts.items() if count)
    return {fault: Diagnosis(estimator).advice(fault) for fault in found}


def _exclusions(aiding: Aiding) -> dict[Fault, str]:
    """Why each source was last left out, and the remedy."""
    subjects = (*AID_SOURCES.values(), (Fault.GYRO_MISMATCH, "the gyro"))
    found = (*aid_statuses(aiding.aids), aiding.aids.wheel_rate.status)
    other = "GNSS" if aiding.yaw.conflict == YawSource.GNSS else "the external heading"
    return {
        fault: f"{subject} {EXCLUSIONS[status.reported].format(status.figure)}"
        for (fault, subject), status in zip(subjects, found, strict=True)
        if status.reported
    } | {Fault.HEADING_CONFLICT: ADVICE[Fault.HEADING_CONFLICT].replace("another source", other)}


class Diagnosis:
    """A view of an estimator's own state, so every command and the node say the same."""

    def __init__(self, estimator: BatchEstimator | StreamingEstimator) -> None:
        pipeline, self.settings = estimator.pipeline, estimator.settings
        self.sensors, self.clock = pipeline.run.sensors, pipeline.clock
        self._exclusions = _exclusions(pipeline.run.attitude.aiding)

    @property
    def standing(self) -> Fault:
        """The lasting faults that stand at present, without those of single samples."""
        return Fault(self.sensors.verdict | (Fault.STAMP_PACE if self.clock.wrong_pace else 0))

    @property
    def gravity_agrees(self) -> bool:
        return self.sensors.gravity_check.agrees

    @property
    def gravity_ratio(self) -> float:
        """How far gravity has lately turned, for each radian that the gyro says."""
        claimed, agreed = compare(self.sensors.gravity_check.fit, 0)
        return agreed / claimed if claimed > 0.0 else 1.0

    @property
    def field_agrees(self) -> bool:
        return self.sensors.field_check.agrees

    @property
    def accel_scale(self) -> float | None:
        """What makes m/s^2 of the readings, after `accel_matrix`. None if they do not show gravity."""
        return self.sensors.gravity.scale or None

    def remedy(self, fault: Fault) -> dict[str, Value]:
        """The settings that mend `fault`, if the checks know them."""
        if fault in Fault.GYRO_MISMATCH | Fault.GYRO_IN_DEGREES:
            return self._gyro_remedy(fault)
        if fault in Fault.ACCEL_SCALED | Fault.ACCEL_IN_G and self.accel_scale:
            unit, rest = _nearest_unit(ACCEL_UNITS, self.accel_scale)
            if math.isclose(rest, 1.0):
                return {"accel_unit": unit}
            return {"accel_unit": unit, "accel_matrix": _flat(np.multiply(self.settings.accel_matrix, rest))}
        if fault == Fault.STAMP_PACE and self.clock.arrival_rate > 0.0:
            return {"sample_rate": float(f"{self.clock.arrival_rate:.3g}")}
        return {}

    def advice(self, fault: Fault) -> str:
        """The cause and the remedy, with the values to set where they are known."""
        if fault in self._exclusions:
            return self._exclusions[fault]
        remedy = self.remedy(fault) if fault in MENDABLE else {}
        if not remedy or remedy == {"gyro_unit": "deg/s"} and fault == Fault.GYRO_IN_DEGREES:
            return ADVICE[fault]
        return f"{ADVICE[fault]}. Try {' '.join(as_typed(name, value) for name, value in remedy.items())}"

    def _gyro_remedy(self, fault: Fault) -> dict[str, Value]:
        check, settings = self.sensors.gravity_check, self.settings
        if self.sensors.wrong_tilt:  # the gyro is wrong for certain, so a fit needs no more proof
            arrangement, scale, residual = best_arrangement(check.fit)
            if residual < _CLOSE_RESIDUAL and (arrangement or not is_near(scale)):
                check = replace(check, arrangement=arrangement, scale=scale)
        if (check.arrangement, check.scale) == (0, 1.0):
            return {"gyro_unit": "deg/s"} if fault == Fault.GYRO_IN_DEGREES else {}
        size = _usual_gyro_size(check.scale, GYRO_UNITS[settings.gyro_unit])
        unit, scale = _nearest_unit(GYRO_UNITS, size)
        remedy: dict[str, Value] = {"gyro_unit": unit} if unit != settings.gyro_unit else {}
        if check.arrangement == 0 and scale == 1.0:
            return remedy
        arranged = (
            _best_matrix(check.fit) if check.arrangement == ANY_MATRIX else _arranged(check.arrangement)
        )
        if np.linalg.cond(arranged) > _WORST_CONDITION:
            return {}
        # The fit is in the robot's axes, and the settings are in the sensor's.
        mount = np.reshape(to_matrix(from_rpy(settings.mount_rpy)), (3, 3))
        arranged = mount.T @ arranged @ mount
        rotation = _SMALLEST_DETERMINANT < np.linalg.det(arranged) < _LARGEST_DETERMINANT
        if self.field_agrees and scale == 1.0 and not remedy and rotation:
            # The field confirms the gyro, so it is the accelerometer that has other axes. Turning cannot show
            # its overall sign, which is chosen to make the robot upright.
            matrix = arranged.T @ np.reshape(settings.accel_matrix, (3, 3))
            z_is_up = (mount @ matrix @ self.sensors.accel.mean)[2] > 0.0
            return {"accel_matrix": _flat(matrix if z_is_up != (settings.world_frame == "ned") else -matrix)}
        return remedy | {"gyro_matrix": _flat(scale * arranged @ np.reshape(settings.gyro_matrix, (3, 3)))}
