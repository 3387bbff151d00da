"""Small IMU streams, and SciPy's view of the results, for the tests of the core."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

INTEGRATORS = ["a_qkde", "na_qkde", "magnus4", "magnus6"]
AIDINGS = ["none", "accel", "accel_mag"]
BAD_VALUES = [np.nan, np.inf, -np.inf, 1e30, 1e300]
FIELD = np.array([0.0, 2e-5, -4e-5])

every_integrator = pytest.mark.parametrize("integrator", INTEGRATORS)
every_aiding = pytest.mark.parametrize("aiding", AIDINGS)
aided = pytest.mark.parametrize("aiding", AIDINGS[1:])


def rotation(quaternion):
    return Rotation.from_quat(np.asarray(quaternion)[..., [1, 2, 3, 0]])


def wxyz(turn):
    return turn.as_quat()[..., [3, 0, 1, 2]]


def angle(first, second):
    return (rotation(first) * rotation(second).inv()).magnitude()


def yaw(quaternion):
    """Unwrapped, in rad."""
    x = rotation(quaternion).apply([1.0, 0.0, 0.0])
    return np.unwrap(np.arctan2(x[:, 1], x[:, 0]))


def tilt_deg(quaternion, truth=None):
    up = [0.0, 0.0, 1.0] if truth is None else truth.inv().apply([0.0, 0.0, 1.0])
    seen = rotation(quaternion).apply(up)
    return np.degrees(np.arctan2(np.hypot(seen[..., 0], seen[..., 1]), seen[..., 2]))


def sensed(truth, gyro, seed=0, noise=1.0):
    """Gyro, accelerometer and field of a sensor that turns on the spot, with light noise."""
    rng = np.random.default_rng(seed)
    shape = (len(truth), 3)
    return (
        gyro + noise * rng.normal(0.0, 1e-3, shape),
        truth.inv().apply([0.0, 0.0, 9.81]) + noise * rng.normal(0.0, 0.02, shape),
        truth.inv().apply(FIELD) + noise * rng.normal(0.0, 2e-7, shape),
    )


def turning(seconds, yaw_rate=0.0, rate=100.0, seed=0, noise=1.0):
    """(t, gyro, accel, mag) of a level sensor. `yaw_rate` is a number or a function of time."""
    t = np.arange(round(seconds * rate) + 1) / rate
    speed = yaw_rate(t) if callable(yaw_rate) else np.full(len(t), yaw_rate)
    heading = np.r_[0.0, np.cumsum(speed[1:] + speed[:-1]) / (2.0 * rate)]
    truth = Rotation.from_rotvec(np.outer(heading, [0.0, 0.0, 1.0]))
    return (t, *sensed(truth, np.outer(speed, [0.0, 0.0, 1.0]), seed, noise))


def damage(rng, t, gyro, accel, mag):
    """One fault of any kind, in place, within the first thousand rows."""
    row = rng.integers(0, 980)
    rows = slice(row, row + rng.integers(1, 20))
    value = rng.choice([*BAD_VALUES, 0.0, 1e-300, 30.0, -9e3])
    kind = rng.integers(7)
    if kind < 4:
        (t, gyro, accel, mag)[kind][rows] = value
    elif kind == 4:
        t[row:] += rng.choice([0.3, 5.0, 1.9e8, -0.02, -3.0, -1.9e8])
    elif kind == 5:
        t[rows] = t[row]
    else:
        t[rows] = rng.permutation(t[rows])


def assert_sound(result):
    assert np.abs(np.linalg.norm(result.quaternion, axis=1) - 1.0).max() < 1e-9
    assert np.isfinite(result.gyro_bias).all()
    assert np.isfinite(result.covariance).all()
    assert np.linalg.eigvalsh(result.covariance).min() > 0.0
