"""What the filter made of each source over a whole run, summed up chunk by chunk."""

from typing import Any

import numpy as np

from qkde_ros.core.faults import SourceState, flag_name


class SourceUse:
    def __init__(self, unit: str) -> None:
        self.unit = unit  # of its innovation
        self.updates = np.zeros(len(SourceState), int)  # of the filter, in each state
        self.readings = 0  # that the recording holds
        self.measurements = 0  # that the filter has compared with its prediction
        self.worst_ratio = self._ratio_sum = self._innovation_squares = 0.0
        self._last = np.zeros(2)

    def add(self, evidence: np.ndarray) -> np.ndarray:
        """`evidence` is this source's (N, 3) of `Rows.evidence`, at the filter's updates.

        Gives the innovation's size and the test ratio (N, 2), with NaN where there was no new measurement.
        """
        self.updates += (evidence[:, :1] == list(SourceState)).sum(axis=0)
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
        return bool(self.updates.any())

    def share(self, state: SourceState) -> float:
        return float(self.updates[state] / max(self.updates.sum(), 1))

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON. A figure is None if nothing was measured, and the ratios if nothing was tested."""
        count, tested = self.measurements, self.worst_ratio > 0.0
        return {
            "states": {flag_name(state): self.share(state) for state in SourceState},
            "measurements": count,
            "innovation_rms": (self._innovation_squares / count) ** 0.5 if count else None,
            "innovation_unit": self.unit,
            "test_ratio_mean": self._ratio_sum / count if tested else None,
            "test_ratio_max": self.worst_ratio if tested else None,
        }
