"""An attitude history of any length that can be read at any time."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from copy import copy

import numpy as np
from numpy.typing import DTypeLike

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.rotations import conjugate, from_rotation_vector, multiply, to_rotation_vector
from qkde_ros.recordings.bags.reference_topics import Attitudes, is_rotation

_BLOCK = 32768  # rows worked on at once
_GAP_STEPS = 5  # a step this many times the usual one is a hole, not something to interpolate over
_GAP_FLOOR_NS = 50_000_000  # unless it is this short: stamps that come in bursts make the usual step tiny


class Spool:
    """A growing array. The file has no name, so a killed process leaves nothing."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._count = np.dtype(dtype), 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._count

    def append(self, rows: np.ndarray) -> None:
        try:
            self._file.write(rows.tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the attitudes in {tempfile.gettempdir()} ({error.strerror}): "
                "set TMPDIR to a folder on a larger disk"
            ) from error
        self._count += len(rows)

    def array(self) -> np.ndarray:
        """Mapped anew each time, so that only the rows in use take memory."""
        return np.asarray(np.memmap(self._file, self._dtype, "r+")) if self else np.empty(0, self._dtype)

    def blocks(self) -> Iterator[np.ndarray]:
        return (self.array()[start : start + _BLOCK].copy() for start in range(0, self._count, _BLOCK))


class Track:
    """Unit quaternions, body to world, in order of time.

    It is made from batches of stamps (N,) and quaternions (N, 4) in any order. Rows that hold no rotation
    are dropped, and of rows that share a stamp the last is kept.
    """

    def __init__(self, batches: Iterable[Attitudes]) -> None:
        self._stamps, self._attitudes, self._shift_ns = Spool(np.int64), Spool((float, 4)), 0
        in_order = True
        for stamp_ns, quaternion in batches:
            kept = is_rotation(quaternion)
            in_order &= bool(np.all(np.diff(np.append(self._stamps.array()[-1:], stamp_ns[kept])) > 0))
            self._stamps.append(stamp_ns[kept])
            self._attitudes.append(quaternion[kept] / np.linalg.norm(quaternion[kept], axis=1, keepdims=True))
        if not in_order:
            stamp_ns, from_end = np.unique(self._stamps.array()[::-1], return_index=True)
            self._attitudes.array()[: len(stamp_ns)] = self._attitudes.array()[::-1][from_end]
            self._stamps = Spool(np.int64)
            self._stamps.append(stamp_ns)
        steps = [np.median(np.diff(stamp_ns)) for stamp_ns in self.stamps() if len(stamp_ns) > 1]
        self.step_ns = int(np.median(steps or 0))  # the usual one

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def span_ns(self) -> list[int]:
        """The first and the last stamp. The track must not be empty."""
        return (self._stamps.array()[[0, -1]] + self._shift_ns).tolist()

    def stamps(self) -> Iterator[np.ndarray]:
        """All stamps, a block at a time."""
        return (stamp_ns + self._shift_ns for stamp_ns in self._stamps.blocks())

    def shifted(self, by_ns: int) -> Track:
        """The same attitudes, stamped `by_ns` later."""
        track = copy(self)
        track._shift_ns += by_ns
        return track

    def covers(self, stamp_ns: np.ndarray) -> np.ndarray:
        """Which of these stamps lie on a row, or between two rows with no hole between them."""
        return np.isfinite(self._between(stamp_ns)[1]) if self else np.zeros(len(stamp_ns), bool)

    def at(self, stamp_ns: np.ndarray) -> np.ndarray:
        """The attitude (N, 4) along the shortest arc between rows; NaN at stamps that are not covered."""
        rows, fraction = self._between(stamp_ns)
        before, after = self._attitudes.array()[rows]
        turn = to_rotation_vector(multiply(conjugate(before), after))
        return multiply(before, from_rotation_vector(fraction[:, None] * turn))

    def _between(self, stamp_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows (2, N) on either side of each stamp, and how far it is along them: NaN if not covered."""
        own, stamp_ns = self._stamps.array(), stamp_ns - self._shift_ns
        rows = np.clip(np.searchsorted(own, stamp_ns, side="right") - [[1], [0]], 0, len(own) - 1)
        start, end = own[rows]
        bridged = end - start <= max(_GAP_STEPS * self.step_ns, _GAP_FLOOR_NS)
        covered = (stamp_ns == start) | ((start < stamp_ns) & (stamp_ns < end) & bridged)
        return rows, np.where(covered, (stamp_ns - start) / np.maximum(end - start, 1), np.nan)


def common_stamps(estimate: Track, reference: Track) -> Iterator[np.ndarray]:
    """The sparser track's stamps that the denser one covers, since that one interpolates better.

    They come a block at a time, and no block is empty.
    """
    sparse, dense = (estimate, reference) if estimate.step_ns > reference.step_ns else (reference, estimate)
    return filter(len, (stamp_ns[dense.covers(stamp_ns)] for stamp_ns in sparse.stamps()))
