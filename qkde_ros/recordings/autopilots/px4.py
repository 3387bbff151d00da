"""PX4's topics, from a ULog file through pyulog, or from the px4_msgs in a bag."""

import io
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.rotations import about_axis, multiply
from qkde_ros.messages import px4
from qkde_ros.messages.types import IMU
from qkde_ros.recordings.autopilots.flight import Flight, keep, readings
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.topics import only_topic, spelling, with_messages
from qkde_ros.recordings.libraries import library

MAGIC = b"ULog\x01\x12\x35"

_GNSS_TOPICS = ("vehicle_gnss", "vehicle_gps_position", "sensor_gnss", "sensor_gps")
# The names of their position, the newest first, with its unit in degrees.
_POSITIONS = {"latitude": 1, "longitude": 1, "latitude_deg": 1, "longitude_deg": 1, "lat": 1e-7, "lon": 1e-7}
_TOPICS = ("sensor_combined", "vehicle_magnetometer", "vehicle_attitude", *_GNSS_TOPICS)

Columns = Mapping[str, np.ndarray]  # by PX4's names, an array's elements as name[0], name[1], ...


def _floats(name: str, count: int) -> list[tuple[str, str]]:
    return [(f"{name}[{index}]", "<f4") for index in range(count)]


# A bag need not hold the definitions. These leading fields are the same in every px4_msgs since PX4 1.12.
_STAMPS = [("timestamp", "<u8"), ("timestamp_sample", "<u8")]
_RESET = [*_floats("delta_q_reset", 4), ("quat_reset_counter", "u1")]  # zero where a message ends before them
_MESSAGES = {
    px4.SENSOR_COMBINED: (
        "sensor_combined",
        [
            ("timestamp", "<u8"),
            *_floats("gyro_rad", 3),
            ("gyro_integral_dt", "<u4"),
            ("accelerometer_timestamp_relative", "<i4"),
            *_floats("accelerometer_m_s2", 3),
        ],
    ),
    px4.ATTITUDE: ("vehicle_attitude", [*_STAMPS, *_floats("q", 4), *_RESET]),
    px4.MAGNETOMETER: (
        "vehicle_magnetometer",
        [*_STAMPS, ("device_id", "<u4"), *_floats("magnetometer_ga", 3)],
    ),
}


class _WatchedFile(io.BufferedReader):
    """Shows whether pyulog, which stops at a broken message without a word, reached a clean end."""

    ended_cleanly = False

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self.ended_cleanly = size == 3 and not data  # nothing where the next message's header would be
        # pyulog steps back by all that it asked for, so after a short read it would go round for ever.
        if size and len(data) < size:
            self.seek(size - len(data), io.SEEK_CUR)
        return data


def read_ulog(path: Path) -> Flight:
    """Whatever is readable of a .ulg file."""
    pyulog = library("pyulog")
    with _WatchedFile(io.FileIO(path)) as file, redirect_stdout(io.StringIO()):  # pyulog prints its warnings
        try:
            log = pyulog.ULog(file, list(_TOPICS))
        except MemoryError:
            raise
        except Exception as error:  # pyulog fails in many ways on wrong bytes
            raise InputError(
                f"{path} is a PX4 log that is too damaged to read ({str(error)[:200]}): "
                "copy it from the autopilot again"
            ) from error
    flight = Flight("PX4", averaged=True)
    for data in sorted(log.data_list, key=lambda data: (_TOPICS.index(data.name), data.multi_id)):
        _add(flight, data.name, f"{data.name}[{data.multi_id}]" if data.multi_id else data.name, data.data)
    if log.file_corruption or not file.ended_cleanly:
        count = sum(len(imu.stamp_ns) for imu in flight.imus.values())
        flight.notes.append(f"{path.name} is cut short or damaged: recovered {count} IMU samples")
    return flight


def imu_topic(bag: Bag, name: str | None) -> str | None:
    """The SensorCombined topic to estimate from: the one named, or the only one of a bag without an Imu."""
    names = with_messages(bag, [px4.SENSOR_COMBINED])
    if name:
        return topic if (topic := spelling(bag, name)) in names else None
    return only_topic(bag, names, "SensorCombined") if names and not with_messages(bag, [IMU]) else None


