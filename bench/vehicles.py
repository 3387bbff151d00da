"""Seeded simulations of a MEMS IMU in a hand, on a multirotor, on an aircraft and on a car."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from bench.population.runs import Trial
from qkde_ros.core.kernel import Array

GRAVITY = np.array([0.0, 0.0, 9.81])
FIELD = np.array([0.0, 2e-5, -4e-5])
Motion = tuple[Rotation, Array]  # attitude, and acceleration in the world


def _waves(rng: np.random.Generator, t: Array, size: float, hertz: float, axes: int = 3) -> Array:
    """Smooth random motion of about this RMS size and frequency."""
    frequency = hertz * np.exp(rng.uniform(-1.2, 0.7, (8, axes)))
    phase = rng.uniform(0.0, 2.0 * np.pi, (8, axes))
    return 0.5 * size * np.sin(2.0 * np.pi * frequency * t[:, None, None] + phase).sum(axis=1)


def _ramp(t: Array, start: float, length: float) -> Array:
    share = np.clip((t - start) / length, 0.0, 1.0)
    return share**3 * (10.0 - 15.0 * share + 6.0 * share**2)


def _change(values: Array, t: Array) -> Array:
    return np.gradient(values, t, axis=0)


def _along(axis_z: Array, yaw: Array) -> Rotation:
    z = axis_z / np.linalg.norm(axis_z, axis=1, keepdims=True)
    y = np.cross(z, np.c_[np.cos(yaw), np.sin(yaw), 0.0 * yaw])
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    return Rotation.from_matrix(np.stack([np.cross(y, z), y, z], axis=2))


def _track(speed: Array, yaw: Array) -> Array:
    return speed[:, None] * np.c_[np.cos(yaw), np.sin(yaw), 0.0 * yaw]


def handheld(rng: np.random.Generator, t: Array) -> Motion:
    awake = _ramp(t, 0.0, 2.0)[:, None]
    position = awake * _waves(rng, t, rng.uniform(0.05, 0.4), rng.uniform(0.15, 0.5))
    turn = awake * _waves(rng, t, rng.uniform(0.2, 0.9), rng.uniform(0.1, 0.5))
    return Rotation.from_rotvec(turn), _change(_change(position, t), t)


def multirotor(rng: np.random.Generator, t: Array) -> Motion:
    """Wandering flight. Thrust is along the body's z, and balances gravity, acceleration and drag."""
    velocity = _ramp(t, 0.0, 4.0)[:, None] * _waves(rng, t, rng.uniform(1.0, 4.0), rng.uniform(0.04, 0.12))
    velocity[:, 2] *= 0.3
    yaw = _ramp(t, 0.0, 4.0) * _waves(rng, t, 1.0, 0.05, 1)[:, 0]
    acceleration = _change(velocity, t)
    return _along(acceleration + GRAVITY + rng.choice([0.0, 0.15, 0.4]) * velocity, yaw), acceleration


def circling(rng: np.random.Generator, t: Array) -> Motion:
    """Fast, banked circles at 3 to 8 m/s^2, with the nose along the track."""
    speed, pull = rng.uniform(5.0, 18.0), rng.uniform(3.0, 8.0) * rng.choice([-1.0, 1.0])
    yaw = np.cumsum(_ramp(t, 3.0, 4.0) * pull / speed) * (t[1] - t[0])
    velocity = _track(speed * _ramp(t, 0.0, 6.0), yaw)
    velocity += _ramp(t, 0.0, 4.0)[:, None] * _waves(rng, t, 0.2, 0.3)
    acceleration = _change(velocity, t)
    return _along(acceleration + GRAVITY + rng.choice([0.0, 0.15]) * velocity, yaw), acceleration


