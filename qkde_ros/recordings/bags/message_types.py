"""The ROS message types that recordings hold, and the rosbags library that knows their layout."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from qkde_ros.cdr import FIELD_DOUBLES, IMU_DOUBLES
from qkde_ros.core.errors import InputError

IMU = "sensor_msgs/msg/Imu"
FIELD = "sensor_msgs/msg/MagneticField"
VECTOR = "geometry_msgs/msg/Vector3Stamped"
POSE = "geometry_msgs/msg/PoseStamped"
QUATERNION = "geometry_msgs/msg/QuaternionStamped"
TRANSFORMS = "tf2_msgs/msg/TFMessage"

# The types that are a header followed only by doubles, and how many of those.
DOUBLES = {IMU: IMU_DOUBLES, FIELD: FIELD_DOUBLES, VECTOR: 3, POSE: 7, QUATERNION: 4}

# Where things are among the 37 numbers of an Imu message.
ORIENTATION, ORIENTATION_COVARIANCE = slice(0, 4), slice(4, 13)
GYRO = slice(13, 16)
ACCEL, ACCEL_COVARIANCE = slice(25, 28), slice(28, 37)


def _unless_absent(values: np.ndarray, vector: slice) -> np.ndarray:
    """A covariance follows its vector, and begins with -1 if the vector is absent."""
    return np.where(values[:, vector.stop, None] == -1, np.nan, values[:, vector])


def imu_vectors(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gyro and the accelerometer (N, 3) among the doubles of Imu messages; NaN where marked absent."""
    return _unless_absent(values, GYRO), _unless_absent(values, ACCEL)


def one_vector(values: np.ndarray, msgtype: str) -> np.ndarray:
    """An Imu's acceleration, or the vector of a MagneticField or Vector3Stamped, which no -1 marks absent."""
    return _unless_absent(values, ACCEL) if msgtype == IMU else values[:, :3]


def bag_library(*names: str) -> ModuleType:
    """The first of these modules that imports. They come with rosbags, which apt does not have."""
    for name in names:
        try:
            return import_module(name)
        except ImportError:
            continue
    raise InputError(f"this needs the rosbags package ({names[0]} is missing): pip install -U rosbags")


@cache
def typestore() -> Any:
    """The standard messages. Those used here have had one layout from ROS 1 on, the header apart."""
    typesys = bag_library("rosbags.typesys")
    return typesys.get_typestore(typesys.Stores.ROS2_JAZZY)


def ros2_name(msgtype: str) -> str:
    """`package/msg/Name` for a type as either ROS 1 or ROS 2 spells it."""
    if msgtype == "tf/tfMessage":
        return TRANSFORMS
    return msgtype.replace("/", "/msg/") if msgtype.count("/") == 1 else msgtype
