"""A bag's odometry, GNSS and heading: which topics hold them, and their readings for each IMU sample."""

import re
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from qkde_ros.core.aiding.aids import AIDS
from qkde_ros.core.settings import Settings
from qkde_ros.inputs.aids.source import FILTER_NAME, NO_TOPIC, AidSource, ImuSample
from qkde_ros.inputs.aids.table import AID_TOPICS
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages.cdr import MalformedMessage
from qkde_ros.messages.navigation import decode_fix
from qkde_ros.messages.types import FIX, ODOMETRY
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.topics import TRUTH_NAME, named_topic, with_messages
from qkde_ros.recordings.merging import Queue, Readings
from qkde_ros.recordings.samples import CHUNK_ROWS, Messages

_WHEELS = re.compile(r"odom|wheel|encoder|dvl|body", re.I)
_RECEIVER = re.compile(r"gps|gnss|navsat|ublox|fix|^/?vel$", re.I)
_HEADING = re.compile(r"heading|amcl|slam|visual|(^|[/_])vio|^/?pose$|(gps|gnss)[^/]*/pose", re.I)
_AUTOPILOTS_OWN = re.compile(r"(local|global)_position/(?!raw/)")  # its estimates, as mavros names them
_COMMAND = re.compile(r"cmd|command|setpoint|target|desired|reference", re.I)


def aid_topics(bag: Bag, named: Mapping[str, str]) -> dict[str, str]:
    """The bag's spelling of each of `AID_TOPICS` that the user has named. No other is used."""
    flags = {name: f"--{name}-topic (or give --{name}-topic {NO_TOPIC})" for name in named}
    return {name: named_topic(bag, named[name], AID_TOPICS[name].msgtypes, flags[name]) for name in named}


def likely_aid_topics(bag: Bag) -> dict[str, list[str]]:
    """For each of `AID_TOPICS`, the topics that may hold a measured one, the best first."""

    def measured(name: str, hint: re.Pattern, sure: str = "") -> list[str]:
        return [
            topic
            for topic in with_messages(bag, AID_TOPICS[name].msgtypes)
            if (bag.topics[topic].msgtype == sure or hint.search(topic))
            and not (_COMMAND.search(topic) or TRUTH_NAME.search(topic) or FILTER_NAME.search(topic))
            and _is_usable(bag, name, topic)
        ]

    odometry = [
        topic
        for topic in measured("odometry", _WHEELS, ODOMETRY)
        if not (_RECEIVER.search(topic) or _AUTOPILOTS_OWN.search(topic))
    ]
    return {
        "odometry": sorted(odometry, key=lambda topic: not re.search("wheel|controller", topic, re.I)),
        # A receiver's own velocity, from the Doppler shift, is better than a difference of its fixes.
        "gnss": sorted(
            measured("gnss", _RECEIVER, FIX),
            key=lambda topic: (bool(_AUTOPILOTS_OWN.search(topic)), bag.topics[topic].msgtype == FIX),
        ),
        "heading": sorted(measured("heading", _HEADING), key=lambda topic: "heading" not in topic.lower()),
    }


def _is_usable(bag: Bag, name: str, topic: str) -> bool:
    """Whether any of its messages gives a reading."""
    source = AID_TOPICS[name](topic, StaticTree(), Settings())
    for _, record_ns, blob in bag.messages([topic]):
        with suppress(MalformedMessage):
            source.receive(blob, bag.topics[topic].msgtype, record_ns)
        if source.pending:
            return True
    return False


def first_position(bag: Bag) -> tuple[float, float] | None:
    """The latitude and longitude in degrees of any receiver's first fix."""
    for _, _, blob in bag.messages(with_messages(bag, [FIX])):
        with suppress(MalformedMessage):
            fix = decode_fix(blob, FIX)
            if fix.status >= 0 and 0.0 < abs(fix.position[0]) <= 90.0 and abs(fix.position[1]) <= 360.0:
                return fix.position[0], fix.position[1]
    return None


class AidStream:
    """One reading of a topic, whose messages reach `source` in the order in which they were recorded."""

    def __init__(self, bag: Bag, source: AidSource) -> None:
        self._bag, self._source = bag, source
        self._queue, self._malformed = Queue(self._batches()), 0
        self._paired = self._samples = 0
        self.messages = Messages(bag.topics[source.topic].msgtype, ())  # that the last `columns` took

    def _batches(self) -> Iterator[Readings]:
        for record_ns, blobs in self._bag.batches(self._source.topic, CHUNK_ROWS // 10):
            yield Readings(record_ns, record_ns, np.array(blobs, dtype=object))

    def columns(self, imu: Readings, frame_id: str) -> dict[str, np.ndarray]:
        """Part of `Samples.aids` for the next samples, whose values are gyro and accelerometer."""
        source, stamps, done = self._source, imu.stamp_ns.tolist(), 0
        columns = {kind: np.full((len(stamps), 5), np.nan) for kind in source.kinds}
        received = deque[tuple[int, bytes]](maxlen=10 * CHUNK_ROWS)  # hours of them may precede the IMU

        def pair(start: int, stop: int) -> int:
            for row in range(start, stop):
                if source.idle:
                    break
                if message := source.take(stamps[row]):
                    gyro, accel = map(tuple, imu.values[row].reshape(2, 3).tolist())
                    sample = ImuSample(stamps[row], frame_id, gyro, accel)
                    for kind, value, age, variance in source.readings(message, sample):
                        columns[kind][row] = *value, age, variance
                    self._paired += 1
            return stop

        for slots, due in self._queue.due(imu.record_ns):
            for slot, arrival_ns, blob in zip(slots.tolist(), due.stamp_ns.tolist(), due.values, strict=True):
                done = pair(done, slot)
                received.append((slot, blob))
                try:
                    source.receive(blob, self.messages.msgtype, arrival_ns)
                except MalformedMessage:
                    self._malformed += 1
        self._samples += pair(done, len(stamps))
        self.messages = self.messages._replace(blobs=received)
        return {AIDS[kind].name: values for kind, values in columns.items()}

    @property
    def notes(self) -> list[str]:
        source = self._source
        notes = [f"{trouble} ({count} messages)" for trouble, count in source.troubles.items()]
        if self._malformed:
            notes.append(f"dropped {self._malformed} malformed messages on {source.topic}")
        notes += filter(None, [source.missing_transform, source.feedback_warning()])
        if self._samples and self._paired < (1 if source.latched else 2) and not notes:
            notes.append(f"{source.topic} gives no reading while the IMU runs: record the two together")
        return notes
