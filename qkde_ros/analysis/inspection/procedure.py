"""From a recording to its parameters: first the IMU itself, then its mount, and last the other sensors."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from qkde_ros.analysis.checks import check
from qkde_ros.analysis.inspection.imu_settings import choose_imu_settings, proven_rest
from qkde_ros.analysis.inspection.mount import Verdict, choose_frames, reading_mount
from qkde_ros.analysis.inspection.proposal import Proposal
from qkde_ros.analysis.inspection.sources import choose_sources
from qkde_ros.analysis.inspection.summary import Findings, survey, up_direction
from qkde_ros.core.batch.dispatch import expecting
from qkde_ros.core.faults import flag_name
from qkde_ros.core.settings import SPECS, Settings
from qkde_ros.inputs.aids.source import NO_TOPIC
from qkde_ros.recordings.bags.layout import Layout
from qkde_ros.recordings.bags.source import BagRecording
from qkde_ros.recordings.samples import Recording, Samples

Watch = Callable[[Iterable[Samples]], Iterable[Samples]]

IMPLIED = "as this kind of recording implies"


@dataclass
class Inspection:
    findings: Findings
    proposal: Proposal
    mount: Verdict
    layout: Layout
    notes: list[str]

    def as_dict(self) -> Findings:
        """Ready for JSON. `settings` are for --set, which takes the mount and not `base_frame`."""
        proposal, mount_rpy = self.proposal, self.proposal.settings.mount_rpy
        settings = {name: value for name, value in proposal.values.items() if name in SPECS}
        return {
            "notes": self.notes,
            **self.findings,
            "mount": {"rpy": mount_rpy if self.mount.settled else None, "evidence": self.mount.text},
            "settings": settings | ({"mount_rpy": mount_rpy} if any(mount_rpy) else {}),
            "parameters": {
                name: {"value": value, "reason": proposal.reasons[name]}
                for name, value in proposal.values.items()
            },
            "left_out": proposal.left_out,
            "cannot_tell": proposal.undecided,
        }


def inspect(
    recording: Recording, settings: Settings, given: Mapping[str, Any], watch: Watch = iter
) -> Inspection:
    """`settings` are those for this recording, and `given` the parameters that the user has asked for.

    The chunks pass through `watch`, which may show progress.
    """
    bag = recording if isinstance(recording, BagRecording) else None
    proposal = Proposal(settings, frozenset(given.keys() & SPECS.keys()))
    layout = bag.layout(given.get("base_frame", "")) if bag else Layout()
    implied = {name: value for name, value in recording.defaults.items() if name != "mount_rpy"}
    proposal.note(IMPLIED, **implied)
    asked = {name: value for name, value in given.items() if name in SPECS or value != NO_TOPIC}
    proposal.note("as given", **asked)
    if layout.accel_topic:
        proposal.note("the accelerometer has a topic of its own", accel_topic=layout.accel_topic)
    likely = bag.unused_aids() if bag else {}
    offered = _independent(bag, likely, given, proposal) if bag else {}
    topics = {kind: names[0] for kind, names in offered.items() if names} | layout.aid_topics
    unmounted = settings.changed(mount_rpy=reading_mount(layout, settings))

    def read(topics: Mapping[str, str], settings: Settings, trust_axes: bool = False) -> Iterable[Samples]:
        nonlocal recording  # the last reading has the notes
        recording = bag.with_aids(topics, settings, trust_axes) if bag else recording
        return watch(recording.chunks())

    with expecting(recording.count * (2 if topics else 1)):
        checked = check(lambda: read(topics, unmounted, trust_axes=True), settings, proposal.kept)
        rest = proven_rest(checked)
        found = survey(checked, rest, settings, recording.converted_from)
        choose_imu_settings(proposal, checked, found, recording.position_deg())
        mount = choose_frames(proposal, checked.excerpt, layout, up_direction(checked, rest))
        _leave_out_unusable(proposal, offered, mount)
        has_aids = any(offered.values()) or layout.aid_topics if bag else checked.excerpt.has_aids
        if proposal.settings.aiding != "none" and has_aids:
            choose_sources(proposal, read, layout.aid_topics, offered, checked)
    found["faults"] = {
        flag_name(fault): {"count": count, "advice": advice}
        for fault, (count, advice) in sorted(checked.faults.items())
    }
    unused = {topic for topics in likely.values() for topic in topics} & proposal.left_out.keys()
    notes = [note for note in recording.notes if not unused & set(note.split())]
    return Inspection(found | {"velocity_topics": likely}, proposal, mount, layout, notes)


def _independent(
    bag: BagRecording, likely: Mapping[str, list[str]], given: Mapping[str, Any], proposal: Proposal
) -> dict[str, list[str]]:
    """Without the topics that would only feed the IMU's errors back, and the kinds that are turned off."""
    wanted = {kind: topics for kind, topics in likely.items() if given.get(f"{kind}_topic") != NO_TOPIC}
    circular = [
        topic for kind, topics in wanted.items() for topic in topics if bag.made_from_imu(kind, topic)
    ]
    proposal.left_out |= dict.fromkeys(circular, "it seems to be made from this IMU, so it is no check on it")
    return {kind: [topic for topic in topics if topic not in circular] for kind, topics in wanted.items()}


def _leave_out_unusable(proposal: Proposal, offered: dict[str, list[str]], mount: Verdict) -> None:
    for kind in list(offered):
        if proposal.settings.aiding == "none":
            reason = "aiding=none is kept as given" if "aiding" in proposal.kept else "aiding needs gravity"
            proposal.left_out |= dict.fromkeys(offered.pop(kind), reason)
        elif kind != "gnss" and not mount.settled:
            proposal.left_out |= dict.fromkeys(offered.pop(kind), "it needs the right mount")
