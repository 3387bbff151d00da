"""ArduPilot's DataFlash logs (.BIN). pymavlink gives each message's layout and scales.

The messages are found here, not by pymavlink's own reader, whose index stops at the first unknown message
and ends the whole process on some kinds of damage.
"""

import math
import mmap
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from qkde_ros.core.geometry.rotations import about_axis, multiply
from qkde_ros.recordings.autopilots.flight import Flight, keep, readings
from qkde_ros.recordings.libraries import library

_SYNC, _FORMAT_TYPE = b"\xa3\x95", 128
MAGIC = _SYNC + bytes([_FORMAT_TYPE])
_FORMAT = struct.Struct("<3xBB4s16s64s")  # the type, length, name, field codes and columns of a message
_WANTED = re.compile(r"(IMU|MAG|GPS)[23]?|ATT|PARM")  # before version 4, each instance had its own message
_MILLIGAUSS = 1e-7  # T
_3D_FIX = 3

Columns = dict[str, np.ndarray]


def read_dataflash(path: Path) -> Flight:
    """Whatever is readable of a .BIN file."""
    tables, lost = _tables(path)
    # The IMU message is the filtered rate at the moment of logging, not a mean over the step.
    flight = Flight("ArduPilot", averaged=False)
    for message in sorted(tables.keys() - {"PARM"}):
        for name, columns in _instances(message, tables[message]):
            # A message with other fields than the usual ones is left out.
            with suppress(KeyError, TypeError, ValueError), np.errstate(all="ignore"):
                _add(flight, message[:3], name, columns, tables.get("PARM", {}))
    if lost:
        size = path.stat().st_size
        flight.notes.append(f"{path.name} is cut short or damaged: {lost} of its {size} bytes are unreadable")
    return flight


def _instances(message: str, table: Columns) -> Iterator[tuple[str, Columns]]:
    if "I" not in table:
        yield message, table
        return
    for instance in np.unique(table["I"]).tolist():
        rows = table["I"] == instance
        yield f"{message}[{instance}]", {name: column[rows] for name, column in table.items()}


def _add(flight: Flight, kind: str, name: str, columns: Columns, parameters: Columns) -> None:
    # An old GPS message has the time of the week in TimeMS, and the autopilot's clock in T.
    time_us = columns["TimeUS"] if "TimeUS" in columns else columns["T" if kind == "GPS" else "TimeMS"] * 1e3
    if kind == "IMU":
        values = (columns[sensor + axis] for sensor in ("Gyr", "Acc") for axis in "XYZ")
        keep(flight.imus, name, readings(time_us, *values))
    elif kind == "MAG":
        field = readings(time_us, *(columns[f"Mag{axis}"] for axis in "XYZ"), scale=_MILLIGAUSS)
        keep(flight.fields, name, field.take(columns["Health"] != 0) if "Health" in columns else field)
    elif kind == "GPS":
        speed, course = columns["Spd"], np.radians(columns["GCrs"].astype(float))
        velocity = readings(time_us, speed * np.cos(course), speed * np.sin(course), columns["VZ"])
        valid = columns["Status"] >= _3D_FIX
        position = [columns[key][valid] for key in ("Lat", "Lng") if key in columns]
        flight.add_fixes(name, velocity.take(valid), position)
    else:
        # ATT has the Euler angles of the IMU, each less its trim.
        trims = (_parameter(parameters, f"AHRS_TRIM_{axis}") for axis in "XYZ")
        roll, pitch, yaw = (
            about_axis(axis, np.radians(columns[angle].astype(float)) + trim)
            for axis, (angle, trim) in enumerate(zip(("Roll", "Pitch", "Yaw"), trims, strict=True))
        )
        keep(flight.attitudes, name, readings(time_us, multiply(multiply(yaw, pitch), roll)))


def _parameter(parameters: Columns, name: str) -> float:
    if not {"Name", "Value"} <= parameters.keys():
        return 0.0
    values = parameters["Value"][parameters["Name"] == name.encode()].tolist()
    return next((value for value in values if isinstance(value, float) and math.isfinite(value)), 0.0)


def _tables(path: Path) -> tuple[dict[str, Columns], int]:
    """The columns of each wanted message, and how many bytes belong to no readable message."""
    reader = library("pymavlink.DFReader")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        formats, payloads, lost = _sort_messages(data)
    tables = {}
    for number, payload in payloads.items():
        length, name, codes, names = formats[number]
        try:
            kinds, scales, _ = zip(*(reader.FORMAT_TO_STRUCT[code] for code in codes), strict=True)
            types = [f"S{kind[:-1]}" if kind.endswith("s") else f"<{kind}" for kind in kinds]
            layout = np.dtype(list(zip(names.split(","), types, strict=True)))
            if layout.itemsize != length - 3:
                raise ValueError("the fields do not fill the message")
        except (KeyError, ValueError):
            lost += len(payload)
            continue
        table = np.frombuffer(payload, layout)
        tables[name] = {
            column: table[column] * scale if scale else table[column]
            for column, scale in zip(layout.names or (), scales, strict=True)
        }
    return tables, lost


def _sort_messages(data: mmap.mmap) -> tuple[dict[int, tuple[int, str, str, str]], dict[int, bytearray], int]:
    """The formats, the joined payloads of each wanted type, and the number of bytes skipped."""
    formats = {_FORMAT_TYPE: (_FORMAT.size, "FMT", "", "")}
    payloads: dict[int, bytearray] = {}
    size, tail = len(data), data[-(1 << 20) :]
    end = size - len(tail) + len(tail.rstrip(b"\0\xff"))  # flash memory is padded to a whole page
    at = lost = 0
    while at < end:
        known = at + 2 < size and data[at : at + 2] == _SYNC and formats.get(data[at + 2])
        after = at + known[0] if known else size + 1
        # There is no checksum, so a message counts only if the next begins where it ends.
        if after > size or (after < end and not _SYNC.startswith(data[after : after + 2])):
            found = data.find(_SYNC, at + 1)
            after = found if found >= 0 else end
            lost += after - at
        elif (number := data[at + 2]) in payloads:
            payloads[number] += data[at + 3 : after]
        elif number == _FORMAT_TYPE:
            number, length, *texts = _FORMAT.unpack_from(data, at)
            name, codes, names = (text.partition(b"\0")[0].decode("ascii", "replace") for text in texts)
            if number not in formats and length > 3:
                formats[number] = (length, name, codes, names)
                payloads |= {number: bytearray()} if _WANTED.fullmatch(name) else {}
        at = after
    return formats, payloads, lost
