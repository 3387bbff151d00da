"""The sources as users see them: their names, what their states mean, and what the filter made of each."""

from typing import Any, NamedTuple

import numpy as np

from qkde_ros.core.faults import SourceState, flag_name


class Source(NamedTuple):
    name: str  # the one that people read
    meaning: str
    unit: str  # of its innovation
    column: str  # of `Samples`
    flag: str  # as in --mag-topic
    gives_heading: bool = False


# By the filter's names. Its "rest" is no sensor, and shows as the status at_rest.
SOURCE_MEANINGS = {
    "motion": Source("accelerometer", "It gives the tilt.", "m/s", "accel", "accel"),
    "field": Source("magnetometer", "It gives the heading.", "rad", "mag", "mag", True),
    "wheels": Source("odometry", "It tells acceleration from tilt.", "m/s", "body_velocity", "odometry"),
    "gnss": Source(
        "GNSS",
        "It tells acceleration from tilt, and gives the heading.",
        "m/s",
        "world_velocity",
        "gnss",
        True,
    ),
    "heading": Source("heading", "It gives the yaw, from its own zero.", "rad", "heading", "heading", True),
}

STATE_MEANINGS = {
    "never_heard": "No usable reading has reached the filter.",
    "in_use": "Its readings correct the estimate.",
    "rejected": "Its readings arrive, but the filter leaves them out.",
    "silent": "Its readings have stopped.",
    "waiting": "Its readings are sound, but give no heading until the vehicle speeds up, brakes or turns "
    "while moving, or drives with odometry given.",
}

# The other flags only repeat the state of a source.
STATUS_MEANINGS = {
    "starting": "Aiding has had too little gravity so far, so the tilt is rough.",
    "at_rest": "The sensor is still, so the gyro's bias is measured and the yaw is held.",
    "held": "This sample was not integrated, so the attitude is the one before.",
    "yaw_offset": "The user has turned the yaw away from the true heading.",
}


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
