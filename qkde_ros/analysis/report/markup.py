"""The parts of the page as HTML. All text is escaped here, so it may come straight from a recording."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

from qkde_ros.analysis.report.findings import Finding
from qkde_ros.analysis.report.plots import Panel


def section(heading: str, caption: str, body: str) -> str:
    return f"<section><h2>{escape(heading)}</h2><p>{escape(caption)}</p>{body}</section>"


def finding(found: Finding, plots: Iterable[str]) -> str:
    """Its worst moment is a link. Or else its plot has one, if the page has that among `plots`."""
    text = escape(found.text)
    if found.moment is not None:
        moment = f"at {found.moment:.1f} s"
        text = text.replace(moment, f'<a href="#{found.plot}" data-moment="{found.moment}">{moment}</a>', 1)
    elif found.warns and found.plot in plots:
        text += f' <a href="#{found.plot}">Plot</a>'
    return row(found.label, text, "warns" if found.warns else "")


def row(label: str, html: str, style: str = "") -> str:
    return f'<div class="{style}"><dt>{escape(label)}</dt><dd>{html}</dd></div>'


def notes(texts: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return row("Notes", f"<ul>{items}</ul>") if texts else ""


def facts(pairs: Iterable[tuple[str, object]]) -> str:
    return f"<dl>{''.join(row(label, escape(str(value))) for label, value in pairs)}</dl>"


def table(rows: Sequence[Mapping[str, str]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in rows[0])
    lines = ("".join(f"<td>{escape(cell)}</td>" for cell in cells.values()) for cells in rows)
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="table" tabindex="0"><table><tr>{head}</tr>{body}</table></div>'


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
    terms |= plot.get("about", {})
    items = "".join(f"<li><b>{term}</b> {escape(meaning)}</li>" for term, meaning in terms.items())
    return f'<ul class="meanings">{items}</ul>'
