"""The part of a command's summary that judges the run."""

import re
import textwrap
from collections.abc import Mapping

from qkde_ros.analysis.report import findings
from qkde_ros.analysis.report.findings import Figures
from qkde_ros.analysis.trace import Trace
from qkde_ros.cli.options import LABEL_WIDTH, printable
from qkde_ros.cli.tables import format_table
from qkde_ros.core.faults import Fault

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
