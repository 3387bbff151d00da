"""What an autopilot recorded, whichever one it was, as samples and as a reference."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.geometry.euler import from_rpy
from qkde_ros.core.geometry.rotations import conjugate, multiply
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.merging import Newest, Readings, marked_bad
from qkde_ros.recordings.samples import CHUNK_ROWS, Recording, Samples, Topics

_LATEST_US = 2**62 // 1000
_WORLD_FROM_NED = {
    "ned": (1.0, 0.0, 0.0, 0.0),
    "nwu": (0.0, 1.0, 0.0, 0.0),
    "enu": (0.0, math.sqrt(0.5), math.sqrt(0.5), 0.0),
}


@dataclass
class Flight:
    """Sources by name, in SI units and forward-right-down axes. The first of each kind is the default."""

    autopilot: str
    averaged: bool  # whether a gyro sample is the mean rate since the one before
    imus: dict[str, Readings] = field(default_factory=dict)  # gyro and accelerometer, (N, 6)
    fields: dict[str, Readings] = field(default_factory=dict)
    velocities: dict[str, Readings] = field(default_factory=dict)  # from GNSS, in north, east, down
    attitudes: dict[str, Readings] = field(default_factory=dict)  # (w, x, y, z), from the IMU's axes to those
    notes: list[str] = field(default_factory=list)  # on damage, and on what is missing
    resets: dict[str, str] = field(default_factory=dict)  # a note for each attitude whose resets are undone
    position_deg: tuple[float, float] | None = None  # latitude and longitude of the first fix

    def add_fixes(self, name: str, velocity: Readings, position_deg: list[np.ndarray]) -> None:
        """Takes the valid fixes of one receiver, with their latitudes and longitudes if it logs those."""
        if len(velocity.stamp_ns):
            self.velocities[name] = velocity
            if self.position_deg is None and len(position_deg) == 2:
                self.position_deg = float(position_deg[0][0]), float(position_deg[1][0])


def readings(time_us: np.ndarray, *columns: np.ndarray, scale: float = 1.0) -> Readings:
    """Columns on a clock of microseconds. A time that no clock can show becomes 0: no stamp."""
    with np.errstate(invalid="ignore"):  # damage makes signalling NaNs
        stamp_ns = np.where((time_us > 0) & (time_us < _LATEST_US), time_us, 0).astype(np.int64) * 1000
        return Readings(stamp_ns, stamp_ns, np.column_stack(columns).astype(float) * scale)


def keep(sources: dict[str, Readings], name: str, found: Readings) -> None:
    """An empty source is as good as none."""
    if len(found.stamp_ns):
        sources[name] = found


def choose(path: Path, sources: dict[str, Readings], name: str | None, flag: str) -> str | None:
    """The source that the user named, or else the default, if there is one."""
    if not name:
        return next(iter(sources), None)
    for known in sources:
        if known.lstrip("/").lower() == name.lstrip("/").lower():
            return known
    guess = nearest(name, sources)
    hint = f" (did you mean {guess}?)" if guess else ""
    choices = f"choose with {flag} among {', '.join(sources)}" if sources else f"leave out {flag}"
    raise InputError(f"{path} has no {name}{hint}: {choices}")


def in_frames(attitude: np.ndarray, settings: Settings) -> np.ndarray:
    """An autopilot's attitudes (N, 4), in the world and of the body that the settings give the estimate."""
    body_from_sensor = np.array(from_rpy(settings.mount_rpy))
    with np.errstate(invalid="ignore", over="ignore"):
        turned = multiply(np.array(_WORLD_FROM_NED[settings.world_frame]), attitude)
        return multiply(turned, conjugate(body_from_sensor))


class FlightRecording(Recording):
    """It is in the autopilot's own axes, so that its angles are those that a ground station shows."""

    def __init__(self, path: Path, flight: Flight, topics: Topics, with_field: bool, with_gnss: bool) -> None:
        self.topic = choose(path, flight.imus, topics.gyro, "--topic")
        if self.topic is None:
            cause = "; ".join(flight.notes) or f"turn on the logging of IMU data in {flight.autopilot}"
            raise InputError(f"{path} has no IMU samples: {cause}")
        mag = choose(path, flight.fields, topics.mag, "--mag-topic") if with_field else None
        gnss = choose(path, flight.velocities, topics.aids.get("gnss"), "--gnss-topic") if with_gnss else None
        self._flight, self._read = flight, (self.topic, mag, gnss)
        self.attitude_topic = next(iter(flight.attitudes), None)
        self._imu = flight.imus[self.topic]
        self._field = marked_bad(flight.fields[mag]) if mag else None
        self._velocity = flight.velocities[gnss] if gnss else None
        self.files, self.count = [path], len(self._imu.stamp_ns)
        self.description = f"{path.resolve().name} {self.topic}"
        self.converted_from = {"gyro": "rad/s", "accel": "m/s^2"} | ({"mag": "T"} if mag else {})
        self.defaults = {"world_frame": "ned"} | ({"gyro_sampling": "averaged"} if flight.averaged else {})
        others = ", ".join(name for name in flight.imus if name != self.topic)
        implied = " and ".join(f"{name}={value}" for name, value in self.defaults.items())
        self._notes = [
            f"using {self.topic}" + (f"; --topic chooses {others}" if others else ""),
            f"{flight.autopilot}'s axes are forward, right, down; it implies {implied}",
            *([f"magnetometer from {mag}"] if mag else []),
            *([f"GNSS from {gnss}"] if gnss else []),
            *flight.notes,
        ]

    @property
    def notes(self) -> list[str]:
        return self._notes

    def position_deg(self) -> tuple[float, float] | None:
        return self._flight.position_deg

    def idle_topics(self) -> dict[str, list[str]]:
        held = {"gyro": self._flight.imus, "mag": self._flight.fields, "gnss": self._flight.velocities}
        return {kind: [name for name in names if name not in self._read] for kind, names in held.items()}

    def chunks(self) -> Iterator[Samples]:
        fields = Newest(iter([self._field])) if self._field else None
        velocities = Newest(iter([self._velocity])) if self._velocity else None
        for first in range(0, self.count, CHUNK_ROWS):
            imu = self._imu.take(slice(first, first + CHUNK_ROWS))
            mag = fields.rows(imu) if fields else None
            aids = {"world_velocity": velocities.rows(imu)[:, [1, 0, 2]] * (1, 1, -1)} if velocities else {}
            yield Samples(imu.stamp_ns, None, imu.values[:, :3], imu.values[:, 3:], mag, aids=aids)
