"""Sensors that are logged apart: in a file each, as phone apps do, or in rows that name their sensor."""

import re
from collections.abc import Iterable
from pathlib import Path

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.logs.units import plain

_NAMES = {
    "gyro": r"gyr[a-z]*|angular.?(?:velocity|rate)|rotation.?rate",
    "accel": r"acc(?:el[a-z]*|e|l)?(?![a-z])",
    "mag": r"(?<!i)mag(?:n[a-z]*)?(?![a-z])(?:.?field)?|compass",
}
# Where a phone offers several accelerometers, the plain one may have gravity removed, and "total" has it.
_PREFERENCE = {"total": 1, "calibrated": 0, "raw": 0, "uncalibrated": -1, "linear": -2, "user": -2}
_VARIANT = re.compile("|".join(sorted(_PREFERENCE, key=len, reverse=True)))
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log")
_BAG_SUFFIXES = (".db3", ".mcap", ".bag", ".zstd", ".active")


def sensor_named(name: str) -> str | None:
    """The one sensor, of gyro, accel and mag, that a file's name or a row's label names."""
    kinds = [kind for kind, form in _NAMES.items() if re.search(form, plain(name))]
    return kinds[0] if len(kinds) == 1 else None


def _likeliest(names: Iterable[str], kind: str) -> list[str]:
    ranks = {
        name: sum(_PREFERENCE[word] for word in _VARIANT.findall(plain(name)))
        for name in sorted(names)
        if sensor_named(name) == kind
    }
    return [name for name, rank in ranks.items() if rank == max(ranks.values())]


def _run_of(name: str) -> str:
    """What is left of a name without its sensor and rate, which the files of one recording share."""
    return re.sub("|".join([*_NAMES.values(), _VARIANT.pattern, r"\d[\d.]* ?hz|[\W_]"]), "", plain(name))


def _text_files(folder: Path) -> list[str]:
    return [
        file.name for file in folder.iterdir() if file.suffix.lower() in _TEXT_SUFFIXES and file.is_file()
    ]


def gyro_file_in(folder: Path) -> Path | None:
    """The gyro's file, if this is a folder of text logs and not a bag."""
    if not folder.is_dir() or any(file.suffix.lower() in _BAG_SUFFIXES for file in folder.iterdir()):
        return None
    names = _likeliest(_text_files(folder), "gyro")
    if len(names) > 1:
        raise InputError(f"{folder} holds several gyro files: name one of {', '.join(names)}")
    return folder / names[0] if names else None


def files_beside(gyro: Path, kind: str) -> list[Path]:
    """The likeliest files of another sensor that are named as the gyro's is."""
    if sensor_named(gyro.name) != "gyro":
        return []
    names = [name for name in _text_files(gyro.parent) if _run_of(name) == _run_of(gyro.name)]
    return [gyro.with_name(name) for name in _likeliest(names, kind)]


def named_file(gyro: Path, name: str | None) -> Path | None:
    """The file that a flag names, here or beside the gyro's."""
    return next((path for path in (Path(name), gyro.parent / name) if path.is_file()), None) if name else None


def rows_by_sensor(table: Table) -> dict[str, Table]:
    """A table for each sensor, if a column says of each row whether it is the gyro's or another sensor's."""
    for index in range(table.width):
        labels = set(table.sample[:, index])
        if len(labels) > 50 or not any(label[:1].isalpha() for label in labels):
            continue
        found = {kind: names[0] for kind in _NAMES if len(names := _likeliest(labels, kind)) == 1}
        if "gyro" in found and len(labels) > 1:
            return {kind: table.only(index, label) for kind, label in found.items()}
    return {}
