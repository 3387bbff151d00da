"""Writing a rosbag2 that `ros2 bag` plays and reindexes, with nothing that apt does not have."""

from __future__ import annotations

import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import yaml

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.bags.definitions import describe, offered_qos
from qkde_ros.recordings.bags.storage.mcap_writer import McapWriter
from qkde_ros.recordings.output import atomic_output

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


class _SqliteWriter:
    """One file of rosbag2's sqlite3 storage, in version 4 of its schema."""

    def __init__(self, path: Path) -> None:
        self._database = sqlite3.connect(path)
        self._database.executescript(_TABLES)
        self._database.execute("INSERT INTO schema VALUES (4, ?)", (_WRITER,))
        self._defined: set[str] = set()

    def add_topic(self, number: int, topic: str, msgtype: str) -> None:
        definition, digest = describe(msgtype)
        row = number, topic, msgtype, offered_qos(topic), digest
        self._database.execute("INSERT INTO topics VALUES (?, ?, ?, 'cdr', ?, ?)", row)
        if msgtype not in self._defined:
            self._defined.add(msgtype)
            self._database.execute(
                "INSERT INTO message_definitions VALUES (NULL, ?, 'ros2msg', ?, ?)",
                (msgtype, definition, digest),
            )

    def write(self, number: int, record_ns: int, blob: bytes) -> None:
        self._database.execute("INSERT INTO messages VALUES (NULL, ?, ?, ?)", (number, record_ns, blob))

    def finish(self, metadata: str) -> None:
        self._database.execute("INSERT INTO metadata VALUES (NULL, ?, ?)", (_METADATA_VERSION, metadata))
        self._database.commit()

    def close(self) -> None:
        self._database.close()


class BagWriter:
    """A context manager that writes the bag folder `path`, whole or not at all."""

    def __init__(
        self,
        path: str | Path,
        storage: str = "sqlite3",
        force: bool = False,
        inputs: Iterable[str | Path | None] = (),
    ) -> None:
        if storage not in STORAGES:
            raise InputError(f"unknown storage {storage!r}: use {' or '.join(STORAGES)}")
        self._storage = storage
        self._output = atomic_output(path, force, inputs)
        self._topics: dict[str, tuple[int, str]] = {}  # number, type
        self._counts: Counter[int] = Counter()
        self._first_ns, self._last_ns = 2**63 - 1, 0

    def __enter__(self) -> BagWriter:
        with ExitStack() as stack:
            folder = stack.enter_context(self._output)
            stack.enter_context(_database_errors())
            folder.mkdir()
            # `ros2 bag reindex` finds a bag's files by the number at the end of their names.
            self._path = folder / f"{folder.name}_0.{'mcap' if self._storage == 'mcap' else 'db3'}"
            self._file = McapWriter(self._path) if self._storage == "mcap" else _SqliteWriter(self._path)
            stack.enter_context(closing(self._file))
            stack.push(lambda failure, *_: None if failure else self._finish())
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def write(self, topic: str, msgtype: str, record_ns: int, blob: bytes) -> None:
        """Add one CDR message, received at `record_ns`. `msgtype` is like sensor_msgs/msg/Imu."""
        if topic not in self._topics:
            self._topics[topic] = len(self._topics) + 1, msgtype
            self._file.add_topic(len(self._topics), topic, msgtype)
        number, record_ns = self._topics[topic][0], int(record_ns)
        self._file.write(number, record_ns, blob)
        self._counts[number] += 1
        self._first_ns, self._last_ns = min(self._first_ns, record_ns), max(self._last_ns, record_ns)

    def _finish(self) -> None:
        topics = [
            {
                "topic_metadata": {
                    "name": topic,
                    "type": msgtype,
                    "serialization_format": "cdr",
                    "offered_qos_profiles": offered_qos(topic),
                    "type_description_hash": describe(msgtype)[1],
                },
                "message_count": self._counts[number],
            }
            for topic, (number, msgtype) in self._topics.items()
        ]
        metadata = {
            "version": _METADATA_VERSION,
            "storage_identifier": self._storage,
            **self._extent(),
            "topics_with_message_count": topics,
            "compression_format": "",
            "compression_mode": "",
            "relative_file_paths": [self._path.name],
            "files": [{"path": self._path.name, **self._extent()}],
            "custom_data": None,
            "ros_distro": _WRITER,
        }
        self._file.finish(yaml.safe_dump(metadata, sort_keys=False))
        text = yaml.safe_dump({"rosbag2_bagfile_information": metadata}, sort_keys=False)
        self._path.with_name("metadata.yaml").write_text(text)

    def _extent(self) -> dict[str, Any]:
        return {
            "starting_time": {"nanoseconds_since_epoch": self._first_ns},
            "duration": {"nanoseconds": max(self._last_ns - self._first_ns, 0)},
            "message_count": sum(self._counts.values()),
        }


@contextmanager
def _database_errors() -> Iterator[None]:
    """A full disk is an OSError, whichever storage meets it."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(f"cannot write the bag: {error}") from error
