"""What an IMU with known errors reports on a trajectory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qkde_ros.core.config import GRAVITY
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.rotations import conjugate, rotate
from qkde_ros.simulation.trajectories import Trajectory

GRAVITY_WORLD = (0.0, 0.0, GRAVITY)  # m/s^2, as an accelerometer at rest reads it
FIELD_WORLD = (0.0, 2e-5, -4e-5)  # T, east-north-up: mid-northern latitudes, no declination
START_NS = 1_700_000_000 * 10**9  # not zero, which to ROS means unstamped

MAX_SAMPLES = 50_000_000
MAX_DURATION = 30 * 86400.0  # s
MAX_RATE = 100_000.0  # Hz
_MAX_ERROR = 1000.0  # in each error's own unit: far beyond any sensor, far below overflow
_CHUNK = 16384


@dataclass(frozen=True)
class Sensor:
    """The errors of a simulated IMU. The default is a perfect one."""

    gyro_noise: float = 0.0  # rad/s/sqrt(Hz)
    accel_noise: float = 0.0  # m/s^2/sqrt(Hz)
    mag_noise: float = 0.0  # T, each sample's standard deviation
    gyro_bias: tuple[float, ...] = (0.0, 0.0, 0.0)  # rad/s
    gyro_sampling: str = "instant"  # or "averaged": the mean rate since the sample before
    latency: float = 0.0  # s by which every reading is older than its stamp
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("gyro_noise", "accel_noise", "mag_noise", "latency"):
            if not 0 <= getattr(self, name) <= _MAX_ERROR:
                raise InputError(f"{name} must be from 0 to {_MAX_ERROR:g}, not {getattr(self, name)}.")
        if self.seed < 0:
            raise InputError(f"seed must not be negative, as {self.seed} is.")


PERFECT_SENSOR = Sensor()


@dataclass(frozen=True)
class Simulated:
    """Consecutive samples in the sensor's frame, and the true attitude at their stamps."""

    stamp_ns: np.ndarray  # (N,)
    gyro: np.ndarray  # (N, 3) rad/s
    accel: np.ndarray  # (N, 3) m/s^2
    mag: np.ndarray  # (N, 3) T
    truth: np.ndarray  # (N, 4) sensor to world

    def __len__(self) -> int:
        return len(self.stamp_ns)


def sample_count(duration: float, rate: float) -> int:
    """Samples in `duration` s at `rate` Hz, both ends included. Raises InputError beyond the limits."""
    if not 0 < duration <= MAX_DURATION:
        raise InputError(f"The duration must be above 0 and at most {MAX_DURATION:.0f} s, not {duration:g}.")
    if not 0 < rate <= MAX_RATE:
        raise InputError(f"The rate must be above 0 and at most {MAX_RATE:.0f} Hz, not {rate:g}.")
    count = int(duration * rate + 1e-6) + 1  # the margin keeps 0.29 s at 100 Hz from rounding down
    if not 2 <= count <= MAX_SAMPLES:
        raise InputError(
            f"{duration:g} s at {rate:g} Hz is {count:,} samples, and a simulation has 2 to "
            f"{MAX_SAMPLES:,}. Change the duration or the rate."
        )
    return count


def simulate(
    trajectory: Trajectory, duration: float, rate: float, sensor: Sensor = PERFECT_SENSOR
) -> Iterator[Simulated]:
    """`duration` s at `rate` Hz, in chunks. The same arguments give the same samples."""
    count = sample_count(duration, rate)
    random = np.random.default_rng(sensor.seed)
    for first in range(0, count, _CHUNK):
        elapsed_ns = np.rint(np.arange(first, min(first + _CHUNK, count)) * (1e9 / rate)).astype(np.int64)
        t = elapsed_ns / 1e9
        seen = t - sensor.latency
        averaged = sensor.gyro_sampling == "averaged"
        gyro = mean_rate(trajectory, seen, 1 / rate) if averaged else trajectory.rate(seen)
        imu_from_world = conjugate(trajectory.attitude(seen))
        force = GRAVITY_WORLD + trajectory.acceleration(seen)
        noise = random.standard_normal((len(t), 3, 3))
        yield Simulated(
            stamp_ns=START_NS + elapsed_ns,
            gyro=gyro + sensor.gyro_bias + sensor.gyro_noise * np.sqrt(rate) * noise[:, 0],
            accel=rotate(imu_from_world, force) + sensor.accel_noise * np.sqrt(rate) * noise[:, 1],
            mag=rotate(imu_from_world, FIELD_WORLD) + sensor.mag_noise * noise[:, 2],
            truth=trajectory.attitude(t),
        )


def mean_rate(trajectory: Trajectory, end: np.ndarray, period: float) -> np.ndarray:
    """The body rate averaged over the `period` seconds before each time in `end`, rad/s, (N, 3)."""
    nodes, weights = np.polynomial.legendre.leggauss(6)  # order 12: far below any integrator's error
    return weights / 2 @ trajectory.rate(end[:, None] + (nodes - 1) * period / 2)
