"""A run of IMU samples, whatever file it came from."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion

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

    def values_of(self, name: str) -> np.ndarray | None:
        """(N, 3) of one of the IMU's sensors, or of one of the aids without its age and variance."""
        if name in ("gyro", "accel", "mag"):
            return getattr(self, name)
        return self.aids[name][:, :3] if name in self.aids else None


class Topics(NamedTuple):
    """Where the user says that each sensor is: a topic, one of a log's several sensors, or a file."""

    gyro: str | None
    accel: str | None
    mag: str | None
    aids: dict[str, str]  # those of `AID_TOPICS` that are named, and not turned off


class Recording:
    """IMU samples that are read a chunk at a time, as often as wanted."""

    description: str  # the file, and the topic of a bag
    count: int  # how many samples to expect; an estimate for a text log
    files: list[Path]  # all that it is read from, which no output may replace
    topic: str | None = None  # the Imu topic; None for a text log
    converted_from: Mapping[str, str] = {}  # gyro, accel, mag -> a log's own unit; the values are now SI
    defaults: Mapping[str, Any] = {}  # the settings that this kind of recording implies, under the user's own
    imu_from_field: Quaternion = IDENTITY  # how a bag's static transforms turn the magnetometer

    def position_deg(self) -> tuple[float, float] | None:
        """The latitude and longitude of the first GNSS fix, if there is one."""
        return None

    def idle_topics(self) -> dict[str, list[str]]:
        """For gyro, mag and each of `AID_TOPICS`, the sensors in the recording that are not read."""
        return {}

    @property
    def notes(self) -> list[str]:
        """What was chosen, assumed or lost. Complete once the chunks have been read."""
        raise NotImplementedError

    def chunks(self) -> Iterator[Samples]:
        """The samples from the start. No chunk is empty, and there is at least one."""
        raise NotImplementedError
