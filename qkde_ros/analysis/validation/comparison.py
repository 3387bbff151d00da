"""The error of an estimated attitude against a reference, split into tilt and heading."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from qkde_ros.analysis.validation.spool import Spool
from qkde_ros.analysis.validation.track import Track, common_stamps
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.rotations import conjugate, multiply

# Which constant yaw offset to remove: none, the one at the first sample, or the mean over the run.
Alignment = Literal["none", "start", "mean"]

_MIN_OVERLAP = 0.1  # of at least one of the two tracks; a mere touch must not pass for a validation
_ROW = np.dtype([("stamp_ns", np.int64), ("tilt", float), ("heading", float)])


class Errors(NamedTuple):
    """Errors in rad at some stamps. The error rotation is a turn about the vertical, then a tilt."""

    stamp_ns: np.ndarray
    tilt: np.ndarray
    # Estimate minus reference, in (-pi, pi], after the yaw offset is removed. NaN before it is known.
    heading: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The whole angle between estimate and reference; the tilt alone where there is no heading."""
        level, heading = np.cos(self.tilt / 2), np.nan_to_num(self.heading)
        sine = np.hypot(np.sin(self.tilt / 2), level * np.sin(heading / 2))
        return 2 * np.arctan2(sine, level * np.cos(heading / 2))


@dataclass(frozen=True)
class Comparison:
    """The errors at every compared stamp."""

    rows: Spool
    yaw_offset: float
    coverage: float  # the share of the estimate's samples that the reference spans

    def errors(self) -> Iterator[Errors]:
        """In order of time, a block at a time."""
        for rows in self.rows.blocks():
            heading = rows["heading"] - self.yaw_offset
            yield Errors(rows["stamp_ns"], rows["tilt"], np.arctan2(np.sin(heading), np.cos(heading)))

    def summary(self) -> dict[str, Any]:
        """The figures, in degrees, ready for JSON."""
        count = len(self.rows)
        first_ns, last_ns = (self.rows.read(at, at + 1)["stamp_ns"][0] for at in (0, count - 1))
        tilt, heading, total = _Figures(), _Figures(), _Figures()
        for errors in self.errors():
            minutes, known = (errors.stamp_ns - first_ns) / 60e9, ~np.isnan(errors.heading)
            tilt.add(minutes, errors.tilt)
            heading.add(minutes[known], errors.heading[known])
            total.add(minutes, errors.total)
        return {
            "compared": count,
            "without_heading": count - heading.count,
            "duration_s": float((last_ns - first_ns) / 1e9),
            "coverage": self.coverage,
            "yaw_offset_deg": float(np.degrees(self.yaw_offset)),
            "tilt": tilt.in_degrees(),
            "heading": heading.in_degrees(),
            "total": total.in_degrees(),
        }


class _Figures:
    """Of one error, a block at a time."""

    def __init__(self) -> None:
        self.count = 0
        self._squares = self._worst = self._final = self._unwrapped = self._start = 0.0
        self._sums = np.zeros(4)  # of t, t^2, the angle, and its product with t

    def add(self, minutes: np.ndarray, angles: np.ndarray) -> None:
        if not len(angles):
            return
        self._start = self._start if self.count else minutes[0]
        # The drift is the slope of a straight line, which for the heading may pass half a turn.
        t, unwrapped = minutes - self._start, np.unwrap(np.append(self._unwrapped, angles))[1:]
        self._sums += t.sum(), t @ t, unwrapped.sum(), t @ unwrapped
        self.count, self._squares = self.count + len(angles), self._squares + angles @ angles
        self._worst, self._final = max(self._worst, np.abs(angles).max()), abs(angles[-1])
        self._unwrapped = unwrapped[-1]

    def in_degrees(self) -> dict[str, float]:
        t, t_squared, angle, product = self._sums / self.count
        drift = (product - t * angle) / (t_squared - t * t)
        figures = np.degrees([np.sqrt(self._squares / self.count), self._worst, self._final, drift])
        return dict(
            zip(("rms_deg", "max_deg", "final_deg", "drift_deg_per_min"), figures.tolist(), strict=True)
        )


def compare(
    estimate: Track, reference: Track, alignment: Alignment, heading_from_ns: int | None = None
) -> Comparison:
    """Compare wherever both have data. Raises InputError where they hardly overlap.

    The heading before `heading_from_ns` is left out, unless that leaves none to judge.
    """
    spool, direction, judged, start = Spool(_ROW), 0j, 0, 0.0
    for stamp_ns in common_stamps(estimate, reference):
        w, x, y, z = multiply(estimate.at(stamp_ns), conjugate(reference.at(stamp_ns))).T
        known = slice(0 if heading_from_ns is None else np.searchsorted(stamp_ns, heading_from_ns), None)
        rows, heading = np.empty(len(stamp_ns), _ROW), np.arctan2(2 * w * z, w * w - z * z)[known]
        rows["stamp_ns"], rows["heading"] = stamp_ns, np.nan
        rows["tilt"], rows["heading"][known] = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z)), heading
        start = heading[0] if len(heading) and not judged else start
        direction, judged = direction + np.exp(1j * heading).sum(), judged + len(heading)
        spool.append(rows)
    coverage = _covered(estimate, reference)
    if len(spool) < 2 or (coverage < _MIN_OVERLAP and _covered(reference, estimate) < _MIN_OVERLAP):
        raise InputError(
            f"The estimate ({_span(estimate)}) and the reference ({_span(reference)}) overlap too little "
            "in time. If their clocks differ, give --lag SECONDS or --lag auto."
        )
    if judged < 2:
        return compare(estimate, reference, alignment)
    offsets = {"none": 0.0, "start": start, "mean": np.angle(direction)}
    return Comparison(spool, float(offsets[alignment]), coverage)


def _covered(track: Track, by: Track) -> float:
    return sum(int(by.covers(stamp_ns).sum()) for stamp_ns in track.stamps()) / max(len(track), 1)


def _span(track: Track) -> str:
    if not len(track):
        return "no usable sample"
    return " to ".join(f"{stamp_ns / 1e9:.3f}" for stamp_ns in track.span_ns) + " s"
