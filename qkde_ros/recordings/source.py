"""Any recording, as chunks of IMU samples."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qkde_ros.core.errors import InputError
from qkde_ros.inputs.aids.source import NO_TOPIC
from qkde_ros.inputs.aids.table import AID_TOPICS
from qkde_ros.recordings.autopilots import px4
from qkde_ros.recordings.autopilots.flight import FlightRecording
from qkde_ros.recordings.autopilots.source import is_flight_log, px4_topic, read_flight_log
from qkde_ros.recordings.bags.files import is_bag
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.source import BagRecording
from qkde_ros.recordings.logs.sensor_files import gyro_file_in
from qkde_ros.recordings.logs.source import TextRecording
from qkde_ros.recordings.samples import Recording, Topics


def open_recording(
    path: str | Path,
    topic: str | None = None,
    mag_topic: str | None = None,
    columns: str | None = None,
    given: Mapping[str, Any] | None = None,
    with_field: bool = True,
    accel_topic: str | None = None,
    odometry_topic: str | None = None,
    gnss_topic: str | None = None,
    heading_topic: str | None = None,
) -> Recording:
    """Open a bag, an autopilot's log, a text log, or a folder with a text log for each sensor.

    `given` holds the settings that the user gave explicitly. Where it has `gyro_unit` or `accel_unit`, a
    log's header is overruled and its values pass unscaled, for the estimator to convert; `sample_rate`
    stands in for a missing time column. Without `with_field` the magnetometer is not read.
    """
    topics = Topics(topic, accel_topic, mag_topic, odometry_topic, gnss_topic, heading_topic)
    path = gyro_file_in(Path(path)) or Path(path)
    if not is_flight_log(path) and not is_bag(path):
        _refuse_aids(topics, path)
        return TextRecording(path, topics, columns, given or {}, with_field)
    if columns:
        kind = "an autopilot's log" if is_flight_log(path) else "a bag"
        raise InputError(f"--columns is for text logs, and {path} is {kind}: use --topic")
    source = open_flight_or_bag(path, topics, with_field)
    return BagRecording(source, topics, with_field, given or {}) if isinstance(source, Bag) else source


def open_flight_or_bag(path: Path, topics: Topics, with_field: bool) -> FlightRecording | Bag:
    """What an autopilot recorded, in its own log or in a bag; or else the bag, with no topic chosen yet."""
    topic = topics.gyro
    if is_flight_log(path):
        flight = read_flight_log(path)
    elif topic := px4_topic(bag := Bag(path), topic):
        flight = px4.read_bag(bag, topic)
    else:
        return bag
    if topics.accel:
        raise InputError("an autopilot records gyro and accelerometer together: leave out --accel-topic")
    _refuse_aids(topics._replace(gnss=None), path)
    return FlightRecording(path, flight, topics._replace(gyro=topic), with_field)


def _refuse_aids(topics: Topics, path: Path) -> None:
    for name, source in AID_TOPICS.items():
        if (topic := getattr(topics, name)) and topic != NO_TOPIC:
            raise InputError(
                f"{source.title} on {topic} can be read from a bag's topics, but not from {path}: "
                f"leave out --{name}-topic, or give --{name}-topic {NO_TOPIC} over a parameter file"
            )
