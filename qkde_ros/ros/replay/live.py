"""Send samples through a real node process over DDS, losing none, and collect what it publishes."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from operator import itemgetter

import numpy as np
from rclpy.duration import Duration
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu

from qkde_ros.analysis.validation.delivery import LiveRun
from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import Settings
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import ORIENTATION, ORIENTATION_COVARIANCE, decode_imus
from qkde_ros.messages.poses import decode_transforms
from qkde_ros.messages.types import TRANSFORMS
from qkde_ros.parameters.options import QUEUE_DEPTH
from qkde_ros.playback.playlist import IMU_TOPIC, as_messages, node_parameters, taken_topics
from qkde_ros.playback.process import NodeProcess, parameter_arguments
from qkde_ros.recordings.samples import Samples
from qkde_ros.ros.install import ensure_tf_messages, has_tf_messages, message_class
from qkde_ros.ros.replay.isolation import private_graph
from qkde_ros.ros.replay.peer import Peer
from qkde_ros.ros.serving import STATIC_QOS
from qkde_ros.timing.stamp_gate import StampGate

_IN_FLIGHT = 100  # far below any queue's depth, so that none can overflow
_PATIENCE_SECONDS = 30.0


def replay_live(chunks: Iterable[Samples], settings: Settings) -> LiveRun:
    """Run the node on loopback in a domain of its own, as fast as it goes. Builds tf2_msgs on first need."""
    note = ""
    try:
        ensure_tf_messages()
    except InputError as error:
        note = f"running without /tf: {error}\n"
    # Simulated time lets a bag's record time stand in for missing stamps, as it does offline.
    parameters = {**settings.non_default(), "use_sim_time": True}
    with private_graph(), contextlib.ExitStack() as cleanup:
        chunks = iter(chunks)
        if (first := next(chunks, None)) is None:
            raise InputError("there are no samples to send")
        types = as_messages(first)[0]
        types = {topic: types[topic] for topic in taken_topics(types, settings.aiding)}
        parameters |= node_parameters(types, settings.aiding)
        node = NodeProcess(parameter_arguments(parameters))
        cleanup.callback(node.stop)
        link = _Link(node, types, cleanup)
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

    def __init__(self, node: NodeProcess, types: Mapping[str, str], cleanup: contextlib.ExitStack) -> None:
        self._node, self._peer = node, Peer()
        cleanup.callback(self._peer.close)
        self._outputs = {"/clock": self._peer.create_publisher(Clock, "/clock", 1)} | {
            topic: self._peer.create_publisher(message_class(msgtype), topic, QUEUE_DEPTH)
            for topic, msgtype in types.items()
        }
        self._answers = self._peer.collect(Imu, "imu/data", raw=True)
        self._transforms: list[bytes] | None = None
        if has_tf_messages():
            self._transforms = self._peer.collect(message_class(TRANSFORMS), "/tf", raw=True)
        self.sent = 0
        # The node subscribes to an aid only once it has seen the publisher's type.
        self._wait(lambda: all(output.get_subscription_count() for output in self._outputs.values()))
        if not self._peer.connect("qkde_node/reset", _PATIENCE_SECONDS, self._node_ended):
            raise InputError(f"the node did not start:\n{node.log}")

    def send_transforms(self, blobs: Sequence[bytes]) -> None:
        """Returns once the node has them."""
        if not (blobs and has_tf_messages()):
            return
        output = self._peer.create_publisher(message_class(TRANSFORMS), "/tf_static", STATIC_QOS)
        self._wait(output.get_subscription_count)
        for blob in blobs:
            output.publish(blob)
        output.wait_for_all_acked(Duration(seconds=_PATIENCE_SECONDS))
        self._peer.connect("qkde_node/reset", _PATIENCE_SECONDS, self._node_ended)

    def exchange(self, chunk: Samples) -> list[np.ndarray]:
        """Stamps, quaternions and covariances from imu/data."""
        for row, topic, blob in sorted(_clock_messages(chunk) + as_messages(chunk)[1], key=itemgetter(0)):
            if topic not in self._outputs:
                continue
            if topic != IMU_TOPIC:
                self._await(row)  # DDS keeps no order between topics, so the samples before must be through
            elif row - len(self._answers) >= _IN_FLIGHT:
                self._await(row - _IN_FLIGHT // 2)
            self._outputs[topic].publish(blob)
        self._await(len(chunk))
        self.sent += len(chunk)
        stamp_ns, values, _, _ = decode_imus(self._answers)
        self._answers.clear()
        quaternion = np.roll(values[:, ORIENTATION], 1, axis=1)
        return [stamp_ns, quaternion, values[:, ORIENTATION_COVARIANCE].reshape(-1, 3, 3)]

    def transforms(self, count: int) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        """The stamps and quaternions of the whole run on /tf, once `count` have come or no more will."""
        if (received := self._transforms) is None:
            return None, None
        self._wait(lambda: len(received) >= count)
        return decode_transforms(received)

    def _node_ended(self) -> bool:
        return self._node.process.poll() is not None

    def _wait(self, condition: Callable[[], object]) -> None:
        self._peer.wait(lambda: condition() or self._node_ended(), _PATIENCE_SECONDS)

    def _await(self, count: int) -> None:
        self._wait(lambda: len(self._answers) >= count)
        if len(self._answers) < count:
            answered = self.sent + len(self._answers)
            raise InputError(f"the node stopped answering after {answered} samples:\n{self._node.log}")


def _clock_messages(chunk: Samples) -> list[tuple[int, str, bytes]]:
    """The record time of each sample whose own stamp may be zero or frozen."""
    if chunk.arrival_ns is None:
        return []
    repeated = np.concatenate([[True], np.diff(chunk.stamp_ns) == 0, [True]])
    rows = np.flatnonzero(repeated[1:] | repeated[:-1] | (chunk.stamp_ns == 0))
    return [(row, "/clock", cdr.encode_header(int(chunk.arrival_ns[row]))) for row in rows.tolist()]
