"""Runs the estimator's own checks over a recording, tries their remedies, and keeps those that work."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from qkde_ros.analysis.diagnosis import Diagnosis, advice_for
from qkde_ros.analysis.readings import Readings, matrix
from qkde_ros.analysis.running import run_chunk
from qkde_ros.analysis.stillness import Stillness, StillnessFinder
from qkde_ros.analysis.trials import Excerpt, Outcome
from qkde_ros.core.batch.estimation import BatchEstimator, Rows
from qkde_ros.core.faults import ADVICE, Fault
from qkde_ros.core.settings import GYRO_UNITS, SPECS, Settings, Value, as_typed
from qkde_ros.recordings.samples import Samples

Mend = dict[str, Value]

_MOST_READINGS = 4  # one mend can uncover the next, as the right unit does a wrong sign
# A wrong clock makes the gyro look wrong, so it comes first.
_MENDED = (Fault.STAMP_PACE, Fault.GYRO_MISMATCH, Fault.GYRO_IN_DEGREES)
_LASTING = 0.2  # of the samples
_FOLLOWS_GRAVITY = np.radians(0.5)  # by which a sound gyro may miss it in gentle motion


@dataclass
class Checked:
    """The last reading of a recording, with `settings` as given and then changed by `mends`."""

    settings: Settings
    diagnosis: Diagnosis
    readings: Readings
    stillness: StillnessFinder
    excerpt: Excerpt
    chunks: list[Samples]  # if they were asked for, with NaN for the readings that the estimator left out
    faults: dict[Fault, tuple[int, str]]  # count and advice, with those that `mends` removed
    mends: Mend = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  # for each of `mends`
    undecided: list[str] = field(default_factory=list)  # what the recording cannot tell, and what would
    withheld: Mend = field(default_factory=dict)  # what would have mended it, but for the user's own values

    def lasts(self, fault: Fault) -> bool:
        """Whether a fault stands at the end, or stood for much of the recording."""
        return fault in self.diagnosis.standing or self.count(fault) > _LASTING * self.readings.timing.samples

    def count(self, fault: Fault) -> int:
        return self.faults.get(fault, (0, ""))[0]

    def rest(self, any_bias: bool = False) -> Stillness | None:
        is_stuck = self.lasts(Fault.GYRO_STUCK)
        return None if is_stuck else self.stillness.result(self.diagnosis.accel_scale, any_bias)


def typed(mend: Mend) -> str:
    return " ".join(as_typed(name, value) for name, value in mend.items())


def bias_setting(rate: np.ndarray) -> Mend:
    limit = SPECS["gyro_bias"].high
    return {"gyro_bias": tuple((rate.clip(-limit, limit).round(5) + 0.0).tolist())}


def _screened(samples: Samples, rows: Rows) -> Samples:
    """With NaN for the readings that the estimator left out. It reports a spike with the next sample."""
    bad_gyro = rows.faults & (Fault.BAD_GYRO | Fault.GYRO_STUCK) > 0
    bad_gyro[:-1] |= rows.faults[1:] & Fault.GYRO_SPIKE > 0
    gyro, accel = np.where(bad_gyro[:, None], np.nan, samples.gyro), samples.accel
    if accel is not None:
        accel = np.where((rows.faults & Fault.BAD_ACCEL > 0)[:, None], np.nan, accel)
    return replace(samples, gyro=gyro, accel=accel)


def _read_once(chunks: Iterable[Samples], settings: Settings, keep_chunks: bool) -> Checked:
    estimator, kept = BatchEstimator(settings.changed(aiding="accel_mag", stateless=False)), []
    readings, stillness, excerpt = Readings(), StillnessFinder(settings), Excerpt(settings.sample_rate)
    for samples in chunks:
        # Odometry and GNSS are left out: they mean nothing until the IMU and its mount are right.
        rows = run_chunk(estimator, replace(samples, aids={}))
        sound = _screened(samples, rows)
        readings.add(sound, rows.faults)
        stillness.add(sound)
        excerpt.add(samples)
        kept += [sound] if keep_chunks else []
    faults = {fault: (estimator.counts[fault], advice) for fault, advice in advice_for(estimator).items()}
    return Checked(settings, Diagnosis(estimator), readings, stillness, excerpt, kept, faults)


def _name_steady_axes(checked: Checked) -> None:
    """An axis with one large reading throughout is stuck, if gravity turns about it all the same."""
    rates, given, excerpt = checked.stillness.steady_rates(), checked.settings, checked.excerpt
    if not rates.any():
        return
    named = (f"{'xyz'[axis]} axis reads a steady {rates[axis]:.2f} rad/s" for axis in np.flatnonzero(rates))
    text, rest = f"the gyro's {' and its '.join(named)}", checked.rest(any_bias=True)
    less = given.changed(**bias_setting(rest.gyro_bias if rest else rates))
    if excerpt.outcome(given, less) == Outcome.BETTER and excerpt.disagreement(less) > _FOLLOWS_GRAVITY:
        advice = f"{text} whatever the motion, so it is stuck: restart the driver, and check the sensor"
        checked.faults[Fault.GYRO_STUCK] = checked.readings.timing.samples, advice
    else:
        checked.undecided.append(f"whether {text} because it is stuck, biased or turning: turn it to and fro")


def _best_mend(checked: Checked, fault: Fault) -> Mend:
    """Of the answers to a fault, the one under which the sensors agree best. Empty if none, or two, fit."""
    given, excerpt, remedy = checked.settings, checked.excerpt, checked.diagnosis.remedy(fault)
    # Arrival times and impossible rates speak for themselves, even where gravity shows nothing.
    needed = Outcome.BETTER if fault == Fault.GYRO_MISMATCH else Outcome.SAME
    remedy = remedy if excerpt.outcome(given, given.changed(**remedy)) >= needed else {}
    # The gyro may instead have a bias that is too large for a rest.
    steady = None if checked.rest() else checked.rest(any_bias=True)
    bias = bias_setting(steady.gyro_bias) if steady else {}
    bias = bias if excerpt.outcome(given, given.changed(**bias)) == Outcome.BETTER else {}
    if not (remedy and bias and steady):
        return remedy or bias
    # The steady reading is a bias under the remedy too, though perhaps in another unit.
    mended = given.changed(**remedy)
    scale = min(GYRO_UNITS[mended.gyro_unit] / GYRO_UNITS[given.gyro_unit], 1.0)
    found = excerpt.outcome(mended.changed(**bias_setting(scale * steady.gyro_bias)), given.changed(**bias))
    if found == Outcome.SAME:
        checked.undecided.append(
            f"whether it needs {typed(remedy)} or {typed(bias)}, since both fit: "
            "tilt the sensor slowly about each axis for half a minute"
        )
    return {Outcome.BETTER: bias, Outcome.WORSE: remedy}.get(found, {})


def _name_unseen_signs(checked: Checked) -> None:
    """The gyro's axes that fit as well with the other sign."""
    settings, unseen = checked.settings, []
    for axis, signs in zip("xyz", 1.0 - 2.0 * np.eye(3), strict=True):
        flipped = settings.changed(gyro_matrix=signs[:, None] * matrix(settings.gyro_matrix))
        unseen += [axis] if checked.excerpt.outcome(settings, flipped) != Outcome.WORSE else []
    if axes := " and ".join(unseen):
        checked.undecided.append(
            f"the gyro's sign about {axes}: turn it about {axes}, with that axis horizontal"
        )


