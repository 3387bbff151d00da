"""The time lag between two attitude histories, found from the turns that both saw.

Turns are compared in the body frame, so neither the start attitude, nor a yaw offset, nor drift matters.
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import correlate

from qkde_ros.analysis.validation.track import Track, common_stamps
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.rotations import conjugate, multiply, to_rotation_vector

_GRID_NS = 20_000_000
_BASELINE_NS = 100_000_000  # a turn is taken over this long, so that a jittery reference does not drown it
_WINDOW_NS = 1800 * 10**9  # of each track; more adds cost but no precision
_REFINING_STAMPS = 20_000
_MIN_VARIATION = 1e-3  # rad/s: a rate steadier than this looks the same at every lag
_MAX_MISMATCH = 0.3  # 0 is the same motion, 1 an unrelated one


def estimate_lag_ns(estimate: Track, reference: Track) -> int:
    """How much later the estimate stamps a motion than the reference does. The clocks may be unrelated.

    Of lags that fit equally well, as on a periodic motion, it is the smallest. Raises InputError where
    the motion does not determine one.
    """
    shared = next(common_stamps(estimate, reference), np.empty(0, np.int64))
    estimate_start, estimate_turns = _turns_on_grid(estimate, shared)
    reference_start, reference_turns = _turns_on_grid(reference, shared)
    mismatch = _mismatch(estimate_turns, reference_turns)
    start_lag_ns = estimate_start - reference_start
    lag_ns = start_lag_ns + (np.arange(len(mismatch)) - len(reference_turns) + 1) * _GRID_NS
    if not mismatch.min() < _MAX_MISMATCH:
        raise InputError(
            "At no lag does the reference turn as the gyro does. Check that both are of the same run and "
            "the same body frame (mount_rpy), or give --lag in seconds."
        )
    beside = np.pad(mismatch, 1, constant_values=np.inf)
    dips = (mismatch <= beside[:-2]) & (mismatch <= beside[2:])
    # Between grid points a dip may be deeper than it looks, by up to an eighth of its second difference.
    with np.errstate(invalid="ignore"):
        slack = np.nan_to_num((beside[:-2] + beside[2:] - 2 * mismatch) / 8, nan=0.0, posinf=0.0)
    candidates = lag_ns[dips & (mismatch - slack <= 1.5 * max(mismatch.min(), 1e-9))]
    expected_ns = 0 if len(shared) else start_lag_ns
    return _refined(estimate, reference, int(candidates[np.argmin(np.abs(candidates - expected_ns))]))


def _turns(track: Track, stamp_ns: np.ndarray, baseline_ns: int) -> np.ndarray:
    """The mean body rate in rad/s over `baseline_ns` from each stamp; NaN where the track has a hole."""
    start, end = np.split(track.at(np.append(stamp_ns, stamp_ns + baseline_ns)), 2)
    return to_rotation_vector(multiply(conjugate(start), end)) * (1e9 / baseline_ns)


def _turns_on_grid(track: Track, shared: np.ndarray) -> tuple[int, np.ndarray]:
    """The first stamp of an even grid, and the turns on it less their mean, which holds any gyro bias."""
    if len(track) > 1:
        first_ns, last_ns = track.span_ns
        start = max(first_ns, int(shared[0]) - _WINDOW_NS // 10) if len(shared) else first_ns
        end = min(last_ns, start + _WINDOW_NS)
        turns = _turns(track, start + _GRID_NS * np.arange((end - start) // _GRID_NS), _BASELINE_NS)
        seen = turns[np.isfinite(turns[:, 0])]
        if len(seen) > 10 and np.linalg.norm(seen.std(axis=0)) > _MIN_VARIATION:
            return start, turns - seen.mean(axis=0)
    raise InputError(
        "The motion is too short or too steady to show a time lag. Leave out --lag, or give it in seconds."
    )


def _mismatch(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each shift, sum |a - b|^2 / sum (|a|^2 + |b|^2) over the overlap; infinite if that is too small."""
    first_seen, second_seen = (np.isfinite(turns[:, 0]).astype(float) for turns in (first, second))
    first, second = np.nan_to_num(first), np.nan_to_num(second)
    first_power, second_power = np.sum(first**2, axis=1), np.sum(second**2, axis=1)
    product = sum(correlate(first[:, axis], second[:, axis]) for axis in range(3))
    power = correlate(first_power, second_seen) + correlate(first_seen, second_power)
    # A short overlap matches by chance, and so does one in which nothing moves.
    enough = correlate(first_seen, second_seen) >= min(first_seen.sum(), second_seen.sum()) / 2
    enough &= power >= min(first_power.sum(), second_power.sum()) / 2
    return np.where(enough, 1 - 2 * product / np.where(enough, power, 1.0), np.inf)


def _refined(estimate: Track, reference: Track, coarse_ns: int) -> int:
    """The best lag near a coarse one. Only the denser track is interpolated."""
    reference = reference.shifted(coarse_ns)
    stride = sum(map(len, common_stamps(estimate, reference))) // _REFINING_STAMPS + 1
    thinned = [block[::stride].copy() for block in common_stamps(estimate, reference)]
    stamp_ns = np.concatenate([np.empty(0, np.int64), *thinned])
    sparse, dense, sign = (
        (estimate, reference, -1) if estimate.step_ns > reference.step_ns else (reference, estimate, 1)
    )
    baseline_ns = sparse.step_ns * max(1, round(_BASELINE_NS / sparse.step_ns))
    fixed = _turns(sparse, stamp_ns, baseline_ns)

    def cost(lag_ms: float) -> float:
        difference = _turns(dense, stamp_ns + sign * round(lag_ms * 1e6), baseline_ns) - fixed
        difference = difference[np.isfinite(difference[:, 0])]
        return float(difference.var(axis=0).sum()) if len(difference) else np.inf

    reach_ms = max(2 * _GRID_NS, sparse.step_ns) / 1e6
    best = minimize_scalar(cost, bounds=(-reach_ms, reach_ms), method="bounded", options={"xatol": 1e-4})
    return coarse_ns + round(best.x * 1e6)
