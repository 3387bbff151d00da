"""Which plots the report has, what each says, and their arrays in the form that series.js unpacks."""

import base64
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from qkde_ros.analysis.report.findings import state_words
from qkde_ros.analysis.sources import SOURCE_MEANINGS, STATE_MEANINGS, STATUS_MEANINGS
from qkde_ros.analysis.trace import UNKNOWN_BOUND, Trace
from qkde_ros.core.faults import Fault, SourceState, Status, flag_name

_ESTIMATE, _REFERENCE, _BOUND, _FAULT, _STATUS = "#1d63d8", "#e8962e", "#9dbcf0", "#d23c3c", "#7c8798"
_CHANGE = "#7a3fc4"
_AXES = ("#d23c3c", "#23935a", "#1d63d8")  # x, y and z, as RViz colours them
_STATES = ("#b8c0cc", "#23935a", _FAULT, "#7a3fc4", _REFERENCE)  # by `SourceState`
_OWN_UNIT = "the driver's own unit"
_TESLA = (1e-6, 1e-3)  # a field of this size can only be the Earth's, in tesla
_CLOCKS = ("run", "updates", "compared")  # the envelopes of a trace
_LARGEST = 1e30  # the values are stored in single precision
_DECADES = 4  # that a logarithmic axis reaches below the largest value

# `title` and `series`, and then any of: `name`, by which a finding links to it; `wraps`, for an angle;
# `logFloor`, the foot of a logarithmic axis; `limit`, for a dashed line; `lanes`, the names of its rows.
Panel = dict[str, Any]
Series = dict[str, Any]


class Section(NamedTuple):
    heading: str
    caption: str
    panels: list[Panel]


def sections(trace: Trace, advice: Mapping[Fault, str]) -> list[Section]:
    """The plots from top to bottom: what happened, then the inputs that may tell why."""
    norm = {
        "title": "|q| − 1 (no unit)",
        "series": [_curve(trace, "run", "norm_error", 0, "error", _ESTIMATE)],
    }
    return [
        _error(trace),
        _attitude(trace),
        _events(trace, advice),
        *_sources(trace),
        Section("Readings", "As they were read, in the sensor's axes.", list(_readings(trace))),
        Section("Gyro bias", "It is learnt only with aiding.", [_vector(trace, "bias", "bias (rad/s)")]),
        Section("Quaternion norm", "Each step keeps the norm, so only rounding should show.", [norm]),
    ]


def _vector(trace: Trace, name: str, title: str, axes: str = "x y z", scale: float = 1.0) -> Panel:
    series = [
        _curve(trace, "run", name, at, axis, _AXES[at], scale=scale) for at, axis in enumerate(axes.split())
    ]
    return {"title": title, "series": series}


def _attitude(trace: Trace) -> Section:
    panels = []
    for column, angle in enumerate(("roll", "pitch", "yaw")):
        series = [_curve(trace, "run", "attitude", column, "estimate", _ESTIMATE)]
        if trace.compared.rows:
            series.insert(0, _curve(trace, "compared", "attitude", column, "reference", _REFERENCE, width=3))
        panels.append({"title": f"{angle} (°)", "series": series, "wraps": angle != "pitch"})
    caption = (
        "Roll, pitch and yaw about the fixed x, y and z axes. "
        "A curve may go on past ±180°, so that close angles are drawn close."
    )
    if trace.compared.rows:
        caption += " The reference is turned by any yaw offset that was removed."
    return Section("Attitude", caption, panels)


def _error(trace: Trace) -> Section:
    panels = []
    for column, name in enumerate(("tilt", "heading")):
        bound = error = trace.run.high["bounds"][:, column]
        series = [
            _curve(trace, "run", "bounds", column, "95 % bound", _BOUND, peaks=True, unknown=UNKNOWN_BOUND)
        ]
        if trace.compared.rows:
            error = trace.compared.high["error"][:, column]
            series.append(_curve(trace, "compared", "error", column, "error", _ESTIMATE, peaks=True))
            if name == "heading" and not np.allclose(
                error, trace.compared.high["error"][:, 2], equal_nan=True
            ):
                series.append(
                    _curve(trace, "compared", "error", 2, "change since start", _CHANGE, peaks=True)
                )
        # A clean simulation's error is many decades below the bound, and both must show.
        bound, error = np.nan_to_num(bound), np.nan_to_num(error)
        floor = min(np.percentile(error, 10), np.percentile(bound, 10), 3.0) / 3
        floor = max(floor, error.max() / 10**_DECADES, 1e-12)
        panels.append({"title": f"{name} (°)", "name": name, "series": series, "logFloor": float(floor)})
    if trace.compared.rows:
        return Section("Error", "It should stay inside the bound, which is hatched where unknown.", panels)
    return Section("Uncertainty", "The estimator's own bound. The error itself needs a reference.", panels)


