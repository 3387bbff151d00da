"""What a recording is like. The result is plain data, ready for JSON."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from qkde_ros.analysis.checks import Checked, check
from qkde_ros.analysis.envelope import Thinned
from qkde_ros.analysis.inspection import sensors
from qkde_ros.analysis.inspection.timing import Timing
from qkde_ros.analysis.stillness import Stillness, gain
from qkde_ros.core.faults import Fault, flag_name
from qkde_ros.core.settings import GYRO_UNITS, Settings
from qkde_ros.recordings.samples import Samples

Findings = dict[str, Any]

_START_ROWS = 25
_SCALE_ERROR = 0.12  # too little for a fault, since a long lever arm feigns as much
_UNEVEN = 0.15  # of the field's strength, between its 10th and 90th percentiles
_REST_OR_TURN = (
    "the gyro's bias, since its steady stretches may be turns about the vertical: "
    "begin the recording with 10 s of standing still"
)


class _Survey:
    """The figures of one reading of a recording. All judgement is the estimator's, as in the node."""

    def __init__(self) -> None:
        self.timing = Timing()
        self.gyro_peaks, self.accel_peaks = sensors.Peaks(), sensors.Peaks()
        self.accel, self.field = Thinned(3), Thinned(3)
        self.accel_and_field = Thinned(6)
        self.field_messages = 0

    def add(self, samples: Samples, faults: np.ndarray) -> None:
        self.timing.add(samples, faults)
        self.gyro_peaks.add(samples.gyro[sensors.usable(samples.gyro)])
        if samples.accel is not None:
            accel = samples.accel[sensors.usable(samples.accel) & samples.accel.any(axis=1)]
            self.accel.add(accel)
            self.accel_peaks.add(accel)
        if samples.mag is not None:
            self.field_messages += int((~np.isnan(samples.mag).all(axis=1)).sum())
            has_field = sensors.usable(samples.mag) & samples.mag.any(axis=1)
            self.field.add(samples.mag[has_field])
            if samples.accel is not None:
                both = np.hstack([samples.accel[has_field], samples.mag[has_field]])
                self.accel_and_field.add(both[sensors.usable(both)])


def survey(
    read: Callable[[], Iterable[Samples]],
    settings: Settings,
    converted_from: Mapping[str, str],
    kept: Collection[str] = (),
) -> tuple[Findings, Checked]:
    """`read` gives the recording's chunks, anew each time. `converted_from` is the recording's.

    No mend changes the settings named in `kept`.
    """
    checked = check(read, settings, _Survey, kept)
    timing = checked.tally.timing
    rest = (
        None if checked.lasts(Fault.GYRO_STUCK) else checked.stillness.result(checked.diagnosis.accel_scale)
    )
    if rest and rest.may_be_turning:
        checked.undecided.append(_REST_OR_TURN)
        rest = None
    findings: Findings = {"samples": timing.samples, "timing": timing.result()}
    findings["gyro"] = _gyro(checked, settings, converted_from.get("gyro"))
    findings["accel"], findings["up"] = _accel(checked, rest, converted_from.get("accel"))
    findings["rest"] = rest and _rest(rest)
    findings["field"] = _field(checked, findings["timing"]["duration_s"], converted_from.get("mag"))
    findings["faults"] = named_faults(checked.faults)
    return findings, checked


def named_faults(faults: Mapping[Fault, tuple[int, str]]) -> Findings:
    return {flag_name(fault): {"count": count, "advice": advice} for fault, (count, advice) in faults.items()}


def _gyro_evidence(checked: Checked[_Survey], given: Settings) -> tuple[bool, str]:
    """Whether the gyro is right in some unit, and why."""
    if checked.lasts(Fault.GYRO_STUCK):
        return False, "it is stuck"
    if "gyro_matrix" in checked.mends:
        change = np.reshape(checked.settings.gyro_matrix, (3, 3)) @ np.linalg.inv(
            np.reshape(given.gyro_matrix, (3, 3))
        )
        if np.allclose(change, change[0, 0] * np.eye(3), atol=1e-4):
            return False, "gravity turns " + ("against the gyro" if change[0, 0] < 0 else "at another rate")
        return False, "gravity turns about other axes than the gyro's"
    if Fault.GYRO_MISMATCH in checked.diagnosis.standing:
        return False, "the values are too large for the unit"
    if "accel_matrix" in checked.mends:
        return True, "the field bears it out, but gravity turns about other axes"
    if checked.diagnosis.gravity_agrees:
        if abs((ratio := checked.diagnosis.gravity_ratio) - 1.0) > _SCALE_ERROR:
            return (
                True,
                f"gravity turns {ratio:.2f} times as far as the gyro says: qkde calibrate finds its scale",
            )
        return True, "gravity turns as the gyro says"
    if "gyro_unit" in checked.mends:
        return True, f"the values are too large for {given.gyro_unit}"
    return True, "assumed: the motion does not show it"


