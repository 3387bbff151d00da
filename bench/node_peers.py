"""The other processes of the node's benchmarks and fault runs. Each runs until it is signalled."""

import contextlib
import math
import time
from collections.abc import Callable

import rclpy
from geometry_msgs.msg import TransformStamped
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from qkde_ros.ros.options import QUEUE_DEPTH

DRIVER_RATE = 200.0  # Hz
DRIVER_YAW_RATE = 0.5  # rad/s


def _spin(name: str, wire: Callable[[Node], object]) -> None:
    rclpy.init()
    node = Node(name)
    wire(node)
    # RuntimeError is what a callback gets when the signal comes in the middle of it.
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException, RuntimeError):
        rclpy.spin(node)


def relay() -> None:
    """The yardstick: an ordinary typed rclpy node with the same topics, which computes nothing."""

    def wire(node: Node) -> None:
        imu_output = node.create_publisher(Imu, "imu/data", QUEUE_DEPTH)
        tf_output = node.create_publisher(TFMessage, "/tf", QUEUE_DEPTH)

        def forward(message: Imu) -> None:
            imu_output.publish(message)
            link = TransformStamped()
            link.header.stamp, link.header.frame_id = message.header.stamp, "odom"
            link.child_frame_id, link.transform.rotation = "imu_attitude", message.orientation
            tf_output.publish(TFMessage(transforms=[link]))

        qos = QoSProfile(depth=QUEUE_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
        node.create_subscription(Imu, "imu/data_raw", forward, qos)
        node.create_service(Trigger, "~/reset", lambda request, response: response)

    _spin("qkde_node", wire)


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
