"""Four motions whose rate and attitude are both known in closed form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qkde_ros.core.geometry.rotations import about_axis, from_rotation_vector, multiply

CONSTANT_RATE = (2.0, 10.0, 3.0)  # rad/s, the paper's Fig. 1a
CONING_RATE = 2 * np.pi  # rad/s, the paper's omega_0
CONING_ANGLE = np.pi / 80  # rad, the paper's beta

# Roll, pitch and yaw of the tumble are each slope * t + amplitude * sin(frequency * t). The pitch passes
# a right angle, and the frequencies share no short period, so that the sensor comes to face every way.
_TUMBLE_SLOPE = np.array([0.37, 0.0, 0.9])
_TUMBLE_AMPLITUDE = np.array([2.0, 1.7, 0.8])
_TUMBLE_FREQUENCY = np.array([0.83, 0.53, 1.31])


@dataclass(frozen=True)
class Trajectory:
    """A motion. Times are seconds, a scalar or an array of any shape."""

    description: str
    _rate: Callable[[np.ndarray], np.ndarray]
    _attitude: Callable[[np.ndarray], np.ndarray]
    _acceleration: Callable[[np.ndarray], np.ndarray] | None = None  # None: on the spot

    def rate(self, t: ArrayLike) -> np.ndarray:
        """Angular rate in the body frame, rad/s, (..., 3)."""
        return self._rate(np.asarray(t, dtype=float))

    def attitude(self, t: ArrayLike) -> np.ndarray:
        """Body to world, (..., 4) as (w, x, y, z)."""
        return self._attitude(np.asarray(t, dtype=float))

    def acceleration(self, t: ArrayLike) -> np.ndarray:
        """In the world frame, m/s^2, (..., 3)."""
        t = np.asarray(t, dtype=float)
        return self._acceleration(t) if self._acceleration else np.zeros((*t.shape, 3))


def _constant_rate(t: np.ndarray) -> np.ndarray:
    return np.multiply.outer(np.ones_like(t), CONSTANT_RATE)


def _constant_attitude(t: np.ndarray) -> np.ndarray:
    return from_rotation_vector(np.multiply.outer(t, CONSTANT_RATE))


def _decaying_rate(t: np.ndarray) -> np.ndarray:
    return np.multiply.outer(2 * (1 + np.sin(t) * np.exp(-t / 4)), (1.0, 0.0, 0.0))


def _decaying_attitude(t: np.ndarray) -> np.ndarray:
    return about_axis(0, 2 * t + 32 / 17 * (1 - np.exp(-t / 4) * (np.cos(t) + np.sin(t) / 4)))


def _coning_rate(t: np.ndarray) -> np.ndarray:
    phase, sine = CONING_RATE * t, np.sin(CONING_ANGLE)
    axial = np.full_like(t, np.cos(CONING_ANGLE) - 1)
    return CONING_RATE * np.stack([axial, -sine * np.sin(phase), sine * np.cos(phase)], axis=-1)


def _coning_attitude(t: np.ndarray) -> np.ndarray:
    phase, sine = CONING_RATE * t, np.sin(CONING_ANGLE / 2)
    scalar = np.full_like(t, np.cos(CONING_ANGLE / 2))
    return np.stack([scalar, np.zeros_like(t), sine * np.cos(phase), sine * np.sin(phase)], axis=-1)


def _tumble_angles(t: np.ndarray) -> np.ndarray:
    swing = _TUMBLE_AMPLITUDE * np.sin(np.multiply.outer(t, _TUMBLE_FREQUENCY))
    return np.moveaxis(np.multiply.outer(t, _TUMBLE_SLOPE) + swing, -1, 0)


def _tumble_rate(t: np.ndarray) -> np.ndarray:
    roll, pitch, _ = _tumble_angles(t)
    swing = _TUMBLE_AMPLITUDE * _TUMBLE_FREQUENCY * np.cos(np.multiply.outer(t, _TUMBLE_FREQUENCY))
    roll_rate, pitch_rate, yaw_rate = np.moveaxis(_TUMBLE_SLOPE + swing, -1, 0)
    about_x = roll_rate - yaw_rate * np.sin(pitch)
    about_y = pitch_rate * np.cos(roll) + yaw_rate * np.cos(pitch) * np.sin(roll)
    about_z = yaw_rate * np.cos(pitch) * np.cos(roll) - pitch_rate * np.sin(roll)
    return np.stack([about_x, about_y, about_z], axis=-1)


def _tumble_attitude(t: np.ndarray) -> np.ndarray:
    roll, pitch, yaw = _tumble_angles(t)
    return multiply(about_axis(2, yaw), multiply(about_axis(1, pitch), about_axis(0, roll)))


TRAJECTORIES = {
    "constant": Trajectory("a constant rate of (2, 10, 3) rad/s", _constant_rate, _constant_attitude),
    "decaying": Trajectory("a rate about x that settles at 2 rad/s", _decaying_rate, _decaying_attitude),
    "coning": Trajectory("a cone of 2.25 degrees, swept once a second", _coning_rate, _coning_attitude),
    "tumble": Trajectory("large turns about all three axes", _tumble_rate, _tumble_attitude),
}
