"""How the IMU is mounted: by mount_rpy, or by the transforms on /tf_static."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from qkde_ros.core.geometry.euler import from_rpy, require_transforms3d, to_rpy
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.messages.types import TRANSFORMS
from qkde_ros.ros.health import ERROR
from qkde_ros.ros.inputs.line import Input, Line, Sample
from qkde_ros.ros.install import has_tf_messages, message_class
from qkde_ros.ros.serving import STATIC_QOS


class MountInput(Input):
    """/tf_static is discovered a moment after the driver, and the samples until then wait and are not lost.

    `on_change` is called when `rpy`, `output_frame` or `missing` may have changed.
    """

    patience = 3.0

    def __init__(self, line: Line, values: Mapping[str, Any], on_change: Callable[[], None]) -> None:
        super().__init__(line)
        self._on_change = on_change
        self._base_frame = frame_name(values["base_frame"])
        self._mounted_frame = self._base_frame or frame_name(values["child_frame"])
        self._given_rpy = self.rpy = line.estimator.settings.mount_rpy
        self._given_up = self.missing = False
        self.input_frame: str | None = None  # as it comes; None to have it looked up again
        self.sensor_frame = self.output_frame = ""
        if self._base_frame:
            require_transforms3d()
        if has_tf_messages():
            line.node.create_subscription(
                message_class(TRANSFORMS), "/tf_static", self._on_static, STATIC_QOS
            )
        elif values["publish_tf"] or self._base_frame:
            line.node.say_once("tf2_msgs is not installed, so the node runs without TF: run `qkde setup-tf`")

    def take_as_z_down(self) -> None:
        """The IMU's axes are forward, right, down. Unless `mount_rpy` is set, the output's are ROS's."""
        if not any(self._given_rpy):
            self._given_rpy = (math.pi, 0.0, 0.0)

    def _on_static(self, message: Any) -> None:
        for link in message.transforms:
            q, at = link.transform.rotation, link.transform.translation
            self._line.tree.add(
                link.header.frame_id, link.child_frame_id, (q.w, q.x, q.y, q.z), (at.x, at.y, at.z)
            )
        self.input_frame = None  # the magnetometer's frame may have been joined too
        self._line.advance()

    def complete(self, waiting: Sequence[Sample], may_wait: bool) -> bool:
        frame_id = waiting[0].constants.frame_id
        if frame_id == self.input_frame:
            return True
        frame, rpy, missing = frame_name(frame_id), self._given_rpy, False
        if any(rpy):
            frame = self._mounted_frame or frame
        elif self._base_frame:
            base_from_imu = self._line.tree.rotation(self._base_frame, frame or self._base_frame)
            if base_from_imu is not None:
                frame, rpy = self._base_frame, to_rpy(base_from_imu)
            elif may_wait and not self._given_up:
                return False
            else:
                missing = self._given_up = True
        # A new mount restarts the estimator, so rounding in a transform that is sent again must not count.
        old, new = from_rpy(self.rpy), from_rpy(rpy)
        if min(math.dist(old, new), math.dist(old, [-part for part in new])) > 1e-9:
            self.rpy = rpy
        self.input_frame, self.output_frame, self.missing = frame_id, frame, missing
        self.sensor_frame = frame_id
        self._on_change()
        return True

    def report(self) -> None:
        if self.missing:
            self._health.flag(
                f"/tf_static does not join base_frame {self._base_frame} to the IMU's frame, so imu/data "
                "stays in the IMU's frame and /tf is left out: publish the mount, or set mount_rpy",
                ERROR,
                seconds=0.5,
            )
