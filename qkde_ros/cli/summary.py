"""The part of a command's summary that judges the run."""

import re
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

from qkde_ros.cli.options import LABEL_WIDTH
from qkde_ros.cli.tables import format_table

if TYPE_CHECKING:
    from qkde_ros.analysis.report.findings import Finding
    from qkde_ros.analysis.trace import Trace

_WIDTH = 100
_BEFORE_A_UNIT = re.compile(r"(?<=\d) (?=(s|deg)\b|%)")
_NO_BREAK = "\N{NO-BREAK SPACE}"


def print_findings(found: Iterable["Finding"], trace: "Trace") -> None:
    """The sentences, and the table of the sources if there are any."""
    from qkde_ros.analysis.report.findings import source_table

    print()
    for finding in found:
        label, indent = finding.label.ljust(LABEL_WIDTH), " " * LABEL_WIDTH
        text = _BEFORE_A_UNIT.sub(_NO_BREAK, finding.text)
        lines = textwrap.fill(text, _WIDTH, initial_indent=label, subsequent_indent=indent)
        print(lines.replace(_NO_BREAK, " "))
    if rows := source_table(trace):
        print(f"\n{format_table(rows)}")
