"""What a first run made of a recording: stretches with a sound clock, to be run over either way."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import AIDS
from qkde_ros.core.batch.estimation import Readings, Rows
from qkde_ros.core.kernel import Array

CHUNK = 50_000  # rows at a time, which bounds the memory beside the result's own
# No attitude can be carried across rows with these faults.
_LOST_ROTATION = faults.UNSOUND_RATE | faults.NO_CLOCK | faults.GYRO_CLIPPED
_UNUSABLE_FIELD = faults.FIELD_STUCK | faults.FIELD_MISMATCH

Chunks = Iterator[tuple[Array, Array, Readings]]  # some of a stretch's `rows`, their times and their readings


@dataclass(frozen=True)
class Stretch:
    """Consecutive rows with no gap or loop among them."""

    readings: Readings
    result: Rows  # a view of the first run's
    clock: Array  # s at each row
    rows: Array  # those that moved the first run on. It held or undid the others.
    sound: bool  # whether the gyro showed all of its rotation
    starts_lap: bool

    def forward(self) -> Chunks:
        aids = {name: self._placed(values) for name, values in self.readings.aids.items()}
        for at, accel, mag, some in self._chunks(np.arange(len(self.rows)), aids):
            rows = self.rows[at]
            yield rows, self.clock[rows], Readings(self.readings.gyro[rows], accel, mag, some)

    def backward(self, averaged: bool, state: Array) -> Chunks:
        """As the sensors would read if time ran the other way. `state` is the filter's."""
        aids, last = {}, len(self.rows) - 1
        for aid in (aid for aid in AIDS if aid.name in self.readings.aids):
            # The filter takes a reading to be late, so going backward it must come as much too early.
            delay = 0.0 if aid.delay is None else 2.0 * state[aid.delay]
            aids[aid.name] = self._placed(self.readings.aids[aid.name], delay)
            aids[aid.name].reshape(last + 1, -1)[:, :3] *= -1.0 if aid.odd else 1.0
        for at, accel, mag, some in self._chunks(np.arange(last, -1, -1), aids):
            # An averaged rate belongs to the step before its sample, which is now the step after.
            gyro = self.readings.gyro[self.rows[np.minimum(at + averaged, last)]]
            yield self.rows[at], -self.clock[self.rows[at]], Readings(-gyro, accel, mag, some)

    def _chunks(
        self, order: Array, aids: dict[str, Array]
    ) -> Iterator[tuple[Array, Array | None, Array | None, dict[str, Array]]]:
        """A sensor is NaN where the first run left it out, which a later run would learn only afterwards."""
        _, accels, mags, _ = self.readings
        mags = None if mags is None else self._placed(mags)
        for at in np.split(order, range(CHUNK, len(order), CHUNK)):
            found = self.result.faults[self.rows[at], None]
            accel = (
                None
                if accels is None
                else np.where(found & faults.ACCEL_STUCK, np.nan, accels[self.rows[at]])
            )
            mag = None if mags is None else np.where(found & _UNUSABLE_FIELD, np.nan, mags[at])
            yield at, accel, mag, {name: values[at] for name, values in aids.items()}

    def _placed(self, values: Array, delay: float = 0.0) -> Array:
        """A row for each of `rows`. Each reading is at the one nearest to its own time, and has no age."""
        table, times = values.reshape(len(values), -1), self.clock[self.rows]
        given, has_age = np.flatnonzero(~np.isnan(table[:, 0])), table.shape[1] == 5
        t = self.clock[given] - delay - (table[given, 3] if has_age else 0.0)
        inside = (t >= times[0]) & (t <= times[-1])
        placed = np.full((len(times), *values.shape[1:]), np.nan)
        placed[np.searchsorted(0.5 * (times[1:] + times[:-1]), t[inside])] = values[given[inside]]
        if has_age:
            placed[:, 3] = 0.0
        return placed


def stretches(readings: Readings, result: Rows, max_gap: float) -> list[Stretch]:
    """Divides the rows for which a new estimator has given `result`."""
    # A row that was undone is later than one after it, and gets the time and the lap of that.
    clock, laps = np.minimum.accumulate(result.clock[::-1])[::-1].T
    stands = (result.clock[:, 0] == clock) & (result.clock[:, 1] == laps)
    moved = np.flatnonzero(stands)[np.diff(clock[stands], prepend=0.0) > 0.0]
    if not len(moved):
        return []
    lost = np.logical_or.reduceat(result.faults & _LOST_ROTATION != 0, moved)
    new_lap = np.diff(laps[moved], prepend=-1.0) > 0.0
    breaks = (np.diff(clock[moved]) > max_gap) | (lost[1:] != lost[:-1])
    firsts = np.flatnonzero(new_lap | np.r_[True, breaks])
    edges, found = [0, *moved[firsts[1:]], len(clock)], []
    for first, rows, start, stop in zip(firsts, np.split(moved, firsts[1:]), edges, edges[1:], strict=False):
        span = slice(start, stop)
        view = Rows(**{name: values[span] for name, values in vars(result).items()})
        found.append(
            Stretch(readings.rows(span), view, clock[span], rows - start, not lost[first], new_lap[first])
        )
    return found
