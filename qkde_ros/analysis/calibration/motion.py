"""A recording as short blocks, and the attitude that the gyro alone gives at each."""

from dataclasses import dataclass

import numpy as np

from qkde_ros.core.geometry import rotations

_BLOCK_SECONDS = 0.02  # short enough that the order of the turns within one does not matter
_LONGEST_STEP = 0.25


@dataclass(frozen=True)
class Motion:
    """Block means. A row of `accel` or `field` is NaN where the block has none."""

    rows: int  # samples in a block
    seconds: np.ndarray  # (N,) since the block before; NaN where rotation may have been missed
    gyro: np.ndarray  # (N, 3)
    accel: np.ndarray
    field: np.ndarray

    def attitudes(self, gyro_matrix: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Quaternions (N, 4) of these blocks. Only the turn between consecutive ones has a meaning."""
        rates = self.gyro[blocks] @ gyro_matrix.T
        # To fourth order: the trapezoid, less the curvature that it and the block means add, plus coning.
        curvature = np.pad(np.diff(rates, 2, axis=0), ((1, 1), (0, 0)))[: len(rates)]
        rates = rates - curvature * (3.0 - self.rows**-2) / 24.0
        seconds = np.nan_to_num(self.seconds[blocks[1:], None])
        turns = 0.5 * (rates[1:] + rates[:-1]) * seconds + np.cross(rates[:-1], rates[1:]) * seconds**2 / 12.0
        products = rotations.from_rotation_vector(np.vstack([np.zeros(3), np.nan_to_num(turns)]))
        reach = 1
        while reach < len(products):  # a running product, by doubling
            products[reach:] = rotations.multiply(products[:-reach], products[reach:])
            reach *= 2
        return products


def means(vectors: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """From each cut to the next, without the rows that are NaN. NaN where all are."""
    counts = np.add.reduceat(np.isfinite(vectors).astype(float), cuts)
    return np.add.reduceat(np.nan_to_num(vectors), cuts) / np.where(counts > 0.0, counts, np.nan)


def motion_of(t: np.ndarray, step: float, gyro: np.ndarray, accel: np.ndarray, field: np.ndarray) -> Motion:
    """From samples at the times `t`, about `step` seconds apart. A short run of NaN rates is bridged."""
    rows, longest = max(round(_BLOCK_SECONDS / step), 1), max(_LONGEST_STEP, 2.5 * step)
    times, rates, accel, field = (means(each, np.arange(0, len(t), rows)) for each in (t, gyro, accel, field))
    known, seconds = np.flatnonzero(np.isfinite(rates[:, 0])), np.diff(times, prepend=np.nan)
    seconds[np.abs(seconds) > longest] = np.nan
    seconds[known[1:][np.diff(times[known]) > longest]] = np.nan
    if len(known):
        rates = np.column_stack([np.interp(np.arange(len(rates)), known, axis) for axis in rates[known].T])
    return Motion(rows, seconds, rates, accel, field)
