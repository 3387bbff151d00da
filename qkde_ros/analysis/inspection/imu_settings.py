"""The settings for the IMU itself: aiding, units, clock, bias, noise, integrator and declination."""

import math
from datetime import date
from typing import Any

import numpy as np

from qkde_ros.analysis.checks import Checked, bias_setting, typed
from qkde_ros.analysis.inspection.proposal import Proposal
from qkde_ros.analysis.inspection.summary import Findings
from qkde_ros.analysis.readings import Position, expected_dip_sign
from qkde_ros.analysis.stillness import Stillness
from qkde_ros.analysis.trials import Excerpt, Outcome
from qkde_ros.core.faults import Fault
from qkde_ros.core.settings import SPECS, Settings

_WIDEST_GYRO_RANGE = math.radians(4200)
_BAD_STAMPS = (Fault.NO_STAMP, Fault.REPEATED_STAMP, Fault.LATE_STAMP)
_MOST_MISSING = 0.01  # of the samples; a fixed rate loses their time
_NOISE_SECONDS = 2.0  # of rest
_QUIETEST = 0.1  # of the default noise; less comes from a simulation, a dead band or a low-pass filter
_STAND = "record 10 s of standing still, and then turns both ways"
_TOO_SLOW = (
    "a step turns by more than 0.2 rad, and the rate changes too much between samples for a higher-order "
    "integrator to help: sample or log faster"
)


def proven_rest(checked: Checked) -> Stillness | None:
    """The rest, unless it could be a steady turn. Gravity tells the two apart if the sensor tilts later."""
    rest = checked.rest()
    if not rest and not checked.lasts(Fault.GYRO_STUCK) and "gyro_bias" not in checked.mends:
        checked.undecided.append(f"the gyro's bias and noise, since it is never still: {_STAND}")
    if not (rest and rest.may_be_turning):
        return rest
    whole = bias_setting(rest.gyro_bias)
    level = checked.settings.changed(**bias_setting(rest.gyro_bias - rest.vertical))
    if checked.excerpt.outcome(level, level.changed(**whole)) == Outcome.BETTER:
        return rest
    checked.undecided.append(
        f"the gyro's bias from a steady turn about the vertical; if the sensor stood still, "
        f"add {typed(whole)}. To decide, {_STAND}"
    )
    return None


def choose_imu_settings(proposal: Proposal, checked: Checked, found: Findings, position: Position) -> None:
    """`found` holds the findings on each sensor. The advice on fast rotation is changed if that fails."""
    for name, value in checked.mends.items():
        proposal.set(checked.reasons[name], **{name: value})
    if checked.withheld:
        proposal.left_out[typed(checked.withheld)] = "the sensors agree better with it, but yours is kept"
    proposal.undecided += dict.fromkeys(checked.undecided)
    _aiding(proposal, checked, found, position)
    _clock(proposal, checked, found)
    if 0.0 < (limit := found["gyro"]["range_rad_s"] or 0.0) <= _WIDEST_GYRO_RANGE:
        proposal.set(f"{found['gyro']['clipped']} readings clip here", gyro_range=float(f"{limit:.4g}"))
    if found["rest"]:
        _bias_and_noise(proposal, checked.excerpt, found["rest"])
    if checked.count(Fault.FAST_ROTATION) and proposal.settings.integrator not in ("magnus4", "magnus6"):
        if checked.excerpt.is_smooth():
            proposal.set("the turns are fast, and smooth from sample to sample", integrator="magnus4")
        else:
            checked.faults[Fault.FAST_ROTATION] = checked.count(Fault.FAST_ROTATION), _TOO_SLOW
    if position:
        _declination(proposal, *position)


def _unless_worse(proposal: Proposal, excerpt: Excerpt, reason: str, **values: Any) -> None:
    """For what has been measured, and needs gravity only not to object."""
    if excerpt.outcome(proposal.settings, proposal.settings.changed(**values)) == Outcome.WORSE:
        proposal.left_out |= dict.fromkeys(values, f"{reason}, but with it the gyro misses gravity by more")
    else:
        proposal.set(reason, **values)


def _aiding(proposal: Proposal, checked: Checked, found: Findings, position: Position) -> None:
    if found["up"] is None or checked.lasts(Fault.ACCEL_STUCK):
        aiding = "auto" if proposal.settings.stateless else "none"  # stateless refuses to go without aiding
        proposal.set("no accelerometer shows gravity, so the attitude drifts", aiding=aiding)
        return
    health = found["field"]["health"] if found["field"] else "absent"
    if health == "good" and (found["field"]["dip_deg"] or 0.0) * expected_dip_sign(position) < 0.0:
        health = "dipping the wrong way for this latitude"
    proposal.set(
        f"gravity holds the tilt, and the magnetometer is {health}",
        aiding="accel_mag" if health == "good" else "accel",
    )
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
    where = f"over {rest['seconds']:.1f} s at rest"
    _unless_worse(proposal, excerpt, f"the rate {where}", **bias_setting(np.array(rest["gyro_bias_rad_s"])))
    for name, key in ("gyro_noise", "gyro_noise_rad_s_sqrt_hz"), ("accel_noise", "accel_noise_m_s2_sqrt_hz"):
        density = float(np.median(rest[key] or 0.0))  # an idle motor shakes one axis most
        plausible = _QUIETEST * getattr(Settings(), name) < density < SPECS[name].high
        if plausible and rest["seconds"] >= _NOISE_SECONDS and name not in proposal.values:
            proposal.set(f"the scatter {where}", **{name: float(f"{density:.2g}")})


def _declination(proposal: Proposal, latitude: float, longitude: float) -> None:
    """For today, since the file is for the robot's next runs."""
    try:
        from pygeomag import GeoMag
    except ModuleNotFoundError:
        proposal.left_out["declination"] = "finding it from the GNSS fixes needs pip install pygeomag"
        return
    model = GeoMag()
    year = float(np.clip(date.today().year + 0.5, model.life_span[0], model.life_span[1] - 0.5))
    field = model.calculate(latitude, longitude, 0.0, year)
    reason = f"{field.d:.1f} deg east at the first fix in {int(year)}, by the World Magnetic Model"
    proposal.set(reason, declination=round(math.radians(field.d), 4) + 0.0)
