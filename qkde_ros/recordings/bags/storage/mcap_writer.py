"""Writing an indexed, uncompressed MCAP file. The format: https://mcap.dev/spec"""

import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

from qkde_ros.recordings.bags.definitions import describe, offered_qos
from qkde_ros.recordings.bags.storage.mcap import MAGIC

_HEADER, _FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX, _CHUNK_INDEX = range(1, 9)
_STATISTICS, _METADATA, _METADATA_INDEX, _DATA_END = 11, 12, 13, 15
_CHUNK_SIZE = 1 << 20


def _sized(data: bytes | str) -> bytes:
    """A string, array or map, after its length in bytes."""
    data = data.encode() if isinstance(data, str) else data
    return struct.pack("<I", len(data)) + data


def _record(kind: int, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return struct.pack("<BQ", kind, len(body)) + body


def _pairs(layout: str, pairs: Iterable[tuple[int, int]]) -> bytes:
    return _sized(b"".join(struct.pack(layout, *pair) for pair in pairs))


class McapWriter:
    """One file of rosbag2's MCAP storage. Each topic has a schema of its own, under the same number."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("wb")
        self._file.write(MAGIC + _record(_HEADER, _sized("ros2"), _sized("qkde_ros")))
        self._schemas: list[bytes] = []
        self._channels: list[bytes] = []
        self._chunk_indexes: list[bytes] = []
        self._spans_ns: list[tuple[int, int]] = []  # of the chunks
        self._counts: Counter[int] = Counter()
        self._chunk = bytearray()
        self._places: dict[int, list[tuple[int, int]]] = defaultdict(list)  # by channel: time, offset

    def add_topic(self, number: int, topic: str, msgtype: str) -> None:
        definition, digest = describe(msgtype)
        key = struct.pack("<H", number)
        notes = b"".join(map(_sized, ["offered_qos_profiles", offered_qos(topic), "topic_type_hash", digest]))
        self._schemas.append(_record(_SCHEMA, key, *map(_sized, [msgtype, "ros2msg", definition])))
        self._channels.append(_record(_CHANNEL, key, key, _sized(topic), _sized("cdr"), _sized(notes)))
        self._chunk += self._schemas[-1] + self._channels[-1]

    def write(self, number: int, record_ns: int, blob: bytes) -> None:
        self._places[number].append((record_ns, len(self._chunk)))
        self._chunk += _record(_MESSAGE, struct.pack("<HIQQ", number, 0, record_ns, record_ns), blob)
        if len(self._chunk) >= _CHUNK_SIZE:
            self._write_chunk()

    def _write_chunk(self) -> None:
        times_ns = [time_ns for places in self._places.values() for time_ns, _ in places]
        self._spans_ns.append((min(times_ns), max(times_ns)))
        span, size, start = struct.pack("<QQ", *self._spans_ns[-1]), len(self._chunk), self._file.tell()
        check = struct.pack("<QI", size, zlib.crc32(self._chunk))
        self._file.write(
            _record(_CHUNK, span, check, _sized(""), struct.pack("<Q", size), bytes(self._chunk))
        )
        end, index_starts = self._file.tell(), {}
        for number, places in self._places.items():
            index_starts[number] = self._file.tell()
            self._file.write(_record(_MESSAGE_INDEX, struct.pack("<H", number), _pairs("<QQ", places)))
            self._counts[number] += len(places)
        indexes = _pairs("<HQ", index_starts.items()) + struct.pack("<Q", self._file.tell() - end)
        place, sizes = struct.pack("<QQ", start, end - start), struct.pack("<QQ", size, size)
        self._chunk_indexes.append(_record(_CHUNK_INDEX, span, place, indexes, _sized(""), sizes))
        self._chunk.clear()
        self._places.clear()

    def finish(self, metadata: str) -> None:
        """Write the last chunk, rosbag2's `metadata`, and the summary."""
        if self._places:
            self._write_chunk()
        notes = _record(
            _METADATA, _sized("rosbag2"), _sized(_sized("serialized_metadata") + _sized(metadata))
        )
        notes_index = _record(
            _METADATA_INDEX, struct.pack("<QQ", self._file.tell(), len(notes)), _sized("rosbag2")
        )
        self._file.write(notes + _record(_DATA_END, bytes(4)))
        topics, ends_ns = len(self._channels), [end for span in self._spans_ns for end in span] or [0]
        totals = sum(self._counts.values()), topics, topics, 0, 1, len(self._chunk_indexes)
        statistics = _record(
            _STATISTICS,
            struct.pack("<QHIIIIQQ", *totals, min(ends_ns), max(ends_ns)),
            _pairs("<HQ", self._counts.items()),
        )
        summary = b"".join([*self._schemas, *self._channels, *self._chunk_indexes, notes_index, statistics])
        summary += struct.pack("<BQQQ", _FOOTER, 20, self._file.tell(), 0)
        self._file.write(summary + struct.pack("<I", zlib.crc32(summary)) + MAGIC)

    def close(self) -> None:
        self._file.close()