def _events(trace: Trace, advice: Mapping[Fault, str]) -> Section:
    series = []
    for fault, text in sorted(advice.items()):
        series += _lane(trace, "run", 0, int(fault), flag_name(fault), _FAULT, meaning=text)
    for name, text in STATUS_MEANINGS.items():
        series += _lane(trace, "run", 1, int(Status[name.upper()]), name, _STATUS, meaning=text)
    if not series:
        return Section("Faults and status", "No fault and no status flag was raised.", [])
    series = [one | {"row": row} for row, one in enumerate(series)]
    panel = {"title": "raised", "name": "faults", "series": series, "lanes": [one["label"] for one in series]}
    return Section("Faults and status", "Faults of the input are red, and the status is grey.", [panel])


def _sources(trace: Trace) -> Iterator[Section]:
    lanes: list[str] = []
    states, panels = [], []
    for column, (name, source) in enumerate(SOURCE_MEANINGS.items()):
        if not (use := trace.given().get(source)):
            continue
        for state in SourceState:
            style = {"row": len(lanes), "meaning": STATE_MEANINGS[flag_name(state)]}
            states += _lane(trace, "updates", column, 1 << state, state_words(state), _STATES[state], **style)
        lanes.append(source.name)
        if use.worst_ratio:
            ratio = _curve(trace, "updates", name, 1, "test ratio", _ESTIMATE, peaks=True)
            title = f"{source.name}: test ratio (left out above 1)"
            panels.append({"title": title, "series": [ratio], "logFloor": 10.0**-_DECADES, "limit": 1})
        if use.measurements:
            size = _curve(trace, "updates", name, 0, "size", _STATUS, peaks=True)
            panels.append({"title": f"{source.name}: innovation ({source.unit})", "series": [size]})
    caption = (
        "The innovation is how far a reading is from the filter's prediction. The test ratio compares it "
        "with the largest that the filter accepts. A source that was never tested has no such plot."
    )
    if lanes:
        state_panel = {"title": "state", "name": "sources", "series": states, "lanes": lanes}
        yield Section("Sources", caption, [state_panel, *panels])


def _readings(trace: Trace) -> Iterator[Panel]:
    present = {name for name, values in trace.run.high.items() if np.isfinite(values).any()}
    if "gyro" in present:
        yield _vector(trace, "gyro", f"gyro ({trace.settings.gyro_unit})")
    if "accel" in present:
        yield _vector(trace, "accel", f"accelerometer ({_accel_unit(trace)})")
    if "mag" in present:
        in_tesla = _TESLA[0] < np.nanmedian(np.hypot.reduce(trace.run.high["mag"], axis=1)) < _TESLA[1]
        unit, scale = ("µT", 1e6) if in_tesla else (_OWN_UNIT, 1.0)
        yield _vector(trace, "mag", f"magnetometer ({unit})", scale=scale)
    if "body_velocity" in present:
        yield _vector(trace, "body_velocity", "odometry (m/s)")
    if "world_velocity" in present:
        yield _vector(trace, "world_velocity", "GNSS (m/s)", "east north up")


def _accel_unit(trace: Trace) -> str:
    """As it was given, or as the checks found it for most of the run."""
    if trace.settings.accel_unit != "auto":
        return trace.settings.accel_unit.replace("^2", "²")
    found = {Fault.ACCEL_IN_G: "g", Fault.ACCEL_SCALED: _OWN_UNIT}
    faults = trace.run.flags[:, 0]
    return next((unit for fault, unit in found.items() if np.mean(faults & int(fault) > 0) > 0.5), "m/s²")


def packed(data: bytes) -> str:
    """Compressed in a way that browsers can undo, as text."""
    return base64.b64encode(zlib.compress(data, 4)).decode()


def clocks(trace: Trace) -> dict[str, dict[str, str]]:
    """When each bin starts and ends."""
    return {
        name: {
            "start": packed(envelope.low["seconds"][envelope.in_time()].astype("<f8").tobytes()),
            "end": packed(envelope.high["seconds"][envelope.in_time()].astype("<f8").tobytes()),
        }
        for name in _CLOCKS
        if (envelope := getattr(trace, name)).rows
    }


def _curve(trace: Trace, clock: str, name: str, column: int, label: str, colour: str, **style: Any) -> Series:
    """One column of an envelope's array, times any `scale`. With `peaks`, only each bin's greatest value."""
    envelope, scale = getattr(trace, clock), style.pop("scale", 1.0)
    low, high = (scale * kept[name][envelope.in_time(), column] for kept in (envelope.low, envelope.high))
    ends = {"high": high} if envelope.rows_per_bin == 1 or style.get("peaks") else {"low": low, "high": high}
    return {"clock": clock, "label": label, "colour": colour, **style} | {
        end: _floats(values) for end, values in ends.items()
    }


def _lane(trace: Trace, clock: str, column: int, bit: int, label: str, colour: str, **style: Any) -> list:
    """The series of the bins in which `bit` is set in a column of the envelope's flags, if there are any."""
    envelope = getattr(trace, clock)
    raised = envelope.flags[envelope.in_time(), column] & bit
    series = {"clock": clock, "label": label, "colour": colour, **style}
    return [series | {"high": _floats(np.where(raised, 1.0, np.nan))}] if raised.any() else []


def _floats(values: np.ndarray) -> str:
    return packed(np.clip(values, -_LARGEST, _LARGEST).astype("<f4").tobytes())
