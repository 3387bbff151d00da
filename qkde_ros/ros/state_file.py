"""The file in which the node keeps what it has learnt: JSON, with a format version. Free of ROS."""

import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qkde_ros.core.errors import InputError
from qkde_ros.core.memory import REMEMBERED, Learnt, Memory
from qkde_ros.core.settings import SPECS, Settings, as_typed

VERSION = 1  # names may be added within a version: a reader passes over those that it does not know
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


def write(path: Path, text: str) -> None:
    """Leaves the old file or the new one, even if the process is killed or the power fails."""
    draft = path.with_name(path.name + ".new")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def prepare(path: Path) -> None:
    """Makes the folder. Raises OSError if `write` would fail, or replace what is no ordinary file."""
    if path.exists() and not path.is_file():
        raise OSError(0, "it is not an ordinary file")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".new")
    draft.touch()
    draft.unlink()


def read(path: Path) -> bytes | None:
    """None if there is no file yet."""
    try:
        with path.open("rb") as file:
            return file.read(_MAX_SIZE)
    except FileNotFoundError:
        return None


def decode(content: bytes, learnt_with: Mapping[str, str]) -> tuple[Memory, float]:
    """The memory, and its age in seconds. Raises InputError, which says why it is of no use."""
    try:
        entries = json.loads(content)
        if (version := _number(entries["qkde_state_version"])) != VERSION:
            raise InputError(f"its format is version {version:g}, and this release reads {VERSION}")
        theirs = dict(entries["learnt_with"])
        if differing := sorted(
            key for key in {*theirs, *learnt_with} if theirs.get(key) != learnt_with.get(key)
        ):
            raise InputError(f"it was learnt with another {' and '.join(differing)}")
        (yaw,), (yaw_sigma,) = _learnt(entries["yaw"])
        parts = {name: _learnt(entries[name]) for name in REMEMBERED if name in entries}
        return Memory(parts, yaw, yaw_sigma), _age(_number(entries["unix_time"]))
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise InputError("it is damaged, or is no state file") from error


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
