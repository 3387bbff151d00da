"""Runs the estimator's own checks over a recording, tries their remedies, and keeps those that work."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from qkde_ros.analysis.running import run_chunk
from qkde_ros.analysis.stillness import StillnessFinder
from qkde_ros.analysis.trials import Excerpt, Outcome
from qkde_ros.core.batch.estimation import BatchEstimator, Rows
from qkde_ros.core.faults import ADVICE, Fault
from qkde_ros.core.screening.diagnosis import Diagnosis
from qkde_ros.core.settings import GYRO_UNITS, SPECS, Settings, Value, as_typed
from qkde_ros.recordings.samples import Samples

Mend = dict[str, Value]

_MOST_READINGS = 4  # one mend can uncover the next, as the right unit does a wrong sign
# A wrong clock makes the gyro look wrong, so it comes first.
_MENDED = (Fault.STAMP_PACE, Fault.GYRO_MISMATCH, Fault.GYRO_IN_DEGREES)
_LASTING = 0.2  # of the samples
_BIASED = "the gyro's bias is too large to be learnt: set {}"
_TILT = "tilt the sensor slowly about each axis for half a minute"


class Tally(Protocol):
    def add(self, samples: Samples, faults: np.ndarray) -> None: ...


Gathered = TypeVar("Gathered", bound=Tally)


@dataclass
class Checked(Generic[Gathered]):
    """The last reading of a recording, with `settings` as given and then changed by `mends`."""

    settings: Settings
    diagnosis: Diagnosis
    tally: Gathered
    stillness: StillnessFinder
    excerpt: Excerpt
    samples: int
    faults: dict[Fault, tuple[int, str]]  # count and advice, with those that `mends` removed
    mends: Mend = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  # for each of `mends`
    undecided: list[str] = field(default_factory=list)  # what the recording cannot tell, and what would
    withheld: Mend = field(default_factory=dict)  # what would have mended it, but for the user's own values

    def lasts(self, fault: Fault) -> bool:
        """Whether a fault stands at the end, or stood for much of the recording."""
        return fault in self.diagnosis.standing or self.count(fault) > _LASTING * self.samples

    def count(self, fault: Fault) -> int:
        return self.faults.get(fault, (0, ""))[0]


def _screened(samples: Samples, rows: Rows) -> Samples:
    """With NaN for the readings that the estimator left out. It reports a spike with the next sample."""
    bad_gyro = rows.faults & Fault.BAD_GYRO > 0
    bad_gyro[:-1] |= rows.faults[1:] & Fault.GYRO_SPIKE > 0
    gyro, accel = np.where(bad_gyro[:, None], np.nan, samples.gyro), samples.accel
    if accel is not None:
        accel = np.where((rows.faults & Fault.BAD_ACCEL > 0)[:, None], np.nan, accel)
    return replace(samples, gyro=gyro, accel=accel)


def _read_once(chunks: Iterable[Samples], settings: Settings, tally: Gathered) -> Checked[Gathered]:
    estimator, count = BatchEstimator(settings.changed(aiding="accel_mag", stateless=False)), 0
    stillness, excerpt = StillnessFinder(settings), Excerpt(settings.sample_rate)
    for samples in chunks:
        # Odometry and GNSS are left out: they mean nothing until the IMU and its mount are right.
        imu = Samples(samples.stamp_ns, samples.arrival_ns, samples.gyro, samples.accel, samples.mag)
        rows = run_chunk(estimator, imu)
        sound = _screened(samples, rows)
        tally.add(sound, rows.faults)
        stillness.add(sound)
        excerpt.add(samples)
        count += len(samples)
    faults = {fault: (estimator.counts[fault], advice) for fault, advice in estimator.advice().items()}
    return Checked(settings, estimator.diagnosis(), tally, stillness, excerpt, count, faults)


def _large_bias(checked: Checked) -> Mend:
    """The gyro's reading while gravity stood still, if that is more than a rest allows."""
    scale = checked.diagnosis.accel_scale
    steady = None if checked.stillness.result(scale) else checked.stillness.result(scale, any_bias=True)
    if not steady or np.abs(steady.gyro_bias).max() > SPECS["gyro_bias"].high:
        return {}
    return {"gyro_bias": tuple((steady.gyro_bias.round(5) + 0.0).tolist())}


def _typed(mend: Mend) -> str:
    return " ".join(as_typed(name, value) for name, value in mend.items())


