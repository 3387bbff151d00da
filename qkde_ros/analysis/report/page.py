"""One self-contained HTML page about a run. It loads nothing, and runs only its own two scripts."""

import base64
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from qkde_ros.analysis.envelope import Envelope
from qkde_ros.analysis.report import findings, markup
from qkde_ros.analysis.report.plots import clocks, packed, sections
from qkde_ros.analysis.trace import Trace
from qkde_ros.analysis.validation.verdict import Validation
from qkde_ros.core.faults import ADVICE, Fault, flag_name
from qkde_ros.recordings.libraries import library

_PAUSE_SECONDS, _PAUSE_SHARE = 5.0, 0.05  # an episode ends once its fault has been absent for both of these
_SCRIPTS = ("series.js", "drawing.js", "view.js", "controls.js")  # joined, so each sees the others' names


def write_report(
    path: Path,
    title: str,
    trace: Trace,
    facts: Mapping[str, object],
    counts: Mapping[Fault, int],
    advice: Mapping[Fault, str],
    notes: Sequence[str] = (),
    validation: Validation | None = None,
) -> None:
    """Write the page. All text is escaped, so it may come straight from a recording."""
    figures, advice = validation.figures if validation else None, {**ADVICE, **advice}
    plots = sections(trace, advice)
    faults = [
        markup.fault(flag_name(fault), findings.fault_sentence(advice[fault], count, trace.run.rows))
        for fault, count in sorted(counts.items())
        if count
    ]
    if (count := trace.run.rows_per_bin) > 1:
        facts = {**facts, "Detail": f"at most zoom, a point spans the extremes of {count} samples"}
    tables = findings.tables(trace, figures)
    parts = [markup.section(heading, text, "".join(map(markup.panel, own))) for heading, text, own in plots]
    about = markup.section("About this run", "", markup.facts(facts) + "".join(map(markup.table, tables)))
    plotly, script = library("plotly.offline").get_plotlyjs(), "\n".join(map(_own_file, _SCRIPTS))
    data = {
        "library": packed(plotly.encode()),
        "clocks": clocks(trace),
        "panels": [panel for section in plots for panel in section.panels],
        "episodes": sorted(_episodes(trace.run), key=lambda episode: episode["start"]),
        "gaps": [{"start": start, "end": start + length} for length, start in trace.gaps],
        "remedies": {flag_name(fault): text for fault, text in advice.items()},
    }
    page = Template(_own_file("report.html")).substitute(
        script_hashes=" ".join(map(_hash, (plotly, script))),
        script=script,
        style=_own_file("report.css"),
        data=json.dumps(data).replace("<", "\\u003c"),
        title=escape(title),
        detail="binned" if count > 1 else "",
        outcome=_outcome(validation),
        verdicts="".join(map(markup.finding, findings.verdicts(trace, figures))),
        sensors="".join(map(markup.finding, findings.sensors(trace))),
        faults="".join([markup.finding(findings.faults(trace, counts)), *faults, markup.notes(notes)]),
        sections="\n".join([*parts, about]),
    )
    # A file name that is not valid UTF-8 reaches here with surrogates in it.
    path.write_text(page, encoding="utf-8", errors="replace")


def _episodes(run: Envelope) -> Iterator[dict[str, Any]]:
    """The stretches of time in which a fault kept recurring."""
    order = run.in_time()
    starts, ends, faults = run.low["seconds"][order], run.high["seconds"][order], run.flags[order, 0]
    pause = max(_PAUSE_SECONDS, _PAUSE_SHARE * ends.max())
    for fault in Fault:
        bins = np.flatnonzero(faults & int(fault))
        pauses = np.flatnonzero(starts[bins[1:]] - ends[bins[:-1]] > pause)
        for part in filter(len, np.split(bins, pauses + 1)):
            yield {"start": starts[part[0]], "end": ends[part[-1]], "fault": flag_name(fault)}


def _own_file(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _outcome(validation: Validation | None) -> str:
    if validation and validation.failures:
        return f'<p class="outcome fail"><b>Failed:</b> {escape("; ".join(validation.failures))}</p>'
    if validation and validation.plan.max_error_deg is not None:
        return f'<p class="outcome pass"><b>Passed:</b> within {validation.plan.max_error_deg:g} deg</p>'
    return ""
