"""Send samples through a real node process over DDS, losing none, and collect what it publishes."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from qkde_ros.analysis.validation.delivery import LiveRun
from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import Settings
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import (
    ORIENTATION,
    ORIENTATION_COVARIANCE,
    decode_imus,
    encode_fields,
    encode_imus,
)
from qkde_ros.messages.navigation import encode_twist
from qkde_ros.messages.poses import decode_transforms
from qkde_ros.messages.types import TWIST
from qkde_ros.parameters.options import PLAYED_AIDS, QUEUE_DEPTH
from qkde_ros.recordings.samples import Messages, Samples
from qkde_ros.ros.install import ensure_tf_messages, has_tf_messages, message_class, require_ros
from qkde_ros.ros.replay.isolation import private_graph
from qkde_ros.ros.replay.process import NodeProcess, parameter_arguments
from qkde_ros.ros.stamp_gate import StampGate

_IN_FLIGHT = 100  # far below any queue's depth, so that none can overflow
_PATIENCE_SECONDS = 30.0
_LOSSLESS = {
    "use_sim_time": True,  # lets a bag's record time stand in for missing stamps, as it does offline
    "qos_overrides./imu/data_raw.subscription.reliability": "reliable",
}


def replay_live(chunks: Iterable[Samples], settings: Settings) -> LiveRun:
    """Run the node on loopback in a domain of its own, as fast as it goes. Builds tf2_msgs on first need."""
    require_ros()
    note = ""
    try:
        ensure_tf_messages()
    except InputError as error:
        note = f"running without /tf: {error}\n"
    parameters = {**settings.non_default(), **_LOSSLESS}
    if settings.aiding == "accel_mag":
        parameters["qos_overrides./imu/mag.subscription.reliability"] = "reliable"
    with private_graph(), contextlib.ExitStack() as cleanup:
        chunks = iter(chunks)
        if (first := next(chunks, None)) is None:
            raise InputError("there are no samples to send")
        aids = _aid_messages(first) if settings.aiding != "none" else {}
        for name in aids:
            parameters[name] = PLAYED_AIDS[name]
            parameters[f"qos_overrides./{PLAYED_AIDS[name]}.subscription.reliability"] = "reliable"
        node = NodeProcess(parameter_arguments(parameters))
        cleanup.callback(node.stop)
        link = _Link(node, settings.aiding == "accel_mag", aids, cleanup)
        link.send_transforms(first.static_transforms)
        columns = [link.exchange(chunk) for chunk in chain([first], chunks)]
        stamp_ns, quaternion, covariance = (np.concatenate(column) for column in zip(*columns, strict=True))
        tf_rows = _rows_on_tf(stamp_ns)
        tf_stamp_ns, tf_quaternion = link.transforms(len(tf_rows))
    return LiveRun(
        stamp_ns, quaternion, covariance, tf_stamp_ns, tf_quaternion, link.sent, note + node.log, tf_rows
    )


def _rows_on_tf(stamps_ns: np.ndarray) -> list[int]:
    gate = StampGate[int]()
    rows = [passed for row, stamp_ns in enumerate(stamps_ns.tolist()) for passed in gate.offer(stamp_ns, row)]
    return [*rows, *gate.release_lone()]


class _Link:
    """This process's end of the node's topics."""

    def __init__(
        self, node: NodeProcess, with_field: bool, aids: dict[str, Messages], cleanup: contextlib.ExitStack
    ) -> None:
        from rosgraph_msgs.msg import Clock
        from sensor_msgs.msg import Imu, MagneticField

        from qkde_ros.ros.replay.peer import Peer

        self._node, self._with_field, self._peer = node, with_field, Peer()
        cleanup.callback(self._peer.close)
        self._clock = self._peer.create_publisher(Clock, "/clock", 1)
        self._field = self._peer.create_publisher(MagneticField, "imu/mag", QUEUE_DEPTH)
        self._aids = {
            name: self._peer.create_publisher(message_class(msgtype), PLAYED_AIDS[name], QUEUE_DEPTH)
            for name, (msgtype, _) in aids.items()
        }
        self._imu = self._peer.create_publisher(Imu, "imu/data_raw", QUEUE_DEPTH)
        self._answers = self._peer.collect(Imu, "imu/data", raw=True)
        self._transforms: list[bytes] | None = None
        if has_tf_messages():
            from tf2_msgs.msg import TFMessage

            self._transforms = self._peer.collect(TFMessage, "/tf", raw=True)
        self.sent = 0
        # The node subscribes to an aid only once it has seen the publisher's type.
        self._peer.wait(lambda: self._subscribed() or self._node_ended(), _PATIENCE_SECONDS)
        if not self._peer.connect("qkde_node/reset", _PATIENCE_SECONDS, self._node_ended):
            raise InputError(f"the node did not start:\n{node.log}")

    def _subscribed(self) -> bool:
        return all(publisher.get_subscription_count() for publisher in self._aids.values())

    def send_transforms(self, blobs: Sequence[bytes]) -> None:
        """Returns once the node has them."""
        if not (blobs and has_tf_messages()):
            return
        from rclpy.duration import Duration
        from rclpy.qos import DurabilityPolicy, QoSProfile
        from tf2_msgs.msg import TFMessage

        latched = QoSProfile(depth=QUEUE_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        output = self._peer.create_publisher(TFMessage, "/tf_static", latched)
        self._peer.wait(lambda: output.get_subscription_count() or self._node_ended(), _PATIENCE_SECONDS)
        for blob in blobs:
            output.publish(blob)
        output.wait_for_all_acked(Duration(seconds=_PATIENCE_SECONDS))
        self._peer.connect("qkde_node/reset", _PATIENCE_SECONDS, self._node_ended)

    def exchange(self, chunk: Samples) -> list[np.ndarray]:
        """Stamps, quaternions and covariances from imu/data."""
        imus, aids, before = _imu_messages(chunk), _aid_messages(chunk), defaultdict(list)
        for publisher, blobs in (
            (self._clock, _clock_messages(chunk).items()),
            (self._field, self._field_messages(chunk).items()),
            *((output, aids[name].blobs) for name, output in self._aids.items()),
        ):
            for row, blob in blobs:
                before[row].append((publisher, blob))
        for row, imu in enumerate(imus):
            # DDS keeps no order between topics, so the samples before must be through.
            if row in before:
                self._await(row)
            elif row - len(self._answers) >= _IN_FLIGHT:
                self._await(row - _IN_FLIGHT // 2)
            for publisher, blob in before.get(row, ()):
                publisher.publish(blob)
            self._imu.publish(imu)
        self._await(len(imus))
        self.sent += len(imus)
        stamp_ns, values, _, _ = decode_imus(self._answers)
        self._answers.clear()
        quaternion = np.roll(values[:, ORIENTATION], 1, axis=1)
        return [stamp_ns, quaternion, values[:, ORIENTATION_COVARIANCE].reshape(-1, 3, 3)]

    def transforms(self, count: int) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        """The stamps and quaternions of the whole run on /tf, once `count` have come or no more will."""
        if (received := self._transforms) is None:
            return None, None
        self._peer.wait(lambda: len(received) >= count or self._node_ended(), _PATIENCE_SECONDS)
        return decode_transforms(received)

    def _field_messages(self, chunk: Samples) -> dict[int, bytes]:
        if chunk.mag is None or not self._with_field:
            return {}
        rows = np.flatnonzero(~np.isnan(chunk.mag).all(axis=1))
        return dict(
            zip(
                rows.tolist(),
                encode_fields(chunk.stamp_ns[rows], chunk.frame_id, chunk.mag[rows]),
                strict=True,
            )
        )

    def _node_ended(self) -> bool:
        return self._node.process.poll() is not None

    def _await(self, count: int) -> None:
        self._peer.wait(lambda: len(self._answers) >= count or self._node_ended(), _PATIENCE_SECONDS)
        if len(self._answers) < count:
            answered = self.sent + len(self._answers)
            raise InputError(f"the node stopped answering after {answered} samples:\n{self._node.log}")


def _imu_messages(chunk: Samples) -> list[bytes]:
    accel = np.zeros_like(chunk.gyro) if chunk.accel is None else chunk.accel
    return encode_imus(chunk.stamp_ns, chunk.frame_id, chunk.gyro, accel, chunk.accel is not None)


def _aid_messages(chunk: Samples) -> dict[str, Messages]:
    """Under each topic's parameter: a bag's own messages, or an autopilot's GNSS velocity as twists."""
    if chunk.aid_messages or (velocity := chunk.world_velocity) is None:
        return {f"{name}_topic": messages for name, messages in chunk.aid_messages.items()}
    rows = np.flatnonzero(~np.isnan(velocity).all(axis=1)).tolist()
    twists = [(row, encode_twist(int(chunk.stamp_ns[row]), "", velocity[row].tolist())) for row in rows]
    return {"gnss_topic": Messages(TWIST, twists)}


def _clock_messages(chunk: Samples) -> dict[int, bytes]:
    """The record time of each sample whose own stamp may be zero or frozen."""
    if chunk.arrival_ns is None:
        return {}
    repeated = np.concatenate([[True], np.diff(chunk.stamp_ns) == 0, [True]])
    rows = np.flatnonzero(repeated[1:] | repeated[:-1] | (chunk.stamp_ns == 0))
    return {row: cdr.encode_clock(int(chunk.arrival_ns[row])) for row in rows.tolist()}
