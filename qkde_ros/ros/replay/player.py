"""Plays the IMU of a bag or an autopilot's log to the node, and shows its truth beside the estimate."""

import contextlib
import time
from collections.abc import Iterator

from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu

from qkde_ros.core.errors import InputError
from qkde_ros.messages import cdr
from qkde_ros.messages.types import IMU_DOUBLES, TRANSFORMS
from qkde_ros.parameters.options import PLAYED_AIDS, PLAYER_OPTIONS, QUEUE_DEPTH
from qkde_ros.playback.playlist import IMU_TOPIC, Playlist
from qkde_ros.ros.install import has_tf_messages, message_class
from qkde_ros.ros.parameters import SpecifiedNode
from qkde_ros.ros.replay.peer import refusal, require_no_driver
from qkde_ros.ros.replay.truth import TruthView, read_truth
from qkde_ros.ros.serving import STATIC_QOS

_TICK_SECONDS = 0.004
_MESSAGES_A_TICK = 16  # what the node can take, however high the speed
_CLOCK_PERIOD_NS = 10_000_000
_LONGEST_PAUSE_NS = 5_000_000_000  # a longer step of record time is the recorder's clock being set
_LOOK_SECONDS = 0.25  # for a driver that starts during the replay
_LINGER_SECONDS = 0.75  # for the last messages to get through
_SETTLE_SECONDS = 0.25  # for the transform of an answered sample to reach its listeners
_UNANSWERED_SECONDS = 3.0  # after so long a silence, the samples that the node has not answered are lost


class Player(SpecifiedNode):
    """Publishes a bag's IMU, field and other aids under imu/, with /clock, /tf_static and its truth."""

    specs = PLAYER_OPTIONS
    names = ("qkde_player",)

    def __init__(self) -> None:
        super().__init__()
        if not self.values["bag"]:
            raise InputError("there is no bag to play: add --ros-args -p bag:=PATH")
        self._playlist = Playlist(self.values)
        for note in self._playlist.recording.notes:
            self.get_logger().info(note)
        require_no_driver(map(self.resolve_topic_name, self._playlist.types))
        self._clock_output = self.create_publisher(Clock, "/clock", 1)
        self._outputs = {
            topic: self.create_publisher(message_class(msgtype), topic, QUEUE_DEPTH)
            for topic, msgtype in self._playlist.types.items()
        }
        self._imu_output = self._outputs[IMU_TOPIC]
        self._truth: TruthView | None = None
        self._unanswered, self._answered_at = 0, 0.0
        if has_tf_messages():
            self._offer_frames()
        self.listen(Imu, "imu/data", self._on_answer)
        self.every(_LOOK_SECONDS, self._require_no_other_publisher)
        self._paused = self.values["paused"]
        self._due, self._steps = 0.0, self._play()
        self.every(_TICK_SECONDS, self._tick)
        self.close_parameters()
        self.offer("~/resume", self._resume)

    def _offer_frames(self) -> None:
        if self._playlist.static_transforms:
            static_output = self.create_publisher(message_class(TRANSFORMS), "/tf_static", STATIC_QOS)
            for blob in self._playlist.static_transforms:
                static_output.publish(blob)
        if self.values["truth_topic"]:
            self._truth = TruthView(self, read_truth(self.values))

    def _require_no_other_publisher(self) -> None:
        if self.count_publishers(topic := self._imu_output.topic_name) > 1:
            raise refusal(topic)

    def _on_answer(self, blob: bytes) -> None:
        self._unanswered, self._answered_at = self._unanswered - 1, time.monotonic()
        if self._truth:
            self._truth.answer = blob

    def _resume(self) -> str:
        self._paused = False
        return "the replay runs"

    def _tick(self) -> None:
        for _ in range(_MESSAGES_A_TICK):
            if self.finished or time.monotonic() < self._due:
                return
            try:
                self._due = next(self._steps)
            except StopIteration:
                self.finished = True

    def _play(self) -> Iterator[float]:
        """Publishes the bag, yielding before each message the monotonic time at which it is due."""
        while self._paused or not self._imu_output.get_subscription_count():
            yield time.monotonic() + 0.05
        yield from self._let_the_node_subscribe()
        while True:
            yield from self._lap()
            yield from self._let_the_node_finish()
            if not self.values["loop"]:
                break
        yield time.monotonic() + _LINGER_SECONDS
        self.get_logger().info("the bag has ended")

    def _let_the_node_subscribe(self) -> Iterator[float]:
        """It does so for an aid only once it has seen the type of this publisher, if at all."""
        deadline = time.monotonic() + _UNANSWERED_SECONDS
        outputs = [self._outputs[topic] for topic in PLAYED_AIDS.values() if topic in self._outputs]
        while time.monotonic() < deadline and not all(output.get_subscription_count() for output in outputs):
            yield time.monotonic() + 0.05

    def _let_the_node_finish(self) -> Iterator[float]:
        """The launch stops it when the player ends, and a late transform would block the next lap."""
        self._answered_at = time.monotonic()
        while (
            self._unanswered > 0
            and self.count_publishers(self.resolve_topic_name("imu/data"))
            and time.monotonic() - self._answered_at < _UNANSWERED_SECONDS
        ):
            yield time.monotonic() + _TICK_SECONDS
        yield time.monotonic() + _SETTLE_SECONDS
        self._unanswered = 0

    def _lap(self) -> Iterator[float]:
        due, previous_ns, clock_ns, stamp_ns = time.monotonic(), None, None, 0
        for topic, record_ns, blob in self._playlist.messages():
            if previous_ns is not None and 0 < record_ns - previous_ns < _LONGEST_PAUSE_NS:
                due += (record_ns - previous_ns) * 1e-9 / self.values["speed"]
            previous_ns = record_ns
            yield due
            if topic != IMU_TOPIC:
                self._outputs[topic].publish(blob)
                continue
            stamp_before_ns = stamp_ns
            with contextlib.suppress(cdr.MalformedMessage):  # the node counts those
                stamp_ns = cdr.decode(blob, IMU_DOUBLES)[0]
            # Where the stamps stand still, /clock is the node's clock and must be exact.
            if (
                clock_ns is None
                or stamp_ns == stamp_before_ns
                or abs(record_ns - clock_ns) >= _CLOCK_PERIOD_NS
            ):
                clock_ns = record_ns
                self._clock_output.publish(cdr.encode_header(record_ns))
            self._imu_output.publish(blob)
            self._unanswered += 1
            if self._truth:
                self._truth.publish(stamp_ns or record_ns)
