"""The settings for the IMU itself: aiding, units, clock, bias, noise and integrator."""

import math
from typing import Any

import numpy as np

from qkde_ros.analysis.checks import Checked
from qkde_ros.analysis.inspection.proposal import Proposal
from qkde_ros.analysis.inspection.sensors import Position, expected_dip_sign
from qkde_ros.analysis.trials import Excerpt, Outcome
from qkde_ros.core.faults import Fault
from qkde_ros.core.settings import SPECS, Settings, as_typed

Findings = dict[str, Any]

_WIDEST_GYRO_RANGE = math.radians(4200)
_BAD_STAMPS = (Fault.NO_STAMP, Fault.REPEATED_STAMP, Fault.LATE_STAMP)
_MOST_MISSING = 0.01  # of the samples; a fixed rate loses their time
_NOISE_SECONDS = 2.0  # of rest
_QUIETEST = 0.1  # of the default noise; less comes from a simulation, a dead band or a low-pass filter
_HIGHER_ORDER_GAIN = 2.0
_TOO_SLOW = (
    "a step turns by more than 0.2 rad, and the rate changes too much between samples for a higher-order "
    "integrator to help: sample or log faster"
)


def choose_imu_settings(proposal: Proposal, checked: Checked, found: Findings, position: Position) -> None:
    """`found` holds the findings on each sensor. Its advice on fast rotation is changed if that fails."""
    for name, value in checked.mends.items():
        proposal.set(checked.reasons[name], **{name: value})
    if checked.withheld:
        advice = " ".join(as_typed(name, value) for name, value in checked.withheld.items())
        proposal.left_out[advice] = "the sensors agree better with it, but your setting is kept as given"
    proposal.undecided += checked.undecided
    _aiding(proposal, checked, found, position)
    _clock(proposal, checked, found)
    if 0.0 < (limit := found["gyro"]["range_rad_s"] or 0.0) <= _WIDEST_GYRO_RANGE:
        proposal.set(f"{found['gyro']['clipped']} readings clip here", gyro_range=float(f"{limit:.4g}"))
    if found["rest"]:
        _bias_and_noise(proposal, checked.excerpt, found["rest"])
    if "fast_rotation" in found["faults"] and proposal.settings.integrator not in ("magnus4", "magnus6"):
        _integrator(proposal, checked.excerpt, found["faults"]["fast_rotation"])


def _unless_worse(proposal: Proposal, excerpt: Excerpt, reason: str, **values: Any) -> None:
    """For what has been measured, and needs gravity only not to object."""
    if excerpt.outcome(proposal.settings, proposal.settings.changed(**values)) == Outcome.WORSE:
        proposal.left_out |= dict.fromkeys(values, f"{reason}, but with it the gyro misses gravity by more")
    else:
        proposal.set(reason, **values)


def _aiding(proposal: Proposal, checked: Checked, found: Findings, position: Position) -> None:
    field = found["field"]
    if found["up"] is None or checked.lasts(Fault.ACCEL_STUCK):
        if proposal.settings.stateless and "aiding" not in proposal.kept:
            proposal.withdraw("it cannot run without gravity", stateless=False)
        proposal.set("no accelerometer shows gravity, so the attitude drifts", aiding="none")
        return
    if not field:
        proposal.set("gravity holds the tilt; there is no magnetometer", aiding="accel")
    elif field["health"] != "good":
        proposal.set(f"gravity holds the tilt; the field is {field['health']}", aiding="accel")
    elif (field["dip_deg"] or 0.0) * expected_dip_sign(position) < 0.0:
        proposal.set("gravity holds the tilt; the field dips the wrong way for this latitude", aiding="accel")
    else:
        proposal.set("gravity holds the tilt, and the field turns as the gyro says", aiding="accel_mag")
    if checked.diagnosis.accel_scale != 1.0 or checked.settings.accel_unit != "auto":
        reason = f"its median size is then {found['accel']['norm_m_s2']:.2f} m/s^2"
        proposal.set(reason, **checked.diagnosis.remedy(Fault.ACCEL_SCALED))


def _clock(proposal: Proposal, checked: Checked, found: Findings) -> None:
    rate, settings = found["timing"]["rate_hz"], proposal.settings
    if settings.sample_rate or not rate:
        return
    if 1e-5 < rate < 1.5 / settings.max_gap:
        reason = f"the samples are {1 / rate:.2g} s apart"
        _unless_worse(proposal, checked.excerpt, reason, max_gap=float(f"{3 / rate:.2g}"))
    steady = found["timing"]["samples_missing"] < _MOST_MISSING * found["samples"]
    if steady and 1.0 / proposal.settings.max_gap < rate < 1e6 and any(map(checked.lasts, _BAD_STAMPS)):
        reason = "the stamps are no clock, and the samples come at this rate"
        _unless_worse(proposal, checked.excerpt, reason, sample_rate=float(f"{rate:.5g}"))


def _bias_and_noise(proposal: Proposal, excerpt: Excerpt, rest: Findings) -> None:
    where, bias = f"over {rest['seconds']:.1f} s at rest", rest["gyro_bias_rad_s"]
    _unless_worse(proposal, excerpt, f"the mean {where}", gyro_bias=[round(part, 5) + 0.0 for part in bias])
    for name, key in ("gyro_noise", "gyro_noise_rad_s_sqrt_hz"), ("accel_noise", "accel_noise_m_s2_sqrt_hz"):
        density = float(np.median(rest[key] or 0.0))  # an idle motor shakes one axis most
        plausible = _QUIETEST * getattr(Settings(), name) < density < SPECS[name].high
        if plausible and rest["seconds"] >= _NOISE_SECONDS and name not in proposal.values:
            proposal.set(f"the scatter {where}", **{name: float(f"{density:.2g}")})


def _integrator(proposal: Proposal, excerpt: Excerpt, fault: Findings) -> None:
    before, after = map(
        excerpt.step_error, (proposal.settings, proposal.settings.changed(integrator="magnus4"))
    )
    if before > _HIGHER_ORDER_GAIN * after:
        reason = f"the turns are fast, and it cuts the steps' error {before / max(after, 1e-12):.2g}-fold"
        proposal.set(reason, integrator="magnus4")
    else:
        fault["advice"] = _TOO_SLOW
