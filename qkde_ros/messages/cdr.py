"""The CDR wire format of the few ROS 2 messages that are read and written in bulk.

Imu, MagneticField, PoseStamped, QuaternionStamped and Vector3Stamped are each a header followed by
doubles, and a TFMessage of one transform is nearly so. Either byte order is read; little-endian is
written. `values` are the doubles in the order of the message definition.
"""

import struct
from collections.abc import Sequence

import numpy as np

from qkde_ros.core.errors import InputError

SECOND_NS = 1_000_000_000
_LITTLE_ENDIAN = b"\x00\x01\x00\x00"
_ONE_TRANSFORM = _LITTLE_ENDIAN + struct.pack("<I", 1)
NAME_START = 16  # after the encapsulation, the stamp and the length of frame_id
_HEADERS = {b"\x00\x01": struct.Struct("<4xiII"), b"\x00\x00": struct.Struct(">4xiII")}

Decoded = tuple[np.ndarray, np.ndarray, np.ndarray, str]


class MalformedMessage(InputError):
    """The bytes are not a message of the expected type."""


def locate(blob: bytes, count: int) -> tuple[int, str, str, int]:
    """The stamp (ns), frame_id, byte order and offset of the `count` doubles that follow the header."""
    header = _HEADERS.get(blob[:2])
    if header is None or len(blob) < NAME_START:
        raise MalformedMessage("the message does not start as plain CDR does")
    seconds, nanoseconds, name_size = header.unpack_from(blob)
    # Alignment counts from the end of the 4-byte encapsulation.
    offset = NAME_START + name_size + (4 - name_size) % 8
    if len(blob) < offset + 8 * count:  # longer is fine: transports pad
        raise MalformedMessage(f"the message has {len(blob)} bytes where {offset + 8 * count} are expected")
    frame_id = blob[NAME_START : NAME_START + name_size].partition(b"\0")[0].decode(errors="replace")
    return seconds * SECOND_NS + nanoseconds, frame_id, header.format[0], offset


def decode(blob: bytes, count: int) -> tuple[int, str, tuple[float, ...]]:
    """The stamp (ns), frame_id and `count` values of one message."""
    stamp_ns, frame_id, order, offset = locate(blob, count)
    return stamp_ns, frame_id, struct.unpack_from(f"{order}{count}d", blob, offset)


class Cursor:
    """Reads the fields of any message in turn."""

    def __init__(self, blob: bytes, msgtype: str) -> None:
        header = _HEADERS.get(bytes(blob[:2]))
        self._order, self._body, self._at = header.format[0] if header else "", blob[4:], 0
        self._msgtype = msgtype

    def read(self, layout: str, alignment: int) -> tuple:
        """The values of a `struct` layout, whose first field has this alignment."""
        start = self._at + -self._at % alignment
        self._at = start + struct.calcsize(f"<{layout}")
        if not self._order or self._at > len(self._body):
            raise MalformedMessage(f"the message is not a {self._msgtype}")
        return struct.unpack_from(self._order + layout, self._body, start)

    def stamp_ns(self) -> int:
        seconds, nanoseconds = self.read("iI", 4)
        return seconds * SECOND_NS + nanoseconds

    def text(self) -> str:
        return self.read(f"{self.read('I', 4)[0]}s", 1)[0].rstrip(b"\0").decode(errors="replace")


