"""A run of IMU samples, whatever file it came from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from qkde_ros.core.geometry.quaternion import Quaternion

CHUNK_ROWS = 20_000


class Messages(NamedTuple):
    """Of one topic, as they were recorded."""

    msgtype: str
    blobs: Iterable[tuple[int, bytes]]  # each with the row of the sample that it precedes


@dataclass(frozen=True)
class Samples:
    """Consecutive samples in the sensor's frame and in file order, with their faults left in."""

    stamp_ns: np.ndarray  # (N,) int64: the sensor's own stamps
    arrival_ns: np.ndarray | None  # (N,) int64: when each was recorded
    gyro: np.ndarray  # (N, 3)
    accel: np.ndarray | None  # (N, 3)
    mag: np.ndarray | None  # (N, 3); all NaN where no new field sample came
    frame_id: str = ""
    # As `Readings.aids`, with NaN rows between readings, but in east, north, up whatever `world_frame` is.
    aids: Mapping[str, np.ndarray] = field(default_factory=dict)
    # What a node needs to arrive at the same, from a bag. The keys are those of `AID_TOPICS`.
    aid_messages: Mapping[str, Messages] = field(default_factory=dict)
    static_transforms: Sequence[bytes] = ()

    def __len__(self) -> int:
        return len(self.stamp_ns)

    @property
    def body_velocity(self) -> np.ndarray | None:
        """(N, 3) m/s in the sensor's axes."""
        return self.values_of("body_velocity")

    @property
    def world_velocity(self) -> np.ndarray | None:
        """(N, 3) m/s in east, north and up."""
        return self.values_of("world_velocity")

    def values_of(self, name: str) -> np.ndarray | None:
        """(N, 3) of one of the IMU's sensors, or of one of the aids without its age and variance."""
        if name in ("gyro", "accel", "mag"):
            return getattr(self, name)
        return self.aids[name][:, :3] if name in self.aids else None


class Topics(NamedTuple):
    """Where the user says that each sensor is: a topic, one of a log's several sensors, or a file."""

    gyro: str | None = None
    accel: str | None = None
    mag: str | None = None
    odometry: str | None = None
    gnss: str | None = None
    heading: str | None = None


class Recording(Protocol):
    """IMU samples that are read a chunk at a time, as often as wanted."""

    description: str  # the file, and the topic of a bag
    topic: str | None  # the Imu topic; None for a text log
    count: int  # how many samples to expect; an estimate for a text log
    converted_from: dict[str, str]  # gyro, accel, mag -> the unit in a log's header; the values are now SI
    defaults: dict[str, Any]  # the settings that this kind of recording implies, under the user's own
    files: list[Path]  # all that it is read from, which no output may replace
    imu_from_field: Quaternion  # how a bag's static transforms turn the magnetometer

    @property
    def position_deg(self) -> tuple[float, float] | None:
        """The latitude and longitude of the first GNSS fix, if there is one."""

    def idle_topics(self) -> dict[str, list[str]]:
        """For the fields of `Topics`, the sensors in the recording that are not read."""

    @property
    def notes(self) -> list[str]:
        """What was chosen, assumed or lost. Complete once the chunks have been read."""

    def chunks(self) -> Iterator[Samples]:
        """The samples from the start. No chunk is empty, and there is at least one."""
