"""Which way a vehicle's IMU faces, from how its speed changes and how it turns.

The integral of the specific force, in the gyro's frame, is the IMU's velocity plus a straight line that
gravity adds. That velocity is the measured speed along an unknown forward axis, plus the swing on an unknown
lever arm. All of this is linear, so least squares over windows of a few seconds gives the forward axis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qkde_ros.core.geometry.rotations import rotate

_GRID_SECONDS, _WINDOW_POINTS = 0.1, 50
_LONGEST_STEP = 2.5  # s between two speeds
_MOVING = 0.03  # m/s
_DELAYS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)  # s by which a speed may be late
# The unknowns: the forward axis in the level plane (2), the lever arm in m, the accelerometer's offset in
# m/s^2, and what is left of the gyro's bias in rad/s.
_PRIOR_SIGMA = np.repeat([10.0, 0.7, 0.3, 0.01], [2, 3, 3, 3])
_INDEPENDENT = 4.0  # errors in a window, whose points are far from independent
_LEAST_ERROR = 0.003  # m/s
_FEWEST_WINDOWS = 3
_FAIR_SCALE = (0.6, 1.5)  # of the speed that the IMU feels to the one that is measured
_LARGEST_SIGMA = math.radians(8.0)


@dataclass(frozen=True)
class Leg:
    """Consecutive samples of a drive, in SI units and the sensor's axes."""

    t: np.ndarray  # (N,) s
    attitude: np.ndarray  # (N, 4) from the gyro alone
    rate: np.ndarray  # (N, 3)
    force: np.ndarray  # (N, 3)
    speed: np.ndarray  # (N, 2) m/s forward and to the left; NaN between readings


@dataclass(frozen=True)
class Facing:
    forward: np.ndarray  # (3,) unit vector in the sensor's axes, at right angles to up
    sigma: float  # rad


def level_up(legs: Sequence[Leg], forward: np.ndarray | None = None) -> np.ndarray:
    """The mean direction of the specific force. With `forward`, the centripetal part is taken off."""
    total = np.zeros(3)
    for leg in legs:
        total += leg.force.sum(axis=0)
        known = np.isfinite(leg.speed[:, 0])
        if forward is not None and known.any():
            total -= np.cross(np.interp(leg.t, leg.t[known], leg.speed[known, 0]) @ leg.rate, forward)
    return total / np.linalg.norm(total)


def facing(legs: Sequence[Leg], up: np.ndarray) -> Facing | None:
    """None where the drive does not show it, or the speed does not change as the IMU's does."""
    first = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
    level = np.array([first, np.cross(up, first)]) / np.linalg.norm(first)
    parts = [windows for leg in legs if (windows := _windows(leg, level)) is not None]
    if sum(len(seen) for seen, *_ in parts) < _FEWEST_WINDOWS:
        return None
    seen, by_speed, by_others = (np.concatenate(each) for each in zip(*parts, strict=True))
    fits = [_fit(seen, np.concatenate([late, by_others], axis=-1)) for late in by_speed.swapaxes(0, 1)]
    _, axis, covariance = min(fits, key=lambda fit: fit[0])
    scale = float(np.linalg.norm(axis))
    if not _FAIR_SCALE[0] < scale < _FAIR_SCALE[1]:
        return None
    sigma = math.sqrt(np.linalg.eigvalsh(covariance)[-1]) / scale
    return Facing(axis @ level / scale, sigma) if sigma < _LARGEST_SIGMA else None


def _windows(leg: Leg, level: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """For the W windows with motion, each of P values: the integrated force (W, P), its slopes by
    the forward axis (W, delays, P, 2), and by the rest (W, P, 9).
    """
    known, steps = np.isfinite(leg.speed[:, 0]), np.diff(leg.t, prepend=leg.t[0])
    count = int((leg.t[-1] - leg.t[0]) / _GRID_SECONDS) // _WINDOW_POINTS
    if not count or known.sum() < 2:
        return None
    grid = leg.t[0] + _GRID_SECONDS * np.arange(count * _WINDOW_POINTS).reshape(count, -1)
    speed = np.array([_at(grid + delay, leg.t[known], leg.speed[known]) for delay in _DELAYS])
    pauses = np.r_[np.inf, np.diff(leg.t[known]), np.inf][np.searchsorted(leg.t[known], grid)]
    kept = (pauses.max(axis=1) < _LONGEST_STEP) & (np.abs(speed[0]).max(axis=(1, 2)) > _MOVING)

    def integral(values: np.ndarray) -> np.ndarray:
        return np.cumsum(values * steps.reshape(-1, *[1] * (values.ndim - 1)), axis=0)

    axes = rotate(leg.attitude[:, None], np.eye(3))  # (N, sensor's axis, world)
    force, swept = rotate(leg.attitude, leg.force), integral(axes)
    velocity = integral(force)
    swing = np.cross(rotate(leg.attitude, leg.rate)[:, None], axes)
    grid, speed = grid[kept], speed[:, kept]
    # Within a window, the bias leans the force by the angle that it has swept since the window began.
    leaning = _at(grid, leg.t, integral(np.cross(swept, force[:, None])))
    leaning -= np.cross(_at(grid[:, :1], leg.t, swept), _at(grid, leg.t, velocity)[:, :, None])
    others = np.concatenate([_at(grid, leg.t, swing), _at(grid, leg.t, swept), leaning], axis=2)
    ahead = level @ _at(grid, leg.t, axes)  # (W, points, 2, world)
    left = np.stack([ahead[:, :, 1], -ahead[:, :, 0]], axis=2)
    delayed = [_detrended(late[..., :1, None] * ahead + late[..., 1:, None] * left) for late in speed]
    seen = _detrended(_at(grid, leg.t, velocity)[:, :, None])[..., 0]
    return seen, np.stack(delayed, 1), _detrended(others)


def _at(times: np.ndarray, t: np.ndarray, values: np.ndarray) -> np.ndarray:
    columns = [np.interp(times, t, column) for column in values.reshape(len(t), -1).T]
    return np.stack(columns, axis=-1).reshape(*times.shape, *values.shape[1:])


def _detrended(values: np.ndarray) -> np.ndarray:
    """(W, points, K, 3) less each window's straight line, as (W, 3 points, K)."""
    line = np.linalg.qr(np.vander(np.arange(float(_WINDOW_POINTS)), 2))[0]
    values = values - np.einsum("pa,waki->wpki", line, np.einsum("pa,wpki->waki", line, values))
    return values.swapaxes(2, 3).reshape(len(values), 3 * _WINDOW_POINTS, values.shape[2])


def _fit(seen: np.ndarray, slopes: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The misfit, the forward axis (2,) and its covariance. A window with slip has little weight."""
    normals, moments = slopes.swapaxes(1, 2) @ slopes, np.einsum("wpk,wp->wk", slopes, seen)
    squares = np.ones(len(seen)) * np.mean(seen**2) + _LEAST_ERROR**2
    for _ in range(4):
        weights = _INDEPENDENT / seen.shape[1] / np.maximum(squares, np.median(squares))
        covariance = np.linalg.inv(np.tensordot(weights, normals, 1) + np.diag(_PRIOR_SIGMA**-2.0))
        unknowns = covariance @ (weights @ moments)
        squares = np.mean((seen - slopes @ unknowns) ** 2, axis=1) + _LEAST_ERROR**2
    # How far each window pulls the answer shows errors that the weights do not know of.
    pulls = weights[:, None] * (moments - normals @ unknowns) @ covariance
    return float(np.log(squares).mean()), unknowns[:2], (covariance + pulls.T @ pulls)[:2, :2]
