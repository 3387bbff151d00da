"""Writing a rosbag2 that `ros2 bag` plays and reindexes. Only MCAP needs rosbags."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.bags.definitions import describe, offered_qos
from qkde_ros.recordings.libraries import library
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


class BagWriter(ExitStack):
    """A context manager that writes the bag folder `path`, whole or not at all."""

    def __init__(
        self,
        path: str | Path,
        storage: str = "sqlite3",
        force: bool = False,
        inputs: Iterable[str | Path | None] = (),
    ) -> None:
        super().__init__()
        if storage not in STORAGES:
            raise InputError(f"unknown storage {storage!r}: use {' or '.join(STORAGES)}")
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
        qos = library("rosbags.rosbag2.metadata").parse_qos(offered_qos(topic))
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
        columns = topic, msgtype, offered_qos(topic), digest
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
