"""The sentences that judge a run. The terminal's summary and the top of the report both show these."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from qkde_ros.analysis.meanings import SOURCE_MEANINGS, STATE_MEANINGS
from qkde_ros.analysis.source_use import SourceUse
from qkde_ros.analysis.trace import UNKNOWN_BOUND, Angle, Trace
from qkde_ros.core.faults import Fault, SourceState, flag_name

# Shares of the run.
_NOTABLE = 0.01
_TOO_OFTEN = 0.1  # twice what a 95 % bound allows for
_LITTLE_USE = 0.5

Figures = Mapping[str, Any]  # of `Comparison.summary`


class Finding(NamedTuple):
    label: str
    text: str
    warns: bool = False
    plot: str = ""  # the name of the plot that shows it
    moment: float | None = None  # s, of the worst error


def findings(trace: Trace, counts: Mapping[Fault, int], figures: Figures | None = None) -> list[Finding]:
    """With `figures`, the run has been compared with a reference."""
    return [
        _angle("tilt", trace.tilt, trace, figures),
        _angle("heading", trace.heading, trace, figures),
        _sources(trace),
        *_little_used(trace),
        _faults(trace, counts),
    ]


def fault_sentence(advice: str, count: int, samples: int) -> str:
    return f"{advice} ({count} of {samples} samples)"


def error_table(figures: Figures) -> list[dict[str, str]]:
    headings = {"rms_deg": "RMS", "max_deg": "worst", "final_deg": "final", "drift_deg_per_min": "drift/min"}
    return [
        {"error (deg)": name} | {heading: f"{figures[name][key]:.4g}" for key, heading in headings.items()}
        for name in ("tilt", "heading", "total")
    ]


def source_table(trace: Trace) -> list[dict[str, str]]:
    """A row for each source that was given: the share of the run in each state, and its figures."""
    given = [use for use in trace.sources if use.given]
    states = [state for state in SourceState if any(use.updates[state] for use in given)]
    states.sort(key=lambda state: state != SourceState.IN_USE)
    rows = []
    for use in given:
        figures = use.as_dict()
        rows.append(
            {
                "source": use.name,
                **{state_words(state): f"{100 * use.share(state):.0f} %" for state in states},
                "RMS innovation": _figure(figures["innovation_rms"], figures["innovation_unit"]),
                "mean test ratio": _figure(figures["test_ratio_mean"]),
                "worst": _figure(figures["test_ratio_max"]),
            }
        )
    return rows


def state_words(state: SourceState) -> str:
    return flag_name(state).replace("_", " ")


def _figure(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:.3g} {unit}".rstrip()


def _share(share: float, whole: str = "the run") -> str:
    """Never rounded to all or nothing."""
    if share == 1.0:
        return "throughout"
    percent = "under 1" if share < 0.01 else "over 99" if share > 0.99 else f"{100 * share:.0f}"
    return f"for {percent} % of {whole}"


def _listed(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]


def _heading_origin(trace: Trace) -> str:
    if sources := [SOURCE_MEANINGS[use.name].subject for use in trace.heading_sources()]:
        return f"The heading comes from {_listed(sources)}."
    if trace.used_sources():
        return "No source gave a heading, so the yaw is relative to the start, and drifts."
    return ""


def _angle(name: str, angle: Angle, trace: Trace, figures: Figures | None) -> Finding:
    unknown, outside = angle.unknown / trace.run.rows, angle.outside / max(angle.checked, 1)
    is_heading, moment = name == "heading", None
    sentences = [_heading_origin(trace)] if is_heading else []
    if unknown >= _NOTABLE:
        sentences.append(f"The estimator reports the {name} as unknown {_share(unknown)}.")
    if figures and angle.worst[0] >= 0.0:
        offset, (worst, moment) = figures["yaw_offset_deg"] if is_heading else 0.0, angle.worst
        start = f"Apart from a constant offset of {offset:.3g} deg, the" if offset else "The"
        rms = figures[name]["rms_deg"]
        sentences.append(
            f"{start} error is {rms:.3g} deg RMS, and {worst:.3g} deg at worst, at {moment:.1f} s."
        )
        if angle.checked:
            subject = "Its change since the start" if is_heading and trace.heading_is_relative else "It"
            sentences.append(f"{subject} {_against_the_bound(outside, unknown >= _NOTABLE)}")
    elif not figures and unknown < 1.0:
        sentences.append(_own_bound(name, angle, trace))
    warns = max(unknown, outside) > _TOO_OFTEN
    return Finding(name.capitalize(), " ".join(filter(None, sentences)), warns, name, moment)


def _against_the_bound(outside: float, partly_unknown: bool) -> str:
    whole = "the rest" if partly_unknown else "the run"
    if outside <= _TOO_OFTEN:
        return f"stays inside the estimator's 95 % bound {_share(1.0 - outside, whole)}."
    return (
        f"is outside the estimator's 95 % bound {_share(outside, whole)}, "
        "so the bound is too tight or the reference is off."
    )


def _own_bound(name: str, angle: Angle, trace: Trace) -> str:
    bounds = trace.run.low["bounds"][:, ("tilt", "heading").index(name)]
    usual = np.median(bounds[bounds < UNKNOWN_BOUND])
    end = f", and {angle.last_bound:.3g} deg at the end" if angle.last_bound < UNKNOWN_BOUND else ""
    return f"The estimator's own 95 % bound on the error is typically {usual:.3g} deg{end}."


def _sources(trace: Trace) -> Finding:
    if trace.stateless:
        text = "With stateless set, each attitude comes from that sample's gravity and field alone."
        return Finding("Sources", f"{text} No velocity is used.")
    used = [
        f"{SOURCE_MEANINGS[use.name].subject} {_share(use.share(SourceState.IN_USE))}"
        for use in trace.used_sources()
    ]
    if used:
        used[1:] = [later.removesuffix(" of the run") for later in used[1:]]
        return Finding("Sources", f"Beside the gyro, the filter used {_listed(used)}.", plot="sources")
    text = "Only the gyro was used, so the whole attitude is relative to the start, and drifts."
    return Finding("Sources", text, warns=True)


def _little_used(trace: Trace) -> Iterator[Finding]:
    for use in trace.sources:
        source, in_use = SOURCE_MEANINGS[use.name], use.share(SourceState.IN_USE)
        if use.given and not source.internal and in_use < _LITTLE_USE:
            how_much = f"used only {_share(in_use)}" if in_use else "never used"
            text = f"{source.subject[0].upper()}{source.subject[1:]} was {how_much}. {_why_unused(use)}"
            yield Finding(use.name, text, True, "sources")


def _why_unused(use: SourceUse) -> str:
    state = max((state for state in SourceState if state != SourceState.IN_USE), key=use.share)
    why = (
        f'Its state was "{state_words(state)}" {_share(use.share(state))}. {STATE_MEANINGS[flag_name(state)]}'
    )
    if state == SourceState.NEVER_HEARD and use.readings:
        return f"{why} The recording has {use.readings}, but the filter takes them only once it has a tilt."
    if state == SourceState.REJECTED and not use.measurements:
        return f"{why} None got as far as the test against the filter's prediction."
    return why


def _faults(trace: Trace, counts: Mapping[Fault, int]) -> Finding:
    names = [flag_name(fault) for fault, count in sorted(counts.items()) if count]
    if not names:
        return Finding("Faults", f"None of the {trace.run.rows} samples has a fault.")
    text = f"A fault was found in {trace.faulty} of the {trace.run.rows} samples: {_listed(names)}."
    return Finding("Faults", text, True, "faults")
