"""The CDR wire format of the few ROS 2 messages that are read and written in bulk.

Imu, MagneticField, PoseStamped, QuaternionStamped and Vector3Stamped are each a header followed by
doubles, and a TFMessage of one transform is nearly so. Either byte order is read; little-endian is
written. `values` are the doubles in the order of the message definition.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.quaternion import ABSENT, Quaternion, Vector

IMU_DOUBLES = 37  # orientation (x, y, z, w), angular velocity, acceleration, each followed by 9 covariances
FIELD_DOUBLES = 12  # field, 9 covariances

_SECOND_NS = 1_000_000_000
_LITTLE_ENDIAN = b"\x00\x01\x00\x00"
_ONE_TRANSFORM = _LITTLE_ENDIAN + struct.pack("<I", 1)
_NAME_START = 16  # after the encapsulation, the stamp and the length of frame_id
_HEADERS = {b"\x00\x01": struct.Struct("<4xiII"), b"\x00\x00": struct.Struct(">4xiII")}

Decoded = tuple[np.ndarray, np.ndarray, np.ndarray, str]


class MalformedMessage(InputError):
    """The bytes are not a message of the expected type."""


def _locate(blob: bytes, count: int) -> tuple[int, str, str, int]:
    """The stamp (ns), frame_id, byte order and offset of the `count` doubles that follow the header."""
    header = _HEADERS.get(blob[:2])
    if header is None or len(blob) < _NAME_START:
        raise MalformedMessage("the message does not start as plain CDR does")
    seconds, nanoseconds, name_size = header.unpack_from(blob)
    # Alignment counts from the end of the 4-byte encapsulation.
    offset = _NAME_START + name_size + (4 - name_size) % 8
    if len(blob) < offset + 8 * count:  # longer is fine: transports pad
        raise MalformedMessage(f"the message has {len(blob)} bytes where {offset + 8 * count} are expected")
    frame_id = blob[_NAME_START : _NAME_START + name_size].partition(b"\0")[0].decode(errors="replace")
    return seconds * _SECOND_NS + nanoseconds, frame_id, header.format[0], offset


def decode(blob: bytes, count: int) -> tuple[int, str, tuple[float, ...]]:
    """The stamp (ns), frame_id and `count` values of one message."""
    stamp_ns, frame_id, order, offset = _locate(blob, count)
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
        return seconds * _SECOND_NS + nanoseconds

    def text(self) -> str:
        return self.read(f"{self.read('I', 4)[0]}s", 1)[0].rstrip(b"\0").decode(errors="replace")


class ImuConstants(NamedTuple):
    """What seldom changes from one of a driver's messages to the next."""

    frame_id: str
    gyro_covariance: tuple[float, ...]
    accel_covariance: tuple[float, ...]


class ImuDecoder:
    """Reads a driver's messages, at the cost of one comparison while `constants` stays the same object."""

    def __init__(self) -> None:
        self._learn(Encoder(IMU_DOUBLES, "").one(0, *[0.0] * IMU_DOUBLES))

    def _learn(self, blob: bytes) -> None:
        _, frame_id, order, offset = _locate(blob, IMU_DOUBLES)
        values = struct.unpack_from(f"{order}{IMU_DOUBLES}d", blob, offset)
        self.constants = ImuConstants(frame_id, values[16:25], values[28:])
        self._has_gyro, self._has_accel = values[16] != -1.0, values[28] != -1.0
        name_size = _HEADERS[blob[:2]].unpack_from(blob)[2]
        skipped = offset - _NAME_START - name_size + 13 * 8  # padding and the orientation
        self._size = len(blob)
        self._unpack = struct.Struct(f"{order}2s2xiI{4 + name_size}s{skipped}x3d72s3d72s").unpack_from
        fields = self._unpack(blob)
        self._signature = fields[0], fields[3], fields[7], fields[11]

    def read(self, blob: bytes) -> tuple[int, Vector, Vector]:
        """The stamp (ns), angular velocity and acceleration; NaN for one that is marked absent."""
        if len(blob) == self._size:
            order, seconds, nanoseconds, name, p, q, r, gyro_tail, x, y, z, accel_tail = self._unpack(blob)
            if (order, name, gyro_tail, accel_tail) == self._signature:
                gyro, accel = (
                    (p, q, r) if self._has_gyro else ABSENT,
                    (x, y, z) if self._has_accel else ABSENT,
                )
                return seconds * _SECOND_NS + nanoseconds, gyro, accel
        self._learn(blob)
        return self.read(blob)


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
            _, name, order, offset = _locate(bytes(blobs[first]), count)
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
        stamp_ns[where] = table["seconds"].astype(np.int64) * _SECOND_NS + table["nanoseconds"]
        values[where] = table["values"]
        ok[where] = True
        if ok.all():
            break
    return stamp_ns, values, ok, frame_id or ""


def frame_ids(blobs: Sequence[bytes]) -> list[str]:
    """Of well-formed messages. A single name if all have the same, which is quick to see."""
    end = _NAME_START + len(_locate(bytes(blobs[0]), 0)[1].encode()) + 1
    name = blobs[0][_NAME_START:end]
    same = all(blob[_NAME_START:end] == name for blob in blobs)
    return [_locate(bytes(blob), 0)[1] for blob in (blobs[:1] if same else blobs)]


