"""What a recording is like. The result is plain data, ready for JSON."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qkde_ros.analysis.checks import Checked
from qkde_ros.analysis.readings import dips_deg, gain, matrix, nonzero
from qkde_ros.analysis.stillness import Stillness
from qkde_ros.core.faults import Fault
from qkde_ros.core.settings import GYRO_UNITS, Settings

Findings = dict[str, Any]

ASSUMED = "assumed: the motion does not show it"
_START_ROWS = 25
_SCALE_ERROR = 0.12  # too little for a fault, since a long lever arm feigns as much
_UNEVEN = 0.15  # of the field's strength, between its 10th and 90th percentiles
_EARTH_FIELD = (2e-5, 7e-5)  # T, from the South Atlantic to the poles
_FIELD_UNITS = {"T": 1.0, "mT": 1e-3, "gauss": 1e-4, "uT": 1e-6, "milligauss": 1e-7, "nT": 1e-9}


def survey(checked: Checked, rest: Stillness | None, given: Settings, units: Mapping[str, str]) -> Findings:
    """`units` is the recording's `converted_from`."""
    timing, up = checked.readings.timing.result(), up_direction(checked, rest)
    return {
        "samples": checked.readings.timing.samples,
        "timing": timing,
        "gyro": _gyro(checked, given, units.get("gyro")),
        "accel": _accel(checked, up is not None, units.get("accel")),
        "up": None if up is None else which_way_up(up) | {"at_rest": bool(rest)},
        "rest": _rest(rest) if rest else None,
        "field": _field(checked, timing["duration_s"], units.get("mag")),
    }


