"""A recording's rate, jitter, gaps and stamp faults, gathered chunk by chunk."""

import math
from collections import Counter
from typing import Any

import numpy as np

from qkde_ros.core.faults import Fault
from qkde_ros.core.screening.timeline import CLOCK_SET_SECONDS
from qkde_ros.recordings.samples import Samples


def usual_step(times_ns: np.ndarray | None) -> float:
    """Seconds from sample to sample, unmoved by bursts, jitter and a few jumps; 0 if time stands still."""
    if times_ns is None or len(times_ns) < 2:
        return 0.0
    lag = max(min(len(times_ns) // 8, 120), 1)
    return max(float(np.median(times_ns[lag:] - times_ns[:-lag])) / lag, 0.0) * 1e-9


class Timing:
    """Goes by the stamps, or by record time if the stamps of the first chunk do not advance."""

    def __init__(self) -> None:
        self.samples = 0
        self._by_arrival = False
        self._step = self._gap = self._longest = 0.0
        self._last = np.empty(0, np.int64)  # two times: the step between them awaits its verdict
        self._sums: Counter[str] = Counter()
        self._seconds = self._gap_seconds = self._squares = 0.0

    def add(self, samples: Samples, faults: np.ndarray) -> None:
        """`faults` are the estimator's, which reports a gap with the sample after it."""
        if not self.samples:
            self._by_arrival = not usual_step(samples.stamp_ns) and samples.arrival_ns is not None
        # A zero among real stamps is a missing stamp, not a journey to 1970 and back.
        zero = samples.stamp_ns == 0
        zero[0] &= bool(self.samples or zero[1:2].any())  # a clock may start at zero
        self._sums["zero_stamps"] += int(zero.sum())
        times = samples.arrival_ns if self._by_arrival else None
        times, faults = (samples.stamp_ns[~zero], faults[~zero]) if times is None else (times, faults)
        self.samples += len(samples)
        if not len(times):
            return
        times = np.append(self._last, times)
        steps, self._last = np.diff(times) * 1e-9, times[-2:]
        if not self._step and len(steps):
            self._step = usual_step(times)
            # Samples that come in bursts have long steps that lose nothing.
            burst = float(np.percentile(steps, 98 if len(steps) > 200 else 75))
            self._gap = max(1.75 * self._step, 1.5 * burst)
        steps = steps[:-1]
        self._count(steps, faults[len(faults) - len(steps) :] & (Fault.DROPOUT | Fault.GAP) != 0)

    def _count(self, steps: np.ndarray, lost: np.ndarray) -> None:
        jump = ((steps > CLOCK_SET_SECONDS) & ~lost) | (steps < -10 * self._gap)
        gap = ((steps > self._gap) | (lost & (steps > 0))) & ~jump
        usual = steps[~gap & ~jump]
        self._sums.update(usual=len(usual), gaps=int(gap.sum()), jumps=int(jump.sum()))
        self._sums.update(repeated=int((steps == 0).sum()), backward=int((usual < 0).sum()))
        self._seconds += float(usual.sum())
        self._squares += float(np.square(usual - self._step).sum())
        self._gap_seconds += float(steps[gap].sum())
        self._longest = max(self._longest, float(steps[gap].max(initial=0.0)))

    def result(self) -> dict[str, Any]:
        """Rate and jitter leave out gaps and jumps. They are None without a clock."""
        self._count(np.diff(self._last) * 1e-9, np.zeros(1, bool))
        sums, self._last = self._sums, self._last[-1:]
        step = self._seconds / sums["usual"] if self._seconds > 0 else 0.0
        variance = self._squares / sums["usual"] - (step - self._step) ** 2 if step else 0.0
        return {
            "clock": ("record time" if self._by_arrival else "stamps") if step else None,
            "duration_s": self._seconds + self._gap_seconds,
            "rate_hz": 1 / step if step else None,
            "jitter_s": math.sqrt(max(variance, 0.0)) if step else None,
            "gaps": sums["gaps"],
            "longest_gap_s": self._longest,
            "samples_missing": round(self._gap_seconds / step) - sums["gaps"] if step else 0,
            "zero_stamps": sums["zero_stamps"],
            "repeated_stamps": 0 if self._by_arrival else sums["repeated"],
            "backward_stamps": sums["backward"],
            "clock_jumps": sums["jumps"],
        }
