"""What the player publishes, from a bag or an autopilot's log, as the messages that the node takes."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qkde_ros.messages import cdr
from qkde_ros.messages.imu import ACCEL, GYRO, ORIENTATION_COVARIANCE
from qkde_ros.messages.types import IMU_DOUBLES, TWIST, VECTOR
from qkde_ros.parameters.options import PLAYED_ACCEL, PLAYED_AIDS
from qkde_ros.recordings.autopilots.flight import FlightRecording
from qkde_ros.recordings.bags.aid_topics import aid_topics
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.static_frames import static_transforms
from qkde_ros.recordings.bags.topics import accel_topic, field_topic, imu_topic
from qkde_ros.recordings.samples import Topics
from qkde_ros.recordings.source import open_flight_or_bag
from qkde_ros.simulation.bag import TRUTH_TOPIC

IMU_TOPIC, FIELD_TOPIC = "imu/data_raw", "imu/mag"
_GNSS_TOPIC = PLAYED_AIDS["gnss_topic"]
_FRAME = "imu_link"  # an autopilot names none
_LATEST_NS = 2**31 * 10**9  # of a ROS stamp

Messages = Iterator[tuple[str, int, bytes]]  # the topic to publish on, the record time in ns, and CDR


@dataclass
class Playlist:
    """`streams` gives each topic's messages from the start. At equal times, the IMU's are to come last."""

    streams: dict[str, Callable[[], Messages]]
    notes: list[str]
    truth_topic: str | None = None  # the one to show if none is named
    defaults: Mapping[str, Any] = field(default_factory=dict)  # the settings that the recording implies
    static_transforms: list[bytes] = field(default_factory=list)
    aid_types: Mapping[str, str] = field(default_factory=dict)  # of those among the streams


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
        streams = {FIELD_TOPIC: partial(_flight_fields, source), IMU_TOPIC: partial(_flight_imus, source)}
        types = {_GNSS_TOPIC: TWIST} if source.gnss_topic else {}
        streams = {topic: partial(_flight_velocities, source) for topic in types} | streams
        return Playlist(dict(streams), source.notes, source.attitude_topic, source.defaults, [], types)
    notes: list[str] = []
    imu = imu_topic(source, topics.gyro, notes, topics.accel, topics.heading)
    aids = {PLAYED_AIDS[f"{name}_topic"]: topic for name, topic in aid_topics(source, topics).items()}
    recorded = {
        **aids,
        FIELD_TOPIC: field_topic(source, topics.mag, imu, notes),
        PLAYED_ACCEL: accel_topic(source, topics.accel, imu, notes),
        IMU_TOPIC: imu,
    }
    return Playlist(
        {played: partial(_bag_messages, source, name, played) for played, name in recorded.items() if name},
        notes + source.notes,
        TRUTH_TOPIC if TRUTH_TOPIC in source.topics else None,
        static_transforms=list(static_transforms(source)),
        aid_types={played: source.topics[name].msgtype for played, name in aids.items()},
    )


def _bag_messages(bag: Bag, name: str, played: str) -> Messages:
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


def _flight_imus(flight: FlightRecording) -> Messages:
    for chunk in flight.chunks():
        values = np.zeros((len(chunk), IMU_DOUBLES))
        values[:, ORIENTATION_COVARIANCE.start] = -1.0
        values[:, GYRO], values[:, ACCEL] = chunk.gyro, chunk.accel
        yield from _encoded(IMU_TOPIC, chunk.stamp_ns, values)


def _flight_fields(flight: FlightRecording) -> Messages:
    for chunk in flight.chunks():
        if chunk.mag is not None:
            rows = ~np.isnan(chunk.mag).all(axis=1)
            yield from _encoded(FIELD_TOPIC, chunk.stamp_ns[rows], np.pad(chunk.mag[rows], ((0, 0), (0, 9))))


def _flight_velocities(flight: FlightRecording) -> Messages:
    for chunk in flight.chunks():
        if chunk.world_velocity is not None:
            rows = ~np.isnan(chunk.world_velocity).all(axis=1)
            yield from _encoded(
                _GNSS_TOPIC, chunk.stamp_ns[rows], np.pad(chunk.world_velocity[rows], ((0, 0), (0, 3)))
            )


def _encoded(topic: str, stamp_ns: np.ndarray, values: np.ndarray) -> Messages:
    stamp_ns = np.where(stamp_ns < _LATEST_NS, stamp_ns, 0)  # only damage makes a later one
    blobs = cdr.Encoder(values.shape[1], _FRAME).many(stamp_ns, values)
    return ((topic, time_ns, blob) for time_ns, blob in zip(stamp_ns.tolist(), blobs, strict=True))