def up_direction(checked: Checked, rest: Stillness | None) -> np.ndarray | None:
    """A unit vector in the sensor's axes, at rest or else at the start. None without gravity."""
    accel = checked.readings.accel
    if not (accel.count and checked.diagnosis.accel_scale) or checked.lasts(Fault.NO_GRAVITY):
        return None
    start = np.median(accel.rows[: max(_START_ROWS * len(accel.rows) // accel.count, 1)], axis=0)
    force = rest.accel if rest and np.isfinite(rest.accel[0]) else start
    up = matrix(checked.settings.accel_matrix) @ force
    return up / np.linalg.norm(up)


def which_way_up(up: np.ndarray) -> Findings:
    """The sensor's axis nearest to up, and its roll and pitch."""
    (x, y, z), axis = up, int(np.argmax(np.abs(up)))
    return {
        "axis": "+-"[int(up[axis] < 0)] + "xyz"[axis],
        "roll_deg": math.degrees(math.atan2(y, z)),
        "pitch_deg": math.degrees(math.atan2(-x, math.hypot(y, z))),
    }


def _gyro_evidence(checked: Checked, given: Settings) -> tuple[bool, str]:
    """Whether the gyro is right in some unit, and why."""
    if checked.lasts(Fault.GYRO_STUCK):
        return False, "it is stuck"
    if "gyro_matrix" in checked.mends:
        change = matrix(checked.settings.gyro_matrix) @ np.linalg.inv(matrix(given.gyro_matrix))
        if np.allclose(change, change[0, 0] * np.eye(3), atol=1e-4):
            return False, "gravity turns " + ("against the gyro" if change[0, 0] < 0 else "at another rate")
        return False, "gravity turns about other axes than the gyro's"
    if Fault.GYRO_MISMATCH in checked.diagnosis.standing:
        return False, "gravity does not turn as the gyro says"
    if "accel_matrix" in checked.mends:
        return True, "the magnetometer bears it out, but gravity turns about other axes"
    if not checked.diagnosis.gravity_agrees:
        too_large = f"the values are too large for {given.gyro_unit}"
        return True, too_large if "gyro_unit" in checked.mends else ASSUMED
    if abs((ratio := checked.diagnosis.gravity_ratio) - 1.0) > _SCALE_ERROR:
        return True, f"gravity turns {ratio:.2f} times as far as the gyro says: run qkde calibrate"
    return True, "gravity turns as the gyro says"


def _gyro(checked: Checked, given: Settings, header_unit: str | None) -> Findings:
    peaks, unit = checked.readings.gyro_peaks, checked.settings.gyro_unit
    (right, evidence), clipped = _gyro_evidence(checked, given), checked.count(Fault.GYRO_CLIPPED)
    return {
        "unit": None if not right else header_unit if header_unit and unit == "rad/s" else unit,
        "evidence": evidence,
        "peak_rad_s": peaks.peak * GYRO_UNITS[unit] * gain(checked.settings.gyro_matrix),
        "clipped": clipped and max(peaks.at_peak, clipped),
        # As gyro_range takes it. A spike beyond the range would leave a single reading at the peak.
        "range_rad_s": peaks.peak * GYRO_UNITS[unit] if clipped and peaks.at_peak > 2 else None,
    }


def _accel(checked: Checked, has_gravity: bool, header_unit: str | None) -> Findings | None:
    readings, remedy = checked.readings, checked.diagnosis.remedy(Fault.ACCEL_SCALED)
    if not readings.accel.count:
        return None
    scale = (has_gravity and checked.diagnosis.accel_scale or 1.0) * gain(checked.settings.accel_matrix)
    unit = None if not has_gravity else "counts" if "accel_matrix" in remedy else remedy["accel_unit"]
    return {
        "unit": header_unit or unit if unit == "m/s^2" else unit,
        "norm_m_s2": float(np.median(np.linalg.norm(readings.accel.rows, axis=1))) * scale,
        "has_gravity": has_gravity,
        "peak_m_s2": readings.accel_peaks.norm * scale,
        "clipped": readings.accel_peaks.at_peak if checked.count(Fault.ACCEL_CLIPPED) else 0,
    }


def _rest(rest: Stillness) -> Findings:
    return {
        "seconds": rest.seconds,
        "stretches": len(rest.stretches),
        "gyro_bias_rad_s": rest.gyro_bias.tolist(),
        "gyro_noise_rad_s_sqrt_hz": rest.gyro_noise.tolist(),
        "accel_noise_m_s2_sqrt_hz": rest.accel_noise.tolist() if np.isfinite(rest.accel_noise[0]) else None,
    }


def _field_health(checked: Checked, spread: float) -> str:
    if checked.lasts(Fault.FIELD_STUCK):
        return "frozen"
    if spread > _UNEVEN or checked.lasts(Fault.FIELD_DISTURBED):
        return "uneven"
    if checked.lasts(Fault.FIELD_MISMATCH):
        return "misaligned"
    return "good" if checked.diagnosis.field_agrees else "unconfirmed"


def _field(checked: Checked, duration: float, header_unit: str | None) -> Findings | None:
    readings, settings = checked.readings, checked.settings
    count, both = readings.field_messages, readings.field_and_accel
    found = {
        "samples": count,
        "unusable": count - both.count,
        "rate_hz": count / duration if duration else None,
    }
    if not both.count:
        unknown = dict.fromkeys(["norm", "unit", "norm_spread", "dip_deg"])
        return found | unknown | {"health": "unusable"} if count else None
    raw, accel = np.hsplit(both.rows, 2)
    field, with_up = (raw - settings.mag_hard_iron) @ matrix(settings.mag_soft_iron).T, nonzero(accel)
    dips = dips_deg(field[with_up], accel[with_up] @ matrix(settings.accel_matrix).T)
    low, norm, high = np.percentile(np.linalg.norm(field, axis=1), [10, 50, 90]).tolist()
    units = (unit for unit, size in _FIELD_UNITS.items() if _EARTH_FIELD[0] < norm * size < _EARTH_FIELD[1])
    spread = (high - low) / max(norm, 1e-300)
    return found | {
        "norm": norm,
        "unit": "T" if header_unit else next(units, None),
        "norm_spread": spread,
        "dip_deg": float(np.median(dips)) if len(dips) and checked.diagnosis.accel_scale else None,
        "health": _field_health(checked, spread),
    }
