"""What the player publishes, from a bag or an autopilot's log, as the messages that the node takes."""

import contextlib
import heapq
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qkde_ros.messages import cdr
from qkde_ros.messages.imu import ACCEL, encode_fields, encode_imus
from qkde_ros.messages.navigation import encode_twist
from qkde_ros.messages.types import FIELD, IMU, IMU_DOUBLES, TWIST, VECTOR
from qkde_ros.parameters.options import PLAYED_ACCEL, PLAYED_AIDS
from qkde_ros.recordings.autopilots.flight import FlightRecording
from qkde_ros.recordings.bags.aid_topics import aid_topics
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.static_frames import static_transforms
from qkde_ros.recordings.bags.topics import accel_topic, field_topic, imu_topic
from qkde_ros.recordings.samples import Messages, Samples, Topics
from qkde_ros.recordings.source import open_flight_or_bag
from qkde_ros.simulation.bag import TRUTH_TOPIC

IMU_TOPIC, FIELD_TOPIC = "imu/data_raw", "imu/mag"
_GNSS_TOPIC = PLAYED_AIDS["gnss_topic"]
_FRAME = "imu_link"  # an autopilot names none
_LATEST_NS = 2**31 * 10**9  # of a ROS stamp

Played = Iterator[tuple[str, int, bytes]]  # the topic to publish on, the record time in ns, and CDR


@dataclass
class Playlist:
    """`messages` gives them from the start, in order of time. At equal times, the IMU's come last."""

    types: dict[str, str]  # of each topic that is played
    messages: Callable[[], Played]
    notes: list[str]
    truth_topic: str | None = None  # the one to show if none is named
    defaults: Mapping[str, Any] = field(default_factory=dict)  # the settings that the recording implies
    static_transforms: list[bytes] = field(default_factory=list)


def as_messages(chunk: Samples) -> dict[str, Messages]:
    """What a node needs to arrive at these samples, under the topics that are played. The IMU's is last."""
    stamp_ns, frame_id = chunk.stamp_ns, chunk.frame_id
    found = {PLAYED_AIDS[f"{name}_topic"]: messages for name, messages in chunk.aid_messages.items()}
    if not found and (velocity := chunk.world_velocity) is not None:  # an autopilot's
        rows = np.flatnonzero(~np.isnan(velocity).all(axis=1)).tolist()
        twists = [(row, encode_twist(int(stamp_ns[row]), frame_id, velocity[row].tolist())) for row in rows]
        found[_GNSS_TOPIC] = Messages(TWIST, twists)
    if chunk.mag is not None:
        rows = np.flatnonzero(~np.isnan(chunk.mag).all(axis=1)).tolist()
        fields = encode_fields(stamp_ns[rows], frame_id, chunk.mag[rows])
        found[FIELD_TOPIC] = Messages(FIELD, zip(rows, fields, strict=True))
    accel = np.zeros_like(chunk.gyro) if chunk.accel is None else chunk.accel
    imus = encode_imus(stamp_ns, frame_id, chunk.gyro, accel, chunk.accel is not None)
    return found | {IMU_TOPIC: Messages(IMU, enumerate(imus))}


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


def open_playlist(values: Mapping[str, Any]) -> Playlist:
    """`values` are the player's parameters."""
    topics = Topics(
        values.get("topic"),
        values.get("accel_topic"),
        values.get("mag_topic"),
        *map(values.get, PLAYED_AIDS),
    )
    source = open_flight_or_bag(Path(values["bag"]), topics, with_field=True)
    if isinstance(source, FlightRecording):
        types = {
            topic: found.msgtype for topic, found in as_messages(_playable(next(source.chunks()))).items()
        }
        return Playlist(types, partial(_flight, source), source.notes, source.attitude_topic, source.defaults)
    notes: list[str] = []
    imu = imu_topic(source, topics.gyro, notes, topics.accel, topics.heading)
    aids = {PLAYED_AIDS[f"{name}_topic"]: topic for name, topic in aid_topics(source, topics).items()}
    recorded = {
        **aids,
        FIELD_TOPIC: field_topic(source, topics.mag, imu, notes),
        PLAYED_ACCEL: accel_topic(source, topics.accel, imu, notes),
        IMU_TOPIC: imu,
    }
    recorded = {played: name for played, name in recorded.items() if name}
    types = {played: source.topics[name].msgtype for played, name in aids.items()}

    def messages() -> Played:
        """Merged by time, because converted bags often hold one topic after another."""
        streams = (_bag_messages(source, str(name), played) for played, name in recorded.items())
        return heapq.merge(*streams, key=lambda message: message[1])

    return Playlist(
        {played: FIELD if played == FIELD_TOPIC else IMU for played in recorded} | types,
        messages,
        notes + source.notes,
        TRUTH_TOPIC if TRUTH_TOPIC in source.topics else None,
        static_transforms=list(static_transforms(source)),
    )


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


def _flight(flight: FlightRecording) -> Played:
    for chunk in map(_playable, flight.chunks()):
        found = [(row, topic, blob) for topic, each in as_messages(chunk).items() for row, blob in each.blobs]
        for row, topic, blob in sorted(found, key=lambda message: message[0]):
            yield topic, int(chunk.stamp_ns[row]), blob
