"""A reference attitude to validate against: a bag's topic, an autopilot's own, or a text file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.euler import from_rpy
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion
from qkde_ros.core.geometry.rotations import conjugate, multiply
from qkde_ros.core.settings import Settings
from qkde_ros.messages.px4 import ATTITUDE
from qkde_ros.recordings.autopilots import px4
from qkde_ros.recordings.autopilots.flight import Flight, choose, in_frames
from qkde_ros.recordings.bags.files import is_bag
from qkde_ros.recordings.bags.layout import base_of
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.reference_topics import (
    Attitudes,
    body_frame,
    is_rotation,
    reference_topic,
    topic_attitudes,
)
from qkde_ros.recordings.bags.topics import spelling, static_tree, with_messages
from qkde_ros.recordings.logs.columns import Column, Group, find_groups, name_columns, topic_of, within
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.logs.time_columns import find_clocks
from qkde_ros.recordings.logs.units import factor, unit_in_words, unit_named
from qkde_ros.recordings.samples import CHUNK_ROWS
from qkde_ros.recordings.source import is_flight_log, read_flight_log

_TUM = "time_s,_,_,_,qx,qy,qz,qw"
_NOT_AN_ATTITUDE = re.compile(r"covar|sigma|std|rate|speed|vel|gyr|err|delta|setpoint|target|cmd")
_FORMS = "a TUM file, or a CSV file with a time and qw,qx,qy,qz or roll_deg,pitch_deg,yaw_deg"


class Reference(NamedTuple):
    """Unit quaternions, body to world, read once and a chunk at a time. Its notes are complete after that."""

    attitudes: Iterator[Attitudes]
    description: str
    notes: list[str]


class Sensor(NamedTuple):
    """The IMU whose estimate is judged."""

    frame: str = ""
    in_this_file: bool = False


def open_reference(
    path: str | Path,
    topic: str | None = None,
    imu_topic: str | None = None,
    settings: Settings | None = None,
    sensor: Sensor | None = None,
) -> Reference:
    """Open a reference, leaving out rows that hold no rotation.

    `topic` may be `/tf:CHILD` or `/tf:PARENT:CHILD`. Without it, the bag's one likely topic is taken;
    `imu_topic`, the topic being estimated from, is taken only if nothing else has an attitude, or one that
    tilts. An autopilot's frames are known, so its attitude is in those of `settings`, or else in its own.
    Any other is turned to the body that is estimated, if it is known how it lies to the `sensor`.
    """
    path, settings, to_sensor = Path(path), settings or Settings(world_frame="ned"), None
    notes: list[str] = []
    if is_flight_log(path):
        description, attitudes = _flight_attitudes(path, read_flight_log(path), topic, settings, notes)
    elif not is_bag(path):
        description, attitudes = path.name, _text_attitudes(Table(path), topic, notes)
        to_sensor = IDENTITY if sensor and sensor.in_this_file else None
    elif vehicle := _px4_vehicle(bag := Bag(path), topic, imu_topic):
        description, attitudes = _flight_attitudes(path, px4.read_bag(bag, vehicle), topic, settings, notes)
    else:
        topic = reference_topic(bag, topic, imu_topic, notes)
        description, attitudes = topic_attitudes(bag, topic, notes)
        if sensor:
            to_sensor = _to_sensor(bag, body_frame(bag, topic), sensor, imu_topic, settings)
        attitudes = _then_bag_notes(attitudes, bag, notes)
    attitudes = _rotations(attitudes, description, notes)
    if to_sensor:
        turn = multiply(np.array(to_sensor), conjugate(np.array(from_rpy(settings.mount_rpy))))
        attitudes = ((stamp_ns, multiply(quaternion, turn)) for stamp_ns, quaternion in attitudes)
        if abs(turn[0]) < 1.0 - 1e-12:
            notes.append("the reference has other axes than the estimate, so it is turned by the mount")
    return Reference(attitudes, description, notes)


def _to_sensor(
    bag: Bag, frame: str | None, sensor: Sensor, imu_topic: str | None, settings: Settings
) -> Quaternion | None:
    """The IMU's orientation in a reference's frame. None if that is unknown, or is the mount under test."""
    if frame is None or frame == frame_name(sensor.frame):
        return None if frame is None else IDENTITY
    if any(settings.mount_rpy) and imu_topic and frame == base_of(bag, imu_topic)[0]:
        return None
    return static_tree(bag).rotation(frame, frame_name(sensor.frame))


def _rotations(attitudes: Iterator[Attitudes], description: str, notes: list[str]) -> Iterator[Attitudes]:
    total = kept = 0
    for stamp_ns, quaternion in attitudes:
        usable = is_rotation(quaternion)
        yield stamp_ns[usable], quaternion[usable] / np.linalg.norm(quaternion[usable], axis=1, keepdims=True)
        total, kept = total + len(usable), kept + int(usable.sum())
    if not kept:
        raise InputError(
            f"{description} holds no attitude (no quaternion of unit length): choose another reference"
        )
    if kept < total:
        notes.append(f"left out {total - kept} of the {total} rows of {description}: they hold no attitude")


def _then_bag_notes(attitudes: Iterator[Attitudes], bag: Bag, notes: list[str]) -> Iterator[Attitudes]:
    yield from attitudes
    notes += bag.notes


def _px4_vehicle(bag: Bag, topic: str | None, imu_topic: str | None) -> str | None:
    """A topic of the PX4 vehicle whose own attitude is meant, if one is."""
    if not topic:
        return px4.imu_topic(bag, imu_topic) if with_messages(bag, [ATTITUDE]) else None
    name = spelling(bag, topic)
    return name if name and bag.topics[name].msgtype == ATTITUDE else None


def _flight_attitudes(
    path: Path, flight: Flight, topic: str | None, settings: Settings, notes: list[str]
) -> tuple[str, Iterator[Attitudes]]:
    name = choose(path, flight.attitudes, topic, "--reference-topic")
    if name is None:
        raise InputError("; ".join([f"{path} has no attitude: give a --reference file", *flight.notes]))
    _, stamp_ns, attitude = flight.attitudes[name]
    if "groundtruth" not in name:
        notes.append(
            f"the reference is {flight.autopilot}'s own estimate ({name}), made from the same sensors: it is "
            "not the truth, so the errors show how far the two disagree, not which is right"
        )
    notes += flight.notes + ([flight.resets[name]] if name in flight.resets else [])
    chunks = (slice(first, first + CHUNK_ROWS) for first in range(0, len(stamp_ns), CHUNK_ROWS))
    return name, ((stamp_ns[rows], in_frames(attitude[rows], settings)) for rows in chunks)


def _text_attitudes(table: Table, topic: str | None, notes: list[str]) -> Iterator[Attitudes]:
    columns = name_columns(table, None)
    if table.width == 8 and not find_groups(columns):
        if table.delimiter not in " \t" and table.path.suffix.lower() != ".tum":
            raise InputError(f"{table.path} does not say in which order its quaternions are: give {_FORMS}")
        notes.append(f"{table.path.name} is read as TUM: time in s, x y z, qx qy qz qw")
        columns = name_columns(table, _TUM)
    group = _attitude_group(table, columns, topic)
    rows = table.sample_with(group.indices[0])
    clocks = find_clocks(table, columns, rows, topic_of(group), notes)[:1]
    scale = _angle_scale(table, group) if group.axes == "rpy" else 0.0
    notes.append(f"reference from {group.label}" + (", taken as w, x, y, z" if group.axes == "0123" else ""))
    for block in table.read([group.indices], clocks, {}):
        values = block.vectors[0][block.present[0]]
        if scale:
            angles = np.where(np.isfinite(values), values * scale, np.nan).tolist()
            values = np.reshape([from_rpy(rpy) for rpy in angles], (-1, 4))
        yield block.stamp_ns[0], values
    notes += table.notes


def _attitude_group(table: Table, columns: list[Column], topic: str | None) -> Group:
    groups = [group for group in find_groups(columns) if not _NOT_AN_ATTITUDE.search(group.stem)]
    groups = within(groups, topic) if topic else groups
    named = [group for group in groups if group.axes == "wxyz"]
    numbered = [group for group in groups if group.axes == "0123" and re.search(r"q|orient|att", group.stem)]
    groups = named or numbered or [group for group in groups if group.axes == "rpy"]
    if not groups:
        raise InputError(
            f"{table.path} has no attitude columns{f' under {topic}' if topic else ''}: give {_FORMS}"
        )
    if len(groups) > 1:
        lines = "".join(f"\n  {group.label}" for group in groups)
        raise InputError(
            f"{table.path} has several attitudes: keep one, or choose with --reference-topic:{lines}"
        )
    return groups[0]


def _angle_scale(table: Table, group: Group) -> float:
    units = {
        unit_named("angle", column.unit) or unit_in_words("angle", column.words) for column in group.columns
    }
    if len(units) > 1 or (unit := units.pop()) is None:
        raise InputError(
            f"{table.path}: cannot tell whether {group.label} are in degrees or radians: "
            "end their names with _deg or _rad"
        )
    return factor("angle", unit)
