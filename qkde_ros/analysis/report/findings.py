"""The sentences that judge a run. The terminal's summary and the top of the report both show these."""

import shlex
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from qkde_ros.analysis.sources import SOURCE_MEANINGS, STATE_MEANINGS, Source, SourceUse
from qkde_ros.analysis.trace import UNKNOWN_BOUND, Trace
from qkde_ros.analysis.validation.comparison import FIGURES
from qkde_ros.core.faults import Fault, SourceState, flag_name

Figures = Mapping[str, Any]  # of `Comparison.summary`

GOOD, FAIR, POOR = range(1, 4)
_VERDICTS = {GOOD: "can be trusted", FAIR: "is rough", POOR: "cannot be trusted"}
_RMS_LIMITS = {"tilt": (2.0, 5.0), "heading": (5.0, 15.0)}  # deg, of a good and of a fair error
_WORST_LIMITS = {"tilt": (10.0, 45.0), "heading": (25.0, 75.0)}
_SETTLING_SECONDS = 3.0  # for which a bound is wide after its angle has become known
_NOTABLE, _TOO_OFTEN, _MOSTLY = 0.01, 0.1, 0.5  # of the run; the second is twice what a 95 % bound allows


class Finding(NamedTuple):
    label: str
    lead: str  # one sentence
    detail: str = ""
    quality: int = 0  # if it judges anything
    moment: float | None = None  # s, of the worst error


def verdicts(trace: Trace, figures: Figures | None = None) -> list[Finding]:
    """On tilt and heading. With `figures`, the run has been compared with a reference."""
    return [_measured(name, trace, figures) if figures else _expected(name, trace) for name in _RMS_LIMITS]


def _quality(name: str, rms: float, worst: float, is_doubtful: bool) -> int:
    by_rms, by_worst = np.searchsorted(_RMS_LIMITS[name], rms), np.searchsorted(_WORST_LIMITS[name], worst)
    return GOOD + max(int(by_rms), int(by_worst), is_doubtful)


def _measured(name: str, trace: Trace, figures: Figures) -> Finding:
    angle, is_relative = getattr(trace, name), name == "heading" and trace.is_relative
    unknown, outside = angle.unknown / trace.run.rows, angle.outside / max(angle.checked, 1)
    rms, (worst, moment) = figures[name]["rms_deg"], angle.worst
    offset = figures["yaw_offset_deg"] if name == "heading" else 0.0
    # A source should give the true heading, and for most of the run.
    is_doubtful = abs(offset) > _RMS_LIMITS[name][1] or unknown > _MOSTLY
    quality = _quality(name, rms, worst, is_doubtful and name == "heading" and not is_relative)
    lead = f"The {name}{', relative to the start,' * is_relative} {_VERDICTS[quality]}: its error is "
    lead += f"{_deg(rms)} RMS, and {_deg(worst)} at worst, at {moment:.1f} s"
    lead += f", apart from a constant offset of {_deg(offset)}." if offset else "."
    detail = _origin(name, trace) + _unknown(unknown)
    if angle.checked:
        what = "its change since the start" if is_relative else "the error"
        detail += what.capitalize() if unknown < _NOTABLE else f"In the other {_percent(1 - unknown)}, {what}"
        detail += f" is inside the 95 % bound {_percent(1.0 - outside)} of the time"
        detail += ", so that bound is too tight or the reference is off." if outside > _TOO_OFTEN else "."
    return Finding(name.capitalize(), lead, detail, quality, moment)


def _expected(name: str, trace: Trace) -> Finding:
    """Without a reference, only the estimator's own bound can tell."""
    label, unknown = name.capitalize(), getattr(trace, name).unknown / trace.run.rows
    origin, never = _origin(name, trace), f"The {name} cannot be trusted"
    if not (trace.used() or trace.settings.stateless):
        why = "on the gyro alone it is relative to the start, and drifts"
        return Finding(label, f"{never}: {why}.", quality=POOR)
    seconds, bounds = trace.run.low["seconds"], trace.run.low["bounds"][:, list(_RMS_LIMITS).index(name)]
    known = bounds < UNKNOWN_BOUND
    if name == "heading" and trace.is_relative:
        drift = f"its 95 % bound ends at {_deg(bounds[-1])}" if known[-1] else "it is unknown how far"
        return Finding(
            label, f"The heading is only relative to the start, and drifts: {drift}.", origin, FAIR
        )
    settled = seconds >= min(seconds[known.argmax()] + _SETTLING_SECONDS, seconds[known].max(initial=0.0))
    usual, high = np.percentile(bounds[known & settled], [50, 99]) if known.any() else (0.0, 0.0)
    own = f"own 95 % bound is typically {_deg(usual)}, and at times {_deg(high)}"
    if unknown > _MOSTLY:
        rest = f"In the other {_percent(1.0 - unknown)}, its {own}." if known.any() else ""
        return Finding(label, f"{never}: the estimator reports it as unknown {_share(unknown)}.", rest, POOR)
    quality = _quality(name, usual / 2, high, bool(np.mean(~known[settled]) > _TOO_OFTEN))
    detail = f"{origin}{_unknown(unknown)}No reference has checked it."
    return Finding(label, f"The {name} {_VERDICTS[quality]}: the estimator's {own}.", detail, quality)