def _best_mend(checked: Checked, fault: Fault, undecided: list[str]) -> Mend:
    """Of the answers to a fault, the one under which the sensors agree best. Empty if none, or two, fit."""
    given, excerpt, remedy = checked.settings, checked.excerpt, checked.diagnosis.remedy(fault)
    # Arrival times and impossible rates speak for themselves, even where gravity shows nothing.
    needs_no_gravity = fault != Fault.GYRO_MISMATCH
    fitting = [
        mend
        for mend in (remedy, _large_bias(checked))
        if mend
        and (found := excerpt.outcome(given, given.changed(**mend))) != Outcome.WORSE
        and (found == Outcome.BETTER or (mend is remedy and needs_no_gravity))
    ]
    if len(fitting) == 2:
        # The steady reading is a bias under the remedy too, though perhaps in another unit.
        mended, biased = (given.changed(**mend) for mend in fitting)
        scale = min(GYRO_UNITS[mended.gyro_unit] / GYRO_UNITS[given.gyro_unit], 1.0)
        found = excerpt.outcome(mended.changed(gyro_bias=np.multiply(biased.gyro_bias, scale)), biased)
        if found == Outcome.SAME:
            undecided.append(f"whether it needs {' or '.join(map(_typed, fitting))}, since both fit: {_TILT}")
            return {}
        return fitting[found == Outcome.BETTER]
    return fitting[0] if fitting else {}


def _unseen_signs(checked: Checked) -> list[str]:
    """An open question for the gyro's axes that fit as well with the other sign."""
    settings, unseen = checked.settings, []
    for axis, signs in zip("xyz", 1.0 - 2.0 * np.eye(3), strict=True):
        flipped = settings.changed(gyro_matrix=signs[:, None] * np.reshape(settings.gyro_matrix, (3, 3)))
        if checked.excerpt.outcome(settings, flipped) != Outcome.WORSE:
            unseen.append(axis)
    axes = " and ".join(unseen)
    return [f"the gyro's sign about {axes}: turn it about {axes}, with that axis horizontal"] if axes else []


def _reason(checked: Checked, mend: Mend) -> str:
    before, after = checked.settings, checked.settings.changed(**mend)
    if checked.excerpt.outcome(before, after) != Outcome.BETTER:
        return (
            "the samples arrive at this rate"
            if "sample_rate" in mend
            else "the rates are too large for rad/s"
        )
    old, new = (np.degrees(checked.excerpt.disagreement(settings)) for settings in (before, after))
    return f"with it the gyro misses gravity by {new:.2f} deg, and without by {old:.1f}"


def check(
    read: Callable[[], Iterable[Samples]],
    settings: Settings,
    new_tally: Callable[[], Gathered],
    kept: Collection[str] = (),
) -> Checked[Gathered]:
    """`read` gives the chunks anew each time. A tally gathers what else is wanted from their sound readings.

    The recording is read again after a mend of the clock or the gyro, since every finding depends on those.
    A mend that would change a setting named in `kept` is withheld.
    """
    mends: Mend = {}
    reasons: dict[str, str] = {}
    mended: dict[Fault, tuple[int, str]] = {}
    for left in reversed(range(_MOST_READINGS)):
        checked = _read_once(read(), settings, new_tally())
        lasting = [fault for fault in _MENDED if checked.lasts(fault) and left]
        tried = ((fault, _best_mend(checked, fault, checked.undecided)) for fault in lasting)
        fault, mend = next(((fault, mend) for fault, mend in tried if mend), (None, {}))
        if fault is None:
            break
        if any(name in kept and value != getattr(settings, name) for name, value in mend.items()):
            checked.withheld = mend
            break
        count, advice = checked.faults[fault]
        mended.setdefault(fault, (count, _BIASED.format(_typed(mend)) if "gyro_bias" in mend else advice))
        mends |= mend
        reasons |= dict.fromkeys(mend, _reason(checked, mend))
        settings = settings.changed(**mends)
    # A remedy that is left at the end has failed its trial, or had none.
    checked.faults |= {
        fault: (checked.count(fault), ADVICE[fault]) for fault in _MENDED if checked.count(fault)
    }
    checked.faults, checked.mends, checked.reasons = (
        dict(sorted((checked.faults | mended).items())),
        mends,
        reasons,
    )
    checked.undecided = list(
        dict.fromkeys(checked.undecided + (_unseen_signs(checked) if "gyro_matrix" in mends else []))
    )
    return checked
