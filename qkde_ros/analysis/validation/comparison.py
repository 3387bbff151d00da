"""The error of an estimated attitude against a reference, split into tilt and heading."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from qkde_ros.analysis.envelope import Thinned, wrapped
from qkde_ros.analysis.validation.track import Spool, Track, common_stamps
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.rotations import conjugate, multiply

# Which constant yaw offset to remove: none, the one at the first sample, or the mean over the run.
Alignment = Literal["none", "start", "mean"]

FIGURES = {"rms_deg": "RMS", "max_deg": "worst", "final_deg": "final", "drift_deg_per_min": "drift/min"}

_DRIFT_POINTS, _MOST_HALF_TURNS = 600, 64
_MIN_OVERLAP = 0.1  # of at least one of the two tracks; a mere touch must not pass for a validation
_ROW = np.dtype([("stamp_ns", np.int64), ("tilt", float), ("heading", float)])


@dataclass(frozen=True)
class Comparison:
    """The errors at every compared stamp."""

    rows: Spool
    yaw_offset: float
    coverage: float  # the share of the estimate's samples that the reference spans

    def errors(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Stamps, and the errors of tilt and heading in rad, in order of time and a block at a time.

        The error rotation is a turn about the vertical, then a tilt. The heading's is estimate minus
        reference, less the yaw offset, and NaN before the heading is known.
        """
        for rows in self.rows.blocks():
            yield rows["stamp_ns"], rows["tilt"], wrapped(rows["heading"] - self.yaw_offset)

    def summary(self) -> dict[str, Any]:
        """The figures, in degrees, ready for JSON."""
        first_ns, last_ns = self.rows.array()["stamp_ns"][[0, -1]]
        counts, squares, worst, thinned = np.zeros(3), np.zeros(3), np.zeros(3), Thinned(4, _DRIFT_POINTS)
        for stamp_ns, tilt, heading in self.errors():
            angles = np.column_stack([tilt, heading, _total(tilt, np.nan_to_num(heading))])
            counts, squares = counts + np.isfinite(angles).sum(axis=0), squares + np.nansum(angles**2, axis=0)
            worst = np.fmax(worst, np.fmax.reduce(np.abs(angles)))
            thinned.add(np.column_stack([(stamp_ns - first_ns) / 60e9, angles]))
        minutes, *series = thinned.rows.T
        drifts = [_drift(minutes[np.isfinite(each)], each[np.isfinite(each)]) for each in series]
        table = np.degrees(np.c_[np.sqrt(squares / counts), worst, np.abs(angles[-1]), drifts]).tolist()
        tilts, headings, totals = (dict(zip(FIGURES, figures, strict=True)) for figures in table)
        return {
            "compared": len(self.rows),
            "without_heading": len(self.rows) - int(counts[1]),
            "duration_s": float((last_ns - first_ns) / 1e9),
            "coverage": self.coverage,
            "yaw_offset_deg": float(np.degrees(self.yaw_offset)),
            "tilt": tilts,
            "heading": headings,
            "total": totals,
        }


def _total(tilt: np.ndarray, heading: np.ndarray) -> np.ndarray:
    level = np.cos(tilt / 2)
    sine = np.hypot(np.sin(tilt / 2), level * np.sin(heading / 2))
    return 2 * np.arctan2(sine, level * np.cos(heading / 2))


def _drift(minutes: np.ndarray, angles: np.ndarray) -> float:
    """The median slope between all pairs (Theil and Sen), which a jump after a gap hardly moves.

    A heading may drift through whole turns, so the slope between close pairs is taken off first.
    """
    if len(angles) < 2:
        return 0.0
    first, second = np.triu_indices(len(angles), 1)
    change, elapsed = angles[second] - angles[first], minutes[second] - minutes[first]
    rough = np.median((wrapped(change) / elapsed)[second - first == len(angles) // _MOST_HALF_TURNS + 1])
    return float(rough + np.median(wrapped(change - rough * elapsed) / elapsed))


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
