"""The wire format of the messages that carry a velocity, a fix or an orientation."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from qkde_ros.core.geometry.quaternion import Quaternion, Vector
from qkde_ros.messages.cdr import Cursor, Encoder, encode_header
from qkde_ros.messages.types import IMU, ODOMETRY, POSE_WITH_COVARIANCE, QUATERNION, TWIST

INVALID_TWIST = (
    "is NaN, or its covariance marks it as invalid or worse than 10 m/s, so it is left out: check its source"
)
_LARGEST_VARIANCE = 100.0  # of a twist. Drivers mark a value that they lack with 1e3, 1e6 or more.
_POSE_DOUBLES, _TWIST_DOUBLES, _COVARIANCE_DOUBLES = 7, 6, 36
NO_FIX = -1  # of NavSatStatus. -2 only says that the driver has not set the status
_GPS = 1  # NavSatStatus.SERVICE_GPS


class Twist(NamedTuple):
    stamp_ns: int
    frame_id: str  # of the velocity, which in an Odometry is child_frame_id
    linear: Vector  # m/s
    angular: Vector  # rad/s
    variance: tuple[float, ...] = (0.0,) * _TWIST_DOUBLES  # of those six; zero if unknown
    span: float = 0.0  # the seconds before the stamp over which it is a mean

    def is_measured(self, index: int) -> bool:
        """Whether the covariance leaves one of the six usable."""
        return not (self.variance[index] < 0.0 or self.variance[index] > _LARGEST_VARIANCE)


class Fix(NamedTuple):
    stamp_ns: int
    frame_id: str  # of the antenna
    status: int  # of NavSatStatus
    position: Vector  # latitude and longitude in degrees, altitude in m
    variance: tuple[float, float] = 0.0, 0.0  # east and north; zero if unknown


class Attitude(NamedTuple):
    stamp_ns: int
    frame_id: str  # of the header
    body_frame: str | None  # the frame that it describes, where the type names one
    rotation: Quaternion
    variance: float = 0.0  # of the yaw, in rad^2; zero if unknown, and negative if there is no orientation
    tilt_variances: tuple[float, ...] = ()  # of roll and pitch, in an Imu

    def is_rotation(self) -> bool:
        return abs(math.hypot(*self.rotation) - 1.0) < 0.01


def decode_twist(blob: bytes, msgtype: str) -> Twist:
    """From an Odometry, a TwistStamped or a TwistWithCovarianceStamped."""
    cursor = Cursor(blob, msgtype)
    stamp_ns, frame_id = cursor.stamp_ns(), cursor.text()
    if msgtype == ODOMETRY:
        frame_id = cursor.text()
        cursor.read(f"{8 * (_POSE_DOUBLES + _COVARIANCE_DOUBLES)}x", 8)
    values = cursor.read(f"{_TWIST_DOUBLES}d", 8)
    twist = Twist(stamp_ns, frame_id, values[:3], values[3:])
    if msgtype == TWIST:
        return twist
    return twist._replace(variance=cursor.read(f"{_COVARIANCE_DOUBLES}d", 8)[::7])


def decode_attitude(blob: bytes, msgtype: str) -> Attitude:
    """From an Imu, a QuaternionStamped, a PoseStamped, a PoseWithCovarianceStamped or an Odometry."""
    cursor = Cursor(blob, msgtype)
    stamp_ns, frame_id = cursor.stamp_ns(), cursor.text()
    body_frame = cursor.text() if msgtype == ODOMETRY else frame_id if msgtype == IMU else None
    x, y, z, w = cursor.read("4d" if msgtype in (IMU, QUATERNION) else "24x4d", 8)
    attitude = Attitude(stamp_ns, frame_id, body_frame, (w, x, y, z))
    if msgtype == IMU:
        roll, pitch, yaw = cursor.read("9d", 8)[::4]
        return attitude._replace(variance=-1.0 if roll == -1.0 else yaw, tilt_variances=(roll, pitch))
    if msgtype in (POSE_WITH_COVARIANCE, ODOMETRY):
        return attitude._replace(variance=cursor.read(f"{_COVARIANCE_DOUBLES}d", 8)[-1])
    return attitude


def decode_fix(blob: bytes, msgtype: str) -> Fix:
    """From a NavSatFix."""
    cursor = Cursor(blob, msgtype)
    stamp_ns, frame_id = cursor.stamp_ns(), cursor.text()
    (status,), _, values = cursor.read("b", 1), cursor.read("H", 2), cursor.read("12dB", 8)
    return Fix(stamp_ns, frame_id, status, values[:3], values[3:8:4] if values[12] else (0.0, 0.0))


def encode_twist(stamp_ns: int, frame_id: str, linear: Sequence[float]) -> bytes:
    """A TwistStamped without a rate."""
    return Encoder(_TWIST_DOUBLES, frame_id).one(stamp_ns, *linear, 0.0, 0.0, 0.0)


def encode_odometry(twist: Twist, world_frame: str, position: Vector, attitude: Quaternion) -> bytes:
    """An Odometry whose covariances are unknown."""
    unknown = [0.0] * _COVARIANCE_DOUBLES
    values = *position, *attitude[1:], attitude[0], *unknown, *twist.linear, *twist.angular, *unknown
    start = encode_header(twist.stamp_ns, world_frame, twist.frame_id)
    return _aligned(start, 8) + struct.pack(f"<{len(values)}d", *values)


def encode_fix(fix: Fix) -> bytes:
    """A NavSatFix whose covariance is unknown."""
    start = encode_header(fix.stamp_ns, fix.frame_id) + struct.pack("b", fix.status)
    start = _aligned(start, 2) + struct.pack("<H", _GPS)
    return _aligned(start, 8) + struct.pack("<3d73x", *fix.position)


def _aligned(blob: bytes, alignment: int) -> bytes:
    return blob + bytes(-(len(blob) - 4) % alignment)
