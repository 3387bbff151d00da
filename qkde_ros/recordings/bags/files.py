"""From the path that a user gives to the open files of a bag."""

import re
import shutil
from collections.abc import Callable
from pathlib import Path

import yaml

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.bags.storage import mcap, ros1, sqlite
from qkde_ros.recordings.bags.storage.base import ZSTD_MAGIC, DamageError, Storage, zstd

_BAG_FILE = re.compile(r"(?P<stem>[^.].*?)(_(?P<part>\d+))?\.(db3|mcap|bag)(\.active|\.zstd?)?", re.I)
_MAGICS = (mcap.MAGIC, ros1.MAGIC, sqlite.MAGIC, ZSTD_MAGIC)
_ROS1_DATE = re.compile(r"\d{4}(-\d\d){5}")
# From Lyrical on, the number of a part comes first, and the time at which it began last.
_DATED_PART = re.compile(r"(?P<part>\d+)_(?P<stem>.*)_\d{4}_\d\d_\d\d-\d\d_\d\d_\d\d\.(db3|mcap)(\.zstd?)?")
_SPARE_DISK = 256 << 20
_MOST_VALUES = 30_000  # in metadata.yaml: PyYAML takes most of a minute over a list of one megabyte


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def is_bag(path: Path) -> bool:
    """Whether `path` is meant as a bag rather than a text file. Raises if it cannot be either."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.is_dir() or path.name == "metadata.yaml":
        return True
    if not path.is_file():
        raise InputError(f"{path} is not an ordinary file: save the data to one first")
    return _head(path).startswith(_MAGICS) or bool(_BAG_FILE.fullmatch(path.name))


def list_files(path: Path, notes: list[str]) -> tuple[list[Path], int | None]:
    """The bag's files in order, and how many messages its metadata says they hold."""
    if not is_bag(path):
        raise InputError(f"{path} is not a bag (sqlite3, MCAP or ROS 1)")
    if path.is_file() and path.name != "metadata.yaml":
        return [path], None
    folder = path if path.is_dir() else path.parent
    listed, count = _read_metadata(folder / "metadata.yaml")
    present = {
        file.name: file for file in folder.iterdir() if _BAG_FILE.fullmatch(file.name) and file.is_file()
    }
    # Someone may have unpacked a compressed file, or the recorder may have died while packing it.
    found = {name: present.get(name.removesuffix(".zstd")) or present.get(name) for name in listed}
    if files := [file for file in found.values() if file]:
        if missing := [name for name, file in found.items() if not file]:
            notes.append(f"metadata.yaml lists files that are missing: {', '.join(missing)}")
        return files, count
    files = [file for name, file in present.items() if file.suffix != ".zstd" or file.stem not in present]
    if not files:
        inside = sorted(entry.name for entry in folder.iterdir())
        hint = f": name one of the recordings in it ({', '.join(inside[:10])})" if inside else ""
        raise InputError(f"{folder} holds no .db3, .mcap or .bag file{hint}")
    files = _parts_in_order(folder, files)
    notes.append(f"no usable metadata.yaml: read {', '.join(file.name for file in files)}")
    return files, None


def _read_metadata(path: Path) -> tuple[list[str], int | None]:
    try:
        with path.open("rb") as file:
            text = file.read(1 << 21)
        if text.count(b",") + text.count(b"\n") > _MOST_VALUES:
            return [], None
        information = yaml.safe_load(text)["rosbag2_bagfile_information"]
        # Foxy puts the folder's name before each file's.
        names = [name.replace("\\", "/").rpartition("/")[2] for name in information["relative_file_paths"]]
        return names, int(information["message_count"])
    except Exception:  # the files say all that is needed, so any fault here only loses a cross-check
        return [], None


def _parts_in_order(folder: Path, files: list[Path]) -> list[Path]:
    parts, stems = {}, set()
    for file in files:
        match = _DATED_PART.fullmatch(file.name) or _BAG_FILE.fullmatch(file.name)
        assert match
        parts[int(match["part"] or -1)] = file
        stems.add(_ROS1_DATE.sub("", match["stem"]))
    if len(stems) > 1 or len(parts) < len(files):
        names = ", ".join(sorted(file.name for file in files))
        raise InputError(f"{folder} holds several recordings: name one of {names}")
    return [parts[part] for part in sorted(parts)]


def open_file(path: Path, scratch: Callable[[], Path]) -> Storage:
    """Open a file by what it holds, whatever its name. `scratch` makes a temporary folder."""
    whole = True
    if _head(path).startswith(ZSTD_MAGIC):
        packed, path = path, scratch() / path.stem
        whole = _unpack(packed, path)
    head = _head(path)
    storage: Storage
    if head.startswith(mcap.MAGIC):
        storage = mcap.McapStorage(path)
    elif head.startswith(ros1.MAGIC):
        storage = ros1.Ros1Storage(path)
    elif head.startswith(sqlite.MAGIC):
        storage = sqlite.SqliteStorage(path, scratch)
    elif head.startswith(b"version https:"):
        raise DamageError("is a Git LFS pointer, not the bag itself: run 'git lfs pull'")
    else:
        raise DamageError("does not begin like a sqlite3, MCAP or ROS 1 bag" if head else "is empty")
    storage.unfinished |= not whole
    return storage


def _unpack(packed: Path, target: Path) -> bool:
    room = shutil.disk_usage(target.parent).free - _SPARE_DISK
    with zstd().open(packed) as source, target.open("wb") as file:
        try:
            while piece := source.read1(1 << 20):
                if (room := room - len(piece)) < 0:
                    raise InputError(f"no room to unpack {packed}: set TMPDIR to a folder on a larger disk")
                file.write(piece)
        except (EOFError, zstd().ZstdError):
            return False
    return True
