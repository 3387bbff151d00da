"""Odometry, GNSS and a heading. Each message goes with an IMU sample, and no sample waits for one."""

import time
from collections.abc import Mapping
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.quaternion import ABSENT
from qkde_ros.inputs.aids.source import NO_TOPIC, AidSource, ImuSample, from_enu
from qkde_ros.inputs.aids.table import AID_TOPICS
from qkde_ros.messages import px4
from qkde_ros.messages.cdr import MalformedMessage
from qkde_ros.messages.navigation import Attitude, Twist
from qkde_ros.messages.types import FIX
from qkde_ros.ros.health import SILENCE_SECONDS
from qkde_ros.ros.inputs.line import TICK_SECONDS, Input, Line, Sample
from qkde_ros.ros.inputs.px4 import listen_to_px4
from qkde_ros.ros.install import message_class


def _latches(qos: QoSProfile) -> bool:
    return (qos.durability, qos.reliability) == (DurabilityPolicy.TRANSIENT_LOCAL, ReliabilityPolicy.RELIABLE)


class AidInput(Input):
    """Subscribes once a publisher shows which of the source's types the topic has."""

    def __init__(self, line: Line, parameter: str, source: AidSource) -> None:
        super().__init__(line)
        self._source = source
        self.parameter, self.topic, self.take = parameter, source.topic, source.take
        self._msgtype, self._obstacle = "", ""
        self._heard = self._feedback_said = False
        self._started_at: float | None = None  # when the IMU did
        self._timer = line.node.every(TICK_SECONDS, self._look_for_publisher)

    def _look_for_publisher(self) -> None:
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        offered = sorted({info.topic_type for info in publishers})
        wanted = [*self._source.msgtypes, *([px4.GPS] if FIX in self._source.msgtypes else [])]
        self._msgtype = next((name for name in wanted if name in offered), "")
        if not self._msgtype:
            names = " or ".join(name.rpartition("/")[2] for name in wanted)
            wrong = (
                f"{self.topic} is a {', '.join(offered)}, so it is not used: {self.parameter} takes {names}"
            )
            self._obstacle = wrong if offered else ""
            return
        self._timer.cancel()
        try:
            self._subscribe(self._source.latched and all(_latches(info.qos_profile) for info in publishers))
            self._obstacle = ""
        except InputError as error:
            self._obstacle = f"{self.topic} is not used, because {error}"

    def _subscribe(self, latched: bool) -> None:
        node, msgtype, topic = self._node, self._msgtype, self.topic
        if msgtype == px4.GPS:
            listen_to_px4(
                self._line, msgtype, topic, lambda gps: self._receive(*px4.as_standard(msgtype, gps))
            )
        else:
            node.listen(message_class(msgtype), topic, lambda blob: self._receive(blob, msgtype), latched)
        node.get_logger().info(f"{self.parameter} {topic} is a {msgtype}")

    def _receive(self, blob: bytes, msgtype: str) -> None:
        self._heard = True
        try:
            self._source.receive(blob, msgtype, self._node.get_clock().now().nanoseconds)
        except MalformedMessage:
            self._health.drop_malformed()

    def push(self, sample: Sample, message: Twist | Attitude | None) -> None:
        """Call with what `take` gave, right after the estimator has taken `sample`."""
        estimator, source = self._estimator, self._source
        estimator.push_aid(source.kinds[0], ABSENT)  # it expects the source from the first sample on
        if message is None:
            return
        if estimator.settings is not source.mounting.settings:
            source.mounting.retune(estimator.settings)
        imu = ImuSample(sample.stamp_ns, sample.constants.frame_id, sample.gyro, sample.accel or ABSENT)
        for kind, value, age, variance in source.readings(message, imu):
            estimator.push_aid(kind, from_enu(kind, value, estimator.settings.world_frame), age, variance)

    def _overdue(self) -> bool:
        """Whether the IMU has run for so long that discovery is no excuse."""
        if self._started_at is None and self._health.running:
            self._started_at = time.monotonic()
        return self._started_at is not None and time.monotonic() - self._started_at > SILENCE_SECONDS

    def report(self) -> None:
        source, overdue = self._source, self._overdue()
        for trouble in source.troubles:
            self._health.flag(trouble)
        source.troubles.clear()
        if self._obstacle:
            self._health.flag(self._obstacle, seconds=0.5)
        elif overdue and not self._heard:  # the estimator itself names one that stops
            remedy = f"start its driver, or correct {self.parameter}"
            remedy = "it has a publisher, which has sent nothing yet" if self._msgtype else remedy
            self._health.flag(
                f"no messages on {self.topic}, so the node carries on without it: {remedy}", seconds=0.5
            )
        if overdue and source.missing_transform:
            self._health.flag(source.missing_transform, seconds=0.5)
        if self._heard and not self._feedback_said and (warning := source.feedback_warning(self._loop())):
            self._feedback_said = True
            self._node.say_once(warning)

    def _loop(self) -> str:
        """How the graph leads from the output to this topic, if it does. Our own player only replays."""
        node, output = self._node, self._node.resolve_topic_name("imu/data")
        senders, readers = (
            {(info.node_namespace, info.node_name) for info in infos}
            for infos in (
                node.get_publishers_info_by_topic(self.topic),
                node.get_subscriptions_info_by_topic(output),
            )
        )
        # A node whose name has not been discovered yet is called _NODE_NAME_UNKNOWN_.
        both = sorted(name for _, name in senders & readers if not name.startswith(("qkde_", "_")))
        return f"its publisher {both[0]} subscribes to {output}" if both else ""


def aid_inputs(line: Line, options: Mapping[str, Any]) -> list[AidInput]:
    """One for each topic that the options name. Call once the node has its publishers."""
    node, settings = line.node, line.estimator.settings
    given = {name: options[f"{name}_topic"] for name in AID_TOPICS}
    topics = {name: node.resolve_topic_name(own) for name, own in given.items() if own not in ("", NO_TOPIC)}
    if topics and settings.aiding == "none":
        names = " or ".join(f"{name}_topic" for name in topics)
        node.say_once(f"aiding is none, so there is no use for {names}: give aiding:=auto")
        return []
    if "gnss" in topics and topics["gnss"] == topics.get("odometry"):
        raise InputError(
            "odometry_topic and gnss_topic are the same: keep the first for a velocity in the robot's "
            "axes, or the second for one in east, north and up"
        )
    inputs, outputs = [], {publisher.topic_name for publisher in node.publishers}
    for name, topic in topics.items():
        if topic in outputs:
            line.health.flag(
                f"{name}_topic {topic} is this node's own output, so it is not used, since the node would "
                "feed on it: name another topic, or remap the output",
                seconds=float("inf"),
            )
        else:
            inputs.append(AidInput(line, f"{name}_topic", AID_TOPICS[name](topic, line.tree, settings)))
    return inputs
