"""~/set_yaw and ~/zero_yaw, and what the log and the diagnostics say of the yaw."""

import math
from collections.abc import Mapping

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.serialization import serialize_message

from qkde_ros.analysis.meanings import STATE_MEANINGS
from qkde_ros.core.faults import SourceState, Status, YawSource
from qkde_ros.core.geometry.quaternion import IDENTITY, conjugate, multiply, yaw_of
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages.navigation import decode_attitude
from qkde_ros.messages.types import POSE_WITH_COVARIANCE
from qkde_ros.ros.health import OK, Health
from qkde_ros.ros.inputs.line import Input
from qkde_ros.ros.parameters import SpecifiedNode

_PARAMETERS = {YawSource.GNSS: "gnss_topic", YawSource.HEADING: "heading_topic"}
_OFFSET = "offset from the true heading: call ~/reset to return to it"


class YawInput(Input):
    """`topics` has the topic of each parameter such as gnss_topic that is in use."""

    def __init__(
        self,
        node: SpecifiedNode,
        health: Health,
        estimator: StreamingEstimator,
        tree: StaticTree,
        fixed_frame: str,
        topics: Mapping[str, str],
    ) -> None:
        self._node, self._health, self._estimator, self._tree = node, health, estimator, tree
        self._fixed_frame = fixed_frame
        self._topics = {source: topics[name] for source, name in _PARAMETERS.items() if name in topics}
        self._source, self._before = estimator.yaw_source, estimator.output.quaternion
        # Reliable, unlike the sensors' topics, because it is sent only once. It is not raw, because a
        # second stream would keep the node from its fast path, and from sleeping between outputs.
        node.create_subscription(PoseWithCovarianceStamped, "~/set_yaw", self._on_pose, 10)

    def zero(self) -> str:
        """Gives the service's reply."""
        return f"yaw is now zero, and {_OFFSET}" if self._estimator.zero_yaw() else "yaw is now zero"

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        pose = decode_attitude(serialize_message(message), POSE_WITH_COVARIANCE)
        if not (pose.is_rotation() and 0.0 <= pose.variance < math.inf):
            self._health.flag(
                "a pose on ~/set_yaw has no unit quaternion, or its yaw's variance is negative or not "
                "finite, so it is ignored: check its publisher"
            )
            return
        # RViz sends it in the frame that it shows, which under world_frame ned is not fixed_frame.
        fixed_from_given = self._tree.rotation(self._fixed_frame, pose.frame_id) or IDENTITY
        yaw = yaw_of(multiply(fixed_from_given, pose.rotation))
        offset = f", and {_OFFSET}" if self._estimator.set_yaw(yaw, pose.variance) else ""
        self._node.get_logger().info(f"yaw is set to {math.degrees(yaw):.1f} deg{offset}")

    def follow(self) -> None:
        """Call after each sample, to log the step with which a topic begins to give the yaw."""
        source, attitude = self._estimator.yaw_source, self._estimator.output.quaternion
        if source != self._source and source in self._topics:
            step = math.degrees(yaw_of(multiply(attitude, conjugate(self._before))))
            self._node.get_logger().info(
                f"the heading is found from {self._topics[source]}: yaw steps by {step:+.1f} deg, "
                f"to {math.degrees(yaw_of(attitude)):.1f} deg"
            )
        self._source, self._before = source, attitude

    def report(self) -> None:
        estimator, gnss = self._estimator, self._estimator.evidence().get("gnss")
        if gnss and gnss.state == SourceState.WAITING and estimator.yaw_source == YawSource.GYRO:
            meaning = STATE_MEANINGS["waiting"].removesuffix(".")
            self._health.flag(
                f"the yaw is unknown, and {self._topics[YawSource.GNSS]} is waiting: "
                f"{meaning[0].lower()}{meaning[1:]}",
                seconds=0.5,
            )
        if estimator.output.status & Status.YAW_OFFSET:
            self._health.flag(f"the yaw has been set by hand, and is {_OFFSET}", OK, seconds=0.5)
