"""Joining sensors that have their own rates to the gyro's samples, as the live node would receive them.

It goes by record time, not by file order, because converted bags often hold one topic after another.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qkde_ros.core.faults import BAD_VECTOR
from qkde_ros.inputs.pairing import SAME_CLOCK_NS, AccelHold

_CLOCK_RESET_NS = 1_000_000_000
_ACCEL_WAIT_NS = 300_000_000  # a reading that is recorded this late still counts, as the node waits for it


class Readings(NamedTuple):
    """Consecutive readings of one source. Where a file has only one clock, it serves as both."""

    record_ns: np.ndarray  # (N,)
    stamp_ns: np.ndarray  # (N,)
    values: np.ndarray  # (N, columns)

    def take(self, rows: slice | np.ndarray) -> Readings:
        return Readings(self.record_ns[rows], self.stamp_ns[rows], self.values[rows])


def marked_bad(field: Readings) -> Readings:
    """A field that is NaN becomes a bad one, since a NaN row would mean that none came."""
    unusable = np.isnan(field.values).any(axis=1, keepdims=True)
    return field._replace(values=np.where(unusable, BAD_VECTOR, field.values))


def without_wild(times_ns: np.ndarray, last_ns: int | None, leap_ns: int) -> np.ndarray:
    """`last_ns` and then the times. One that leaps away and back is replaced by the one before it."""
    times_ns = np.append(times_ns[0] if last_ns is None else last_ns, times_ns)
    leaps = np.sign(steps := np.diff(times_ns)) * (np.abs(steps) > leap_ns)
    before_wild = np.flatnonzero(leaps[:-1] * leaps[1:] < 0)
    times_ns[before_wild + 1] = times_ns[before_wild]
    return times_ns


class _SteadyClock:
    """Record times that never run backwards, even where one is wild or the recorder's clock was set back."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._offset_ns = 0
        self._highest = np.iinfo(np.int64).min

    def __call__(self, record_ns: np.ndarray) -> np.ndarray:
        times = without_wild(record_ns, self._last, _CLOCK_RESET_NS)
        steps = np.diff(times)
        offsets = self._offset_ns - np.cumsum(np.where(steps < -_CLOCK_RESET_NS, steps, 0))
        steady = np.maximum(np.maximum.accumulate(times[1:] + offsets), self._highest)
        self._last, self._offset_ns, self._highest = times[-1], offsets[-1], steady[-1]
        return steady


class Queue:
    """A source's readings, handed out as the gyro's samples catch up with them."""

    def __init__(self, batches: Iterator[Readings]) -> None:
        self._batches = batches
        self._gyro_clock, self._own_clock = _SteadyClock(), _SteadyClock()
        self._waiting = Readings(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 3)))

    def due(self, record_ns: np.ndarray) -> Iterator[tuple[np.ndarray, Readings]]:
        """What was recorded by the last of these times, with the first row that each reading precedes."""
        times = self._gyro_clock(record_ns)
        while True:
            count = int(np.searchsorted(self._waiting.record_ns, times[-1], side="right"))
            due, self._waiting = self._waiting.take(slice(count)), self._waiting.take(slice(count, None))
            yield np.searchsorted(times, due.record_ns), due
            if len(self._waiting.record_ns) or (batch := next(self._batches, None)) is None:
                return
            if len(batch.record_ns):
                self._waiting = Readings(self._own_clock(batch.record_ns), _stamps(batch), batch.values)


def _stamps(readings: Readings) -> np.ndarray:
    return np.where(readings.stamp_ns, readings.stamp_ns, readings.record_ns)


class Newest:
    """Gives each gyro sample the newest reading since the sample before it, or NaN: fields and velocities."""

    def __init__(self, batches: Iterator[Readings]) -> None:
        self._queue = Queue(batches)

    def rows(self, gyro: Readings) -> np.ndarray:
        rows = np.full((len(gyro.record_ns), 3), np.nan)
        for slots, readings in self._queue.due(gyro.record_ns):
            newest = np.diff(slots, append=len(rows)) != 0
            rows[slots[newest]] = readings.values[newest]
        return rows


class Held:
    """Gives each gyro sample an accelerometer reading, by the node's own rule."""

    def __init__(self, batches: Iterator[Readings]) -> None:
        self._queue, self._hold = Queue(batches), AccelHold()

    def rows(self, gyro: Readings) -> np.ndarray:
        stamps, rows = _stamps(gyro).tolist(), list[tuple[float, float, float]]()
        for slots, readings in self._queue.due(gyro.record_ns + _ACCEL_WAIT_NS):
            arrivals = zip(slots.tolist(), readings.stamp_ns.tolist(), readings.values.tolist(), strict=True)
            for slot, stamp_ns, accel in arrivals:
                rows += map(self._hold.at, stamps[len(rows) : slot])
                self._hold.add(stamp_ns, accel)
                while len(rows) < len(stamps) and 0 <= stamp_ns - stamps[len(rows)] < SAME_CLOCK_NS:
                    rows.append(self._hold.at(stamps[len(rows)]))
        return np.array([*rows, *map(self._hold.at, stamps[len(rows) :])])
