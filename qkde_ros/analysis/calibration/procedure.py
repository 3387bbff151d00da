"""A whole IMU from one recording: its units, then its rests, its poses, and last its field."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from qkde_ros.analysis.calibration import field
from qkde_ros.analysis.calibration.inertial import POSES, Inertial, Pose, fit_inertial
from qkde_ros.analysis.calibration.iron import spikes
from qkde_ros.analysis.calibration.motion import Motion, motion_of
from qkde_ros.analysis.calibration.result import Calibration, rounded
from qkde_ros.analysis.checks import Checked, check
from qkde_ros.analysis.envelope import Thinned
from qkde_ros.analysis.readings import Position, expected_dip_sign, gain, matrix, nonzero, usable
from qkde_ros.analysis.stillness import Stillness
from qkde_ros.analysis.timing import usual_step
from qkde_ros.core.batch.dispatch import expecting
from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import UNSOUND_RATE, Fault
from qkde_ros.core.settings import GYRO_UNITS, Settings
from qkde_ros.recordings.samples import Samples

_MAX_SAMPLES = 2_000_000  # they are held in memory
_MAX_READINGS = 200_000  # of the field; a longer recording is thinned evenly
_MIN_STILL_SECONDS = 2.0
_MAX_BIAS_ERROR = 2e-3  # rad/s, one sigma: a fit less certain than this is no better than a guess
_NO_NOISE = 1e-9  # a density below this is a simulation's rounding
_REST = "record the sensor lying still for 10 s or more, with its motors off"
_AT_REST = ("gyro_bias", "gyro_noise", "accel_noise")
_FROM_POSES = ("gyro_matrix", "accel_offset", "accel_matrix")


def calibrate(chunks: Iterable[Samples], settings: Settings, position: Position = None) -> Calibration:
    """The fits are of the raw readings. Given matrices say how the axes lie, until shown wrong."""
    result, kept = Calibration(), list[Samples]()
    for chunk in chunks:
        if sum(map(len, kept)) >= _MAX_SAMPLES:
            result.quality.append(f"only the first {sum(map(len, kept))} samples are used")
            break
        kept.append(chunk)
    with expecting(sum(map(len, kept))):
        checked = check(lambda: kept, settings.changed(accel_unit="auto"), (), keep_chunks=True)
    settings, gyro_fault = _add_units(result, checked, settings), _gyro_fault(checked)
    still, found = None if gyro_fault else checked.rest(), None
    motion, raw = _motion(checked, still)
    if checked.lasts(Fault.ACCEL_STUCK) or not checked.diagnosis.accel_scale:
        motion = replace(motion, accel=motion.accel * np.nan)
        reason = checked.faults.get(Fault.ACCEL_STUCK, (0, "no accelerometer shows gravity"))[1]
        result.refuse(reason, "accel_noise", *_FROM_POSES)
    if checked.lasts(Fault.FIELD_STUCK):
        raw = raw[:0]
        result.refuse(checked.faults[Fault.FIELD_STUCK][1], *field.NAMES)
    _add_rest(result, still)
    if still and (found := _fit_poses(result, motion, _poses(motion, still), raw, settings)):
        _add_poses(result, found, settings)
    elif not gyro_fault and Fault.GYRO_MISMATCH in checked.diagnosis.standing:  # and no poses mend it
        gyro_fault = checked.faults[Fault.GYRO_MISMATCH][1]
    if gyro_fault:
        result.parameters.clear()
        result.refused |= dict.fromkeys(_AT_REST + _FROM_POSES, gyro_fault)
    result.refuse(f"the sensor is never still: {POSES}", *_FROM_POSES)
    if len(raw):
        imu = field.companions(motion, found, not gyro_fault, expected_dip_sign(position))
        field.add_field(result, raw, imu, settings)
    else:
        result.refuse("the recording has no magnetometer readings", *field.NAMES)
        result.quality.append("with no magnetometer, a steady turn about the vertical would pass for a bias")
    return result


def calibrate_field(chunks: Iterable[np.ndarray], settings: Settings) -> Calibration:
    """From a magnetometer's readings (N, 3) alone."""
    result = Calibration()
    field.add_field(result, _thinned(chunks), field.ALONE, settings)
    result.refuse("the recording has only a magnetometer", *_AT_REST, *_FROM_POSES)
    return result