def _gyro(checked: Checked[_Survey], given: Settings, header_unit: str | None) -> Findings:
    peaks, unit = checked.tally.gyro_peaks, checked.settings.gyro_unit
    right, evidence = _gyro_evidence(checked, given)
    clips = checked.count(Fault.GYRO_CLIPPED) > 0
    return {
        "unit": None if not right else header_unit if header_unit and unit == "rad/s" else unit,
        "evidence": evidence,
        "peak_rad_s": peaks.peak * GYRO_UNITS[unit] * gain(checked.settings.gyro_matrix),
        "clipped": max(peaks.at_peak, checked.count(Fault.GYRO_CLIPPED)) if clips else 0,
        # As gyro_range takes it. A spike beyond the range would leave a single reading at the peak.
        "range_rad_s": peaks.peak * GYRO_UNITS[unit] if clips and peaks.at_peak > 2 else None,
    }


def _accel(
    checked: Checked[_Survey], rest: Stillness | None, header_unit: str | None
) -> tuple[Findings | None, Findings | None]:
    """The accelerometer, and which way is up."""
    tally, matrix = checked.tally, checked.settings.accel_matrix
    if not tally.accel.count:
        return None, None
    found = None if checked.lasts(Fault.NO_GRAVITY) else checked.diagnosis.accel_scale
    scale, remedy = (found or 1.0) * gain(matrix), checked.diagnosis.remedy(Fault.ACCEL_SCALED)
    unit = None if not found else "counts" if "accel_matrix" in remedy else remedy["accel_unit"]
    accel = {
        "unit": header_unit or unit if unit == "m/s^2" else unit,
        "norm_m_s2": float(np.median(np.linalg.norm(tally.accel.rows, axis=1))) * scale,
        "has_gravity": unit is not None,
        "peak_m_s2": tally.accel_peaks.peak * scale,
        "clipped": tally.accel_peaks.at_peak if checked.count(Fault.ACCEL_CLIPPED) else 0,
    }
    still = rest.stretches[0].accel if rest else None
    start = tally.accel.rows[: max(_START_ROWS * len(tally.accel.rows) // tally.accel.count, 1)]
    up = sensors.which_way_up(
        np.reshape(matrix, (3, 3)) @ (np.median(start, axis=0) if still is None else still)
    )
    return accel, {**up, "at_rest": still is not None} if unit else None


def _rest(rest: Stillness) -> Findings:
    return {
        "seconds": rest.seconds,
        "stretches": len(rest.stretches),
        "gyro_bias_rad_s": rest.gyro_bias.tolist(),
        "gyro_noise_rad_s_sqrt_hz": rest.gyro_noise.tolist(),
        "accel_noise_m_s2_sqrt_hz": None if rest.accel_noise is None else rest.accel_noise.tolist(),
    }


def _field_health(checked: Checked[_Survey], spread: float | None) -> str:
    if spread is None:
        return "unusable"
    if checked.lasts(Fault.FIELD_STUCK):
        return "frozen"
    if spread > _UNEVEN or checked.lasts(Fault.FIELD_DISTURBED):
        return "uneven"
    if checked.lasts(Fault.FIELD_MISMATCH):
        return "misaligned"
    return "good" if checked.diagnosis.field_agrees else "unconfirmed"


def _field(checked: Checked[_Survey], duration: float, header_unit: str | None) -> Findings | None:
    tally, settings = checked.tally, checked.settings
    if not tally.field_messages:
        return None
    soft_iron = np.reshape(settings.mag_soft_iron, (3, 3))
    strength = sensors.field_strength((tally.field.rows - settings.mag_hard_iron) @ soft_iron.T)
    accel, field = np.hsplit(tally.accel_and_field.rows, 2)
    up, field = (
        accel @ np.reshape(settings.accel_matrix, (3, 3)).T,
        (field - settings.mag_hard_iron) @ soft_iron.T,
    )
    has_dip = len(up) and checked.diagnosis.accel_scale
    return {
        "samples": tally.field_messages,
        "unusable": tally.field_messages - tally.field.count,
        "rate_hz": tally.field_messages / duration if duration > 0 else None,
        **strength,
        "dip_deg": float(np.median(sensors.dips_deg(field, up))) if has_dip else None,
        "health": _field_health(checked, strength["norm_spread"]),
        **({"unit": "T"} if header_unit else {}),
    }
