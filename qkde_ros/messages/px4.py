"""PX4's messages in SI units, for its logs, its bags and the live node alike. Axes are forward, right, down.

The functions take PX4's fields by name, an array's elements as name[0], name[1] and so on. Each field is a
number of one message, or a column (N,) of many.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qkde_ros.messages.cdr import Encoder
from qkde_ros.messages.navigation import NO_FIX, Fix, encode_fix, encode_twist
from qkde_ros.messages.types import FIELD, FIELD_DOUBLES, FIX, IMU, IMU_DOUBLES, TWIST

SENSOR_COMBINED, ATTITUDE = "px4_msgs/msg/SensorCombined", "px4_msgs/msg/VehicleAttitude"
MAGNETOMETER, GPS = "px4_msgs/msg/VehicleMagnetometer", "px4_msgs/msg/SensorGps"
STANDARD_TYPES = {SENSOR_COMBINED: IMU, MAGNETOMETER: FIELD, GPS: TWIST}  # that each stands in for
FRAME = "base_link_frd"  # PX4 names none, and this is mavros' name for its axes
NO_READING = 0x7FFFFFFF  # as a time relative to the gyro's

_GAUSS = 1e-4  # T
_3D_FIX = 3
_VELOCITIES = (("vel_north", "vel_east", "vel_down"), ("vel_n_m_s", "vel_e_m_s", "vel_d_m_s"))  # newest first
_DECIMATED = 1.9  # steps between samples, for each that a gyro sample covers
_IMU, _FIELD = Encoder(IMU_DOUBLES, FRAME), Encoder(FIELD_DOUBLES, FRAME)
_NO_ORIENTATION, _UNKNOWN = (0.0, 0.0, 0.0, 1.0, -1.0, *[0.0] * 8), (0.0,) * 9

Fields = Mapping[str, Any]


def vector(fields: Fields, name: str, count: int = 3) -> list[Any]:
    return [fields[f"{name}[{index}]"] for index in range(count)]


def sampled_us(fields: Fields) -> np.ndarray:
    """`timestamp` is when a topic was published, which may be later than what it describes."""
    time_us: Any = fields.get("timestamp_sample", fields["timestamp"])
    return np.where(time_us > 0, time_us, fields["timestamp"])


def gyro_and_accel(fields: Fields) -> list[Any]:
    """Six values in rad/s and m/s^2, the last three NaN where the accelerometer has no reading."""
    absent = fields["accelerometer_timestamp_relative"] == NO_READING
    return [*vector(fields, "gyro_rad"), *np.where(absent, np.nan, vector(fields, "accelerometer_m_s2"))]


def field(fields: Fields) -> list[Any]:
    """In T."""
    return list(_GAUSS * np.array(vector(fields, "magnetometer_ga"), float))


def velocity(fields: Fields) -> tuple[list[Any], Any]:
    """North, east and down in m/s, and whether the receiver calls that valid."""
    axes = next((axes for axes in _VELOCITIES if axes[0] in fields), _VELOCITIES[0])
    return [fields[axis] for axis in axes], (fields["fix_type"] >= _3D_FIX) & (fields["vel_ned_valid"] != 0)


def is_decimated(covered: float, step: float) -> bool:
    """Whether samples were skipped, so that a gyro reading is not the mean since the one before."""
    return 0.0 < _DECIMATED * covered < step


def as_standard(msgtype: str, fields: Fields) -> tuple[bytes, str]:
    """One message of `STANDARD_TYPES` as the CDR of a standard one, and that one's type."""
    stamp_ns = int(sampled_us(fields)) * 1000
    if msgtype == SENSOR_COMBINED:
        values = gyro_and_accel(fields)
        return _IMU.one(stamp_ns, *_NO_ORIENTATION, *values[:3], *_UNKNOWN, *values[3:], *_UNKNOWN), IMU
    if msgtype == MAGNETOMETER:
        return _FIELD.one(stamp_ns, *field(fields), *_UNKNOWN), FIELD
    (north, east, down), valid = velocity(fields)
    if not valid:
        return encode_fix(Fix(stamp_ns, "", NO_FIX, (0.0, 0.0, 0.0))), FIX
    return encode_twist(stamp_ns, "", (east, north, -down)), TWIST
