"""sensor_msgs' Imu and MagneticField: one at a time for the node, and in bulk for recordings."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qkde_ros.core.geometry.quaternion import ABSENT, Quaternion, Vector
from qkde_ros.messages.cdr import NAME_START, SECOND_NS, Decoded, Encoder, decode_many, locate
from qkde_ros.messages.types import FIELD_DOUBLES, IMU, IMU_DOUBLES

# Where things are among the 37 numbers of an Imu message.
ORIENTATION, ORIENTATION_COVARIANCE = slice(0, 4), slice(4, 13)
GYRO, ACCEL = slice(13, 16), slice(25, 28)
# Some drivers write -1 in all of these for "unknown". A message with an acceleration cannot mean "absent".
_MARKS = [ORIENTATION_COVARIANCE.start, GYRO.stop, ACCEL.stop]


def _unless_absent(values: np.ndarray, vector: slice) -> np.ndarray:
    """A covariance follows its vector, and begins with -1 if the vector is absent."""
    absent = values[:, vector.stop] == -1
    if absent.any():
        absent &= ~((values[:, _MARKS] == -1).all(axis=1) & values[:, ACCEL].any(axis=1))
    return np.where(absent[:, None], np.nan, values[:, vector])


def imu_vectors(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gyro and the accelerometer (N, 3) among the doubles of Imu messages; NaN where marked absent."""
    return _unless_absent(values, GYRO), _unless_absent(values, ACCEL)


def one_vector(values: np.ndarray, msgtype: str) -> np.ndarray:
    """An Imu's acceleration, or the vector of a MagneticField or Vector3Stamped, which no -1 marks absent."""
    return _unless_absent(values, ACCEL) if msgtype == IMU else values[:, :3]


def decode_imus(blobs: Sequence[bytes]) -> Decoded:
    """`decode_many` for Imu: values are (N, 37)."""
    return decode_many(blobs, IMU_DOUBLES)


def _measured(vectors: np.ndarray, variance: float) -> np.ndarray:
    """Each of the vectors (N, 3) followed by its covariance: (N, 12)."""
    return np.hstack([vectors, np.tile(variance * np.eye(3).ravel(), (len(vectors), 1))])


def encode_imus(
    stamp_ns: np.ndarray,
    frame_id: str,
    gyro: np.ndarray,
    accel: np.ndarray,
    has_accel: np.ndarray | bool = True,
    variances: tuple[float, float] = (0.0, 0.0),
    attitude: tuple[np.ndarray, np.ndarray] | None = None,
) -> list[bytes]:
    """Imu messages from (N, 3) readings, with the `variances` of the gyro and of the accelerometer.

    `attitude` is quaternions (N, 4) as (w, x, y, z) and their covariances (N, 3, 3). A driver has none.
    """
    quaternion, covariance = attitude or (np.array([[1.0, 0.0, 0.0, 0.0]]), np.diag([-1.0, 0.0, 0.0]))
    values = np.empty((len(stamp_ns), IMU_DOUBLES))
    values[:, ORIENTATION] = np.roll(quaternion, -1, axis=1)
    values[:, ORIENTATION_COVARIANCE] = covariance.reshape(-1, 9)
    values[:, GYRO.start :] = np.hstack([_measured(gyro, variances[0]), _measured(accel, variances[1])])
    values[:, ACCEL.stop] = np.where(has_accel, variances[1], -1.0)
    return Encoder(IMU_DOUBLES, frame_id).many(stamp_ns, values)


def encode_fields(
    stamp_ns: np.ndarray, frame_id: str, field: np.ndarray, variance: float = 0.0
) -> list[bytes]:
    """MagneticField messages from (N, 3) readings."""
    return Encoder(FIELD_DOUBLES, frame_id).many(stamp_ns, _measured(field, variance))


class ImuConstants(NamedTuple):
    """What seldom changes from one of a driver's messages to the next."""

    frame_id: str
    gyro_covariance: tuple[float, ...]
    accel_covariance: tuple[float, ...]


class ImuDecoder:
    """Reads a driver's messages, at the cost of one comparison while `constants` stays the same object."""

    def __init__(self) -> None:
        self.mismarked = False  # whether readings have come that were all marked absent
        self._learn(Encoder(IMU_DOUBLES, "").one(0, *[0.0] * IMU_DOUBLES))

    def _learn(self, blob: bytes) -> None:
        _, frame_id, order, offset = locate(blob, IMU_DOUBLES)
        values = struct.unpack_from(f"{order}{IMU_DOUBLES}d", blob, offset)
        self._all_marked = all(values[at] == -1.0 for at in _MARKS)
        covariances = [(0.0,) * 9] * 2 if self._all_marked else [values[16:25], values[28:]]
        self.constants = ImuConstants(frame_id, *covariances)
        self._has_gyro, self._has_accel = values[16] != -1.0, values[28] != -1.0
        name_size = struct.unpack_from(f"{order}I", blob, NAME_START - 4)[0]
        skipped = offset - NAME_START - name_size + 13 * 8  # padding and the orientation
        self._size = len(blob)
        self._unpack = struct.Struct(f"{order}2s2xiI{4 + name_size}s{skipped}x3d72s3d72s").unpack_from
        fields = self._unpack(blob)
        self._signature = fields[0], fields[3], fields[7], fields[11]

    def read(self, blob: bytes) -> tuple[int, Vector, Vector]:
        """The stamp (ns), angular velocity and acceleration; NaN for one that is marked absent."""
        if len(blob) == self._size:
            order, seconds, nanoseconds, name, p, q, r, gyro_tail, x, y, z, accel_tail = self._unpack(blob)
            if (order, name, gyro_tail, accel_tail) == self._signature:
                if self._all_marked and (x or y or z):
                    self.mismarked = True
                    return seconds * SECOND_NS + nanoseconds, (p, q, r), (x, y, z)
                gyro = (p, q, r) if self._has_gyro else ABSENT
                accel = (x, y, z) if self._has_accel else ABSENT
                return seconds * SECOND_NS + nanoseconds, gyro, accel
        self._learn(blob)
        return self.read(blob)


class ImuEncoder(Encoder):
    """Writes the node's output, in which the covariances seldom change and stay packed."""

    pack_covariance = struct.Struct("<9d").pack

    def __init__(self, frame_id: str) -> None:
        super().__init__(IMU_DOUBLES, frame_id)
        self._pack_imu = struct.Struct(f"<4sII{len(self._names)}s4d72s3d72s3d72s").pack

    def imu(
        self, stamp_ns: int, attitude: Quaternion, rate: Vector, accel: Vector, covariances: Sequence[bytes]
    ) -> bytes:
        (w, x, y, z), (p, q, r), (ax, ay, az) = attitude, rate, accel
        of_attitude, of_rate, of_accel = covariances
        seconds, nanoseconds = divmod(stamp_ns, SECOND_NS)
        return self._pack_imu(
            self._start, seconds & 0xFFFFFFFF, nanoseconds, self._names,
            x, y, z, w, of_attitude, p, q, r, of_rate, ax, ay, az, of_accel,
        )  # fmt: skip