def _thinned(chunks: Iterable[np.ndarray]) -> np.ndarray:
    readings = Thinned(3, _MAX_READINGS)
    for chunk in chunks:
        readings.add(chunk[nonzero(chunk)])
    return readings.rows


def _add_units(result: Calibration, checked: Checked, given: Settings) -> Settings:
    """Takes over what the checks found. Gives the settings in which the rest is expressed."""
    mends = dict(checked.mends)
    result.quality += [f"the recording cannot tell {what}" for what in checked.undecided]
    scale = checked.diagnosis.accel_scale
    if scale and (scale != 1.0 or given.accel_unit != "auto"):
        mends |= checked.diagnosis.remedy(Fault.ACCEL_SCALED)
    result.parameters |= {name: value for name, value in mends.items() if value != getattr(given, name)}
    if result.parameters:
        result.quality.append(f"the readings need another {', '.join(result.parameters)}")
    return given.changed(**mends)


def _gyro_fault(checked: Checked) -> str:
    """Why the gyro cannot be calibrated, if so. A mismatch is no reason, since the poses may mend it."""
    hopeless = checked.diagnosis.standing & UNSOUND_RATE & ~Fault.GYRO_MISMATCH
    hopeless |= Fault.GYRO_STUCK * checked.lasts(Fault.GYRO_STUCK)
    silent = ~(np.abs(_column(checked.chunks, "gyro")) > 0.0).any(axis=0)
    if hopeless:
        return checked.faults[Fault(hopeless & -int(hopeless))][1]
    if silent.all() or (silent.any() and (rest := checked.rest()) and rest.gyro_noise.max() > _NO_NOISE):
        return "the gyro, or one of its axes, reads only zero, so it is dead or the driver has a dead band"
    return ""


def _add_rest(result: Calibration, still: Stillness | None) -> None:
    if still is None or still.seconds < _MIN_STILL_SECONDS:
        reason = f"the sensor is not still for {_MIN_STILL_SECONDS:g} s, but moves, turns or vibrates"
        result.refuse(f"{reason}: {_REST}, and if it reads in deg/s, set gyro_unit", *_AT_REST)
        return
    error = still.gyro_bias_error.max()
    result.quality.append(
        f"still for {still.seconds:.1f} s in {len(still.stretches)} part(s); "
        f"the bias is known to {error:.2g} rad/s (one sigma)"
    )
    if still.has_slower:
        result.refuse(f"the quiet parts have different rates, so some are steady turns: {_REST}", "gyro_bias")
    elif error > _MAX_BIAS_ERROR:
        result.refuse(f"the still part is too short for this gyro's noise: {_REST}", "gyro_bias")
    else:
        result.parameters["gyro_bias"] = rounded(still.gyro_bias)
    for name, density in (("gyro_noise", still.gyro_noise), ("accel_noise", still.accel_noise)):
        if not density.max() > _NO_NOISE:
            result.refuse("the readings never change at rest, so their noise cannot be measured", name)
        elif name not in result.refused:
            result.parameters[name] = float(f"{np.sqrt(np.mean(density**2)):.3g}")


def _column(chunks: list[Samples], name: str) -> np.ndarray:
    """One sensor's readings (N, 3), with NaN where there is none."""
    parts = [np.full((len(c), 3), np.nan) if (v := c.values_of(name)) is None else v for c in chunks]
    values = np.concatenate(parts)
    values[~(usable if name == "gyro" else nonzero)(values)] = np.nan
    return values