def decode_imus(blobs: Sequence[bytes]) -> Decoded:
    """`decode_many` for Imu: values are (N, 37)."""
    return decode_many(blobs, IMU_DOUBLES)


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
        seconds, nanoseconds = divmod(stamp_ns, _SECOND_NS)
        return self._pack(self._start, seconds & 0xFFFFFFFF, nanoseconds, self._names, *values)

    def many(self, stamp_ns: np.ndarray, values: np.ndarray) -> list[bytes]:
        """A message for each of the stamps (N,) and rows of values (N, count)."""
        seconds, nanoseconds = np.divmod(np.asarray(stamp_ns, np.int64), _SECOND_NS)
        if ((seconds < -(2**31)) | (seconds >= 2**31)).any():
            raise InputError("a time is past the year 2038, where ROS stamps end: check the unit of time")
        start, names = f"S{len(self._start)}", f"S{len(self._names)}"
        layout = [("start", start), ("stamp", "<i4", 2), ("names", names), ("values", "<f8", self._count)]
        table = np.empty(len(seconds), layout)
        table["start"], table["names"], table["values"] = self._start, self._names, values
        table["stamp"] = np.column_stack([seconds, nanoseconds])
        return table.view(f"V{table.itemsize}").tolist()


class ImuEncoder(Encoder):
    """Writes the node's output, in which the covariances seldom change and stay packed."""

    pack_covariance = struct.Struct("<9d").pack

    def __init__(self, frame_id: str) -> None:
        super().__init__(IMU_DOUBLES, frame_id)
        self._pack_imu = struct.Struct(f"<4sII{len(self._names)}s4d72s3d72s3d72s").pack

    def imu(
        self, stamp_ns: int, attitude: Quaternion, rate: Vector, accel: Vector, covariances: Sequence[bytes]
    ) -> bytes:
        (w, x, y, z), (p, q, r), (ax, ay, az) = attitude, rate, accel
        of_attitude, of_rate, of_accel = covariances
        seconds, nanoseconds = divmod(stamp_ns, _SECOND_NS)
        return self._pack_imu(
            self._start, seconds & 0xFFFFFFFF, nanoseconds, self._names,
            x, y, z, w, of_attitude, p, q, r, of_rate, ax, ay, az, of_accel,
        )  # fmt: skip


class RotationEncoder(Encoder):
    """Writes the node's transform. Its stamp is copied from the Imu message that it goes with."""

    def __init__(self, parent: str, child: str) -> None:
        super().__init__(7, parent, child)
        self._pack_rotation = struct.Struct(f"<8s8s{len(self._names)}s24x4d").pack

    def rotation(self, imu_message: bytes, quaternion: Quaternion) -> bytes:
        w, x, y, z = quaternion
        return self._pack_rotation(self._start, imu_message[4:12], self._names, x, y, z, w)


def _at_origin(quaternion_wxyz: np.ndarray) -> np.ndarray:
    """Rows of a zero position and the quaternion as (x, y, z, w)."""
    return np.column_stack([np.zeros((len(quaternion_wxyz), 3)), np.roll(quaternion_wxyz, -1, axis=1)])


def encode_imus(stamp_ns: np.ndarray, frame_id: str, values: np.ndarray) -> list[bytes]:
    """sensor_msgs/Imu messages from values (N, 37)."""
    return Encoder(IMU_DOUBLES, frame_id).many(stamp_ns, values)


def encode_fields(stamp_ns: np.ndarray, frame_id: str, values: np.ndarray) -> list[bytes]:
    """sensor_msgs/MagneticField messages from values (N, 12)."""
    return Encoder(FIELD_DOUBLES, frame_id).many(stamp_ns, values)


def encode_poses(stamp_ns: np.ndarray, frame_id: str, quaternion_wxyz: np.ndarray) -> list[bytes]:
    """geometry_msgs/PoseStamped messages at the origin."""
    return Encoder(7, frame_id).many(stamp_ns, _at_origin(quaternion_wxyz))


def encode_transforms(
    stamp_ns: np.ndarray, parent: str, child: str, quaternion_wxyz: np.ndarray
) -> list[bytes]:
    """tf2_msgs/TFMessage messages, each of one pure rotation."""
    return Encoder(7, parent, child).many(stamp_ns, _at_origin(quaternion_wxyz))


def decode_transforms(blobs: Sequence[bytes]) -> tuple[np.ndarray, np.ndarray]:
    """Stamps (N,) and quaternions (N, 4) as (w, x, y, z) of messages as `encode_transforms` writes them."""
    stamps = np.array([struct.unpack_from("<iI", blob, len(_ONE_TRANSFORM)) for blob in blobs], np.int64)
    xyzw = np.frombuffer(b"".join(blob[-32:] for blob in blobs), "<f8").reshape(-1, 4)
    return stamps.reshape(-1, 2) @ (_SECOND_NS, 1), np.roll(xyzw, 1, axis=1)


def encode_clock(time_ns: int) -> bytes:
    """A rosgraph_msgs/Clock message."""
    return _LITTLE_ENDIAN + struct.pack("<iI", *divmod(time_ns, _SECOND_NS))