def read_bag(bag: Bag, imu_topic: str) -> Flight:
    """The PX4 topics of a bag that are in the same namespace as `imu_topic`, and so of the same vehicle."""
    flight = Flight("PX4", averaged=True)
    # The ground truth of a simulation has the attitude's type too. The shorter name comes first.
    for topic, (msgtype, _) in sorted(bag.topics.items(), key=lambda item: len(item[0])):
        if msgtype not in _MESSAGES or _vehicle(topic) != _vehicle(imu_topic):
            continue
        kind, fields = _MESSAGES[msgtype]
        layout, payloads, malformed = np.dtype(fields), bytearray(), 0
        shortest = np.dtype([field for field in fields if field not in _RESET]).itemsize
        for _, _, blob in bag.messages([topic]):
            if blob.startswith(b"\0\1") and len(blob) >= 4 + shortest:
                payloads += blob[4 : 4 + layout.itemsize].ljust(layout.itemsize, b"\0")
            else:
                malformed += 1
        table = np.frombuffer(payloads, layout)
        _add(flight, kind, topic, {name: table[name] for name, _ in fields})
        flight.notes += [f"dropped {malformed} malformed messages on {topic}"] if malformed else []
    flight.notes += bag.notes
    return flight


def _vehicle(topic: str) -> str:
    return topic.partition("/fmu/")[0] if "/fmu/" in topic else topic.rpartition("/")[0]


def _add(flight: Flight, kind: str, name: str, columns: Columns) -> None:
    try:
        time_us = px4.sampled_us(columns)
        if kind == "sensor_combined":
            _add_imu(flight, name, time_us, columns)
        elif kind == "vehicle_magnetometer":
            keep(flight.fields, name, readings(time_us, *px4.field(columns)))
        elif kind == "vehicle_attitude":
            _add_attitude(flight, name, time_us, columns)
        else:
            _add_gnss(flight, name, time_us, {key.removeprefix("receiver."): columns[key] for key in columns})
    except KeyError as error:
        flight.notes.append(f"{name} is not read, since this version of PX4 gives it no field {error}")


def _add_imu(flight: Flight, name: str, time_us: np.ndarray, columns: Columns) -> None:
    imu = readings(time_us, *px4.gyro_and_accel(columns))
    keep(flight.imus, name, imu)
    if len(time_us) > 1 and (covered := columns.get("gyro_integral_dt")) is not None:
        covered_ms = np.median(covered) * (1e3 if covered.dtype.kind == "f" else 1e-3)  # floats are seconds
        step_ms = np.median(np.diff(imu.stamp_ns)) * 1e-6
        if px4.is_decimated(covered_ms, step_ms):
            flight.averaged = False
            flight.notes.append(
                f"{name} is decimated: a sample covers {covered_ms:.3g} ms of each {step_ms:.3g} ms, "
                "so no integrator can know the turns between: raise its logging rate (SDLOG_PROFILE)"
            )
    if "magnetometer_timestamp_relative" in columns:  # older versions carry the newest field in each message
        relative_us = columns["magnetometer_timestamp_relative"]
        fresh = np.diff(time_us.astype(np.int64) + relative_us, prepend=-1) != 0
        field = readings(time_us, *px4.field(columns))
        keep(flight.fields, name, field.take(fresh & (relative_us != px4.NO_READING)))


def _add_attitude(flight: Flight, name: str, time_us: np.ndarray, columns: Columns) -> None:
    """A reset is PX4 correcting its heading, so the attitudes before it are turned by as much.

    Any tilt in a reset stays, since it was an error of that moment and not of the whole flight.
    """
    attitude = readings(time_us, *px4.vector(columns, "q", 4))
    rows = np.flatnonzero(np.diff(columns.get("quat_reset_counter", [0]))) + 1
    if len(rows):
        w, _, _, z = readings(time_us, *px4.vector(columns, "delta_q_reset", 4)).values[rows].T
        steps = np.zeros(len(time_us))
        with np.errstate(invalid="ignore", over="ignore"):  # a damaged log may hold any value
            steps[rows - 1] = np.nan_to_num(np.arctan2(2 * w * z, w * w - z * z))
            attitude.values[:] = multiply(about_axis(2, np.cumsum(steps[::-1])[::-1]), attitude.values)
        at = int(np.abs(steps).argmax())
        seconds = (attitude.stamp_ns[at + 1] - attitude.stamp_ns[0]) / 1e9
        flight.resets[name] = (
            f"{name} has {len(rows)} reset{'s' * (len(rows) > 1)} of its heading, the largest by "
            f"{np.degrees(steps[at]):+.1f} deg after {seconds:.1f} s: "
            "each is undone, by turning the attitudes before it"
        )
    keep(flight.attitudes, name, attitude)


def _add_gnss(flight: Flight, name: str, time_us: np.ndarray, columns: Columns) -> None:
    velocity, valid = px4.velocity(columns)
    position = [columns[key][valid] * unit for key, unit in _POSITIONS.items() if key in columns]
    flight.add_fixes(name, readings(time_us, *velocity).take(valid), position)
