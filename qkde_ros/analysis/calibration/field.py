"""The magnetometer's part of a calibration: the most that the motion determines."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from qkde_ros.analysis.calibration.alignment import (
    could_turn_with_gyro,
    fit_alignment,
    turning_windows,
    turns_with_gyro,
)
from qkde_ros.analysis.calibration.iron import (
    MAX_UNCERTAINTY,
    Iron,
    Planar,
    described,
    fit_iron,
    fit_level_iron,
)
from qkde_ros.analysis.calibration.motion import Motion
from qkde_ros.analysis.calibration.result import Calibration, rounded
from qkde_ros.analysis.inspection.sensors import dips_deg
from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import Settings

NAMES = ("mag_hard_iron", "mag_soft_iron")
_POOR_RESIDUAL = 0.04  # of the field's strength
_MAX_DIP_SCATTER_DEG = 10.0
_STRAIGHT_RATE = 0.03  # rad/s
_OTHER_AXES = 0.5  # rad; a larger rotation is another order of the axes, and not a crooked chip


@dataclass(frozen=True)
class Companions:
    """What the calibrated IMU says about the field's readings."""

    windows: list[tuple[np.ndarray, np.ndarray]]  # from `turning_windows`
    raw: np.ndarray  # (N, 3) readings that came while the accelerometer showed gravity alone
    up: np.ndarray  # (N, 3) unit vectors
    level_up: np.ndarray | None = None  # (3,): the vertical of level turns, free of their centripetal force
    dip_sign: int = 0  # 1 where the field must point down, -1 where up, and 0 if that is unknown


ALONE = Companions([], np.empty((0, 3)), np.empty((0, 3)))


def companions(motion: Motion, gyro_matrix: np.ndarray | None, force: np.ndarray) -> Companions:
    """`gyro_matrix` is None for a gyro that cannot be trusted. `force` is (N, 3) for the blocks, or NaN."""
    size = np.linalg.norm(force, axis=1)
    rows = np.flatnonzero(np.isfinite(size) & np.isfinite(motion.field[:, 0]))
    rows = rows[np.abs(size[rows] / np.median(size[rows]) - 1.0) < 0.1] if len(rows) else rows
    windows = [] if gyro_matrix is None else turning_windows(motion, gyro_matrix)
    up = force[rows] / size[rows, None]
    rates = motion.gyro[rows] @ (np.zeros((3, 3)) if gyro_matrix is None else gyro_matrix).T
    return Companions(windows, motion.field[rows], up, _level_up(up, rates) if len(rows) else None)


