"""One self-contained HTML page about a run. It loads nothing, and runs only its own two scripts."""

import base64
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING

from qkde_ros.analysis.report import markup
from qkde_ros.analysis.report.episodes import episodes
from qkde_ros.analysis.report.findings import error_table, fault_sentence, findings, source_table
from qkde_ros.analysis.report.packing import clocks, packed
from qkde_ros.analysis.report.plots import sections
from qkde_ros.analysis.trace import Trace
from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import ADVICE, Fault, flag_name
from qkde_ros.core.settings import Settings

if TYPE_CHECKING:
    from qkde_ros.analysis.validation.verdict import Validation

_SCRIPTS = ("series.js", "drawing.js", "view.js", "controls.js")  # joined, so each sees the others' names


def write_report(
    path: str | Path,
    title: str,
    trace: Trace,
    settings: Settings,
    facts: Mapping[str, object] | None = None,
    counts: Mapping[Fault, int] | None = None,
    notes: Iterable[str] = (),
    validation: "Validation | None" = None,
    advice: Mapping[Fault, str] = ADVICE,
) -> None:
    """Write the page. All text is escaped, so it may come straight from a recording."""
    if not trace.run.rows:
        raise InputError("There is no sample to report on.")
    plots = sections(trace, settings)
    panels = [panel for section in plots for panel in section.panels]
    names = [panel["name"] for panel in panels if "name" in panel]
    found = findings(trace, counts or {}, validation.figures if validation else None)
    stretches = [episode._asdict() | {"fault": flag_name(episode.fault)} for episode in episodes(trace.run)]
    summary = [
        *(markup.finding(finding, names) for finding in found),
        *_faults(counts or {}, advice, trace.run.rows),
        markup.notes(list(notes)),
    ]
    parts = [
        markup.section(heading, caption, "".join(map(markup.panel, own))) for heading, caption, own in plots
    ]
    library, script = _plotly_js(), "\n".join(map(_own_file, _SCRIPTS))
    data = {
        "library": packed(library.encode()),
        "clocks": clocks(trace),
        "panels": panels,
        "episodes": stretches,
        "remedies": {flag_name(fault): text for fault, text in {**ADVICE, **advice}.items()},
    }
    page = Template(_own_file("report.html")).substitute(
        script_hashes=" ".join(map(_hash, (library, script))),
        script=script,
        style=_own_file("report.css"),
        data=json.dumps(data).replace("<", "\\u003c"),
        title=escape(title),
        detail="binned" if trace.run.rows_per_bin > 1 else "",
        verdict=_verdict(validation),
        summary="".join(summary),
        sections="\n".join([*parts, _about(trace, facts or {}, validation)]),
    )
    # A file name that is not valid UTF-8 reaches here with surrogates in it.
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _own_file(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _plotly_js() -> str:
    """The copy that comes with the plotly package."""
    try:
        from plotly.offline import get_plotlyjs
    except ModuleNotFoundError:
        raise InputError("a report needs plotly: apt install python3-plotly, or pip install plotly") from None
    return str(get_plotlyjs())


def _hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _verdict(validation: "Validation | None") -> str:
    if validation and validation.failures:
        return f'<p class="verdict fail"><b>Failed:</b> {escape("; ".join(validation.failures))}</p>'
    if validation and validation.plan.max_error_deg is not None:
        return f'<p class="verdict pass"><b>Passed:</b> within {validation.plan.max_error_deg:g}°</p>'
    return ""


def _faults(counts: Mapping[Fault, int], advice: Mapping[Fault, str], samples: int) -> Iterator[str]:
    for fault, count in sorted(counts.items()):
        if count:
            name, text = flag_name(fault), escape(fault_sentence(advice[fault], count, samples))
            yield markup.row(
                name, f'{text} <a href="#faults" data-fault="{name}">Go to it</a>', "warns fault"
            )


def _about(trace: Trace, facts: Mapping[str, object], validation: "Validation | None") -> str:
    pairs = list(facts.items())
    if (count := trace.run.rows_per_bin) > 1:
        pairs.append(("Detail", f"at most zoom, a point spans the extremes of {count} samples"))
    tables = [error_table(validation.figures) if validation else [], source_table(trace)]
    return markup.section(
        "About this run", "", markup.facts(pairs) + "".join(map(markup.table, filter(None, tables)))
    )
