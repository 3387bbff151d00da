"""A node in this process that talks to a node under test, or looks for a robot that a replay would feed."""

import os
import time
from collections.abc import Callable, Iterable
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, qos_profile_sensor_data
from rclpy.subscription import Subscription
from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger

from qkde_ros.core.errors import InputError
from qkde_ros.messages.types import IMU
from qkde_ros.parameters.options import QUEUE_DEPTH
from qkde_ros.ros.replay.isolation import NO_DRIVER
from qkde_ros.ros.serving import take_all

_DISCOVERY_SECONDS = 3.3  # a process that has missed a newcomer announces itself every 3 s


class Peer(Node):
    """Has a context of its own, in the domain that the environment names when it is made."""

    def __init__(self, name: str = "qkde_peer") -> None:
        context = rclpy.Context()
        context.init(args=[], initialize_logging=False)
        super().__init__(name, context=context, enable_rosout=False, start_parameter_services=False)
        self._spinner = SingleThreadedExecutor(context=context)
        self._spinner.add_node(self)
        self._collectors: list[tuple[Subscription, list[Any]]] = []

    def close(self) -> None:
        self._spinner.shutdown()
        self.destroy_node()
        self.context.try_shutdown()

    def collect(
        self, message_type: type, topic: str, raw: bool = False, qos: QoSProfile | int = QUEUE_DEPTH
    ) -> list:
        """A list that gains the topic's messages during `wait`."""
        received: list[Any] = []
        self._collectors.append(
            (self.create_subscription(message_type, topic, received.append, qos, raw=raw), received)
        )
        return received

    def wait(self, condition: Callable[[], object], seconds: float) -> bool:
        """Receive until `condition` holds. False if it does not within `seconds`."""
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline:
                return False
            self._spinner.spin_once(timeout_sec=0.02)
            self.drain()
        return True

    def drain(self) -> None:
        """Take what has come already: the executor would take one message a turn, at ten times the cost."""
        for subscription, received in self._collectors:
            received.extend(take_all(subscription))

    def connect(self, service: str, seconds: float, give_up: Callable[[], object] = bool) -> bool:
        """Call a Trigger service until it answers.

        DDS announces endpoints in the order they were made. So once the node's last service has answered
        this node's last client, each side knows all the other's topics and no first message can be lost.
        """
        client = self.create_client(Trigger, service)
        deadline = time.monotonic() + seconds
        calls: list[Any] = []

        def answered() -> bool:
            return any(call.done() for call in calls)

        while not answered() and not give_up() and time.monotonic() < deadline:
            if self.wait(client.service_is_ready, 0.2):
                calls.append(client.call_async(Trigger.Request()))
                self.wait(answered, 3.0)
        self.destroy_client(client)
        return answered()


def refusal(*topics: str) -> InputError:
    return InputError(
        f"something else publishes {' and '.join(sorted(set(topics)))}, so the replay would feed a robot "
        "that runs: stop that driver, or replay in a domain of its own, by putting ROS_DOMAIN_ID=42 (or any "
        "unused one) before the command"
    )


def require_no_driver(played: Iterable[str]) -> None:
    """Raises InputError if one of these topics or /clock has a publisher, or if any IMU is sending."""
    if os.environ.get(NO_DRIVER):
        return
    peer, taken = Peer(), [*played, "/clock"]
    heard: dict[str, list[bytes]] = {}

    def in_use() -> list[str]:
        for topic, types in peer.get_topic_names_and_types():
            if types == [IMU] and topic not in heard:
                heard[topic] = peer.collect(Imu, topic, raw=True, qos=qos_profile_sensor_data)
        return [*filter(peer.count_publishers, taken), *filter(heard.get, heard)]

    try:
        if peer.wait(in_use, _DISCOVERY_SECONDS):
            peer.wait(bool, 0.2)  # for the rest of that driver's topics
            raise refusal(*in_use())
    finally:
        peer.close()
