"""A random population of robots, with the real errors of wheels, receivers, headings and magnetometers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from bench.population import vehicles
from bench.population.runs import SCORED_FROM, Path, Trial, draw_imu, draw_path
from bench.population.vehicles import (
    Motion,
    boat,
    car,
    log_uniform,
    multirotor,
    ramp,
    rover,
    stop_and_turn,
    waves,
)
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.kernel import Array

ROBOTS = (stop_and_turn, rover, stop_and_turn, car, stop_and_turn, multirotor, stop_and_turn, boat)
WHEELED = (stop_and_turn, rover, car, vehicles.parked, vehicles.two_wheeler)
WITH_TWIST = (vehicles.holonomic, vehicles.posing)  # their odometry has three axes
OTHERS = (vehicles.turntable, vehicles.aircraft, vehicles.manipulator, vehicles.handheld, boat, multirotor)
EVERY_KIND = (*WHEELED, *WITH_TWIST, *OTHERS, stop_and_turn, stop_and_turn)
GYROS = ("plain", "zeroed", "warming", "stepping")


def _lasting(rng: Generator, path: Path, sigma: float, seconds: float) -> Array:
    """A Gauss-Markov error on three axes."""
    kept = np.exp(-1.0 / (seconds * path.hertz))
    steps = rng.normal(0.0, sigma * np.sqrt(1.0 - kept * kept), (len(path.t), 3))
    steps[0] = rng.normal(0.0, sigma, 3)
    return np.asarray(lfilter([1.0], [1.0, -kept], steps, axis=0))


def _sent(path: Path, values: Array, hertz: float, delay: float = 0.0) -> Array:
    """At this rate and this late, with NaN between."""
    sent, rows = np.full_like(values, np.nan), np.arange(0, len(values), round(path.hertz / hertz))
    sent[rows] = values[np.maximum(rows - round(delay * path.hertz), 0)]
    return sent


def _wheels(rng: Generator, path: Path, loose: float) -> tuple[Array, Array]:
    """Two encoders' velocity and yaw rate. `loose` is 0 on a hard floor and 1 for a skid-steer on grass."""
    t, track = path.t, rng.uniform(0.2, 1.0)
    speed = (path.world_from_imu.inv().apply(path.velocity) - np.cross(path.rate, path.arm))[:, 0]
    speed = speed * (np.abs(speed) > 2e-3)
    distance = np.cumsum(np.abs(speed)) / path.hertz
    slip = loose * (
        rng.uniform(0.0, 0.5) * path.force[:, 0] / GRAVITY + waves(rng, distance, 0.02, 0.3, 1)[:, 0]
    )
    for start in rng.uniform(0.0, t[-1], rng.poisson(1.0 + 3.0 * loose)):
        slip += rng.uniform(0.0, 0.6) * (ramp(t, start, 0.4) - ramp(t, start + rng.uniform(0.5, 2.5), 0.4))
    spin = 0.5 * track * path.rate[:, 2] * rng.normal(1.0 + 0.25 * loose, 0.02 + 0.1 * loose)
    rims = np.c_[speed * (1.0 + slip) - spin, speed * (1.0 + slip) + spin]
    rims *= rng.normal(1.0, 0.02) + rng.normal(0.0, 0.002, 2)
    tick, window = log_uniform(rng, 3e-5, 1e-3), round(path.hertz * rng.choice([0.04, 0.1, 0.2]))
    counted = np.floor(np.cumsum(rims, axis=0) / path.hertz / tick + 0.5) * tick
    rims = (counted - counted[np.maximum(np.arange(len(t)) - window, 0)]) * path.hertz / window
    rims[:window] = rims[window]
    rims += rng.normal(0.0, rng.choice([0.0, 0.0, 0.02]), rims.shape) * (rims != 0.0)
    left, right = _sent(path, rims, rng.choice([10.0, 25.0, 50.0]), rng.uniform(0.0, 0.03)).T
    return np.outer(0.5 * (left + right), (1.0, 0.0, 0.0)), (right - left) / track


def _twist(rng: Generator, path: Path) -> tuple[Array, Array]:
    """From legs or steered wheels. It is zero while they stand, whatever the body does above them."""
    going = np.linalg.norm(path.travel, axis=1, keepdims=True) > 2e-3
    twist = np.c_[path.travel, path.rate[:, 2]] * rng.normal(1.0, 0.015)
    twist += rng.normal(0.0, rng.uniform(0.003, 0.02), twist.shape)
    twist = _sent(path, going * twist, rng.choice([10.0, 25.0, 50.0]), rng.uniform(0.0, 0.03))
    return twist[:, :3], twist[:, 3]


def _receiver(rng: Generator, path: Path) -> Array:
    """An RTK or a plain receiver, with an antenna of its own place, and in some runs an outage."""
    antenna = rng.normal(0.0, rng.choice([0.1, 0.2, 0.5]), 3) + (0.0, 0.0, rng.uniform(0.0, 0.6))
    velocity = path.velocity + path.world_from_imu.apply(np.cross(path.rate, antenna))
    wander = 0.003 if rng.random() < 0.3 else log_uniform(rng, 0.015, 0.15)
    error = _lasting(rng, path, wander, log_uniform(rng, 1.5, 12.0))
    error += rng.normal(0.0, log_uniform(rng, 0.015, 0.08), error.shape)
    velocity = velocity + error * (1.0, 1.0, 2.0)
    start = rng.uniform(0.0, 3.0 * path.t[-1])
    velocity[(path.t > start) & (path.t < start + rng.uniform(5.0, 40.0))] = np.nan
    return _sent(path, velocity, rng.choice([1.0, 5.0, 5.0, 10.0]), rng.uniform(0.03, 0.3))


