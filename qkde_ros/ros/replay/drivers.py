"""Keeps a replay away from a robot that runs, which would take the recording for its own sensors."""

import os
from collections.abc import Iterable

from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Imu

from qkde_ros.core.errors import InputError
from qkde_ros.messages.types import IMU
from qkde_ros.ros.replay.isolation import NO_DRIVER
from qkde_ros.ros.replay.peer import Peer

_DISCOVERY_SECONDS = 3.3  # a process that has missed a newcomer announces itself every 3 s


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