def decode_many(blobs: Sequence[bytes], count: int) -> Decoded:
    """Stamps (N,) in ns, values (N, count), which rows are well formed (the rest are NaN), first frame_id."""
    stamp_ns = np.zeros(len(blobs), np.int64)
    values = np.full((len(blobs), count), np.nan)
    ok = np.zeros(len(blobs), bool)
    sizes = np.fromiter(map(len, blobs), np.int64, len(blobs))
    frame_id = None
    for first in range(len(blobs)):
        if ok[first]:
            continue
        try:
            _, name, order, offset = locate(bytes(blobs[first]), count)
        except MalformedMessage:
            continue
        frame_id = name if frame_id is None else frame_id
        # All messages with this size, byte order and length of name are read at once.
        rows = np.flatnonzero(sizes == sizes[first])
        same_size = blobs if len(rows) == len(blobs) else [blobs[row] for row in rows.tolist()]
        layout = {
            "names": ["order", "seconds", "nanoseconds", "name_size", "values"],
            "formats": ["u2", f"{order}i4", f"{order}u4", "u4", (f"{order}f8", count)],
            "offsets": [0, 4, 8, 12, offset],
            "itemsize": int(sizes[first]),
        }
        table: np.ndarray = np.frombuffer(b"".join(same_size), np.dtype(layout))  # type: ignore[call-overload]
        model = table[np.searchsorted(rows, first)]
        alike = (table["order"] == model["order"]) & (table["name_size"] == model["name_size"])
        if not alike.all():
            rows, table = rows[alike], table[alike]
        where = slice(None) if len(rows) == len(blobs) else rows
        stamp_ns[where] = table["seconds"].astype(np.int64) * SECOND_NS + table["nanoseconds"]
        values[where] = table["values"]
        ok[where] = True
        if ok.all():
            break
    return stamp_ns, values, ok, frame_id or ""


def frame_ids(blobs: Sequence[bytes]) -> list[str]:
    """Of well-formed messages. A single name if all have the same, which is quick to see."""
    end = NAME_START + len(locate(bytes(blobs[0]), 0)[1].encode()) + 1
    name = blobs[0][NAME_START:end]
    same = all(blob[NAME_START:end] == name for blob in blobs)
    return [locate(bytes(blob), 0)[1] for blob in (blobs[:1] if same else blobs)]


class Encoder:
    """Writes messages of one type and one frame, or with `child` transforms from `frame_id` to it."""

    def __init__(self, count: int, frame_id: str, child: str | None = None) -> None:
        self._start = _LITTLE_ENDIAN if child is None else _ONE_TRANSFORM
        names = b""
        for name in (frame_id,) if child is None else (frame_id, child):
            text = name.encode(errors="replace") + b"\0"
            names += bytes(-len(names) % 4) + struct.pack("<I", len(text)) + text
        self._names = names + bytes(-(len(self._start) + 4 + len(names)) % 8)
        self._count = count
        self._pack = struct.Struct(f"<{len(self._start)}sII{len(self._names)}s{count}d").pack

    def one(self, stamp_ns: int, *values: float | bytes) -> bytes:
        """One message. Its seconds wrap as the 32 bits of a ROS stamp do."""
        seconds, nanoseconds = divmod(stamp_ns, SECOND_NS)
        return self._pack(self._start, seconds & 0xFFFFFFFF, nanoseconds, self._names, *values)

    def many(self, stamp_ns: np.ndarray, values: np.ndarray) -> list[bytes]:
        """A message for each of the stamps (N,) and rows of values (N, count)."""
        seconds, nanoseconds = np.divmod(np.asarray(stamp_ns, np.int64), SECOND_NS)
        if ((seconds < -(2**31)) | (seconds >= 2**31)).any():
            raise InputError("a time is past the year 2038, where ROS stamps end: check the unit of time")
        start, names = f"S{len(self._start)}", f"S{len(self._names)}"
        layout = [("start", start), ("stamp", "<i4", 2), ("names", names), ("values", "<f8", self._count)]
        table = np.empty(len(seconds), layout)
        table["start"], table["names"], table["values"] = self._start, self._names, values
        table["stamp"] = np.column_stack([seconds, nanoseconds])
        return table.view(f"V{table.itemsize}").tolist()


def encode_clock(time_ns: int) -> bytes:
    """A rosgraph_msgs/Clock message."""
    return _LITTLE_ENDIAN + struct.pack("<iI", *divmod(time_ns, SECOND_NS))