def _heading(rng: Generator, path: Path) -> Array:
    x, y, _ = path.world_from_imu.apply((1.0, 0.0, 0.0)).T
    sigma = np.radians(log_uniform(rng, 0.1, 1.5))
    error = _lasting(rng, path, sigma * rng.uniform(0.3, 2.0), log_uniform(rng, 3.0, 40.0))[:, 0]
    error += rng.normal(0.0, sigma, len(x))
    return _sent(path, np.arctan2(y, x) + error, rng.choice([1.0, 5.0, 10.0]), rng.uniform(0.0, 0.15))


def _field(rng: Generator, path: Path, indoors: bool) -> Array:
    """With the surroundings' distortion, iron on the robot, and the field of its motors. In tesla."""
    dip = rng.uniform(0.7, 1.25) * rng.choice([1.0, 1.0, -1.0])
    place = np.cumsum(path.velocity, axis=0) / path.hertz
    size = log_uniform(rng, 1.0, 7.0) if indoors else log_uniform(rng, 0.03, 1.0)
    length = log_uniform(rng, 2.0, 15.0) * max(np.linalg.norm(path.velocity, axis=1).mean() / 2.0, 1.0)
    around = sum(waves(rng, place[:, axis], 0.7 * size, 1.0 / length) for axis in range(2))
    field = path.world_from_imu.inv().apply(48.0 * np.array([0.0, np.cos(dip), -np.sin(dip)]) + around)
    field += field @ rng.normal(0.0, rng.uniform(0.0, 0.015), (3, 3))
    field += rng.normal(0.0, log_uniform(rng, 0.3, 4.0) * rng.choice([1.0, 1.0, 1.0, 1.0, 4.0]), 3)
    drive = np.tanh(3.0 * np.linalg.norm(path.velocity, axis=1)) * (
        1.0 + waves(rng, path.t, 0.1, 0.1, 1)[:, 0]
    )
    field += np.outer(drive, rng.normal(0.0, log_uniform(rng, 0.3, 5.0) * (rng.random() < 0.4), 3))
    return _sent(path, 1e-6 * (field + rng.normal(0.0, rng.uniform(0.1, 0.6), field.shape)), 50.0)


def draw_robot(
    seed: int, seconds: float = 300.0, kinds: tuple[Callable[[Generator, Array], Motion], ...] = ROBOTS
) -> Trial:
    """The run with this seed. Seeds take the vehicles in turn, and not all of those have odometry."""
    rng, vehicle = np.random.default_rng([seed, 2]), kinds[seed % len(kinds)]
    path = draw_path(rng, vehicle, seconds, [0.005, 0.02])
    gyro, accel, bias, _ = draw_imu(rng, path)
    bias += path.force @ rng.normal(0.0, rng.uniform(0.0, 1e-4), (3, 3))  # a gyro also feels the force
    loose = 0.0 if vehicle is car else rng.choice([0.0, rng.uniform(0.2, 1.0)])
    body, wheel_rate = _wheels(rng, path, loose) if vehicle in WHEELED else (None, None)
    body, wheel_rate = _twist(rng, path) if vehicle in WITH_TWIST else (body, wheel_rate)
    mag = _field(rng, path, vehicle in (stop_and_turn, rover) and loose == 0.0)
    name = f"{seed} {vehicle.__name__}, from {'motion' if path.under_way else 'rest'}"
    sensors = (mag, body, _receiver(rng, path), name, wheel_rate, _heading(rng, path))
    return Trial(path.t, gyro + bias, accel, path.quaternion, path.t >= SCORED_FROM, *sensors)


def draw_any(seed: int, seconds: float = 300.0) -> Trial:
    """Seeds take every kind of vehicle in turn, and every one of GYROS. Some gyros are also noisy."""
    trial, rng = draw_robot(seed, seconds, EVERY_KIND), np.random.default_rng([seed, 3])
    t, kind = trial.t[:, None], GYROS[seed % len(GYROS)]
    change = rng.normal(0.0, np.radians(log_uniform(rng, 0.1, 2.0)), 3)
    gyro = trial.gyro + rng.normal(
        0.0, log_uniform(rng, 1e-3, 2e-2) * (rng.random() < 0.15), trial.gyro.shape
    )
    if kind == "zeroed" and trial.name.endswith("rest"):  # by its driver, at the start
        gyro -= gyro[trial.t < 2.0].mean(axis=0)
    elif kind == "warming":
        gyro -= change * np.expm1(-t / log_uniform(rng, 60.0, 500.0))
    elif kind == "stepping":
        gyro += 0.5 * change * (t > rng.uniform(0.1, 0.6) * seconds)
    return replace(trial, gyro=gyro, name=f"{trial.name}, {kind} gyro")
