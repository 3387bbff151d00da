"""A random population of runs: a vehicle, a cheap IMU on it, and the mishaps of a driver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from bench.population.vehicles import VEHICLES, Motion, change, handheld, log_uniform, ramp
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.kernel import Array

EVENTS = ("zero rates at first", "the driver zeroes its gyro", "a restart with a new bias", "a magnet")
SCORED_FROM = 10.0  # s
_MARGIN = 2  # samples at each end, for the derivatives


@dataclass(frozen=True)
class Trial:
    """A recording with its truth, in the API's units and frames. `scored` marks the rows that count."""

    t: Array
    gyro: Array
    accel: Array
    quaternion: Array
    scored: Array
    mag: Array | None = None
    body_velocity: Array | None = None
    world_velocity: Array | None = None
    name: str = ""
    wheel_yaw_rate: Array | None = None
    heading: Array | None = None

    def rows(self, kept: Array | slice) -> "Trial":
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        cut: dict[str, Any] = {name: value[kept] for name, value in arrays.items()}
        return replace(self, **cut)


def _body_rate(attitude: Rotation, rate: float) -> Array:
    """To fourth order, for all but the margins."""
    turns = (attitude[:-1].inv() * attitude[1:]).as_rotvec() * rate
    return (7.0 * (turns[1:-2] + turns[2:-1]) - turns[:-3] - turns[3:]) / 12.0


def _vibration(rng: Generator, t: Array, size: float) -> Array:
    """Three tones and broadband noise, of about this RMS size."""
    hertz = rng.uniform(0.1, 0.45, (3, 1)) / (t[1] - t[0])
    tones = np.sin(2.0 * np.pi * hertz * t[:, None, None] + rng.uniform(0.0, 6.3, (3, 3))).sum(axis=1)
    return size * (0.7 * tones + rng.normal(0.0, rng.uniform(0.1, 0.6), tones.shape))


def _sampled(rng: Generator, values: Array, every: int, noise: float) -> Array:
    sampled = np.full_like(values, np.nan)
    sampled[::every] = values[::every] + rng.normal(0.0, noise, values[::every].shape)
    return sampled


@dataclass(frozen=True)
class Path:
    """The true motion of an IMU. Its rate and specific force are in its own axes."""

    t: Array
    hertz: float
    world_from_imu: Rotation
    rate: Array
    force: Array
    velocity: Array  # in the world
    arm: Array  # from the point that the vehicle turns about
    under_way: bool  # at the start
    travel: Array  # the velocity of that point, in the IMU's axes

    @property
    def quaternion(self) -> Array:
        return self.world_from_imu.as_quat()[:, [3, 0, 1, 2]]


def draw_path(
    rng: Generator, vehicle: Callable[[Generator, Array], Motion], seconds: float, mounts: list[float]
) -> Path:
    """The IMU is mounted askew by one of `mounts`, in rad."""
    rate = float(rng.choice([50.0, 100.0, 100.0, 200.0]))
    moving = rng.random() < 0.4
    start = rng.uniform(20.0, 60.0) if moving else -rng.uniform(2.0, 15.0)
    # The motion is made from before it sets off, wherever the recording starts.
    lead = _MARGIN + round(max(start + 1.0, 0.0) * rate)
    clock = start + np.arange(-lead, round(seconds * rate) + _MARGIN) / rate
    body, velocity = vehicle(rng, clock)
    heading = Rotation.from_rotvec([0.0, 0.0, rng.uniform(-np.pi, np.pi)])
    mount = Rotation.from_rotvec(rng.normal(0.0, rng.choice(mounts), 3))
    world_from_imu = heading * body * mount
    arm = rng.normal(0.0, rng.choice([0.0, 0.1, 0.3]) * (vehicle is not handheld), 3)
    travel = (body * mount).inv().apply(velocity)
    velocity = heading.apply(velocity) + change(world_from_imu.apply(arm), clock)
    kept = slice(lead, -_MARGIN)
    gyro = _body_rate(world_from_imu[lead - _MARGIN :], rate)
    accel = world_from_imu[kept].inv().apply(change(velocity, clock)[kept] + (0.0, 0.0, GRAVITY))
    t = np.arange(len(gyro)) / rate
    return Path(t, rate, world_from_imu[kept], gyro, accel, velocity[kept], arm, moving, travel[kept])


