"""MCAP files, whole or not. No library for them is in both apt and PyPI. The format: https://mcap.dev/spec"""

import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.bags.storage.base import MAX_RECORD_SIZE, Channel, Message, Storage, decompress

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _STATISTICS, _DATA_END = 2, 3, 4, 5, 6, 11, 15
_RECORD = struct.Struct("<BQ")  # kind, length
_MESSAGE_HEAD = struct.Struct("<H4xq8x")  # channel, log time
_MESSAGE_RECORD = struct.Struct("<BQH4xq8x")  # the two together
_CHUNK_HEAD = struct.Struct("<16xQI")  # size and CRC once decompressed
_TAIL = struct.Struct("<B8xQ8xI8s")  # the footer's kind, summary start and CRC; the closing magic
_STATISTICS_HEAD = struct.Struct("<Q34xI")  # messages, length of the table of counts


def _string(body: bytes, at: int) -> tuple[str, int]:
    (length,) = struct.unpack_from("<I", body, at)
    end = at + 4 + length
    if end > len(body):
        raise struct.error("a string runs past its record")
    return body[at + 4 : end].decode(errors="replace"), end


class McapStorage(Storage):
    """Lists its channels from the summary if there is a sound one, and by reading everything if not."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._schemas: dict[int, str] = {}
        self._losses: dict[int, int] = {}  # file offset -> bytes that cannot be read from there
        if not self._read_summary():
            self.channels.clear()
            counts = Counter(number for number, _, _ in self.messages(None))
            for number, channel in self.channels.items():
                channel.count = counts[number]

    def _read_summary(self) -> bool:
        with self.path.open("rb") as file:
            file.seek(max(self.size - _TAIL.size, 0))
            kind, start, crc, magic = _TAIL.unpack(file.read().rjust(_TAIL.size))
            self.unfinished = (kind, magic) != (_FOOTER, MAGIC)
            if self.unfinished or not 0 < start < self.size or self.size - start > MAX_RECORD_SIZE:
                return False
            file.seek(start)
            if crc and zlib.crc32(file.read()[: -len(MAGIC) - 4]) != crc:
                return False
        total, counts = -1, {}
        try:
            for _, kind, body, _ in self._records(start):
                self._declare(kind, body)
                if kind == _STATISTICS:
                    total, length = _STATISTICS_HEAD.unpack_from(body)
                    counts = dict(struct.iter_unpack("<HQ", body[_STATISTICS_HEAD.size :][:length]))
        except struct.error:
            return False
        for number, channel in self.channels.items():
            channel.count = counts.get(number, 0)
        typed = all(channel.msgtype for channel in self.channels.values())
        return typed and total == sum(channel.count for channel in self.channels.values())

    def _records(self, at: int) -> Iterator[tuple[int, int, bytes, bool]]:
        """Offset, kind, body and wholeness of the records from `at` to the end of their section."""
        with self.path.open("rb") as file:
            file.seek(at)
            while len(head := file.read(_RECORD.size)) == _RECORD.size:
                kind, length = _RECORD.unpack(head)
                if kind in (_DATA_END, _FOOTER) and length <= 20:
                    return
                whole = at + _RECORD.size + length <= self.size
                if kind == 0 or (not whole and (kind != _CHUNK or length > MAX_RECORD_SIZE)):
                    break
                if kind in (_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _STATISTICS):
                    self._check_size(length)
                    yield at, kind, file.read(length), whole
                else:
                    file.seek(length, 1)
                if not whole:
                    return
                at += _RECORD.size + length
        self._lose(at, max(self.size - at, 0))

    def _lose(self, at: int, size: int) -> None:
        self._losses[at] = size
        lost = sum(self._losses.values())
        self.notes = [f"{self.path.name} has {lost} damaged bytes of {self.size}, which are skipped"]

    def _check_size(self, size: int) -> None:
        """Refuse a record before any memory is taken for it."""
        if size > MAX_RECORD_SIZE:
            raise InputError(
                f"{self.path.name} has a record of {size >> 20} MiB, over the limit of "
                f"{MAX_RECORD_SIZE >> 20} MiB: copy the IMU topics to a bag of their own"
            )

    def messages(self, wanted: Collection[int] | None) -> Iterator[Message]:
        for at, kind, body, whole in self._records(len(MAGIC)):
            try:
                if kind == _CHUNK:
                    yield from self._chunk(at, body, whole, wanted)
                elif kind == _MESSAGE:
                    number, record_ns = _MESSAGE_HEAD.unpack_from(body)
                    if wanted is None or number in wanted:
                        yield number, record_ns, body[_MESSAGE_HEAD.size :]
                else:
                    self._declare(kind, body)
            except struct.error:
                self._lose(at, len(body))

    def _chunk(
        self, offset: int, body: bytes, whole: bool, wanted: Collection[int] | None
    ) -> Iterator[Message]:
        size, crc = _CHUNK_HEAD.unpack_from(body)
        method, at = _string(body, _CHUNK_HEAD.size)
        (length,) = struct.unpack_from("<Q", body, at)
        if method and whole:
            self._check_size(size)
        data = decompress(method, body[at + 8 : at + 8 + length], min(size, MAX_RECORD_SIZE))
        if whole and not (len(data) == size and crc in (0, zlib.crc32(data))):
            raise struct.error("the chunk fails its check")
        at, available = 0, len(data)
        # Nearly every record is a message, so each is first read as one; the padding is for the last.
        data += bytes(_MESSAGE_RECORD.size)
        read_head, record_head, message_head = _MESSAGE_RECORD.unpack_from, _RECORD.size, _MESSAGE_RECORD.size
        while True:
            kind, length, number, record_ns = read_head(data, at)
            end = at + record_head + length
            if kind == 0 or end > available:
                break
            if kind != _MESSAGE:
                self._declare(kind, data[at + record_head : end])
            elif wanted is None or number in wanted:
                yield number, record_ns, data[at + message_head : end]
            at = end
        if at < size:
            self._lose(offset, len(body) * (available - at) // available if available else len(body))

    def _declare(self, kind: int, body: bytes) -> None:
        if kind == _SCHEMA:
            self._schemas[struct.unpack_from("<H", body)[0]] = _string(body, 2)[0]
        elif kind == _CHANNEL:
            number, schema = struct.unpack_from("<HH", body)
            self.channels.setdefault(number, Channel(_string(body, 4)[0], self._schemas.get(schema, "")))
