"""Vehicles that stand for 2 s and then drive a figure of eight over a hill."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.rotations import about_axis, multiply
from qkde_ros.simulation.trajectories import TRAJECTORIES, Trajectory

_STANDING, _SETTING_OFF = 2.0, 2.0  # s
_HARMONIC = np.array([1.0, 2.0, 1.0])


@dataclass(frozen=True)
class Drive:
    """East, north and up are each size * sin(harmonic * phase). The IMU is where the odometry's frame is."""

    description: str
    size: Vector  # m
    lap_rate: float  # rad/s of the phase
    fix_delay: float  # s by which a fix is older than its stamp
    antenna: Vector = ZERO  # m from the IMU
    has_heading: bool = False  # from a second antenna, straight ahead of the first

    @cached_property
    def motion(self) -> Trajectory:
        return Trajectory(self.description, self._rate, self._attitude, self._acceleration)

    def position(self, t: np.ndarray) -> np.ndarray:
        """East, north and up from the start, in m."""
        return self._path(t, 0)

    def speed(self, t: np.ndarray) -> np.ndarray:
        """Forward, in m/s."""
        return np.linalg.norm(self._path(t, 1), axis=-1) * self._phase(t)[1]

    def yaw(self, t: np.ndarray) -> np.ndarray:
        """The vehicle points along its path. It never heads north, so that is where the yaw is cut."""
        x, y, _ = np.moveaxis(self._path(t, 1), -1, 0)
        return np.arctan2(x, -y) - np.pi / 2

    def _pitch(self, t: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis(self._path(t, 1), -1, 0)
        return -np.arctan2(z, np.hypot(x, y))

    def _phase(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The angle round the lap, and its first two derivatives in time."""
        driven = np.maximum(t - _STANDING, 0.0)
        rise = np.tanh(driven / _SETTING_OFF)
        return (
            self.lap_rate * (driven - _SETTING_OFF * rise),
            self.lap_rate * rise**2,
            self.lap_rate * 2.0 * rise * (1.0 - rise**2) / _SETTING_OFF,
        )

    def _path(self, t: np.ndarray, order: int) -> np.ndarray:
        """The position (..., 3) in m, or its derivative of this order with respect to the phase."""
        angles = np.multiply.outer(self._phase(t)[0], _HARMONIC) + order * np.pi / 2
        return self.size * _HARMONIC**order * np.sin(angles)

    def _acceleration(self, t: np.ndarray) -> np.ndarray:
        _, pace, pace_change = self._phase(t)
        return self._path(t, 2) * pace[..., None] ** 2 + self._path(t, 1) * pace_change[..., None]

    def _attitude(self, t: np.ndarray) -> np.ndarray:
        return multiply(about_axis(2, self.yaw(t)), about_axis(1, self._pitch(t)))

    def _rate(self, t: np.ndarray) -> np.ndarray:
        (x, y, z), (dx, dy, dz) = (np.moveaxis(self._path(t, order), -1, 0) for order in (1, 2))
        level, pitch, pace = np.hypot(x, y), self._pitch(t), self._phase(t)[1]
        yaw_rate = pace * (x * dy - y * dx) / level**2
        pitch_rate = pace * (z * (x * dx + y * dy) / level - level * dz) / (level**2 + z**2)
        return np.stack([-yaw_rate * np.sin(pitch), pitch_rate, yaw_rate * np.cos(pitch)], axis=-1)


# A lap takes 42 s, at 2.6 to 5.8 m/s.
CAR = Drive("a figure of eight over a hill, with odometry and fixes", (-30.0, 12.0, 1.0), 0.15, 0.2)
# A lap takes 63 s, at 0.3 to 0.6 m/s.
ROVER = Drive(
    "a slow differential drive, with odometry, fixes from an offset antenna, and a heading",
    (-5.0, 2.0, 0.1),
    0.1,
    0.05,
    antenna=(-0.4, 0.1, 0.6),
    has_heading=True,
)
DRIVES = {"drive": CAR, "rover": ROVER}
MOTIONS = TRAJECTORIES | {name: drive.motion for name, drive in DRIVES.items()}
