"""~/set_yaw, ~/zero_yaw and ~/restore_yaw, and what the log and the diagnostics say of the yaw."""

import math
import time
from collections.abc import Mapping

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.serialization import serialize_message

from qkde_ros.analysis.diagnosis import evidence_of
from qkde_ros.core.faults import SourceState, Status, YawSource
from qkde_ros.core.geometry.quaternion import IDENTITY, conjugate, multiply, rotate, yaw_of
from qkde_ros.core.geometry.vectors import wrapped
from qkde_ros.messages.navigation import decode_attitude
from qkde_ros.messages.types import POSE_WITH_COVARIANCE
from qkde_ros.ros.health import OK
from qkde_ros.ros.inputs.line import Input, Line

_PARAMETERS = {YawSource.GNSS: "gnss_topic", YawSource.HEADING: "heading_topic"}
_OFFSET = "offset from the true heading: call ~/restore_yaw to return to it"
_SAME_POSE_SECONDS = 30.0  # within which the heading's source is expected to follow a pose that it got too


class YawInput(Input):
    """`topics` has the topic of each parameter such as gnss_topic that is in use."""

    def __init__(self, line: Line, fixed_frame: str, topics: Mapping[str, str]) -> None:
        super().__init__(line)
        self._fixed_frame = fixed_frame
        self._topics = {source: topics[name] for source, name in _PARAMETERS.items() if name in topics}
        self._source, self._before = line.estimator.yaw_source, line.estimator.output.quaternion
        self._stamp_ns = 0  # of `_before`
        # The offset that ~/set_yaw has put on the heading, and how far its source has moved since.
        self._offset = self._moved = self._watch_until = 0.0
        # Reliable, unlike the sensors' topics, because it is sent only once. It is not raw, because a
        # second stream would keep the node from its fast path, and from sleeping between outputs.
        line.node.create_subscription(PoseWithCovarianceStamped, "~/set_yaw", self._on_pose, 10)

    def zero(self) -> str:
        """Gives the service's reply."""
        self.forget()
        return f"yaw is now zero, and {_OFFSET}" if self._estimator.zero_yaw() else "yaw is now zero"

    def restore(self) -> str:
        if not self._estimator.output.status & Status.YAW_OFFSET:
            return "the yaw has no offset from a true heading, so nothing is changed"
        self.forget()
        self._estimator.restore_yaw()
        return "the yaw is the true heading again"

    def forget(self) -> None:
        self._offset = self._moved = self._watch_until = 0.0

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        pose = decode_attitude(serialize_message(message), POSE_WITH_COVARIANCE)
        if not (pose.is_rotation() and 0.0 <= pose.variance < math.inf):
            self._health.flag(
                "a pose on ~/set_yaw has no unit quaternion, or its yaw's variance is negative or not "
                "finite, so it is ignored: check its publisher"
            )
            return
        # RViz sends it in the frame that it shows, which under world_frame ned is not fixed_frame.
        fixed_from_given = self._line.tree.rotation(self._fixed_frame, pose.frame_id) or IDENTITY
        yaw = yaw_of(multiply(fixed_from_given, pose.rotation))
        turn = wrapped(yaw - yaw_of(self._estimator.output.quaternion))
        offset = f", and {_OFFSET}" if self._estimator.set_yaw(yaw, pose.variance) else ""
        self._before = self._estimator.output.quaternion
        if offset and YawSource.HEADING in self._topics:
            self._offset, self._watch_until = self._offset + turn, time.monotonic() + _SAME_POSE_SECONDS
        self._node.get_logger().info(f"yaw is set to {math.degrees(yaw):.1f} deg{offset}")

    def follow(self) -> None:
        """Call after each sample, before it is published."""
        source, out = self._estimator.yaw_source, self._estimator.output
        if source != self._source and source in self._topics:
            self._node.get_logger().info(
                f"the heading is found from {self._topics[source]}: yaw steps by "
                f"{math.degrees(self._step()):+.1f} deg, to {math.degrees(yaw_of(out.quaternion)):.1f} deg"
            )
        if self._offset:
            self._drop_offset_if_followed()
        self._source, self._before, self._stamp_ns = source, out.quaternion, out.stamp_ns

    def _step(self) -> float:
        return yaw_of(multiply(self._estimator.output.quaternion, conjugate(self._before)))

    def _drop_offset_if_followed(self) -> None:
        """A localiser may get the same pose as ~/set_yaw, and its heading must not apply that again."""
        out = self._estimator.output
        seconds = min(max((out.stamp_ns - self._stamp_ns) * 1e-9, 0.0), self._estimator.settings.max_gap)
        self._moved += self._step() - seconds * rotate(out.quaternion, out.rate)[2]
        if abs(wrapped(self._offset - self._moved)) < 0.5 * abs(wrapped(self._offset)):
            topic = self._topics[YawSource.HEADING]
            self._node.get_logger().info(f"{topic} has followed ~/set_yaw, so {self.restore()}")
        elif time.monotonic() > self._watch_until:
            self.forget()

    def report(self) -> None:
        estimator, gnss = self._estimator, evidence_of(self._estimator).get("gnss")
        if gnss and gnss.state == SourceState.WAITING and estimator.yaw_source == YawSource.GYRO:
            self._health.flag(
                f"the yaw is unknown, and {self._topics[YawSource.GNSS]} is waiting: GNSS gives no heading "
                "until the vehicle speeds up, brakes or turns while moving, or drives with odometry given",
                seconds=0.5,
            )
        if estimator.output.status & Status.YAW_OFFSET:
            self._health.flag(f"the yaw has been set by hand, and is {_OFFSET}", OK, seconds=0.5)
