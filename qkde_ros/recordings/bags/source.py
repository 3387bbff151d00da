"""A bag's IMU, with its magnetometer and other aids, as the live node would have received them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from copy import copy
from itertools import cycle
from typing import Any

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.core.settings import Settings
from qkde_ros.inputs.aids.table import AID_TOPICS
from qkde_ros.inputs.one_frame import OneFrame
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import imu_vectors, one_vector
from qkde_ros.messages.types import DOUBLES, FIELD, FIX, IMU
from qkde_ros.recordings.bags.aids import AidStream, aid_topics, first_position, likely_aid_topics
from qkde_ros.recordings.bags.layout import Layout, base_of, made_from_imu, world_is_z_down
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.topics import (
    accel_topic,
    field_topic,
    imu_topic,
    rotation_between,
    static_transforms,
    static_tree,
    with_messages,
)
from qkde_ros.recordings.merging import Held, Newest, Readings, marked_bad
from qkde_ros.recordings.samples import CHUNK_ROWS, Recording, Samples, Topics


class BagRecording(Recording):
    """Of the `given` settings, the mount and the gyro's bear on the aids."""

    topic: str

    def __init__(self, bag: Bag, topics: Topics, with_field: bool, given: Mapping[str, Any]) -> None:
        self.bag, self._given, self._trust_axes = bag, given, False
        self._choices: list[str] = []
        self._malformed: dict[str, int] = {}
        self._rivals: Counter[str] = Counter()  # the messages of a second sensor, under the warning
        self.topic = imu_topic(bag, topics.gyro, self._choices, topics.accel, topics.aids.get("heading"))
        self.accel_topic = accel_topic(bag, topics.accel, self.topic, self._choices)
        self.mag_topic = field_topic(bag, topics.mag, self.topic, self._choices) if with_field else None
        if self.mag_topic:
            self.imu_from_field = rotation_between(bag, self.topic, self.mag_topic)
        if abs(self.imu_from_field[0]) < 1.0:
            self._choices.append("the static transforms turn the field into the IMU's frame")
        self.aid_topics = aid_topics(bag, topics.aids)
        self._choices += [f"{AID_TOPICS[name].title} from {each}" for name, each in self.aid_topics.items()]
        self._streams: dict[str, AidStream] = {}
        self.files = [bag.path]
        self.description = f"{bag.path.resolve().name} {self.topic}"
        self.count = bag.topics[self.topic].message_count

    @property
    def notes(self) -> list[str]:
        dropped = [f"dropped {count} malformed messages on {name}" for name, count in self._malformed.items()]
        dropped += [f"{warning} ({count} messages dropped)" for warning, count in self._rivals.items()]
        troubles = [note for stream in self._streams.values() for note in stream.notes]
        return self._choices + self.bag.notes + dropped + troubles

    def position_deg(self) -> tuple[float, float] | None:
        return first_position(self.bag)

    def unused_aids(self) -> dict[str, list[str]]:
        likely = likely_aid_topics(self.bag)
        return {name: topics for name, topics in likely.items() if topics and name not in self.aid_topics}

    def idle_topics(self) -> dict[str, list[str]]:
        held = likely_aid_topics(self.bag)
        for kind, msgtype in ("gyro", IMU), ("mag", FIELD), ("gnss", FIX):
            held[kind] = list(dict.fromkeys([*held.get(kind, ()), *with_messages(self.bag, [msgtype])]))
        read = self.topic, self.accel_topic, self.mag_topic, *self.aid_topics.values()
        return {kind: [name for name in names if name not in read] for kind, names in held.items()}

    def made_from_imu(self, kind: str, topic: str) -> bool:
        """Whether a topic for one of `AID_TOPICS` may rest on this very IMU."""
        return made_from_imu(self.bag, self.topic, topic, kind == "heading")

    def layout(self, base_frame: str = "") -> Layout:
        sensors = self.topic, self.accel_topic or "", self.mag_topic or ""
        frames = *base_of(self.bag, self.topic, base_frame), world_is_z_down(self.bag, self.topic)
        return Layout(*sensors, frozenset(self.bag.topics), self.aid_topics, *frames)

    def mount_in(self, base_frame: str) -> bool:
        """Takes the default of `mount_rpy` from /tf_static, as the node does. False if that does not tell."""
        if base_from_imu := base_of(self.bag, self.topic, base_frame)[1]:
            self.defaults = {"mount_rpy": to_rpy(base_from_imu)}
        return base_from_imu is not None

    def with_aids(self, topics: Mapping[str, str], settings: Settings, trust_axes: bool) -> BagRecording:
        """The same IMU with these of `AID_TOPICS`, as the bag spells them, read for these settings.

        With `trust_axes`, odometry is kept even if the IMU lies on its side and has no mount.
        """
        other = copy(self)
        other.aid_topics, other._given, other._trust_axes = dict(topics), settings.as_dict(), trust_axes
        return other

    def chunks(self) -> Iterator[Samples]:
        self._malformed, self._rivals = {}, Counter()
        accels = Held(self._vectors(self.accel_topic)) if self.accel_topic else None
        fields = Newest(map(marked_bad, self._fields(self.mag_topic))) if self.mag_topic else None
        streams = self._streams = {name: self._stream(name) for name in self.aid_topics}
        transforms = list(static_transforms(self.bag)) if streams else []
        one = OneFrame()
        for imu in self._batches(self.topic, one):
            frame_id = one.frame_id or ""
            gyro, accel = imu_vectors(imu.values)
            accel, mag = accels.rows(imu) if accels else accel, fields.rows(imu) if fields else None
            imu = imu._replace(values=np.hstack([gyro, accel])) if streams else imu
            aids: dict[str, np.ndarray] = {}
            for stream in streams.values():
                aids |= stream.columns(imu, frame_id)
            messages = {name: stream.messages for name, stream in streams.items()}
            yield Samples(imu.stamp_ns, imu.record_ns, gyro, accel, mag, frame_id, aids, messages, transforms)
        if one.frame_id is None:
            raise InputError(f"no message on {self.topic} can be read as an Imu: {'; '.join(self.notes)}")

    def _stream(self, name: str) -> AidStream:
        settings = Settings.parse({**self.defaults, **self._given})
        source = AID_TOPICS[name](self.aid_topics[name], static_tree(self.bag), settings)
        source.mounting.trust_axes |= self._trust_axes
        return AidStream(self.bag, source)

    def _vectors(self, topic: str) -> Iterator[Readings]:
        for batch in self._batches(topic):
            yield batch._replace(values=one_vector(batch.values, self.bag.topics[topic].msgtype))

    def _fields(self, topic: str) -> Iterator[Readings]:
        """Without the messages that are all NaN, which Phidgets' driver sends between two readings."""
        for batch in self._vectors(topic):
            if (read := ~np.isnan(batch.values).all(axis=1)).any():
                yield batch.take(read)

    def _batches(self, topic: str, one: OneFrame | None = None) -> Iterator[Readings]:
        """The well-formed messages with all their doubles. With `one`, only those of its frame."""
        for record_ns, blobs in self.bag.batches(topic, CHUNK_ROWS):
            stamp_ns, values, ok, frames = cdr.decode_many(blobs, DOUBLES[self.bag.topics[topic].msgtype])
            batch = Readings(record_ns, stamp_ns, values)
            if not ok.all():
                self._malformed[topic] = self._malformed.get(topic, 0) + int(np.count_nonzero(~ok))
                batch = batch.take(ok)
            if one and frames:
                batch = self._of_one_frame(batch, frames, one)
            if len(batch.stamp_ns):
                yield batch

    def _of_one_frame(self, batch: Readings, frames: list[str], one: OneFrame) -> Readings:
        if frames == [one.frame_id or frames[0]]:
            one.accepts(frames[0], int(batch.record_ns[-1]))
            return batch
        kept = np.array(list(map(one.accepts, cycle(frames), batch.record_ns.tolist())))
        if not kept.all():
            self._rivals[one.warning] += int(np.count_nonzero(~kept))
        return batch.take(kept)
