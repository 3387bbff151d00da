"""What the filter made of each source over a whole run, summed up chunk by chunk."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qkde_ros.analysis.meanings import SOURCE_MEANINGS
from qkde_ros.core.faults import SourceState, flag_name
from qkde_ros.recordings.samples import Samples


@dataclass
class SourceUse:
    name: str  # one of `SOURCES`
    updates: dict[SourceState, int] = field(default_factory=lambda: dict.fromkeys(SourceState, 0))
    readings: int = 0  # that the recording holds, if the source has a column of its own
    measurements: int = 0  # that the filter has compared with its prediction
    worst_ratio: float = 0.0
    _ratio_sum: float = 0.0
    _innovation_squares: float = 0.0
    _last: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def add(self, samples: Samples, evidence: np.ndarray) -> np.ndarray:
        """`evidence` is this source's (N, 3) of `Rows.evidence`, at the filter's updates.

        Gives the innovation's size and the test ratio (N, 2), with NaN where there was no new measurement.
        """
        if (values := samples.values_of(SOURCE_MEANINGS[self.name].column)) is not None:
            self.readings += int(np.isfinite(values[:, 0]).sum())
        for state in SourceState:
            self.updates[state] += int(np.count_nonzero(evidence[:, 0] == state))
        # The filter repeats the last measurement's figures until the next, and has zeros before the first.
        figures = np.vstack([self._last, np.nan_to_num(evidence[:, 1:])])
        self._last = figures[-1].copy()
        is_new = np.asarray(np.diff(figures, axis=0).any(axis=1) & figures[1:].any(axis=1))
        innovation, ratio = figures[1:][is_new].T
        self.measurements += len(ratio)
        self.worst_ratio = float(ratio.max(initial=self.worst_ratio))
        self._ratio_sum += float(ratio.sum())
        self._innovation_squares += float(np.sum(innovation**2))
        return np.where(is_new[:, None], figures[1:], np.nan)

    @property
    def given(self) -> bool:
        """Whether the settings or the inputs asked for it."""
        return any(self.updates.values())

    def share(self, state: SourceState) -> float:
        return self.updates[state] / max(sum(self.updates.values()), 1)

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON. A figure is None if nothing was measured, and the ratios if nothing was tested."""
        count, tested = self.measurements, self.worst_ratio > 0.0
        return {
            "states": {flag_name(state): self.share(state) for state in SourceState},
            "measurements": count,
            "innovation_rms": (self._innovation_squares / count) ** 0.5 if count else None,
            "innovation_unit": SOURCE_MEANINGS[self.name].unit,
            "test_ratio_mean": self._ratio_sum / count if tested else None,
            "test_ratio_max": self.worst_ratio if tested else None,
        }
