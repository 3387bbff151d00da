"""PX4's own messages in place of the standard ones, read through the px4_msgs that the user has built."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.serialization import deserialize_message

from qkde_ros.core.errors import InputError
from qkde_ros.messages import px4
from qkde_ros.messages.types import IMU
from qkde_ros.ros.health import ERROR
from qkde_ros.ros.inputs.line import TICK_SECONDS, Line
from qkde_ros.ros.install import message_class

_FIRST_SAMPLES = 8  # that show whether the bridge skips any


def listen_to_px4(line: Line, msgtype: str, topic: str, callback: Callable[[px4.Fields], None]) -> None:
    """Subscribes, and gives each message's fields by name. Raises InputError without px4_msgs."""
    message_type: Any = message_class(msgtype)
    names = list(message_type.get_fields_and_field_types())

    def on_message(blob: bytes) -> None:
        try:
            message = deserialize_message(blob, message_type)
        except RuntimeError:
            line.health.flag(
                f"a message on {topic} cannot be read: build the px4_msgs of the firmware's version"
            )
            return
        fields = {name: getattr(message, name) for name in names}
        for name in [name for name in names if isinstance(fields[name], np.ndarray)]:
            fields |= {f"{name}[{index}]": value for index, value in enumerate(fields[name].tolist())}
        callback(fields)

    line.node.listen(message_type, topic, on_message)


class SensorTopic:
    """Subscribes to an Imu or a MagneticField, and changes over if the publisher turns out to be PX4.

    `on_message` gets the standard type's CDR either way. Before the first from a SensorCombined, `imply`
    gets the `gyro_sampling` that suits it.
    """

    def __init__(
        self, line: Line, msgtype: str, topic: str, on_message: Callable, imply: Callable | None = None
    ) -> None:
        self._line, self._node, self._msgtype = line, line.node, msgtype
        self._topic, self._on_message, self._imply = line.node.resolve_topic_name(topic), on_message, imply
        self._px4_type = px4.SENSOR_COMBINED if msgtype == IMU else px4.MAGNETOMETER
        self._first: list[px4.Fields] = []
        self._standard = line.node.listen(message_class(msgtype), topic, on_message)
        self._step: Callable[[], None] = self._look
        self._timer = line.node.every(TICK_SECONDS, lambda: self._step())

    def _look(self) -> None:
        offered = {info.topic_type for info in self._node.get_publishers_info_by_topic(self._topic)}
        if self._msgtype in offered:
            self._timer.cancel()
        elif self._px4_type in offered:
            # A topic has one type in a process, and the old subscription is gone only after this turn.
            self._node.destroy_subscription(self._standard)
            self._step = self._change_over

    def _change_over(self) -> None:
        self._step = self._release
        try:
            listen_to_px4(self._line, self._px4_type, self._topic, self._on_fields)
        except InputError as error:
            self._line.health.flag(f"{self._topic} is not used, because {error}", ERROR, math.inf)
            self._timer.cancel()
        else:
            self._node.get_logger().info(f"{self._topic} is a {self._px4_type}")

    def _on_fields(self, fields: px4.Fields) -> None:
        if self._imply and not self._first:
            self._timer.reset()  # so that they have a whole tick to come
        self._first.append(fields)
        if not self._imply or len(self._first) == _FIRST_SAMPLES:
            self._release()

    def _release(self) -> None:
        """Passes on what has come. The timer calls it too, for a stream that is slow to start."""
        if self._first and self._imply:
            steps_us = np.diff([fields["timestamp"] for fields in self._first])
            covered_us = self._first[-1]["gyro_integral_dt"]
            skips = len(steps_us) and px4.is_decimated(covered_us, float(np.median(steps_us)))
            self._imply("instant" if skips else "averaged")
            self._imply = None
        while self._first:
            self._timer.cancel()
            self._on_message(px4.as_standard(self._px4_type, self._first.pop(0))[0])
