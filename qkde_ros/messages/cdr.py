"""The CDR wire format of the few ROS 2 messages that are read and written in bulk.

Imu, MagneticField, PoseStamped, QuaternionStamped and Vector3Stamped are each a header followed by
doubles, and a TFMessage of one transform is nearly so. Either byte order is read; little-endian is
written. `values` are the doubles in the order of the message definition.
"""

import struct
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qkde_ros.core.errors import InputError

SECOND_NS = 1_000_000_000
_LITTLE_ENDIAN = b"\x00\x01\x00\x00"
_ONE_TRANSFORM = _LITTLE_ENDIAN + struct.pack("<I", 1)
NAME_START = 16  # after the encapsulation, the stamp and the length of frame_id
_HEADERS = {b"\x00\x01": struct.Struct("<4xiII"), b"\x00\x00": struct.Struct(">4xiII")}

Decoded = tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]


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
    """Stamps (N,) in ns, values (N, count), and which rows are well formed; the others are NaN.

    Last comes the frame_id of each well-formed message, or a single one that they all have.
    """
    with suppress(MalformedMessage):
        if len(set(map(len, blobs))) == 1:  # a driver's messages are alike, and are then read all at once
            _, frame_id, order, offset = locate(blobs[0], count)
            data = np.frombuffer(b"".join(blobs), np.uint8).reshape(len(blobs), -1)
            constant = np.r_[:2, NAME_START - 4 : NAME_START + len(frame_id.encode())]
            if constant[-1] < offset and (data[:, constant] == data[0, constant]).all():
                stamp = data[:, 4:12].copy().view(f"{order}i4,{order}u4")[:, 0]
                values = data[:, offset : offset + 8 * count].copy().view(f"{order}f8")
                stamp_ns = stamp["f0"].astype(np.int64) * SECOND_NS + stamp["f1"]
                return stamp_ns, values.astype(float, copy=False), np.ones(len(blobs), bool), [frame_id]
    stamp_ns, values = np.zeros(len(blobs), np.int64), np.full((len(blobs), count), np.nan)
    ok, frames = np.zeros(len(blobs), bool), []
    for row, blob in enumerate(blobs):
        with suppress(MalformedMessage):
            stamp_ns[row], frame_id, values[row] = decode(blob, count)
            ok[row] = True
            frames.append(frame_id)
    return stamp_ns, values, ok, frames


def _texts(*texts: str) -> bytes:
    packed = b""
    for text in texts:
        data = text.encode(errors="replace") + b"\0"
        packed += bytes(-len(packed) % 4) + struct.pack("<I", len(data)) + data
    return packed


def encode_header(stamp_ns: int, *frames: str) -> bytes:
    """The start of a message: its stamp, its frame, and any child frame. With none, it is a whole Clock."""
    seconds, nanoseconds = divmod(stamp_ns, SECOND_NS)
    return _LITTLE_ENDIAN + struct.pack("<II", seconds & 0xFFFFFFFF, nanoseconds) + _texts(*frames)


class Encoder:
    """Writes messages of one type and one frame, or with `child` transforms from `frame_id` to it."""

    def __init__(self, count: int, frame_id: str, child: str | None = None) -> None:
        self._start = _LITTLE_ENDIAN if child is None else _ONE_TRANSFORM
        names = _texts(frame_id) if child is None else _texts(frame_id, child)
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
