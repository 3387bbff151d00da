"""Quaternion arithmetic on arrays. The last axis is (w, x, y, z); the others broadcast."""

import numpy as np
from numpy.typing import ArrayLike

from qkde_ros.core.geometry.quaternion import GIMBAL_LOCK


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Hamilton product."""
    scalar = left[..., :1] * right[..., :1] - np.sum(left[..., 1:] * right[..., 1:], axis=-1, keepdims=True)
    vector = left[..., :1] * right[..., 1:] + right[..., :1] * left[..., 1:]
    return np.concatenate([scalar, vector + np.cross(left[..., 1:], right[..., 1:])], axis=-1)


def conjugate(quaternion: np.ndarray) -> np.ndarray:
    """The inverse rotation."""
    return quaternion * np.array([1.0, -1.0, -1.0, -1.0])


def rotate(quaternion: np.ndarray, vector: ArrayLike) -> np.ndarray:
    """`vector` (..., 3) turned by a unit quaternion."""
    vector = np.asarray(vector)
    twice_cross = 2 * np.cross(quaternion[..., 1:], vector)
    return vector + quaternion[..., :1] * twice_cross + np.cross(quaternion[..., 1:], twice_cross)


def from_rotation_vector(vector: np.ndarray) -> np.ndarray:
    """The turn about `vector` (..., 3) by its length in rad."""
    angle = np.linalg.norm(vector, axis=-1, keepdims=True)
    return np.concatenate([np.cos(angle / 2), vector * np.sinc(angle / (2 * np.pi)) / 2], axis=-1)


def to_rotation_vector(quaternion: np.ndarray) -> np.ndarray:
    """Axis times angle in rad, the short way round."""
    sine = np.linalg.norm(quaternion[..., 1:], axis=-1, keepdims=True)
    angle = np.copysign(2 * np.arctan2(sine, np.abs(quaternion[..., :1])), quaternion[..., :1])
    return quaternion[..., 1:] * (angle / np.where(sine > 0, sine, 1.0))


def about_axis(axis: int, angle: ArrayLike) -> np.ndarray:
    """The turn by `angle` rad about x (0), y (1) or z (2)."""
    return from_rotation_vector(np.multiply.outer(angle, np.eye(3)[axis]))


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angle in rad from one attitude to another, whatever their signs and norms."""
    return np.linalg.norm(to_rotation_vector(multiply(conjugate(first), second)), axis=-1)


def to_rpy(quaternion: np.ndarray) -> np.ndarray:
    """Roll, pitch and yaw in rad, (..., 3). At a pitch of 90 degrees, where two share an axis, roll is 0."""
    w, x, y, z = np.moveaxis(quaternion, -1, 0)
    east, north = w * w + x * x - y * y - z * z, 2 * (w * z + x * y)
    level = np.hypot(east, north)
    locked = level < GIMBAL_LOCK
    roll = np.where(locked, 0.0, np.arctan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z))
    pitch = np.arctan2(2 * (w * y - x * z), level)
    east, north = np.where(locked, [w * w - x * x + y * y - z * z, 2 * (w * z - x * y)], [east, north])
    return np.stack([roll, pitch, np.arctan2(north, east)], axis=-1)
