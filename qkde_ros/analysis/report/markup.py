"""The parts of the page as HTML. All text is escaped here, so it may come straight from a recording."""

import re
from collections.abc import Mapping, Sequence
from html import escape

from qkde_ros.analysis.report.findings import Finding
from qkde_ros.analysis.report.plots import Panel

_UNBROKEN = re.compile(r"--[\w-]+|[\d.]+ (%|deg)")
_QUALITIES = ("", "good", "fair", "poor")  # by `Finding.quality`


def section(heading: str, caption: str, body: str) -> str:
    return f"<section><h2>{escape(heading)}</h2><p>{escape(caption)}</p>{body}</section>"


def finding(found: Finding) -> str:
    """Its worst moment is a link to that of the plot."""
    lead = escape(found.lead)
    if found.moment is not None:
        moment, plot = f"at {found.moment:.1f} s", found.label.lower()
        lead = lead.replace(moment, f'<a href="#{plot}" data-moment="{found.moment}">{moment}</a>', 1)
    detail = _UNBROKEN.sub(r"<span>\g<0></span>", escape(found.detail))
    return row(found.label, f"<strong>{lead}</strong> {detail}", _QUALITIES[found.quality])


def fault(name: str, text: str) -> str:
    return row(name, f'{escape(text)} <a href="#faults" data-fault="{name}">Go to it</a>', "fair fault")


def row(label: str, html: str, style: str = "") -> str:
    return f'<div class="{style}"><dt>{escape(label)}</dt><dd>{html}</dd></div>'


def notes(texts: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return row("Notes", f"<ul>{items}</ul>") if texts else ""


def facts(pairs: Mapping[str, object]) -> str:
    return f"<dl>{''.join(row(label, escape(str(value))) for label, value in pairs.items())}</dl>"


def table(rows: Sequence[Mapping[str, str]]) -> str:
    """Each cell also has its column's name, which a phone shows in place of the heading."""
    head = "".join(f"<th>{escape(name)}</th>" for name in rows[0])
    lines = (
        "".join(f'<td data-name="{escape(name)}">{escape(cell)}</td>' for name, cell in cells.items())
        for cells in rows
    )
    return f"<table><thead><tr>{head}</tr></thead>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def panel(plot: Panel) -> str:
    """A lane's value at the cursor stands in the plot, and a curve's in the legend above it."""
    title, has_lanes = escape(plot["title"]), "lanes" in plot
    keys = "".join(
        f"<span>{_swatch(series['colour'])}{escape(series['label'])} <output></output></span>"
        for series in ([] if has_lanes else plot["series"])
    )
    lanes = "".join(f"<div>{escape(name)} <output></output></div>" for name in plot.get("lanes", ()))
    name = f' id="{plot["name"]}"' if "name" in plot else ""
    return (
        f'<div class="panel"{name}><div class="legend"><b>{title}</b>{keys}</div>'
        f'<div class="frame" tabindex="0" role="slider" aria-label="Time cursor on {title}">'
        f'<div class="plot"></div><div class="lanes">{lanes}</div>'
        '<div class="span" hidden></div><div class="cursor" hidden></div></div>'
        f"{_meanings(plot) if has_lanes else ''}</div>"
    )


def _swatch(colour: str) -> str:
    return f'<i style="background: {colour}"></i>'


def _meanings(plot: Panel) -> str:
    terms = {
        _swatch(series["colour"]) + escape(series["label"]): series["meaning"] for series in plot["series"]
    }
    items = "".join(f"<li><b>{term}</b> {escape(meaning)}</li>" for term, meaning in terms.items())
    return f'<ul class="meanings">{items}</ul>'
