"""Trying a bag's odometry, GNSS and heading: the whole filter runs with them, and says which it believes."""

from collections.abc import Callable, Iterable, Mapping

from qkde_ros.analysis.checks import Checked
from qkde_ros.analysis.diagnosis import advice_for
from qkde_ros.analysis.inspection.proposal import Proposal
from qkde_ros.analysis.running import run_chunks
from qkde_ros.analysis.sources import SOURCE_MEANINGS, SourceUse
from qkde_ros.analysis.trace import Trace
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import Fault, SourceState
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.samples import Samples

Read = Callable[[Mapping[str, str], Settings], Iterable[Samples]]  # with these of `AID_TOPICS`

_FILTER_NAMES = {source.flag: name for name, source in SOURCE_MEANINGS.items()}
_MOST_RUNS = 3
_MOST_REJECTED = 0.2  # of the run


def _objection(use: SourceUse, advice: str | None) -> str:
    """Why the filter is better off without a source. One that pauses now and then still helps."""
    if use.share(SourceState.REJECTED) > _MOST_REJECTED:
        return advice or "the filter rejects it much of the time"
    return "it gives no readings while the IMU runs" if use.readings < 2 else ""


def _reason(use: SourceUse) -> str:
    used, rejected = use.share(SourceState.IN_USE), use.share(SourceState.REJECTED)
    if not used:
        return "nothing contradicts it, but this recording has too little motion for it to be used"
    return f"the filter uses it {used:.0%} of the time, and rejects it {rejected:.0%}"


def choose_sources(
    proposal: Proposal, read: Read, given: Mapping[str, str], offered: dict[str, list[str]], checked: Checked
) -> None:
    """Adds the `given` topics, and for each other kind the first of those `offered` that the filter believes.

    `checked` is the run without any, and gets the faults of a run with just those.
    """
    gyro_is_sound = bool(checked.mends) or not checked.lasts(Fault.GYRO_MISMATCH)
    for left in reversed(range(_MOST_RUNS)):
        topics = {kind: names[0] for kind, names in offered.items() if names} | dict(given)
        estimator = BatchEstimator(proposal.settings.changed(stateless=False))
        trace = Trace(estimator.settings, plots=False)
        for samples, rows in run_chunks(estimator, read(topics, proposal.settings)):
            trace.add(samples, rows)
        advice, uses = advice_for(estimator), {kind: trace.sources[_FILTER_NAMES[kind]] for kind in topics}
        lasting = {fault for fault in advice if estimator.counts[fault] > _MOST_REJECTED * trace.run.rows}
        faults = {kind: Fault[f"BAD_{kind.upper()}"] for kind in topics}
        objections = {kind: _objection(use, advice.get(faults[kind])) for kind, use in uses.items()}
        if "odometry" in topics and gyro_is_sound and Fault.GYRO_MISMATCH in lasting:
            objections["odometry"] = advice[Fault.GYRO_MISMATCH]
        dropped = [kind for kind in topics if objections[kind] and kind not in given]
        proposal.left_out |= {offered[kind].pop(0): objections[kind] for kind in dropped}
        may_drop_field = proposal.settings.aiding == "accel_mag" and "aiding" not in proposal.kept
        if conflict := may_drop_field and Fault.HEADING_CONFLICT in lasting:
            proposal.left_out["the magnetometer"] = advice[Fault.HEADING_CONFLICT]
            proposal.set(
                "gravity holds the tilt; the magnetometer contradicts another heading", aiding="accel"
            )
        if not (left and (dropped or conflict)):
            break
    for kind in (kind for kind in topics if kind not in dropped):
        reason = f"as given, but {objections[kind]}" if objections[kind] else _reason(uses[kind])
        reason += "; the yaw then counts from its zero, which may not be east" if kind == "heading" else ""
        proposal.note(reason, **{f"{kind}_topic": topics[kind]})
    for fault in advice.keys() - {faults[kind] for kind in dropped}:
        checked.faults.setdefault(fault, (estimator.counts[fault], advice[fault]))
