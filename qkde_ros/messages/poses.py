"""Poses and transforms: reading the orientations in any of them, and writing pure rotations."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qkde_ros.core.geometry.quaternion import Quaternion
from qkde_ros.messages.cdr import Cursor, Encoder
from qkde_ros.messages.types import ODOMETRY, POSE_WITH_COVARIANCE, TRANSFORMS

# Each holds a position and then a quaternion. This is how many frame names come before; a stamp precedes any.
NAMES_BEFORE_POSE = {
    ODOMETRY: 2,
    POSE_WITH_COVARIANCE: 1,
    "geometry_msgs/msg/TransformStamped": 2,
    "geometry_msgs/msg/Pose": 0,
    TRANSFORMS: 2,
}


class Orientation(NamedTuple):
    stamp_ns: int  # 0 where the type has none
    frames: list[str]
    quaternion: tuple[float, float, float, float]  # (w, x, y, z)
    position: tuple[float, float, float]


def orientations(blob: bytes, msgtype: str) -> list[Orientation]:
    """One for each transform of a TFMessage, and one for any other type in NAMES_BEFORE_POSE."""
    cursor, found, names = Cursor(blob, msgtype), [], NAMES_BEFORE_POSE[msgtype]
    for _ in range(cursor.read("I", 4)[0] if msgtype == TRANSFORMS else 1):
        stamp_ns = cursor.stamp_ns() if names else 0
        frames = [cursor.text() for _ in range(names)]
        position, (x, y, z, w) = cursor.read("3d", 8), cursor.read("4d", 8)
        found.append(Orientation(stamp_ns, frames, (w, x, y, z), position))
    return found


class RotationEncoder(Encoder):
    """Writes the node's transform. Its stamp is copied from the Imu message that it goes with."""

    def __init__(self, parent: str, child: str) -> None:
        super().__init__(7, parent, child)
        self._pack_rotation = struct.Struct(f"<8s8s{len(self._names)}s24x4d").pack

    def rotation(self, imu_message: bytes, quaternion: Quaternion) -> bytes:
        w, x, y, z = quaternion
        return self._pack_rotation(self._start, imu_message[4:12], self._names, x, y, z, w)


def _at_origin(quaternion_wxyz: np.ndarray) -> np.ndarray:
    """Rows of a zero position and the quaternion as (x, y, z, w)."""
    return np.column_stack([np.zeros((len(quaternion_wxyz), 3)), np.roll(quaternion_wxyz, -1, axis=1)])


def encode_poses(stamp_ns: np.ndarray, frame_id: str, quaternion_wxyz: np.ndarray) -> list[bytes]:
    """geometry_msgs/PoseStamped messages at the origin."""
    return Encoder(7, frame_id).many(stamp_ns, _at_origin(quaternion_wxyz))


def encode_transforms(
    stamp_ns: np.ndarray, parent: str, child: str, quaternion_wxyz: np.ndarray
) -> list[bytes]:
    """tf2_msgs/TFMessage messages, each of one pure rotation."""
    return Encoder(7, parent, child).many(stamp_ns, _at_origin(quaternion_wxyz))


def decode_transforms(blobs: Sequence[bytes]) -> tuple[np.ndarray, np.ndarray]:
    """Stamps (N,) and quaternions (N, 4) as (w, x, y, z) of TFMessages."""
    links = [link for blob in blobs for link in orientations(blob, TRANSFORMS)]
    stamp_ns = np.array([link.stamp_ns for link in links], np.int64)
    return stamp_ns, np.reshape([link.quaternion for link in links], (-1, 4))
