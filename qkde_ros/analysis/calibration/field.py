"""The magnetometer's part of a calibration: the most that the motion determines."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from qkde_ros.analysis.calibration import iron as fits
from qkde_ros.analysis.calibration.alignment import Windows, fit_alignment, turning_windows, turns_with_gyro
from qkde_ros.analysis.calibration.inertial import Inertial
from qkde_ros.analysis.calibration.iron import Iron
from qkde_ros.analysis.calibration.motion import Motion
from qkde_ros.analysis.calibration.result import Calibration, rounded
from qkde_ros.analysis.readings import dips_deg, matrix
from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import Settings

NAMES = ("mag_hard_iron", "mag_soft_iron")
_POOR_RESIDUAL = 0.04  # of the field's strength
_MAX_DIP_SCATTER_DEG = 10.0
_RING_THICKNESS = 0.5  # noise and a floor that is not quite flat give a ring some
_STRAIGHT_RATE = 0.03  # rad/s
_OTHER_AXES = 0.5  # rad; a larger rotation is another order of the axes, and not a crooked chip


@dataclass(frozen=True)
class Companions:
    """What the calibrated IMU says about the field's readings."""

    windows: Windows
    raw: np.ndarray  # (N, 3) readings that came while the accelerometer showed gravity alone
    up: np.ndarray  # (N, 3) unit vectors
    level_up: np.ndarray | None = None  # (3,): the vertical of level turns, free of their centripetal force
    dip_sign: int = 0  # 1 where the field must point down, -1 where up, and 0 if that is unknown


ALONE = Companions([], np.empty((0, 3)), np.empty((0, 3)))


def companions(
    motion: Motion, found: Inertial | None, gyro_sound: bool = True, dip_sign: int = 0
) -> Companions:
    """`found` is the IMU's calibration from its poses."""
    force = (motion.accel - found.accel_offset) @ found.accel_matrix.T if found else motion.accel
    gyro_matrix = found.gyro_matrix if found else np.eye(3) * gyro_sound  # a broken gyro shows no turn
    size = np.linalg.norm(force, axis=1)
    rows = np.flatnonzero(np.isfinite(size) & np.isfinite(motion.field[:, 0]))
    rows = rows[np.abs(size[rows] / np.median(size[rows]) - 1.0) < 0.1] if len(rows) else rows
    up = force[rows] / size[rows, None]
    level_up = _level_up(up, motion.gyro[rows] @ gyro_matrix.T) if len(rows) else None
    return Companions(turning_windows(motion, gyro_matrix), motion.field[rows], up, level_up, dip_sign)


