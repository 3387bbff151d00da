"""Writing a rosbag2 that `ros2 bag` plays and reindexes. Only MCAP needs rosbags."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from qkde_ros.messages.types import FIELD, FIX, IMU, ODOMETRY, POSE, QUATERNION, TRANSFORMS
from qkde_ros.recordings.libraries import library, typestore
from qkde_ros.recordings.output import atomic_output

Write = Callable[[int, bytes], object]  # takes a topic's message, after its record time in ns
AddTopic = Callable[[str, str], Write]  # takes a topic and its type

STORAGES = ("sqlite3", "mcap")
_METADATA_VERSION = 8  # Humble cannot parse the QoS of version 9, and later distributions read both.
_WRITER = "qkde_ros"  # where rosbag2 names its distribution
_TABLES = """
CREATE TABLE schema(schema_version INTEGER PRIMARY KEY, ros_distro TEXT NOT NULL);
CREATE TABLE metadata(id INTEGER PRIMARY KEY, metadata_version INTEGER NOT NULL, metadata TEXT NOT NULL);
CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT NOT NULL, type TEXT NOT NULL,
    serialization_format TEXT NOT NULL, offered_qos_profiles TEXT NOT NULL,
    type_description_hash TEXT NOT NULL);
CREATE TABLE message_definitions(id INTEGER PRIMARY KEY, topic_type TEXT NOT NULL, encoding TEXT NOT NULL,
    encoded_message_definition TEXT NOT NULL, type_description_hash TEXT NOT NULL);
CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER NOT NULL, timestamp INTEGER NOT NULL,
    data BLOB NOT NULL);
CREATE INDEX timestamp_idx ON messages (timestamp ASC);
"""
# The standard messages, a paragraph each: its name, and then its constants and fields.
_PARAGRAPHS = Path(__file__).with_name("definitions.txt").read_text().split("\n\n")
_FIELDS = {name: fields for name, *fields in map(str.splitlines, _PARAGRAPHS)}
_LATCHED = (
    "- {history: 1, depth: 1, reliability: 1, durability: 1, deadline: {sec: 0, nsec: 0}, "
    "lifespan: {sec: 0, nsec: 0}, liveliness: 1, liveliness_lease_duration: {sec: 0, nsec: 0}, "
    "avoid_ros_namespace_conventions: false}"
)
TYPE_HASHES = {
    IMU: "RIHS01_7d9a00ff131080897a5ec7e26e315954b8eae3353c3f995c55faf71574000b5b",
    FIELD: "RIHS01_e80f32f56a20486c9923008fc1a1db07bbb273cbbf6a5b3bfa00835ee00e4dff",
    POSE: "RIHS01_10f3786d7d40fd2b54367835614bff85d4ad3b5dab62bf8bca0cc232d73b4cd8",
    QUATERNION: "RIHS01_381add86c6c3160644d228ca342182c7fd6c7fab11c7a85ad817a9cc22dbac6e",
    ODOMETRY: "RIHS01_3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0",
    FIX: "RIHS01_62223ab3fe210a15976021da7afddc9e200dc9ec75231c1b6a557fc598a65404",
    TRANSFORMS: "RIHS01_e369d0f05a23ae52508854b66f6aa0437f3449d652e8cbf22d5abe85d020f087",
}


class BagWriter(ExitStack):
    """A context manager that writes the bag folder `path`, whole or not at all."""

    def __init__(
        self, path: Path, storage: str = "sqlite3", force: bool = False, inputs: Iterable[Path | None] = ()
    ) -> None:
        super().__init__()
        self._output = atomic_output(path, force, inputs)
        self._storage = _mcap_bag if storage == "mcap" else _sqlite_bag
        self._topics: dict[str, Write] = {}

    def __enter__(self) -> BagWriter:
        with ExitStack() as stack:
            self._add_topic = stack.enter_context(self._storage(stack.enter_context(self._output)))
            self.push(stack.pop_all())
        return self

    def write(self, topic: str, msgtype: str, record_ns: int, blob: bytes) -> None:
        """Add one CDR message, received at `record_ns`. `msgtype` is like sensor_msgs/msg/Imu."""
        if topic not in self._topics:
            self._topics[topic] = self._add_topic(topic, msgtype)
        self._topics[topic](int(record_ns), blob)


@contextmanager
def _mcap_bag(folder: Path) -> Iterator[AddTopic]:
    rosbag2 = library("rosbags.rosbag2")

    def add_topic(topic: str, msgtype: str) -> Write:
        definition, digest = describe(msgtype)
        qos = library("rosbags.rosbag2.metadata").parse_qos(_offered_qos(topic))
        added = bag.add_connection(topic, msgtype, msgdef=definition, rihs01=digest, offered_qos_profiles=qos)
        return partial(bag.write, added)

    # rosbags names the file after the folder, and `ros2 bag reindex` finds it by a number at the end.
    numbered = folder.with_name(f"{folder.name}_0")
    with rosbag2.Writer(
        numbered, version=_METADATA_VERSION, storage_plugin=rosbag2.StoragePlugin.MCAP
    ) as bag:
        yield add_topic
    numbered.rename(folder)


@contextmanager
def _sqlite_bag(folder: Path) -> Iterator[AddTopic]:
    """In version 4 of rosbag2's schema. A full disk is an OSError, as it is elsewhere."""

    def add_topic(topic: str, msgtype: str) -> Write:
        definition, digest = describe(msgtype)
        if not execute("SELECT id FROM topics WHERE type = ?", (msgtype,)).fetchone():
            row = msgtype, definition, digest
            execute("INSERT INTO message_definitions VALUES (NULL, ?, 'ros2msg', ?, ?)", row)
        columns = topic, msgtype, _offered_qos(topic), digest
        number = execute("INSERT INTO topics VALUES (NULL, ?, ?, 'cdr', ?, ?)", columns).lastrowid
        return lambda *message: execute("INSERT INTO messages VALUES (NULL, ?, ?, ?)", (number, *message))

    folder.mkdir()
    name = f"{folder.name}_0.db3"
    try:
        with closing(sqlite3.connect(folder / name)) as database:
            execute = database.executescript(_TABLES).execute
            execute("INSERT INTO schema VALUES (4, ?)", (_WRITER,))
            yield add_topic
            metadata = _metadata(database, name)
            text = yaml.safe_dump(metadata, sort_keys=False)
            execute("INSERT INTO metadata VALUES (NULL, ?, ?)", (_METADATA_VERSION, text))
            database.commit()
    except sqlite3.OperationalError as error:
        raise OSError(f"cannot write the bag: {error}") from error
    text = yaml.safe_dump({"rosbag2_bagfile_information": metadata}, sort_keys=False)
    (folder / "metadata.yaml").write_text(text)


