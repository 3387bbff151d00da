"""A log's bytes as text, a block of whole lines at a time."""

import re
from collections.abc import Iterator
from pathlib import Path

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.libraries import library

Blocks = Iterator[tuple[int, str]]  # the number of the first line, and lines that each end with a newline

MAX_LINE_LENGTH = 1 << 20
_MOST_ZEROS = 64 << 20  # characters in a row, where a hole is still read past
_HEAD_BYTES = 1 << 16
# A table of numbers has too few letters to be judged as prose, so the first of these that fits is taken.
# Its °, µ and ² are nearly always Western. UTF-16 without a mark reads as that too, once its zeros are gone.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "latin_1"]
_ANY_MESS = 100.0
_LOOKALIKES = {0xFEFF: None, 0x200B: None, 0x1A: None, 0: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"}
_LOOKALIKES |= {0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}
_LOOKALIKES |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width ASCII
# Formats that are recognised but not read, and how to turn each into one that is.
_FOREIGN = (
    (
        rb"(?m)^H Product:Blackbox",
        "a Betaflight, Cleanflight or INAV blackbox log",
        "convert it to CSV with blackbox_decode --unit-rotation deg/s --unit-acceleration g FILE",
    ),
    (
        # Each packet follows 8 bytes of microseconds since 1970.
        rb"(?s)\A(\x00[\x03-\x07].{6}[\xfd\xfe].{7,280}?){3}",
        "a MAVLink telemetry log (tlog)",
        "use the autopilot's own .ulg or .BIN log, which has every sample. Or convert it with pymavlink's "
        "mavlogdump.py --format csv --types RAW_IMU FILE > imu.csv, and read it with --set gyro_unit=mrad/s",
    ),
    (
        rb"(?s)\A.{0,40}?((\x55[\x50-\x5f].{9}){8}|(\x55[\x61\x71].{18}(.{8})?){5})",
        "a WitMotion binary log",
        "open it in WitMotion's own program, and record it from there as a text or CSV file",
    ),
    (
        rb"\AFMT, ?128, ?89, ?FMT",
        "an ArduPilot log converted to text",
        "use the .BIN file that it was made from",
    ),
)


def encoding_of(path: Path) -> str:
    """Raises InputError, with the way to convert it, for a logger's format that is not read."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for signature, name, remedy in _FOREIGN:
        if re.search(signature, head):
            raise InputError(f"{path} is {name}, which is not read: {remedy}")
    # The cut may have split a character. What is left must still be whole units of UTF-16 or UTF-32.
    while len(head) > _HEAD_BYTES / 2 and (len(head) % 4 or head[-1] > 127):
        head = head[:-1]
    found = library("charset_normalizer").from_bytes(
        head or b"\n", cp_isolation=_ENCODINGS, threshold=_ANY_MESS
    )
    return min((match.encoding for match in found), key=_ENCODINGS.index)


def read_blocks(path: Path, encoding: str, notes: list[str]) -> Blocks:
    """A long run of zero bytes ends the text: it is space that a logger reserved and never used."""
    number, zeros = 1, 0
    with path.open(encoding=encoding, errors="replace") as file:
        while text := file.read(MAX_LINE_LENGTH):
            zeros = zeros + len(text) if text == "\0" * len(text) else 0
            if zeros > _MOST_ZEROS:
                notes.append(f"stopped at line {number}, where {path.name} goes on with zero bytes")
                return
            if zeros:
                continue
            text += file.readline(MAX_LINE_LENGTH + 1)
            if not text.isascii() or "\0" in text or "\x1a" in text:
                text = text.translate(_LOOKALIKES)
            text += "" if text.endswith("\n") else "\n"
            first, number = number, number + text.count("\n")
            if len(text) - text.rfind("\n", 0, -1) > MAX_LINE_LENGTH + 2:
                raise InputError(
                    f"{path}, line {number - 1}: longer than the limit of {MAX_LINE_LENGTH} characters. "
                    "Export fewer columns, with one sample on each line"
                )
            yield first, text