def driving(rng: np.random.Generator, t: Array) -> Motion:
    """Stops, straights and bends, on a road that rises and falls."""
    step = t[1] - t[0]
    leg = np.searchsorted(np.cumsum(rng.uniform(8.0, 25.0, 200)), t)
    wanted = rng.uniform(3.0, 22.0, 200) * np.r_[1, rng.random(199) > 0.2]
    speed = gaussian_filter1d(wanted[leg] * (t > 6.0), 3.0 / step, mode="nearest", truncate=2.0)
    speed = gaussian_filter1d(speed, 0.3 / step, mode="nearest") * _ramp(t, 0.0, 1.0)
    bend = np.searchsorted(np.cumsum(rng.uniform(3.0, 10.0, 400)), t)
    pull = gaussian_filter1d((rng.normal(0.0, 1.8, 400) * (rng.random(400) > 0.5))[bend], 0.7 / step)
    yaw = np.cumsum(pull * speed / (speed**2 + 10.0)) * step
    distance = np.cumsum(speed) * step
    slope = _waves(rng, distance, 0.025, 1.0 / 200.0, 2) + _waves(rng, distance, 0.003, 1.0 / 12.0, 2)
    attitude = Rotation.from_euler("xyz", np.c_[slope, yaw])
    return attitude, _change(attitude.apply(np.c_[speed, 0.0 * t, 0.0 * t]), t)


VEHICLES: dict[str, Callable[[np.random.Generator, Array], Motion]] = {
    vehicle.__name__: vehicle for vehicle in (handheld, multirotor, circling, driving)
}


def simulate(vehicle: str, seed: int, rate: float = 100.0, seconds: float = 90.0, rest: float = 5.0) -> Trial:
    """`rest` seconds still, then motion; a negative `rest` starts that far into the motion."""
    rng = np.random.default_rng([seed, list(VEHICLES).index(vehicle)])
    lead = max(0, round(-rest * rate))
    t = np.arange(round(seconds * rate) + lead + 2) / rate - max(rest, 0.0)
    attitude, acceleration = VEHICLES[vehicle](rng, t)
    gyro = (attitude[:-2].inv() * attitude[2:]).as_rotvec()[lead:] * rate / 2.0
    attitude, count = attitude[1 + lead : -1], len(gyro)
    accel = attitude.inv().apply(acceleration[1 + lead : -1] + GRAVITY)

    def noise(density: float) -> Array:
        return rng.normal(0.0, density * np.sqrt(rate), (count, 3))

    gyro += gyro @ rng.normal(0.0, 0.003, (3, 3)) + rng.normal(0.0, 0.02, 3)
    gyro += noise(2e-4) + np.cumsum(noise(3e-5), axis=0) / rate
    accel += rng.normal(0.0, 0.05, 3) + noise(2e-3)
    mag = attitude.inv().apply(FIELD) + noise(5e-8)
    t = np.arange(count) / rate
    return Trial(t, gyro, accel, attitude.as_quat()[:, [3, 0, 1, 2]], t >= 5.0, mag)


def pushed(circle: bool, seed: int = 0, rate: float = 100.0, rest: float = 10.0) -> Trial:
    """A level robot: rest, then 2 m/s^2 forward for 15 s, or a 30 s circle at 2 m/s^2."""
    rng = np.random.default_rng(seed)
    t = np.arange(round((rest + (30.0 if circle else 15.0)) * rate)) / rate
    moving = t >= rest
    turn_rate = 0.4 if circle else 0.0
    gyro = np.outer(moving, (0.0, 0.0, turn_rate)) + rng.normal(0.0, 2e-4 * np.sqrt(rate), (len(t), 3))
    accel = np.outer(moving, (0.0, 2.0, 0.0) if circle else (2.0, 0.0, 0.0)) + GRAVITY
    accel += rng.normal(0.0, 2e-3 * np.sqrt(rate), accel.shape)
    half_yaw = 0.5 * turn_rate * np.maximum(t - rest, 0.0)
    return Trial(t, gyro, accel, np.c_[np.cos(half_yaw), 0.0 * t, 0.0 * t, np.sin(half_yaw)], moving)
