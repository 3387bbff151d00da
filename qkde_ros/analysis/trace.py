"""What a summary and a report are made from, gathered as the run goes so that memory does not grow."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qkde_ros.analysis.envelope import Envelope
from qkde_ros.analysis.meanings import SOURCE_MEANINGS
from qkde_ros.analysis.source_use import SourceUse
from qkde_ros.core.aiding.update import SOURCES
from qkde_ros.core.faults import SourceState
from qkde_ros.core.geometry.rotations import to_rpy
from qkde_ros.recordings.samples import Samples

if TYPE_CHECKING:
    from qkde_ros.core.batch.estimation import Rows

UNKNOWN_BOUND = 180.0  # deg: the angle could be anything
_AS_GOOD_AS_UNKNOWN = 175.0  # deg: a reported variance nears its ceiling without reaching it
_CLOCK_JUMP_NS = 3600 * 10**9
_CLOCK_RESTART_NS = -(10**9) // 2
_SENSORS = ("gyro", "accel", "mag", "body_velocity", "world_velocity")

# The 95 % points of a normal distribution, in standard deviations.
_RADIUS_95, _INTERVAL_95 = 2.448, 1.960


@dataclass
class Angle:
    """How the tilt or the heading fared, in degrees."""

    unknown: int = 0  # samples
    last_bound: float = UNKNOWN_BOUND
    checked: int = 0  # errors that had a known bound
    outside: int = 0  # those above it
    worst: tuple[float, float] = (-1.0, 0.0)  # the error, and its time in seconds

    def add_bounds(self, bound: np.ndarray) -> None:
        self.unknown += int(np.count_nonzero(bound >= UNKNOWN_BOUND))
        self.last_bound = float(bound[-1])

    def add_errors(self, seconds: np.ndarray, error: np.ndarray) -> None:
        at = np.argmax(np.nan_to_num(error, nan=-1.0))
        if error[at] > self.worst[0]:
            self.worst = float(error[at]), float(seconds[at])

    def check(self, error: np.ndarray, bound: np.ndarray) -> None:
        known = (bound < UNKNOWN_BOUND) & np.isfinite(error)
        self.checked += int(np.count_nonzero(known))
        self.outside += int(np.count_nonzero(known & (error > bound)))


class Trace:
    """An estimator's input and output on an axis of elapsed `seconds`. Angles are in degrees.

    Without `plots` it keeps only what the summary's sentences need. A `stateless` run has no filter, and
    so nothing to say of its sources.
    """

    def __init__(self, plots: bool = True, stateless: bool = False) -> None:
        self._plots, self.stateless = plots, stateless
        self.run = Envelope()  # a row for each sample; its flags are the faults and the status
        self.updates = Envelope()  # for each update of the filter; its flags are 1 << each source's state
        self.compared = Envelope()  # for each stamp at which there is a reference
        self.sources = [SourceUse(name) for name in SOURCES]
        self.tilt, self.heading = Angle(), Angle()
        self.faulty = 0  # samples with any fault
        self._last_stamp_ns: int | None = None
        self._elapsed_ns = 0
        self._last_rpy = np.zeros(3)
        self._first_heading_error: float | None = None

    def add(self, samples: Samples, rows: "Rows") -> None:
        """Append one chunk. The sensors stay in the units in which they were read."""
        stamp_ns, elapsed_ns = self._advance(rows.stamp_ns)
        variance = np.diagonal(rows.covariance, axis1=1, axis2=2)
        tilt_bound = _RADIUS_95 * np.sqrt((variance[:, 0] + variance[:, 1]) / 2)
        bounds = np.degrees([tilt_bound, _INTERVAL_95 * np.sqrt(variance[:, 2])])
        bounds[bounds > _AS_GOOD_AS_UNKNOWN] = UNKNOWN_BOUND
        self.tilt.add_bounds(bounds[0])
        self.heading.add_bounds(bounds[1])
        self.faulty += int(np.count_nonzero(rows.faults))
        self.run.add(
            np.column_stack([rows.faults, rows.status]),
            seconds=elapsed_ns / 1e9,
            stamp=stamp_ns / 1e9,
            stamp_to_elapsed=(elapsed_ns - stamp_ns) / 1e9,
            bounds=bounds.T,  # of tilt and heading
            **(self._plotted(samples, rows) if self._plots else {}),
        )
        if not self.stateless:
            self._add_evidence(samples, rows.evidence, elapsed_ns / 1e9)

    def add_reference(
        self, stamp_ns: np.ndarray, quaternion: np.ndarray, tilt: np.ndarray, heading: np.ndarray
    ) -> None:
        """Append the reference and the errors in rad at these stamps, once all output has been added."""
        order = np.argsort(self.run.low["stamp"], kind="stable")
        before = np.searchsorted(self.run.low["stamp"][order], stamp_ns / 1e9, side="right") - 1
        bins = order[np.maximum(before, 0)]
        seconds = stamp_ns / 1e9 + self.run.high["stamp_to_elapsed"][bins]
        seconds = np.clip(seconds, 0.0, self._elapsed_ns / 1e9)
        tilt, heading, bounds = np.degrees(tilt), np.degrees(heading), self.run.high["bounds"][bins]
        drift = self._drift(heading)
        self.tilt.add_errors(seconds, tilt)
        self.tilt.check(tilt, bounds[:, 0])
        self.heading.add_errors(seconds, np.abs(heading))
        # The bound of a heading that nothing has given is that of its drift since the start.
        self.heading.check(drift if self.heading_is_relative else np.abs(heading), bounds[:, 1])
        if self._plots:
            estimate = (self.run.low["attitude"][bins] + self.run.high["attitude"][bins]) / 2
            self.compared.add(
                np.zeros((len(stamp_ns), 0), np.int64),
                seconds=seconds,
                attitude=estimate + _wrapped(np.degrees(to_rpy(quaternion)) - estimate),
                error=np.column_stack([tilt, np.abs(heading), drift]),
            )

    def used_sources(self) -> list[SourceUse]:
        """The sensors beside the gyro that have corrected the estimate."""
        used = (use for use in self.sources if use.updates[SourceState.IN_USE])
        return [use for use in used if not SOURCE_MEANINGS[use.name].internal]

    def heading_sources(self) -> list[SourceUse]:
        return [use for use in self.used_sources() if SOURCE_MEANINGS[use.name].gives_heading]

    @property
    def heading_is_relative(self) -> bool:
        """Whether the yaw only counts from the start."""
        return not (self.stateless or self.heading_sources())

    def _plotted(self, samples: Samples, rows: "Rows") -> dict[str, np.ndarray]:
        sensors = {name: values for name in _SENSORS if (values := getattr(samples, name)) is not None}
        return {
            "attitude": self._unwrapped(np.degrees(to_rpy(rows.quaternion))),
            "bias": rows.gyro_bias,  # rad/s
            "norm_error": np.linalg.norm(rows.quaternion, axis=1, keepdims=True) - 1,
            **{name: np.where(np.isfinite(values), values, np.nan) for name, values in sensors.items()},
        }

    def _unwrapped(self, rpy: np.ndarray) -> np.ndarray:
        """Continued past half a turn, so that a bin with 179 and -179 degrees spans two."""
        finite = np.nan_to_num(rpy)
        turns = np.cumsum(np.rint(np.diff(finite, axis=0, prepend=[self._last_rpy]) / 360), axis=0)
        self._last_rpy = finite[-1] - 360 * turns[-1]
        return rpy - 360 * turns

    def _add_evidence(self, samples: Samples, evidence: np.ndarray, seconds: np.ndarray) -> None:
        rows = np.flatnonzero(np.isfinite(evidence[:, :, 0]).any(axis=1))
        evidence = evidence[rows]
        figures = np.stack([use.add(samples, evidence[:, at]) for at, use in enumerate(self.sources)], axis=1)
        if self._plots and len(rows):
            states = np.nan_to_num(2.0 ** evidence[:, :, 0]).astype(np.int64)
            self.updates.add(states, seconds=seconds[rows], innovation=figures[..., 0], ratio=figures[..., 1])

    def _drift(self, heading: np.ndarray) -> np.ndarray:
        """The size of the heading error's change since the first that was compared."""
        if self._first_heading_error is None:
            self._first_heading_error = next(iter(heading[np.isfinite(heading)]), None)
        return np.abs(_wrapped(heading - (self._first_heading_error or 0.0)))

    def _advance(self, stamp_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stamps less wild ones, and the time elapsed. A clock that is set or a loop takes no room."""
        stamp_ns = np.append(stamp_ns[0] if self._last_stamp_ns is None else self._last_stamp_ns, stamp_ns)
        step_ns = np.diff(stamp_ns)
        leap = np.sign(step_ns) * (np.abs(step_ns) > -_CLOCK_RESTART_NS)
        before_wild = np.flatnonzero(leap[:-1] * leap[1:] < 0)
        stamp_ns[before_wild + 1] = stamp_ns[before_wild]
        stamp_ns, step_ns = stamp_ns[1:], np.diff(stamp_ns)
        step_ns[(step_ns > _CLOCK_JUMP_NS) | (step_ns < _CLOCK_RESTART_NS)] = 0
        elapsed_ns = self._elapsed_ns + np.cumsum(step_ns)
        self._last_stamp_ns, self._elapsed_ns = int(stamp_ns[-1]), int(elapsed_ns[-1])
        return stamp_ns, elapsed_ns


def _wrapped(degrees: np.ndarray) -> np.ndarray:
    return degrees - 360 * np.rint(degrees / 360)
