"""What a command says once the estimator has been over the input: notes, faults, and the verdict."""

import re
import textwrap
from collections.abc import Mapping

from qkde_ros.analysis.report import findings
from qkde_ros.analysis.report.findings import Figures
from qkde_ros.analysis.trace import Trace
from qkde_ros.cli.options import LABEL_WIDTH, printable, say
from qkde_ros.cli.tables import format_table
from qkde_ros.core.faults import Fault
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.samples import Samples

_WIDTH, _INDENT = 100, " " * LABEL_WIDTH
_BEFORE_A_UNIT = re.compile(r"(?<=\d) (?=(s|deg)\b|%)")
_NO_BREAK = "\N{NO-BREAK SPACE}"


def print_findings(trace: Trace, counts: Mapping[Fault, int], figures: Figures | None = None) -> None:
    """The verdict, the sensors and the faults, and then the tables."""
    for group in (
        findings.verdicts(trace, figures),
        [*findings.sensors(trace), findings.faults(trace, counts)],
    ):
        print()
        for found in group:
            text = _BEFORE_A_UNIT.sub(_NO_BREAK, printable(f"{found.lead} {found.detail}"))
            lines = textwrap.wrap(text, _WIDTH - LABEL_WIDTH, break_on_hyphens=False)
            print(found.label.ljust(LABEL_WIDTH) + f"\n{_INDENT}".join(lines).replace(_NO_BREAK, " "))
    for rows in findings.tables(trace, figures):
        print(f"\n{format_table(rows)}")


def unused_input(settings: Settings, samples: Samples, smooth: bool) -> list[str]:
    """A note for each sensor that the settings ask for in vain, and each that they leave idle."""
    if settings.aiding in ("accel", "accel_mag") and samples.accel is None:
        return ["the input has no accelerometer, so only the gyro is used: see --columns"]
    if settings.aiding == "accel_mag" and samples.mag is None:
        return ["no magnetometer is read, so the heading drifts: see --mag-topic or --columns"]
    idle = {
        "odometry is not used": samples.values_of("body_velocity") is not None,
        "GNSS is not used": samples.values_of("world_velocity") is not None,
        "the heading is not used": "heading" in samples.aids,
        "--smooth changes nothing": smooth,
    }
    in_vain = [what for what, asked in idle.items() if asked and settings.aiding == "none"]
    return [f"aiding is none, so {what}: give --set aiding=accel" for what in in_vain]


def say_faults(counts: Mapping[Fault, int], samples: int, advice: Mapping[Fault, str]) -> None:
    """One line for each kind of fault, with its remedy and its count."""
    for fault, times in sorted(counts.items()):
        if times:
            say(findings.fault_sentence(advice[fault], times, samples))