def draw_imu(rng: Generator, path: Path) -> tuple[Array, Array, Array, float]:
    """The gyro without its bias, the accelerometer, that bias, and the size that it was drawn from."""
    t, rate, gyro, accel, velocity = path.t, path.hertz, path.rate, path.force.copy(), path.velocity

    def white(density: float) -> Array:
        return rng.normal(0.0, density * np.sqrt(rate), gyro.shape)

    # Some motors run at rest too.
    running = np.minimum(np.linalg.norm(velocity, axis=1, keepdims=True) / 0.2 + (rng.random() < 0.25), 1.0)
    shaking = log_uniform(rng, 0.02, 1.0) * (rng.random() < 0.8) * running
    gyro = gyro @ (np.eye(3) + np.diag(rng.normal(0.0, rng.uniform(0.0, 0.01), 3)))
    gyro += gyro @ rng.normal(0.0, rng.uniform(0.0, 0.003), (3, 3))
    gyro += white(log_uniform(rng, 5e-5, 3e-4)) + shaking * _vibration(rng, t, rng.uniform(0.0, 0.02))
    accel *= 1.0 + rng.normal(0.0, rng.uniform(0.0, 0.005), 3)
    accel += rng.normal(0.0, rng.uniform(0.0, 0.2), 3) + white(log_uniform(rng, 8e-4, 4e-3))
    accel += shaking * _vibration(rng, t, 1.0)
    bias_sigma = np.radians(rng.choice([rng.uniform(0.0, 1.0), log_uniform(rng, 0.03, 1.0)]))
    warming = rng.normal(0.0, np.radians(log_uniform(rng, 0.005, 0.1)), 3)
    bias = rng.normal(0.0, bias_sigma, 3) + np.outer(-np.expm1(-t / rng.uniform(40.0, 200.0)), warming)
    bias += np.cumsum(white(log_uniform(rng, 3e-6, 3e-5)), axis=0) / rate
    return gyro, accel, bias, bias_sigma


def draw(seed: int, events: bool = True, seconds: float = 240.0) -> Trial:
    """The run with this seed. Seeds take the vehicles in turn. Without `events` it has no mishap."""
    rng = np.random.default_rng([seed, 1])
    vehicle = list(VEHICLES)[seed % len(VEHICLES)]
    path = draw_path(rng, VEHICLES[vehicle], seconds, [0.0, 0.03, 0.03, 1.5])
    t, rate, velocity, imu_from_world = path.t, path.hertz, path.velocity, path.world_from_imu.inv()
    gyro, accel, bias, bias_sigma = draw_imu(rng, path)
    dip = rng.uniform(0.6, 1.25) * rng.choice([1.0, 1.0, -1.0])
    field = np.tile(48e-6 * np.array([0.0, np.cos(dip), -np.sin(dip)]), (len(t), 1))
    field_error = rng.normal(0.0, rng.choice([0.0, 2e-7, 5e-7]), 3)
    field_error = field_error + rng.normal(0.0, rng.uniform(1e-7, 6e-7), gyro.shape)
    wheels = imu_from_world.apply(velocity) * rng.normal(1.0, 0.02)
    wheels = _sampled(rng, wheels, round(rate / 25.0), rng.uniform(0.005, 0.03))
    delayed = velocity[np.maximum(np.arange(len(t)) - round(rng.uniform(0.0, 0.3) * rate), 0)]
    fixes = _sampled(rng, delayed, round(rate / rng.choice([1.0, 5.0, 10.0])), rng.uniform(0.03, 0.15))

    event = str(rng.choice(EVENTS)) if events and rng.random() < 2.0 / 3.0 else "no event"
    when, present = rng.uniform(0.1, 0.7) * seconds, np.ones(len(t), bool)
    if event == EVENTS[0]:
        silent = t < rng.uniform(0.5, 3.0)
        gyro[silent] = bias[silent] = 0.0
    elif event == EVENTS[1]:
        bias[t > when] -= bias[t > when][0]
    elif event == EVENTS[2]:
        bias[t > when] += rng.normal(0.0, bias_sigma, 3) - bias[0]
        present = (t < when) | (t > when + log_uniform(rng, 0.5, 6.0))
    elif event == EVENTS[3]:
        length = rng.uniform(3.0, 25.0)
        edge = length * rng.uniform(0.05, 0.5)
        passing = ramp(t, when, edge) - ramp(t, when + length - edge, edge)
        field += np.outer(passing, rng.normal(0.0, log_uniform(rng, 4e-6, 3e-5), 3))
    name = f"{seed} {vehicle}, from {'motion' if path.under_way else 'rest'}, {event}"
    truth, mag = path.quaternion, imu_from_world.apply(field) + field_error
    return Trial(t, gyro + bias, accel, truth, t >= SCORED_FROM, mag, wheels, fixes, name).rows(present)