def _unknown(share: float) -> str:
    return f"The estimator reports it as unknown {_share(share)}. " if share >= _NOTABLE else ""


def _origin(name: str, trace: Trace) -> str:
    if name == "tilt" or trace.settings.stateless:
        return ""
    names = ", ".join(source.name for source in trace.used() if source.gives_heading)
    return f"Its source: {names}. " if names else "No source gave a heading. "


def sensors(trace: Trace) -> Iterator[Finding]:
    """A row for each sensor in the recording: used, or why not, with the flag that changes it."""
    aiding, stateless = trace.settings.aiding, ("Not used: stateless is set.", "Give --set stateless=false.")
    yield Finding("Gyro", *(stateless if trace.settings.stateless else ("Used throughout.", "")))
    yield from _idle("Other IMU", "--topic", trace.idle.get("gyro", []))
    for name, source in SOURCE_MEANINGS.items():
        use, label = trace.sources[name], source.name[0].upper() + source.name[1:]
        needed = "accel_mag" if name == "field" else "accel" if aiding == "none" else aiding
        setting = f" --set aiding={needed}" if needed != aiding else ""
        if use.readings and setting:
            yield Finding(label, f"Not used: aiding is {aiding}.", f"Give{setting}.")
        elif use.readings and trace.settings.stateless:
            yield Finding(label, *(("Used throughout.", "") if name in ("motion", "field") else stateless))
        elif use.readings and not trace.used():
            why = "It was never used: no accelerometer shows gravity, which the filter needs first."
            yield Finding(label, why, "Record raw acceleration, or give --accel-topic.", FAIR)
        elif use.readings or source in trace.given():
            yield _use(label, source, use)
        yield from _idle(label, f"{setting} --{source.flag}-topic".strip(), trace.idle.get(source.flag, []))


def _idle(label: str, flags: str, topics: list[str]) -> Iterator[Finding]:
    for topic in topics:
        yield Finding(label, f"Not used: {topic} is not chosen.", f"Give {flags} {shlex.quote(topic)}.")


def _use(label: str, source: Source, use: SourceUse) -> Finding:
    in_use = use.share(SourceState.IN_USE)
    if in_use >= _MOSTLY:
        return Finding(label, f"Used {_share(in_use)}.", source.meaning)
    state = max((state for state in SourceState if state != SourceState.IN_USE), key=use.share)
    why = f'Its state was "{state_words(state)}" {_share(use.share(state))}. '
    why += STATE_MEANINGS[flag_name(state)]
    off = "--set aiding=accel" if source.flag == "mag" else f"--{source.flag}-topic none"
    why += "" if source.flag == "accel" else f" To leave it off, give {off}."
    why = why if use.readings else f"The recording has no readings of it: see --{source.flag}-topic."
    return Finding(label, f"Used only {_share(in_use)}." if in_use else "It was never used.", why, FAIR)


def faults(trace: Trace, counts: Mapping[Fault, int]) -> Finding:
    names = [flag_name(fault) for fault, count in sorted(counts.items()) if count]
    lead = f"Found: {', '.join(names)}." if names else f"None of the {trace.run.rows} samples has a fault."
    gaps = [f"The longest gap lasts {length:.3g} s, from {start:.1f} s." for length, start in trace.gaps[:1]]
    return Finding("Faults", lead, "".join(gaps), FAIR if names else 0)


def fault_sentence(advice: str, count: int, samples: int) -> str:
    return f"{advice} ({count} of {samples} samples)"


def tables(trace: Trace, figures: Figures | None) -> list[list[dict[str, str]]]:
    """Of the sources and of the errors, where there are any."""
    errors = [
        {"error (deg)": name} | {heading: f"{figures[name][key]:.4g}" for key, heading in FIGURES.items()}
        for name in ("tilt", "heading", "total")
        if figures
    ]
    return [rows for rows in (_source_table(trace), errors) if rows]


def _source_table(trace: Trace) -> list[dict[str, str]]:
    """A row for each source that was given: the share of the run in each state, and its figures."""
    given = trace.given()
    states = [state for state in SourceState if any(use.share(state) for use in given.values())]
    states.sort(key=lambda state: state != SourceState.IN_USE)
    return [
        {
            "source": source.name,
            **{state_words(state): f"{100 * use.share(state):.0f} %" for state in states},
            "RMS innovation": _figure(use.as_dict()["innovation_rms"], use.unit),
            "mean test ratio": _figure(use.as_dict()["test_ratio_mean"]),
            "worst": _figure(use.as_dict()["test_ratio_max"]),
        }
        for source, use in given.items()
    ]


def state_words(state: SourceState) -> str:
    return flag_name(state).replace("_", " ")


def _figure(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:.3g} {unit}".rstrip()


def _deg(angle: float) -> str:
    return f"{angle:.3g} deg"


def _percent(share: float) -> str:
    """Never rounded to all or nothing."""
    return "under 1 %" if 0 < share < 0.01 else "over 99 %" if 0.99 < share < 1 else f"{100 * share:.0f} %"


def _share(share: float) -> str:
    return "throughout" if share == 1.0 else f"for {_percent(share)} of the run"
