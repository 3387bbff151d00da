"""The estimator run over arrays, in one call or chunk by chunk."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qkde_ros.core.aiding.aids import AIDS
from qkde_ros.core.aiding.filter.block import BLOCK_SECONDS
from qkde_ros.core.aiding.update import SOURCES
from qkde_ros.core.batch import loops
from qkde_ros.core.batch.dispatch import compiled_loops, load
from qkde_ros.core.batch.inputs import flat_input
from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import ADVICE, Fault, count_faults
from qkde_ros.core.kernel import Array
from qkde_ros.core.run import Pipeline, new_pipeline
from qkde_ros.core.screening.timeline import NANOSECONDS
from qkde_ros.core.settings import Settings
from qkde_ros.core.tuning import Tuning

Times = tuple[Array | None, Array | None]  # whole seconds and fractions

# What the interpreter takes, in the seconds of `dispatch`: for a sample, and for a block of them.
_SAMPLE_SECONDS = {"a_qkde": 8e-6, "na_qkde": 8e-6, "magnus4": 12e-6, "magnus6": 15e-6}
_UPDATE_SECONDS = {"none": 30e-6, "auto": 190e-6, "accel": 190e-6, "accel_mag": 230e-6}


class Readings(NamedTuple):
    """The sensors are (N, 3) each. A row of `mag` or of an aid is all NaN where nothing new came.

    `aids` has the names of `aids.AIDS`. Each is (N,) or (N, 3) by its width, or else (N, 5): three numbers
    (zeros beyond its width), their age in seconds, and their variance or zero.
    """

    gyro: Array
    accel: Array | None = None
    mag: Array | None = None
    aids: Mapping[str, Array] = {}

    def rows(self, kept: slice | Array) -> "Readings":
        accel, mag = (None if values is None else values[kept] for values in (self.accel, self.mag))
        return Readings(
            self.gyro[kept], accel, mag, {name: values[kept] for name, values in self.aids.items()}
        )


@dataclass
class Rows:
    """`Output` for N samples. `accel` is zero where the accelerometer was unusable."""

    stamp_ns: Array
    quaternion: Array
    rate: Array
    accel: Array
    gyro_bias: Array
    covariance: Array
    status: Array
    faults: Array
    # (N, sources, 3), by `update.SOURCES`: the `SourceState`, the innovation's size and the test ratio. NaN
    # between the filter's updates, and for a source that is not given. Without aiding it has no rows.
    evidence: Array
    # (N, 2): `Run.seconds` and `Run.lap`. The seconds go back where the samples before have been undone.
    clock: Array


def _split(time_ns: Array | None) -> Times:
    if time_ns is None:
        return None, None
    whole, rest = np.divmod(time_ns, NANOSECONDS)
    return whole, rest * 1e-9


def passes(settings: Settings, smooth: bool) -> int:
    """How often the estimator runs over each row."""
    return 3 if smooth and settings.aiding != "none" else 1


class BatchEstimator:
    """`counts` holds how many samples had each fault."""

    def __init__(self, settings: Settings, tuning: Tuning | None = None) -> None:
        self.settings = settings
        self.counts: Counter[Fault] = Counter()
        self._pipeline = new_pipeline(settings, tuning)
        self._buffer: Array | None = None  # takes over from it once the loop is compiled
        self._rows = 0

    def run(self, stamp_ns: Array, arrival_ns: Array | None, gyro: Array, *others: Any) -> Rows:
        """The next chunk, on integer nanoseconds. `gyro` and `others` are the fields of `Readings`."""
        first = self._rows
        self._require_clock(stamp_ns, arrival_ns)
        rows, by_arrival = self._run((*_split(stamp_ns), *_split(arrival_ns)), Readings(gyro, *others), True)
        rows.stamp_ns = np.array(stamp_ns, dtype=np.int64)
        if arrival_ns is not None:
            if first == 0 and len(stamp_ns) > 1 and stamp_ns[1] != 0:
                by_arrival[0] = False  # a clock that starts at zero, not a missing stamp
            rows.stamp_ns[by_arrival] = arrival_ns[by_arrival]
        elif self.settings.sample_rate > 0.0 and not rows.stamp_ns.any():
            seconds = np.arange(first, self._rows) / self.settings.sample_rate
            rows.stamp_ns = np.rint(seconds * NANOSECONDS).astype(np.int64)
        return rows

    def run_seconds(self, t: Array, gyro: Array, *others: Any) -> Rows:
        """As `run`, on float seconds. The rows' `stamp_ns`, `rate`, `accel` and `evidence` are left empty."""
        self._require_clock(t, None)
        return self._run((t, None, None, None), Readings(gyro, *others), False)[0]

    @property
    def pipeline(self) -> Pipeline:
        """The state after the samples so far. The next run starts from any change made to it."""
        if self._buffer is not None:
            load("estimate").from_buffer(self._pipeline, self._buffer)
            self._buffer = None
        return self._pipeline

    def _require_clock(self, stamps: Array, arrivals: Array | None) -> None:
        if self._rows > 0 or len(stamps) < 2 or self.settings.sample_rate > 0.0:
            return
        for clock in (stamps, arrivals):
            if clock is not None and (clock[-1] > clock[0] or np.fmax.reduce(clock) > np.fmin.reduce(clock)):
                return
        raise InputError(ADVICE[Fault.NO_CLOCK])

    def _run(self, times: tuple[Array | None, ...], readings: Readings, in_full: bool) -> tuple[Rows, Array]:
        flat = tuple(flat_input(values) for values in (*times, *readings[:3]))
        aids = tuple(flat_input(readings.aids.get(aid.name)) for aid in AIDS)
        count = len(flat[0])
        extra = count if in_full else 0
        rows = Rows(
            stamp_ns=np.empty(0, np.int64),
            quaternion=np.empty((count, 4)),
            rate=np.empty((extra, 3)),
            accel=np.empty((extra, 3)),
            gyro_bias=np.empty((count, 3)),
            covariance=np.empty((count, 3, 3)),
            status=np.empty(count, np.uint8),
            faults=np.empty(count, np.int64),
            evidence=np.full((extra * (self.settings.aiding != "none"), len(SOURCES), 3), np.nan, np.float32),
            clock=np.empty((count, 2)),
        )
        # Compiled code does not check its indices.
        sound = all(len(values) in (0, 3 * count) for values in flat[5:]) and len(flat[4]) == 3 * count
        if not sound or any(len(values) not in (0, count, 3 * count, 5 * count) for values in aids):
            raise InputError(f"the readings must each have {count} rows of 3, one for each time")
        by_arrival = np.empty(extra, np.bool_)
        outputs = (rows.quaternion, rows.gyro_bias, rows.covariance, rows.status, rows.faults)
        details = (rows.rate, rows.accel, by_arrival, rows.evidence, rows.clock)
        self._loop(flat, aids, tuple(values.reshape(-1) for values in (*outputs, *details)))
        self._rows += count
        for mask, times in zip(*np.unique(rows.faults[rows.faults != 0], return_counts=True), strict=True):
            count_faults(self.counts, int(mask), int(times))
        return rows, by_arrival

    def _row_seconds(self, whole: Array, fraction: Array) -> float:
        """About how long a row takes to interpret. At a low rate, most of that is the filter's updates."""
        with np.errstate(all="ignore"):
            steps = np.diff(whole[:100]) + (np.diff(fraction[:100]) if len(fraction) else 0.0)
        steps = np.sort(steps[steps > 0.0])
        period = float(steps[len(steps) // 2]) if len(steps) else 0.005
        period = 1.0 / self.settings.sample_rate if self.settings.sample_rate else period
        updates = min(period / BLOCK_SECONDS, 1.0)
        return _SAMPLE_SECONDS[self.settings.integrator] + updates * _UPDATE_SECONDS[self.settings.aiding]

    def _loop(self, inputs: tuple[Array, ...], aids: tuple[Array, ...], outputs: tuple[Array, ...]) -> None:
        compiled = compiled_loops("estimate", len(inputs[0]), self._row_seconds(*inputs[:2]))
        if compiled is None:
            lists = ([values.tolist() for values in arrays] for arrays in (inputs, aids))
            loops.estimate_rows(self._pipeline, next(lists), next(lists), outputs)
            return
        if self._buffer is None:
            self._buffer = compiled.to_buffer(self._pipeline)
        compiled.estimate_rows(self._buffer, inputs, aids, outputs)