def _motion(checked: Checked, still: Stillness | None) -> tuple[Motion, np.ndarray]:
    """The blocks, in SI units and with the matrices known so far, and the field's usable readings."""
    settings, chunks = checked.settings, checked.chunks
    gyro, accel, mag = (_column(chunks, name) for name in ("gyro", "accel", "mag"))
    with_field = np.flatnonzero(usable(mag))
    mag[with_field[spikes(mag[with_field])]] = np.nan
    times = np.concatenate([chunk.stamp_ns for chunk in chunks])
    if not usual_step(times) and chunks[0].arrival_ns is not None:
        times = np.concatenate([chunk.arrival_ns for chunk in chunks])
    step = 1 / settings.sample_rate if settings.sample_rate else usual_step(times) or 1.0
    t = (times - times[0]) * 1e-9
    if settings.sample_rate or np.sum(np.diff(times) == 0) > 0.2 * len(times):  # bursts share a stamp
        t = np.arange(len(times)) * step
    motion = motion_of(t, step, gyro, accel, mag)
    rates = motion.gyro * GYRO_UNITS[settings.gyro_unit] - (still.gyro_bias if still else settings.gyro_bias)
    forces = motion.accel * (checked.diagnosis.accel_scale or np.nan)
    gyro_matrix, accel_matrix = matrix(settings.gyro_matrix), matrix(settings.accel_matrix)
    return replace(motion, gyro=rates @ gyro_matrix.T, accel=forces @ accel_matrix.T), _thinned([mag])


def _poses(motion: Motion, still: Stillness) -> list[Pose]:
    poses = []
    for stretch in still.stretches:
        first, last = math.ceil(stretch.start / motion.rows), stretch.stop // motion.rows - 2
        forces = motion.accel[first:last][np.isfinite(motion.accel[first:last, 0])]
        if len(forces) and last - first > 3:
            margin = min((last - first) // 4, 10)
            poses.append(Pose(first + margin, last - margin, forces.mean(axis=0)))
    return poses


def _fit_poses(
    result: Calibration, motion: Motion, poses: list[Pose], raw_field: np.ndarray, settings: Settings
) -> Inertial | None:
    """By gravity, which no steel disturbs. The field adds an axis that turned only while it was vertical."""
    try:
        found = fit_inertial(motion, poses)
    except InputError as error:
        result.refuse(str(error), *_FROM_POSES)
        return None
    if found.unseen.any() and len(raw_field):
        with suppress(InputError):
            iron = field.fit_field(raw_field, field.companions(motion, found), settings, [])
            if iron.kind == "aligned":
                return fit_inertial(motion, poses, iron.apply(motion.field) / iron.strength)
    return found


def _add_poses(result: Calibration, found: Inertial, settings: Settings) -> None:
    # The forces were scale * matrix @ raw, and the settings will have a unit of their own.
    before = matrix(settings.accel_matrix)
    if settings.accel_unit == "auto":
        result.parameters["accel_unit"] = "m/s^2"
    result.parameters["accel_offset"] = rounded(np.linalg.solve(before, found.accel_offset))
    result.parameters["accel_matrix"] = rounded(found.accel_matrix @ before)
    result.parameters["gyro_matrix"] = rounded(found.gyro_matrix @ matrix(settings.gyro_matrix))
    if isinstance(noise := result.parameters.get("gyro_noise"), float):
        result.parameters["gyro_noise"] = float(f"{noise * gain(rounded(found.gyro_matrix)):.3g}")
    result.quality.append(
        f"in {found.turns} turns between {found.poses} poses the gyro misses gravity by "
        f"{np.degrees(found.misfit):.2f} deg ({np.degrees(found.misfit_before):.2f} uncalibrated)"
    )
    for axis in compress("xyz", found.unseen.diagonal()):
        result.refuse(
            f"the turns do not show the gyro's sign and scale about {axis}, so those are left as they were: "
            f"turn the sensor about {axis} while that axis is horizontal",
            f"gyro_matrix's {axis} axis",
        )
