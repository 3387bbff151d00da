"""Which autopilot, if any, made a file or a bag's topic."""

from pathlib import Path
from tempfile import TemporaryDirectory

from qkde_ros.messages.px4 import SENSOR_COMBINED
from qkde_ros.messages.types import IMU
from qkde_ros.recordings.autopilots import ardupilot, px4
from qkde_ros.recordings.autopilots.flight import Flight
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.topics import only_topic, spelling, with_messages

_READERS = {px4.MAGIC: px4.read_ulog, ardupilot.MAGIC: ardupilot.read_dataflash}
_BLOCK = 1 << 16


def _magic(path: Path) -> bytes | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(8)
    return next((magic for magic in _READERS if head.startswith(magic)), None)


def is_flight_log(path: Path) -> bool:
    """Whether this is a log of PX4 or ArduPilot, whatever its name."""
    return _magic(path) is not None


def read_flight_log(path: Path) -> Flight:
    """A logger may leave gigabytes of zeros after its data, which the readers would search byte by byte."""
    read = _READERS[_magic(path) or b""]
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _BLOCK, 0))
        if file.read().strip(b"\0"):
            return read(path)
        file.seek(0)
        written = bytearray()
        while (block := file.read(_BLOCK)).strip(b"\0"):
            written += block
    with TemporaryDirectory(prefix="qkde-") as folder:
        Path(folder, path.name).write_bytes(written)
        flight = read(Path(folder, path.name))
    flight.notes.append(f"stopped after {len(written)} bytes, where {path.name} goes on with zero bytes")
    return flight


def px4_topic(bag: Bag, name: str | None) -> str | None:
    """The SensorCombined topic to estimate from: the one named, or the only one of a bag without an Imu."""
    names = with_messages(bag, [SENSOR_COMBINED])
    if name:
        return topic if (topic := spelling(bag, name)) in names else None
    return only_topic(bag, names, "SensorCombined") if names and not with_messages(bag, [IMU]) else None
