"""Bags of every kind, made by rosbags' own serializer and writers."""

from functools import cache

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

START_NS = 1_700_000_000_123_456_789
STEP_NS = 10_000_000
DELAY_NS = 2_000_000
CUSTOM = "acme_msgs/msg/Blob"


@cache
def store(ros1=False):
    types = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    types.register(get_types_from_msg("uint8[] data", CUSTOM))
    if ros1:
        types.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf/msg/tfMessage"))
    return types


class Messages:
    """Builds messages for ROS 2 or for ROS 1."""

    def __init__(self, ros1=False):
        self.ros1 = ros1

    def new(self, name, *values):
        package, kind = name.split("/")
        return store(self.ros1).types[f"{package}/msg/{kind}"](*values)

    def header(self, stamp_ns, frame="imu_link"):
        stamp = self.new("builtin_interfaces/Time", *divmod(stamp_ns, 10**9))
        return self.new("std_msgs/Header", *[0] * self.ros1, stamp, frame)

    def vector(self, values):
        return self.new("geometry_msgs/Vector3", *map(float, values))

    def rotation(self, wxyz):
        return self.new("geometry_msgs/Quaternion", *map(float, np.roll(wxyz, -1)))

    def imu(self, stamp_ns, gyro, accel=(0, 0, 9.81), wxyz=(0, 0, 0, 0), absent=()):
        parts = {"orientation": self.rotation(wxyz), "gyro": self.vector(gyro), "accel": self.vector(accel)}
        values = [item for name, part in parts.items() for item in (part, -np.eye(9)[0] * (name in absent))]
        return self.new("sensor_msgs/Imu", self.header(stamp_ns), *values)

    def field(self, stamp_ns, values, frame="imu_link"):
        return self.new(
            "sensor_msgs/MagneticField", self.header(stamp_ns, frame), self.vector(values), np.zeros(9)
        )

    def pose(self, wxyz):
        return self.new(
            "geometry_msgs/Pose", self.new("geometry_msgs/Point", 1.0, 2.0, 3.0), self.rotation(wxyz)
        )

    def twist(self, linear):
        return self.new("geometry_msgs/Twist", self.vector(linear), self.vector((0, 0, 0)))

    def odometry(self, stamp_ns, linear=(0, 0, 0), wxyz=(1, 0, 0, 0), variance=0.0):
        covariance = variance * np.eye(36)[0]
        pose = self.new("geometry_msgs/PoseWithCovariance", self.pose(wxyz), covariance)
        twist = self.new("geometry_msgs/TwistWithCovariance", self.twist(linear), covariance)
        return self.new("nav_msgs/Odometry", self.header(stamp_ns, "odom"), "base_link", pose, twist)

    def fix(self, stamp_ns, latitude, status=0):
        status = self.new("sensor_msgs/NavSatStatus", status, 1)
        return self.new(
            "sensor_msgs/NavSatFix", self.header(stamp_ns), status, latitude, 149.0, 0.0, np.zeros(9), 0
        )

    def transforms(self, stamp_ns, *links):
        items = [
            self.new(
                "geometry_msgs/TransformStamped",
                self.header(stamp_ns, parent),
                child,
                self.new("geometry_msgs/Transform", self.vector((1, 2, 3)), self.rotation(wxyz)),
            )
            for parent, child, wxyz in links
        ]
        return self.new("tf/tfMessage" if self.ros1 else "tf2_msgs/TFMessage", items)


def gyro_of(rows):
    """Rates that tell which row they are from."""
    return np.sin(np.outer(rows, [0.01, 0.02, 0.03]) + 1)


def imu_messages(rows, ros1=False, topic="/imu", custom_size=0):
    """(topic, record time, message) for these rows, with a custom message after every tenth."""
    make = Messages(ros1)
    noise = np.random.default_rng(0)
    for row, gyro in zip(rows, gyro_of(rows), strict=True):
        stamp_ns = START_NS + row * STEP_NS
        yield topic, stamp_ns + DELAY_NS, make.imu(stamp_ns, gyro)
        if custom_size and row % 10 == 0:
            yield (
                "/blob",
                stamp_ns + DELAY_NS,
                make.new("acme_msgs/Blob", noise.integers(0, 4, custom_size, np.uint8)),
            )


def write_bag(path, messages, kind="sqlite3", empty=()):
    """`kind` is sqlite3, mcap or ros1, and after a dash a compression: file, message, storage, bz2, lz4."""
    storage, _, compression = kind.upper().partition("-")
    types = store(storage == "ROS1")
    if storage == "ROS1":
        writer, serialize = rosbag1.Writer(path), types.serialize_ros1
        writer.chunk_threshold = 100_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        serialize = types.serialize_cdr
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connections = {topic: writer.add_connection(topic, name, typestore=types) for topic, name in empty}
        for topic, record_ns, message in messages:
            if isinstance(message, bytes):
                writer.write(connections[topic], record_ns, message)
                continue
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=types)
            writer.write(connections[topic], record_ns, serialize(message, message.__msgtype__))
    return path


def data_file(path):
    """The one file of a bag that holds its messages."""
    return path if path.is_file() else next(file for file in path.iterdir() if file.suffix != ".yaml")
