"""The other processes of the node's benchmarks and fault runs. Each runs until it is signalled."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from qkde_ros.messages.cdr import Encoder
from qkde_ros.parameters.options import QUEUE_DEPTH

DRIVER_RATE = 200.0  # Hz
DRIVER_YAW_RATE = 0.5  # rad/s


def _spin(name: str, wire: Callable[[Node], object]) -> None:
    rclpy.init()
    node = Node(name)
    wire(node)
    # RuntimeError is what a callback gets when the signal comes in the middle of it.
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException, RuntimeError):
        rclpy.spin(node)


def floor() -> None:
    """The least that rclpy can cost: bytes passed to both topics from a wait set of the one subscription."""
    rclpy.init()
    node = Node("floor")
    imu_output, tf_output = (
        node.create_publisher(kind, topic, QUEUE_DEPTH).handle.publish_raw
        for kind, topic in [(Imu, "imu/data"), (TFMessage, "/tf")]
    )
    qos = QoSProfile(depth=QUEUE_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
    handle = node.create_subscription(Imu, "imu/data_raw", len, qos, raw=True).handle
    transform = Encoder(7, "odom", "imu_attitude").one(0, *[0.0] * 6, 1.0)
    wait_set = rclpy_implementation.WaitSet(1, 0, 0, 0, 0, 0, node.context.handle)
    clear, add, wait = wait_set.clear_entities, wait_set.add_subscription, wait_set.wait
    take = handle.take_message
    with contextlib.suppress(KeyboardInterrupt, RuntimeError):
        while True:
            clear()
            add(handle)
            wait(500_000_000)
            if taken := take(Imu, True):
                imu_output(taken[0])
                tf_output(transform)


def madgwick_executable() -> Path | None:
    """The C++ node of imu_filter_madgwick, if a sourced workspace has it."""
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    paths = (Path(prefix, "lib/imu_filter_madgwick/imu_filter_madgwick_node") for prefix in prefixes)
    return next(filter(Path.is_file, paths), None)


def madgwick() -> None:
    """Becomes that node, and keeps this process's id and arguments."""
    executable = str(madgwick_executable())
    os.execv(executable, [executable, *sys.argv[1:]])


def slow_subscriber() -> None:
    """Reliable, with a short queue, and half a second for each message."""

    def dawdle(message: object) -> None:
        print("heard", flush=True)
        time.sleep(0.5)

    def wire(node: Node) -> None:
        node.create_subscription(Imu, "imu/data", dawdle, 10)
        node.create_subscription(TFMessage, "/tf", dawdle, 10)

    _spin("slow_subscriber", wire)


def driver() -> None:
    """A level IMU that turns steadily, stamped by the wall clock."""

    def wire(node: Node) -> None:
        output, message = node.create_publisher(Imu, "imu/data_raw", qos_profile_sensor_data), Imu()
        message.angular_velocity.z, message.linear_acceleration.z = DRIVER_YAW_RATE, 9.81

        def publish() -> None:
            message.header.stamp = node.get_clock().now().to_msg()
            output.publish(message)

        node.create_timer(1 / DRIVER_RATE, publish)

    _spin("driver", wire)


def observer() -> None:
    """Prints the stamp in ns and the yaw of each message on imu/data."""

    def note(message: Imu) -> None:
        stamp, q = message.header.stamp, message.orientation
        print("yaw", stamp.sec * 10**9 + stamp.nanosec, 2 * math.atan2(q.z, q.w), flush=True)

    _spin("observer", lambda node: node.create_subscription(Imu, "imu/data", note, QUEUE_DEPTH))
