"""Trying a bag's odometry, GNSS and heading: the whole filter runs with them, and says which it believes."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np

from qkde_ros.analysis.checks import Checked
from qkde_ros.analysis.inspection.proposal import Proposal
from qkde_ros.analysis.running import run_chunk
from qkde_ros.analysis.source_use import SourceUse
from qkde_ros.analysis.trace import Trace
from qkde_ros.analysis.trials import Outcome, outcome
from qkde_ros.core.aiding.aids import AID_SOURCES
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import Fault, SourceState
from qkde_ros.core.settings import Settings, Value
from qkde_ros.recordings.samples import Samples

Read = Callable[[Mapping[str, str], Settings], Iterable[Samples]]  # with these of `AID_TOPICS`

_FILTERS_NAME = {"odometry": "wheels", "gnss": "gnss", "heading": "heading"}
_ASSUMED = {"heading": "; the yaw then counts from its zero, which may not be east"}
_MOST_RUNS = 3
_MOST_REJECTED = 0.2  # of the filter's updates


class _Run:
    """What the filter makes of each source, with one choice of settings."""

    def __init__(self, settings: Settings) -> None:
        self._estimator, self._samples = BatchEstimator(settings.changed(stateless=False)), 0
        self._trace = Trace(self._estimator.settings, plots=False)
        self.uses = self._trace.sources

    def add(self, samples: Samples) -> None:
        self._trace.add(samples, run_chunk(self._estimator, samples))
        self._samples += len(samples)

    @cached_property
    def faults(self) -> dict[Fault, tuple[int, str]]:
        """Count and advice, once all samples are in."""
        return {
            fault: (self._estimator.counts[fault], text) for fault, text in self._estimator.advice().items()
        }

    def lasts(self, fault: Fault) -> bool:
        return self._estimator.counts[fault] > _MOST_REJECTED * self._samples

    def is_worse_than(self, other: "_Run") -> bool:
        """By the innovations of any source beside the IMU."""
        sizes = (
            [run.uses[name].as_dict()["innovation_rms"] or np.nan for run in (other, self)]
            for name in AID_SOURCES
        )
        return any(outcome(before, after) == Outcome.WORSE for before, after in sizes)


def _run(proposal: Proposal, chunks: Iterable[Samples], noise_before: Mapping[str, Value]) -> _Run:
    """The measured noise is tried alongside, and withdrawn if the filter does better without it."""
    before = {
        name: value for name, value in noise_before.items() if value != getattr(proposal.settings, name)
    }
    runs = [_Run(proposal.settings), *([_Run(proposal.settings.changed(**before))] if before else [])]
    for samples in chunks:
        for run in runs:
            run.add(samples)
    if runs[0].is_worse_than(runs[-1]):
        proposal.withdraw(
            "with the scatter at rest, the sensors agree less well than with the defaults", **before
        )
        return runs[-1]
    return runs[0]


def _objection(run: _Run, kind: str, gyro_is_sound: bool) -> str:
    """Why the filter is better off without this source. One that pauses now and then still helps."""
    use, fault = run.uses[_FILTERS_NAME[kind]], AID_SOURCES[_FILTERS_NAME[kind]][0]
    if kind == "odometry" and gyro_is_sound and run.lasts(Fault.GYRO_MISMATCH):
        return run.faults[Fault.GYRO_MISMATCH][1]
    if use.share(SourceState.REJECTED) > _MOST_REJECTED:
        return run.faults.get(fault, (0, "the filter rejects it much of the time"))[1]
    if use.readings < 2:
        return "it gives no readings while the IMU runs"
    return ""


def _reason(use: SourceUse) -> str:
    used, rejected = use.share(SourceState.IN_USE), use.share(SourceState.REJECTED)
    if not used:
        return "nothing contradicts it, but this recording has too little motion for it to be used"
    return f"the filter uses it {used:.0%} of the time, and rejects it {rejected:.0%}"


def choose_sources(
    proposal: Proposal,
    read: Read,
    given: Mapping[str, str],
    offered: Mapping[str, list[str]],
    checked: Checked,
) -> dict[Fault, tuple[int, str]]:
    """Adds the `given` topics, and for each other kind the first of those `offered` that the filter believes.

    Gives the faults of a run with just those. `checked` is the run without any.
    """
    sound = bool(checked.mends) or not checked.lasts(Fault.GYRO_MISMATCH)
    noise_before: dict[str, Value] = {
        name: getattr(checked.settings, name) for name in ("gyro_noise", "accel_noise")
    }
    waiting = {kind: list(topics) for kind, topics in offered.items()}
    for left in reversed(range(_MOST_RUNS)):
        topics = {kind: names[0] for kind, names in waiting.items() if names} | dict(given)
        run = _run(proposal, read(topics, proposal.settings), noise_before)
        objections = {kind: text for kind in topics if (text := _objection(run, kind, sound))}
        dropped = [kind for kind in objections if kind not in given]
        for kind in dropped:
            proposal.left_out[waiting[kind].pop(0)] = objections[kind]
        may_drop_field = proposal.settings.aiding == "accel_mag" and "aiding" not in proposal.kept
        if conflict := may_drop_field and run.lasts(Fault.HEADING_CONFLICT):
            proposal.left_out["the magnetometer"] = run.faults[Fault.HEADING_CONFLICT][1]
            proposal.set("gravity holds the tilt; the field contradicts the other heading", aiding="accel")
        if not (left and (dropped or conflict)):
            break
    for kind, topic in topics.items():
        if kind not in dropped:
            reason = f"as given, but {objections[kind]}" if kind in objections else ""
            reason = (reason or _reason(run.uses[_FILTERS_NAME[kind]])) + _ASSUMED.get(kind, "")
            proposal.note(reason, **{f"{kind}_topic": topic})
    gone = [AID_SOURCES[_FILTERS_NAME[kind]][0] for kind in dropped]
    return {fault: found for fault, found in run.faults.items() if fault not in gone}