def _metadata(database: sqlite3.Connection, name: str) -> dict[str, Any]:
    counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
    first_ns, last_ns = database.execute("SELECT min(timestamp), max(timestamp) FROM messages").fetchone()

    def extent() -> dict[str, Any]:  # anew each time, or PyYAML would write an alias
        return {
            "starting_time": {"nanoseconds_since_epoch": first_ns or 0},
            "duration": {"nanoseconds": last_ns - first_ns if counts else 0},
            "message_count": sum(counts.values()),
        }

    keys = "name", "type", "serialization_format", "offered_qos_profiles", "type_description_hash"
    return {
        "version": _METADATA_VERSION,
        "storage_identifier": "sqlite3",
        **extent(),
        "topics_with_message_count": [
            {"topic_metadata": dict(zip(keys, columns, strict=True)), "message_count": counts[number]}
            for number, *columns in database.execute("SELECT * FROM topics")
        ],
        "compression_format": "",
        "compression_mode": "",
        "relative_file_paths": [name],
        "files": [{"path": name, **extent()}],
        "custom_data": None,
        "ros_distro": _WRITER,
    }


def describe(msgtype: str) -> tuple[str, str]:
    """A type's definition followed by those of its parts, and its hash. Other types need rosbags."""
    if msgtype not in TYPE_HASHES:
        return typestore().generate_msgdef(msgtype, ros_version=2)[0], typestore().hash_rihs01(msgtype)
    own, *parts = dict.fromkeys(_with_parts(msgtype.replace("/msg/", "/")))
    lines = list(_FIELDS[own])
    for part in parts:
        lines += ["=" * 80, f"MSG: {part}", *_FIELDS[part]]
    return "\n".join(lines) + "\n", TYPE_HASHES[msgtype]


def _offered_qos(topic: str) -> str:
    """As rosbag2 stores it. Static transforms must be played latched, or no listener takes them."""
    return _LATCHED if topic == "/tf_static" else ""


def _with_parts(name: str) -> list[str]:
    types = [line.split()[0].removesuffix("[]") for line in _FIELDS[name]]
    return [name, *(part for kind in types if kind in _FIELDS for part in _with_parts(kind))]