def _reason(checked: Checked, mend: Mend) -> str:
    before, after = checked.settings, checked.settings.changed(**mend)
    if checked.excerpt.outcome(before, after) != Outcome.BETTER:
        return "the samples arrive at this rate" if "sample_rate" in mend else "rad/s would be far too fast"
    old, new = (np.degrees(checked.excerpt.disagreement(settings)) for settings in (before, after))
    return f"with it the gyro misses gravity by {new:.2f} deg, and without by {old:.1f}"


def check(
    read: Callable[[], Iterable[Samples]],
    settings: Settings,
    kept: Collection[str],
    keep_chunks: bool = False,
) -> Checked:
    """`read` gives the chunks anew each time. A mend that would change a setting in `kept` is withheld.

    The recording is read again after a mend of the clock or the gyro, since every finding depends on those.
    """
    mends: Mend = {}
    reasons: dict[str, str] = {}
    mended: dict[Fault, tuple[int, str]] = {}
    for left in reversed(range(_MOST_READINGS)):
        checked = _read_once(read(), settings.changed(**mends), keep_chunks)
        _name_steady_axes(checked)
        lasting = filter(checked.lasts, _MENDED if left and not checked.lasts(Fault.GYRO_STUCK) else ())
        tried = ((fault, _best_mend(checked, fault)) for fault in lasting)
        fault, mend = next(((fault, mend) for fault, mend in tried if mend), (None, {}))
        if any(name in kept and value != getattr(settings, name) for name, value in mend.items()):
            checked.withheld = mend
        if fault is None or checked.withheld:
            break
        count, advice = checked.faults[fault]
        if "gyro_bias" in mend:
            advice = f"the gyro's bias is too large to be learnt: set {typed(mend)}"
        mended.setdefault(fault, (count, advice))
        mends |= mend
        reasons |= dict.fromkeys(mend, _reason(checked, mend))
    # A remedy that is left at the end has failed its trial, or had none.
    failed = {fault: (checked.count(fault), ADVICE[fault]) for fault in _MENDED if checked.count(fault)}
    checked.faults = dict(sorted((checked.faults | failed | mended).items()))
    checked.mends, checked.reasons = mends, reasons
    if "gyro_matrix" in mends:
        _name_unseen_signs(checked)
    return checked
