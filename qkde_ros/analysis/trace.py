"""What a summary and a report are made from, gathered as the run goes so that memory does not grow."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qkde_ros.analysis.envelope import Envelope, wrapped
from qkde_ros.analysis.sources import SOURCE_MEANINGS, Source, SourceUse
from qkde_ros.core.aiding.update import SOURCES
from qkde_ros.core.batch.estimation import Rows
from qkde_ros.core.faults import SourceState, Status
from qkde_ros.core.geometry.rotations import to_rpy
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.merging import without_wild
from qkde_ros.recordings.samples import Samples

UNKNOWN_BOUND = 90.0  # deg: a bound this wide says nothing about the angle
_CLOCK_JUMP_NS = 3600 * 10**9
_CLOCK_RESTART_NS = -(10**9) // 2
_GAP_STEPS, _SHORTEST_GAP_NS, _MOST_GAPS = 5, 5 * 10**7, 200
_SENSORS = ("gyro", "accel", "mag", "body_velocity", "world_velocity")

# The 95 % points of a normal distribution, in standard deviations.
_RADIUS_95, _INTERVAL_95 = 2.448, 1.960


@dataclass
class Angle:
    """How the tilt or the heading fared."""

    unknown: int = 0  # samples
    checked: int = 0  # errors that had a known bound
    outside: int = 0  # those above it
    worst: tuple[float, float] = (0.0, 0.0)  # the error in degrees, and its time in seconds

    def add(self, seconds: np.ndarray, error: np.ndarray, bounded: np.ndarray, bound: np.ndarray) -> None:
        """`bounded` is the part of the error to which `bound` applies."""
        at = np.argmax(np.nan_to_num(error))
        self.worst = max(self.worst, (float(error[at]), float(seconds[at])))
        known = (bound < UNKNOWN_BOUND) & np.isfinite(bounded)
        self.checked += int(np.count_nonzero(known))
        self.outside += int(np.count_nonzero(known & (bounded > bound)))


class Trace:
    """An estimator's input and output on an axis of elapsed `seconds`. Angles are in degrees.

    Without `plots` it keeps only what the summary's sentences need. `idle` is `Recording.idle_topics`.
    """

    def __init__(self, settings: Settings, plots: bool = True, idle: Mapping[str, list[str]] = {}) -> None:
        self.settings, self._plots, self.idle = settings, plots, idle
        self.run = Envelope()  # a row for each sample; its flags are the faults and the status
        self.updates = Envelope()  # for each update of the filter; its flags are 1 << each source's state
        self.compared = Envelope()  # for each stamp at which there is a reference
        units = {name: source.unit for name, source in SOURCE_MEANINGS.items()}
        self.sources = {name: SourceUse(units.get(name, "rad/s")) for name in SOURCES}
        self.tilt, self.heading = Angle(), Angle()
        self.gaps: list[tuple[float, float]] = []  # the length and the start of the longest, in that order
        self.broken = 0  # samples whose quaternion is no rotation
        self.heading_from_ns: int | None = None  # the first stamp with a known heading
        self._last_stamp_ns: int | None = None
        self._elapsed_ns = 0
        self._last_rpy = np.zeros(3)
        self._first_heading_error: float | None = None

    def add(self, samples: Samples, rows: Rows) -> None:
        """Append one chunk. The sensors stay in the units in which they were read."""
        stamp_ns, elapsed_ns = self._advance(rows.stamp_ns)
        variance = np.diagonal(rows.covariance, axis1=1, axis2=2)
        tilt_bound = _RADIUS_95 * np.sqrt((variance[:, 0] + variance[:, 1]) / 2)
        bounds = np.degrees([tilt_bound, _INTERVAL_95 * np.sqrt(variance[:, 2])]).clip(max=UNKNOWN_BOUND)
        known = bounds < UNKNOWN_BOUND
        self.tilt.unknown += int(np.count_nonzero(~known[0]))
        self.heading.unknown += int(np.count_nonzero(~known[1]))
        if self.heading_from_ns is None and known[1].any():
            self.heading_from_ns = int(rows.stamp_ns[known[1].argmax()])
        norm_error = np.linalg.norm(rows.quaternion, axis=1, keepdims=True) - 1
        self.broken += int(np.count_nonzero(~(np.abs(norm_error) < 1e-6)))
        self.run.add(
            np.column_stack([rows.faults, rows.status]),
            seconds=elapsed_ns / 1e9,
            stamp=stamp_ns / 1e9,
            stamp_to_elapsed=(elapsed_ns - stamp_ns) / 1e9,
            bounds=bounds.T,  # of tilt and heading
            **(self._plotted(samples, rows) | {"norm_error": norm_error} if self._plots else {}),
        )
        for name, source in SOURCE_MEANINGS.items():
            if (values := samples.values_of(source.column)) is not None:
                self.sources[name].readings += int(np.isfinite(values[:, 0]).sum())
        if not self.settings.stateless:  # which has no filter
            self._add_evidence(rows, elapsed_ns / 1e9)

    def add_reference(
        self, stamp_ns: np.ndarray, quaternion: np.ndarray, tilt: np.ndarray, heading: np.ndarray
    ) -> None:
        """Append the reference and the errors in rad at these stamps, once all output has been added."""
        order = np.argsort(self.run.low["stamp"], kind="stable")
        before = np.searchsorted(self.run.low["stamp"][order], stamp_ns / 1e9, side="right") - 1
        bins = order[np.maximum(before, 0)]
        seconds = stamp_ns / 1e9 + self.run.high["stamp_to_elapsed"][bins]
        seconds = np.clip(seconds, 0.0, self._elapsed_ns / 1e9)
        if self._first_heading_error is None:
            self._first_heading_error = next(iter(heading[np.isfinite(heading)]), None)
        # The bound of a heading that nothing has given is that of its change since the start.
        change = wrapped(heading - (self._first_heading_error or 0.0)) if self.is_relative else heading
        errors, bounds = np.degrees(np.abs([tilt, heading, change])), self.run.high["bounds"][bins].T
        self.tilt.add(seconds, errors[0], errors[0], bounds[0])
        self.heading.add(seconds, errors[1], errors[2], bounds[1])
        if self._plots:
            estimate = (self.run.low["attitude"][bins] + self.run.high["attitude"][bins]) / 2
            attitude = estimate + wrapped(np.degrees(to_rpy(quaternion)) - estimate, 360)
            self.compared.add(
                np.zeros((len(bins), 0), int), seconds=seconds, attitude=attitude, error=errors.T
            )

    def given(self) -> dict[Source, SourceUse]:
        """The sensors that the filter was asked to use. aiding=auto asks only for what is there."""
        uses = {source: self.sources[name] for name, source in SOURCE_MEANINGS.items()}
        is_auto = self.settings.aiding == "auto"
        return {source: use for source, use in uses.items() if use.given and (use.readings or not is_auto)}

    def used(self) -> list[Source]:
        return [source for source, use in self.given().items() if use.share(SourceState.IN_USE)]

    @property
    def is_relative(self) -> bool:
        """Whether the heading only counts from the start."""
        return not (self.settings.stateless or any(source.gives_heading for source in self.used()))

    def _plotted(self, samples: Samples, rows: Rows) -> dict[str, np.ndarray]:
        rpy = np.degrees(to_rpy(rows.quaternion))
        # The angles go on past half a turn, so that a bin with 179 and -179 degrees spans two.
        steps = np.diff(np.nan_to_num(rpy), axis=0, prepend=[self._last_rpy])
        turns = np.cumsum(np.rint(steps / 360), axis=0)
        self._last_rpy = np.nan_to_num(rpy[-1]) - 360 * turns[-1]
        sensors = {name: values for name in _SENSORS if (values := samples.values_of(name)) is not None}
        sensors = {name: np.where(np.isfinite(values), values, np.nan) for name, values in sensors.items()}
        return sensors | {"attitude": rpy - 360 * turns, "bias": rows.gyro_bias}

    def _add_evidence(self, rows: Rows, seconds: np.ndarray) -> None:
        at = np.flatnonzero(np.isfinite(rows.evidence[:, :, 0]).any(axis=1))
        evidence = dict(zip(SOURCES, rows.evidence[at].swapaxes(0, 1), strict=True))
        # The filter keeps its measurement of rest going in motion too, with next to no weight.
        rest = evidence["rest"][:, 0]
        rest[(rest == SourceState.IN_USE) & (rows.status[at] & Status.AT_REST == 0)] = SourceState.WAITING
        figures = {name: use.add(evidence[name]) for name, use in self.sources.items()}
        if self._plots and len(at):
            states = np.column_stack([evidence[name][:, 0] for name in SOURCE_MEANINGS])
            self.updates.add(np.nan_to_num(2.0**states).astype(int), seconds=seconds[at], **figures)

    def _advance(self, stamp_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stamps less wild ones, and the time elapsed. A clock that is set or a loop takes no room."""
        stamp_ns = without_wild(stamp_ns, self._last_stamp_ns, -_CLOCK_RESTART_NS)
        stamp_ns, step_ns = stamp_ns[1:], np.diff(stamp_ns)
        step_ns[(step_ns > _CLOCK_JUMP_NS) | (step_ns < _CLOCK_RESTART_NS)] = 0
        elapsed_ns = self._elapsed_ns + np.cumsum(step_ns)
        self._last_stamp_ns, self._elapsed_ns = int(stamp_ns[-1]), int(elapsed_ns[-1])
        is_gap = step_ns > max(_GAP_STEPS * np.percentile(step_ns, 90), _SHORTEST_GAP_NS)
        gaps = zip(step_ns[is_gap] / 1e9, (elapsed_ns - step_ns)[is_gap] / 1e9, strict=True)
        self.gaps = sorted([*self.gaps, *gaps], reverse=True)[:_MOST_GAPS]
        return stamp_ns, elapsed_ns
