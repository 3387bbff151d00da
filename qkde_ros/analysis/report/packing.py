"""A trace's arrays in the form in which series.js unpacks them."""

import base64
import zlib
from typing import Any

import numpy as np

from qkde_ros.analysis.trace import Trace

_CLOCKS = ("run", "updates", "compared")  # the envelopes of a trace
_LARGEST = 1e30  # the values are stored in single precision

Series = dict[str, Any]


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


def curve(trace: Trace, clock: str, name: str, column: int, label: str, colour: str, **style: Any) -> Series:
    """One column of an envelope's array, times any `scale`. With `peaks`, only each bin's greatest value."""
    envelope, scale = getattr(trace, clock), style.pop("scale", 1.0)
    low, high = (scale * kept[name][envelope.in_time(), column] for kept in (envelope.low, envelope.high))
    ends = {"high": high} if envelope.rows_per_bin == 1 or style.get("peaks") else {"low": low, "high": high}
    return {"clock": clock, "label": label, "colour": colour, **style} | {
        end: _floats(values) for end, values in ends.items()
    }


def lane(trace: Trace, clock: str, column: int, bit: int, label: str, colour: str, **style: Any) -> list:
    """The series of the bins in which `bit` is set in a column of the envelope's flags, if there are any."""
    envelope = getattr(trace, clock)
    raised = envelope.flags[envelope.in_time(), column] & bit
    series = {"clock": clock, "label": label, "colour": colour, **style}
    return [series | {"high": _floats(np.where(raised, 1.0, np.nan))}] if raised.any() else []


def _floats(values: np.ndarray) -> str:
    return packed(np.clip(values, -_LARGEST, _LARGEST).astype("<f4").tobytes())