def _level_up(up: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Gravity while the robot does not turn. If it always does, the axis that it turns about."""
    straight = np.linalg.norm(rates, axis=1) < _STRAIGHT_RATE
    if straight.mean() > 0.05:
        return up[straight].mean(axis=0)
    axis = np.sum(rates * up, axis=1) @ rates
    return axis if axis @ up.mean(axis=0) > 0.9 * np.linalg.norm(axis) else up.mean(axis=0)


def _aligned(iron: Iron, turn: np.ndarray, imu: Companions, notes: list[str]) -> Iron:
    """`iron` with the rotation into the IMU's axes, and the sign that no turn can show."""
    iron = replace(iron, kind="aligned", soft_iron=turn @ iron.soft_iron)
    angle = Rotation.from_matrix(turn).magnitude()
    notes.append(f"the magnetometer's axes are {np.degrees(angle):.1f} deg from the IMU's")
    if len(imu.up):
        dip = np.median(dips_deg(iron.apply(imu.raw), imu.up))
        if (angle > _OTHER_AXES or imu.dip_sign) and dip * (imu.dip_sign or 1) < 0.0:
            iron, dip = replace(iron, soft_iron=-iron.soft_iron), -dip
            notes[-1] = "the magnetometer's axes are a mirror image of the IMU's"
        if not imu.dip_sign and (angle > _OTHER_AXES or dip < 0.0):
            way, side, other = ("down", "north", "south") if dip > 0.0 else ("up", "south", "north")
            notes.append(
                f"the field points {abs(dip):.0f} deg {way}, as it does {side} of the magnetic equator: "
                f"if the robot is {other} of it, negate mag_soft_iron"
            )
    return iron


def _level(raw: np.ndarray, imu: Companions, axes: np.ndarray, given: Settings, notes: list[str]) -> Iron:
    """From driving in circles. What those cannot show stays as it was given."""
    if imu.level_up is not None and np.linalg.norm(imu.up.mean(axis=0)) < 0.9:
        raise InputError("the sensor turned about one axis only, and not the vertical: turn it every way")
    if imu.windows and not turns_with_gyro(imu.windows, axes):
        raise InputError(
            "the field does not turn as the gyro says, so it is disturbed, or its axes have another order: "
            "turn the sensor every way, away from steel and motors, or give that order as mag_soft_iron"
        )
    notes.append(
        "the turns are level, so the fit holds while the robot is: the vertical hard iron, and a rotation of "
        "the magnetometer about the vertical, are not determined"
    )
    up = None if imu.level_up is None else axes.T @ imu.level_up
    return fits.fit_level_iron(raw, up, np.array(given.mag_hard_iron))


def fit_field(raw: np.ndarray, imu: Companions, given: Settings, notes: list[str]) -> Iron:
    """The ellipsoid needs no other sensor, so it comes first. The gyro adds the axes, or all of it."""
    raw, iron, axes = fits.chosen(raw), None, polar(matrix(given.mag_soft_iron))[0]
    try:
        iron = fits.fit_iron(raw)
    except InputError as error:
        refusal = error
    if (found := fit_alignment(imu.windows)) and found[2] < fits.MAX_UNCERTAINTY:
        (turn, stretch), centre, uncertainty = polar(found[0]), found[1], found[2]
        other = replace(fits.described("aligned", raw, centre, stretch), uncertainty=uncertainty)
        # A poor fit that hardly improves on the readings describes the room, not the robot.
        is_close = other.residual < np.clip(0.5 * other.residual_before, 0.03, fits.MAX_RESIDUAL)
        if iron := other if is_close and not (iron and iron.kind == "ellipsoid") else iron:
            # A rotation that noise could explain is better left out.
            is_noise = Rotation.from_matrix(turn).magnitude() < max(2.0 * uncertainty, 0.004)
            return _aligned(iron, np.eye(3) if is_noise else turn, imu, notes)
    if iron:
        notes.append("the gyro does not show how the magnetometer's axes lie, so they are taken as given")
    elif fits.thickness(raw) < _RING_THICKNESS:
        iron = _level(raw, imu, axes, given, notes)
    else:
        raise refusal
    return replace(iron, soft_iron=axes @ iron.soft_iron)


def add_field(result: Calibration, raw: np.ndarray, imu: Companions, given: Settings) -> None:
    """Fits usable readings (N, 3), and adds the parameters and their quality, or the refusal."""
    notes: list[str] = []
    try:
        iron = fit_field(raw, imu, given, notes)
    except InputError as error:
        result.refuse(str(error), *NAMES)
        return
    result.parameters["mag_hard_iron"] = rounded(iron.hard_iron)
    if iron.kind == "sphere" and np.allclose(iron.soft_iron, np.eye(3), atol=1e-4):
        reason = "the sensor faced too few ways for an ellipsoid, so a sphere was fitted: tumble it every way"
        result.refuse(reason, "mag_soft_iron")
    else:
        result.parameters["mag_soft_iron"] = rounded(iron.soft_iron.round(7))
    result.quality += [
        f"the field's strength, {iron.strength:.4g}, scatters by {iron.residual:.2%} "
        f"({iron.residual_before:.2%} uncalibrated)",
        f"the turns cover {iron.coverage:.0%} of all {'headings' if iron.kind == 'level' else 'directions'}; "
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
