"""The stretches of time in which a fault kept recurring."""

from typing import NamedTuple

import numpy as np

from qkde_ros.analysis.envelope import Envelope
from qkde_ros.core.faults import Fault

# An episode ends once its fault has been absent for both of these.
_PAUSE_SECONDS, _PAUSE_SHARE = 5.0, 0.05


class Episode(NamedTuple):
    start: float  # s
    end: float
    fault: Fault


def episodes(run: Envelope) -> list[Episode]:
    """Of all faults, in order of time."""
    order = run.in_time()
    starts, ends, faults = run.low["seconds"][order], run.high["seconds"][order], run.flags[order, 0]
    pause, found = max(_PAUSE_SECONDS, _PAUSE_SHARE * ends.max()), []
    for fault in Fault:
        if len(bins := np.flatnonzero(faults & int(fault))):
            pauses = np.flatnonzero(starts[bins[1:]] - ends[bins[:-1]] > pause)
            for part in np.split(bins, pauses + 1):
                found.append(Episode(float(starts[part[0]]), float(ends[part[-1]]), fault))
    return sorted(found)
