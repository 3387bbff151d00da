"""The time lag between two attitude histories, found from the turns that both saw.

Turns are compared in the body frame, so neither the start attitude, nor a yaw offset, nor drift matters.
"""

import numpy as np
from scipy.signal import correlate

from qkde_ros.analysis.validation.track import Track, common_stamps
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.rotations import conjugate, multiply, to_rotation_vector

_GRID_NS = 5_000_000
_BASELINE_NS = 100_000_000  # a turn is taken over this long, so that a jittery reference does not drown it
_WINDOW_NS = 1800 * 10**9  # of each track; more adds cost but no precision
_MIN_VARIATION = 1e-3  # rad/s: a rate steadier than this looks the same at every lag
_MAX_MISMATCH, _AS_GOOD = 0.3, 1e-6  # 0 is the same motion, 1 an unrelated one


def estimate_lag_ns(estimate: Track, reference: Track) -> int:
    """How much later the estimate stamps a motion than the reference does. The clocks may be unrelated.

    Of lags that fit equally well, as on a periodic motion, it is the smallest. Raises InputError where
    the motion does not determine one.
    """
    shared = next(common_stamps(estimate, reference), np.empty(0, np.int64))
    estimate_start, estimate_turns = _turns_on_grid(estimate, shared)
    reference_start, reference_turns = _turns_on_grid(reference, shared)
    mismatch = _mismatch(estimate_turns, reference_turns)
    # The foot of the parabola through each dip and its neighbours.
    mismatch = np.minimum(mismatch, 2.0)
    before, at, after = mismatch[:-2], mismatch[1:-1], mismatch[2:]
    dips = np.flatnonzero((at < before) & (at <= after) & (np.maximum(before, after) < 2.0))
    slope, curvature = (after - before)[dips] / 2, (before + after - 2 * at)[dips]
    depths, steps = at[dips] - slope**2 / curvature / 2, dips + 2 - len(reference_turns) - slope / curvature
    if not depths.min(initial=1.0) < _MAX_MISMATCH:
        raise InputError(
            "At no lag does the reference turn as the gyro does. Check that both are of the same run and "
            "the same body frame (mount_rpy), or give --lag in seconds."
        )
    lags_ns = np.rint(steps[depths <= 1.5 * depths.min() + _AS_GOOD] * _GRID_NS).astype(np.int64)
    lags_ns += (start_lag_ns := estimate_start - reference_start)
    return int(lags_ns[np.argmin(np.abs(lags_ns - (0 if len(shared) else start_lag_ns)))])


def _turns_on_grid(track: Track, shared: np.ndarray) -> tuple[int, np.ndarray]:
    """The first stamp of an even grid, and the body rates on it less their mean. NaN in a hole."""
    if len(track) > 1:
        first_ns, last_ns = track.span_ns
        start = max(first_ns, int(shared[0]) - _WINDOW_NS // 10) if len(shared) else first_ns
        end = min(last_ns, start + _WINDOW_NS)
        attitudes, span = track.at(np.arange(start, end, _GRID_NS)), _BASELINE_NS // _GRID_NS
        changes = multiply(conjugate(attitudes[:-span]), attitudes[span:])
        turns = to_rotation_vector(changes) * 1e9 / _BASELINE_NS
        seen = turns[np.isfinite(turns[:, 0])]
        if len(seen) > 10 and np.linalg.norm(seen.std(axis=0)) > _MIN_VARIATION:
            return start, turns - seen.mean(axis=0)
    raise InputError(
        "The motion is too short or too steady to show a time lag. Leave out --lag, or give it in seconds."
    )


def _mismatch(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each shift, the variance of a - b over that of a and b; infinite if the overlap is too small."""
    first_seen, second_seen = (np.isfinite(turns[:, 0]).astype(float) for turns in (first, second))
    first, second = np.nan_to_num(first), np.nan_to_num(second)
    first_power, second_power = np.sum(first**2, axis=1), np.sum(second**2, axis=1)
    product = sum(correlate(first[:, axis], second[:, axis]) for axis in range(3))
    power = correlate(first_power, second_seen) + correlate(first_seen, second_power)
    count = correlate(first_seen, second_seen)
    for a, b in zip(first.T, second.T, strict=True):  # the means over the overlap hold any gyro bias
        sum_a, sum_b = np.array([correlate(a, second_seen), correlate(first_seen, b)]) / count.clip(1) ** 0.5
        product, power = product - sum_a * sum_b, power - sum_a**2 - sum_b**2
    # A short overlap matches by chance, and so does one in which nothing moves.
    enough = count >= min(first_seen.sum(), second_seen.sum()) / 2
    enough &= power >= min(first_power.sum(), second_power.sum()) / 2
    return np.where(enough, 1 - 2 * product / np.where(enough, power, 1.0), np.inf)
