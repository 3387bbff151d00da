"""What the player publishes, from a bag or an autopilot's log, as the messages that the node takes."""

import contextlib
import heapq
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import ACCEL, encode_fields, encode_imus
from qkde_ros.messages.navigation import encode_twist
from qkde_ros.messages.types import FIELD, IMU, IMU_DOUBLES, TWIST, VECTOR
from qkde_ros.parameters.options import PLAYED_ACCEL, PLAYED_AIDS
from qkde_ros.recordings.autopilots.flight import FlightRecording
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.source import BagRecording
from qkde_ros.recordings.bags.topics import static_transforms
from qkde_ros.recordings.samples import Messages, Samples
from qkde_ros.recordings.source import open_recording
from qkde_ros.simulation.bag import TRUTH_TOPIC

IMU_TOPIC, FIELD_TOPIC = "imu/data_raw", "imu/mag"
_FRAME = "imu_link"  # an autopilot names none
_LATEST_NS = 2**31 * 10**9  # of a ROS stamp

Played = Iterator[tuple[str, int, bytes]]  # the topic to publish on, the record time in ns, and CDR


def as_messages(chunk: Samples) -> tuple[dict[str, str], list[tuple[int, str, bytes]]]:
    """What a node needs to arrive at these samples: each topic's type, and each message's row, topic and CDR.

    The messages are in order, and within a row the IMU's is last.
    """
    stamp_ns, frame_id = chunk.stamp_ns, chunk.frame_id
    found = {PLAYED_AIDS[f"{name}_topic"]: messages for name, messages in chunk.aid_messages.items()}
    if not found and (velocity := chunk.values_of("world_velocity")) is not None:  # an autopilot's
        rows = np.flatnonzero(~np.isnan(velocity).all(axis=1)).tolist()
        twists = [(row, encode_twist(int(stamp_ns[row]), frame_id, velocity[row].tolist())) for row in rows]
        found[PLAYED_AIDS["gnss_topic"]] = Messages(TWIST, twists)
    if chunk.mag is not None:
        rows = np.flatnonzero(~np.isnan(chunk.mag).all(axis=1)).tolist()
        fields = encode_fields(stamp_ns[rows], frame_id, chunk.mag[rows])
        found[FIELD_TOPIC] = Messages(FIELD, zip(rows, fields, strict=True))
    accel = np.zeros_like(chunk.gyro) if chunk.accel is None else chunk.accel
    imus = encode_imus(stamp_ns, frame_id, chunk.gyro, accel, chunk.accel is not None)
    found[IMU_TOPIC] = Messages(IMU, enumerate(imus))
    messages = [(row, topic, blob) for topic, each in found.items() for row, blob in each.blobs]
    return {topic: each.msgtype for topic, each in found.items()}, sorted(messages, key=itemgetter(0))


def taken_topics(played: Iterable[str], aiding: str) -> list[str]:
    """Those that a node with this aiding subscribes to."""
    unused = [] if aiding == "accel_mag" else [FIELD_TOPIC]
    unused += PLAYED_AIDS.values() if aiding == "none" else []
    return [topic for topic in played if topic not in unused]


def node_parameters(played: Collection[str], aiding: str, namespace: str = "") -> dict[str, str]:
    """Those that give a node the played topics. They are sent reliably, so it need lose nothing."""
    named = {"accel_topic": PLAYED_ACCEL, **PLAYED_AIDS}
    reliable = (f"qos_overrides.{namespace}/{topic}" for topic in taken_topics(played, aiding))
    return {name: topic if topic in played else "" for name, topic in named.items()} | {
        f"{prefix}.subscription.reliability": "reliable" for prefix in reliable
    }


class Playlist:
    """`values` are the player's parameters. `types` has the type of each topic that is played."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.recording = recording = open_recording(values["bag"], values)
        self.static_transforms: list[bytes] = []
        if isinstance(recording, FlightRecording):
            self.types = as_messages(_playable(next(recording.chunks())))[0]
            self.truth_topic = recording.attitude_topic  # the one to show if none is named
        elif isinstance(recording, BagRecording):
            aids = {PLAYED_AIDS[f"{name}_topic"]: topic for name, topic in recording.aid_topics.items()}
            sensors = {FIELD_TOPIC: recording.mag_topic, PLAYED_ACCEL: recording.accel_topic}
            sensors[IMU_TOPIC], bag = recording.topic, recording.bag
            self._recorded = {played: name for played, name in (aids | sensors).items() if name}
            self.types = {played: FIELD if played == FIELD_TOPIC else IMU for played in self._recorded}
            self.types |= {played: bag.topics[name].msgtype for played, name in aids.items()}
            self.truth_topic = TRUTH_TOPIC if TRUTH_TOPIC in bag.topics else None
            self.static_transforms += static_transforms(bag)
        else:
            raise InputError(f"{values['bag']} is not a bag or an autopilot's log, so it cannot be played")

    def messages(self) -> Played:
        """From the start, in order of time. At equal times, the IMU's come last."""
        if isinstance(recording := self.recording, BagRecording):
            # Converted bags often hold one topic after another.
            streams = (_bag_messages(recording.bag, name, played) for played, name in self._recorded.items())
            yield from heapq.merge(*streams, key=itemgetter(1))
            return
        for chunk in map(_playable, recording.chunks()):
            yield from ((topic, int(chunk.stamp_ns[row]), blob) for row, topic, blob in as_messages(chunk)[1])


def _bag_messages(bag: Bag, name: str, played: str) -> Played:
    """As they were recorded, but a bare Vector3Stamped is made into the type that the node takes."""
    for _, record_ns, blob in bag.messages([name]):
        if bag.topics[name].msgtype != VECTOR:
            yield played, record_ns, blob
        elif played == FIELD_TOPIC:
            yield played, record_ns, blob + bytes(72)
        else:
            with contextlib.suppress(cdr.MalformedMessage):
                values = [0.0] * IMU_DOUBLES
                stamp_ns, frame_id, values[ACCEL] = cdr.decode(blob, 3)
                yield played, record_ns, cdr.Encoder(IMU_DOUBLES, frame_id).one(stamp_ns, *values)


def _playable(chunk: Samples) -> Samples:
    """Only damage makes a stamp that is too late for ROS."""
    return replace(chunk, stamp_ns=np.where(chunk.stamp_ns < _LATEST_NS, chunk.stamp_ns, 0), frame_id=_FRAME)