def _level_up(up: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Gravity while the robot does not turn. If it always does, the axis that it turns about."""
    straight = np.linalg.norm(rates, axis=1) < _STRAIGHT_RATE
    if straight.mean() > 0.05:
        return up[straight].mean(axis=0)
    axis = np.sum(rates * up, axis=1) @ rates
    return axis if axis @ up.mean(axis=0) > 0.9 * np.linalg.norm(axis) else up.mean(axis=0)


def _aligned(iron: Iron, turn: np.ndarray, imu: Companions, notes: list[str]) -> Iron:
    """`iron` with the rotation into the IMU's axes, and the sign that no turn can show."""
    matrix = turn @ (np.eye(3) if iron.soft_iron is None else iron.soft_iron)
    angle = Rotation.from_matrix(turn).magnitude()
    notes.append(f"the magnetometer's axes are {np.degrees(angle):.1f} deg from the IMU's")
    if len(imu.up):
        dip = np.median(dips_deg((imu.raw - iron.hard_iron) @ matrix.T, imu.up))
        if (angle > _OTHER_AXES or imu.dip_sign) and dip * (imu.dip_sign or 1) < 0.0:
            matrix, dip = -matrix, -dip
            notes[-1] = "the magnetometer's axes are a mirror image of the IMU's"
        if not imu.dip_sign and (angle > _OTHER_AXES or dip < 0.0):
            way, side, other = ("down", "north", "south") if dip > 0.0 else ("up", "south", "north")
            notes.append(
                f"the field points {abs(dip):.0f} deg {way}, as it does {side} of the magnetic equator: "
                f"if the robot is {other} of it, negate mag_soft_iron"
            )
    return replace(iron, soft_iron=matrix, aligned=True)


def _unlike_the_gyro(imu: Companions) -> InputError:
    """The axes are blamed only if some order of them does make the field turn as the gyro says."""
    if any(could_turn_with_gyro(imu.windows, axes) for axes in Rotation.create_group("O").as_matrix()):
        return InputError(
            "the field does not turn as the gyro says, but would with other axes, and level turns cannot "
            "show which: tilt the robot every way too, or give their order as mag_soft_iron or gyro_matrix"
        )
    return InputError(
        "the field changes in a way that the gyro's turns do not explain, so it is disturbed: "
        "record again, further from steel, magnets and motors, and turn the sensor every way"
    )


def _level(raw: np.ndarray, imu: Companions, given: Settings, notes: list[str]) -> Iron:
    """From driving in circles. What those cannot show stays as it was given."""
    axes = polar(np.reshape(given.mag_soft_iron, (3, 3)))[0]
    up = imu.level_up
    if up is not None and np.linalg.norm(imu.up.mean(axis=0)) < 0.9:
        raise InputError("the sensor turned about one axis only, and not the vertical: turn it every way")
    try:
        iron = fit_level_iron(raw, None if up is None else axes.T @ up, np.array(given.mag_hard_iron))
    except InputError:
        if imu.windows and not could_turn_with_gyro(imu.windows, axes):
            raise _unlike_the_gyro(imu) from None
        raise
    assert iron.soft_iron is not None
    iron = replace(iron, soft_iron=axes @ iron.soft_iron)
    if imu.windows and not turns_with_gyro(imu.windows, iron.hard_iron, axes @ polar(iron.soft_iron)[1]):
        raise _unlike_the_gyro(imu)
    notes.append(
        "the turns are level, so the fit holds while the robot is: the vertical hard iron, and a rotation of "
        "the magnetometer about the vertical, are not determined"
    )
    return iron


def fit_field(raw: np.ndarray, imu: Companions, given: Settings, notes: list[str]) -> Iron:
    """The ellipsoid needs no other sensor, so it comes first. The gyro adds the axes, or all of it."""
    iron, refusal = None, None
    try:
        iron = fit_iron(raw)
    except InputError as error:
        refusal = error
    found = fit_alignment(imu.windows)
    if found and found.uncertainty < MAX_UNCERTAINTY:
        turn, stretch = polar(found.matrix)
        if iron is None or iron.soft_iron is None:
            iron = described(raw, found.centre, stretch, found.uncertainty) or iron
        # A rotation that noise could explain is better left out.
        if Rotation.from_matrix(turn).magnitude() < max(2.0 * found.uncertainty, 0.004):
            turn = np.eye(3)
        if iron:
            return _aligned(iron, turn, imu, notes)
    if iron:
        notes.append("the gyro does not show how the magnetometer's axes lie, so they are taken as given")
        axes = polar(np.reshape(given.mag_soft_iron, (3, 3)))[0]
        if np.allclose(axes, np.eye(3), atol=1e-4):
            return iron
        return replace(iron, soft_iron=axes @ (np.eye(3) if iron.soft_iron is None else iron.soft_iron))
    if isinstance(refusal, Planar):
        return _level(raw, imu, given, notes)
    assert refusal
    raise refusal


def add_field(result: Calibration, raw: np.ndarray, imu: Companions, given: Settings) -> None:
    """Fits usable readings (N, 3), and adds the parameters and their quality, or the refusal."""
    notes: list[str] = []
    try:
        iron = fit_field(raw, imu, given, notes)
    except InputError as error:
        result.refuse(str(error), *NAMES)
        return
    result.parameters["mag_hard_iron"] = rounded(iron.hard_iron)
    if iron.soft_iron is None:
        reason = "the sensor faced too few ways for an ellipsoid, so a sphere was fitted: tumble it every way"
        result.refuse(reason, "mag_soft_iron")
    else:
        result.parameters["mag_soft_iron"] = rounded(iron.soft_iron.round(7))
    result.quality += [
        f"the field's strength, {iron.strength:.4g}, scatters by {iron.residual:.2%} "
        f"({iron.residual_before:.2%} uncalibrated)",
        f"the turns cover {iron.coverage:.0%} of all {'headings' if iron.level else 'directions'}; "
        f"the fit is good to about {np.degrees(iron.uncertainty):.2g} deg",
        *notes,
    ]
    if len(imu.up) >= 20:
        # The fit never saw gravity, so this is a real check.
        before, after = (dips_deg(field, imu.up).std() for field in (imu.raw, iron.apply(imu.raw)))
        line = f"the angle between field and gravity scatters by {after:.2f} deg ({before:.2f} uncalibrated)"
        rough = ": too much, so the tumble was rough, or the magnetometer's axes are not the accelerometer's"
        result.quality.append(line + rough * bool(after > _MAX_DIP_SCATTER_DEG))
    if iron.residual > _POOR_RESIDUAL:
        result.quality.append("the iron fit is poor: record again, further from steel, magnets and motors")
