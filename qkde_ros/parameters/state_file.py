"""The file in which the node keeps what it has learnt: JSON, with a format version."""

import hashlib
import json
import os
import re
import secrets
import socket
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qkde_ros.core.errors import InputError
from qkde_ros.core.memory import REMEMBERED, Learnt, Memory
from qkde_ros.core.settings import SPECS, Settings, as_typed

VERSION = 1  # names may be added within a version: a reader passes over those that it does not know
_START = re.compile(rb'\s*{.*"qkde_state_version":', re.DOTALL)
_MAX_SIZE = 1 << 16
_LARGEST_NUMBER = 1e12
# A computer without a battery for its clock does not know how long it was off.
_SHORTEST_REBOOT_SECONDS = 3600.0


def identity(topic: str, frame_id: str, settings: Settings) -> dict[str, str]:
    """The sensor, and the settings under which its values were learnt."""
    fixed = {name: value for name, value in settings.non_default().items() if not SPECS[name].tunable}
    texts = {name: as_typed("", value).removeprefix("=") for name, value in fixed.items()}
    return {"topic": topic, "frame_id": frame_id, **texts}


def encode(memory: Memory, learnt_with: Mapping[str, str]) -> str:
    """A line for each entry."""
    entries = {
        "qkde_state_version": VERSION,
        "unix_time": int(time.time()),
        "learnt_with": learnt_with,
        "yaw": Learnt((memory.yaw,), (memory.yaw_sigma,))._asdict(),
        **{name: learnt._asdict() for name, learnt in memory.parts.items()},
    }
    return "{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in entries.items()) + "\n}\n"


def reserve(path: Path) -> socket.socket:
    """Keeps other nodes on this computer from the file until the socket is closed, or the process dies."""
    reservation = socket.socket(socket.AF_UNIX)
    try:
        reservation.bind(b"\0qkde_ros state " + hashlib.sha256(bytes(path)).digest())
    except OSError:
        reservation.close()
        raise InputError("another node is using it") from None
    return reservation


def read(path: Path) -> bytes | None:
    """None if there is no file yet. Raises InputError for one that this package did not write."""
    if not os.path.lexists(path):
        return None
    small = path.is_file() and path.stat().st_size < _MAX_SIZE
    if not (small and _START.match(content := path.read_bytes())):
        raise InputError("it is no state file, so it is left as it is")
    return content


def write(path: Path, text: str | None, keep_old: bool = False) -> None:
    """Leaves the old file or the new one, even if the process is killed. A `text` of None removes it."""
    if read(path) is not None and keep_old:
        path.replace(_spare_name(path))
    if text is None:
        path.unlink(missing_ok=True)
        return
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _spare_name(path: Path) -> Path:
    """NAME.old, or NAME.old.old if that is a file of the user's."""
    spare = path.with_name(f"{path.name}.old")
    try:
        read(spare)
    except InputError:
        return _spare_name(spare)
    return spare


def decode(content: bytes, learnt_with: Mapping[str, str]) -> tuple[Memory, float]:
    """The memory, and its age in seconds. Raises InputError, which says why it is of no use."""
    try:
        entries = json.loads(content)
        if (version := _number(entries["qkde_state_version"])) != VERSION:
            raise InputError(f"its format is version {version:g}, and this release reads {VERSION}")
        if differing := sorted({key for key, _ in _binding(entries["learnt_with"]) ^ _binding(learnt_with)}):
            raise InputError(f"it was learnt with another {' and '.join(differing)}")
        (yaw,), (yaw_sigma,) = _learnt(entries["yaw"])
        parts = {name: _learnt(entries[name]) for name in REMEMBERED if name in entries}
        return Memory(parts, yaw, yaw_sigma), _age(_number(entries["unix_time"]))
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise InputError("it is damaged") from error


def _binding(learnt_with: Mapping[str, str]) -> set[tuple[str, str]]:
    """The sensor's errors are the same with any integrator, and with aiding at auto as at accel."""
    return {entry for entry in dict(learnt_with).items() if entry[0] != "integrator"} - {("aiding", "accel")}


def _learnt(entry: Any) -> Learnt:
    return Learnt(tuple(map(_number, entry["value"])), tuple(map(_number, entry["sigma"])))


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < _LARGEST_NUMBER:
        raise ValueError(value)
    return float(value)


def _age(unix_time: float) -> float:
    seconds = time.time() - unix_time
    since_boot = time.monotonic()
    return seconds if 0.0 <= seconds <= since_boot else max(seconds, _SHORTEST_REBOOT_SECONDS)
