"""Any recording, as chunks of IMU samples, or of a magnetometer's readings alone."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.inputs.aids.source import NO_TOPIC
from qkde_ros.inputs.aids.table import AID_TOPICS
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import one_vector
from qkde_ros.messages.types import DOUBLES
from qkde_ros.recordings.autopilots import ardupilot, px4
from qkde_ros.recordings.autopilots.flight import Flight, FlightRecording
from qkde_ros.recordings.bags.files import is_bag
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.source import BagRecording
from qkde_ros.recordings.bags.topics import field_topic
from qkde_ros.recordings.logs.log import Log
from qkde_ros.recordings.logs.sensor_files import gyro_file_in
from qkde_ros.recordings.logs.source import TextRecording
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.samples import CHUNK_ROWS, Recording, Topics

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


def open_recording(
    path: str | Path,
    named: Mapping[str, Any] = {},
    columns: str | None = None,
    given: Mapping[str, Any] = {},
    with_field: bool = True,
) -> Recording:
    """Open a bag, an autopilot's log, a text log, or a folder with a text log for each sensor.

    `named` has the user's choices under the names of their flags: topic, mag_topic, gnss_topic and so on.
    `given` holds the settings that the user gave explicitly. Where it has `gyro_unit` or `accel_unit`, a
    log's header is overruled and its values pass unscaled, for the estimator to convert; `sample_rate`
    stands in for a missing time column. Without `with_field` the magnetometer is not read.
    """
    aids = {name: topic for name in AID_TOPICS if (topic := named.get(f"{name}_topic")) and topic != NO_TOPIC}
    topics = Topics(named.get("topic"), named.get("accel_topic"), named.get("mag_topic"), aids)
    path = gyro_file_in(Path(path)) or Path(path)
    if not is_flight_log(path) and not is_bag(path):
        _refuse_aids(aids, path)
        return TextRecording(path, topics, columns, given, with_field)
    if columns:
        kind = "an autopilot's log" if is_flight_log(path) else "a bag"
        raise InputError(f"--columns is for text logs, and {path} is {kind}: use --topic")
    if is_flight_log(path):
        flight = read_flight_log(path)
    elif topic := px4.imu_topic(bag := Bag(path), topics.gyro):
        flight, topics = px4.read_bag(bag, topic), topics._replace(gyro=topic)
    else:
        return BagRecording(bag, topics, with_field, given)
    if topics.accel:
        raise InputError("an autopilot records gyro and accelerometer together: leave out --accel-topic")
    _refuse_aids({name: topic for name, topic in aids.items() if name != "gnss"}, path)
    return FlightRecording(path, flight, topics, with_field, with_gnss=named.get("gnss_topic") != NO_TOPIC)


def _refuse_aids(aids: Mapping[str, str], path: Path) -> None:
    for name, topic in aids.items():
        raise InputError(
            f"{AID_TOPICS[name].title} on {topic} can be read from a bag's topics, but not from {path}: "
            f"leave out --{name}-topic, or give --{name}-topic {NO_TOPIC} over a parameter file"
        )


def read_field(path: Path, mag_topic: str | None, columns: str | None) -> Iterator[np.ndarray]:
    """A magnetometer's readings (N, 3) in order, which are enough to calibrate its iron."""
    if not is_bag(path):
        table = Table(path)
        if not columns and not table.header and table.width == 3:
            columns = "mx,my,mz"
        log = Log(table, {"mag": mag_topic}, columns, {"sample_rate": 1.0}, dedicated=table.width <= 4)
        yield from (readings.values for readings, _ in log.batches())
        return
    bag = Bag(path)
    topic = field_topic(bag, mag_topic, "", [])
    if topic is None:
        raise InputError(f"{path} has no single magnetometer topic: choose one with --mag-topic")
    msgtype = bag.topics[topic].msgtype
    for _, blobs in bag.batches(topic, CHUNK_ROWS):
        _, values, ok, _ = cdr.decode_many(blobs, DOUBLES[msgtype])
        yield one_vector(values[ok], msgtype)
