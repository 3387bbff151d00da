"""What the topics beside the IMU's share: finding each message's IMU sample, and its age there."""

import math
import re
from collections import Counter, deque
from collections.abc import Iterator
from typing import ClassVar, Generic, NamedTuple, TypeVar

from qkde_ros.core.aiding.aids import HEADING, WORLD_VELOCITY
from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.core.settings import Settings
from qkde_ros.inputs.aids.mounting import Mounting
from qkde_ros.inputs.pairing import SAME_CLOCK_NS
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages.navigation import Attitude, Twist

NO_TOPIC = "none"  # turns off a topic that a parameter file names, or a velocity in an autopilot's log
FILTER_NAME = re.compile(r"(?<!un)filtered|fused|fusion|[eu]kf", re.I)
_KEPT = 1024  # messages that run ahead of the IMU's
_LONGEST_DELAY_NS = 10_000_000_000  # an older stamp is from another clock, as UTC is 18 s behind GPS time

Message = TypeVar("Message", Twist, Attitude)


class ImuSample(NamedTuple):
    """Uncorrected, with NaN for a sensor that is absent."""

    stamp_ns: int
    frame_id: str
    gyro: Vector
    accel: Vector


class Reading(NamedTuple):
    """The arguments of `StreamingEstimator.push_aid`, but in east, north and up: see `from_enu`."""

    kind: int
    value: Vector
    age: float = 0.0  # s
    variance: float = 0.0


def age_at(sample: ImuSample, message: Twist | Attitude) -> float:
    """In seconds. Zero if a stamp is missing, or the two are not from one clock."""
    age_ns = sample.stamp_ns - message.stamp_ns
    return age_ns * 1e-9 if message.stamp_ns and 0 < age_ns < _LONGEST_DELAY_NS else 0.0


class AidSource(Generic[Message]):
    """Takes one topic's messages as they arrive, and hands each to an IMU sample. No sample waits for one.

    A message goes with the first sample that arrives after it and is not stamped earlier. Where the two
    stamps are not from one clock, that is simply the next sample.
    """

    msgtypes: ClassVar[tuple[str, ...]]
    kinds: ClassVar[tuple[int, ...]]  # of its readings, the main one first
    title: ClassVar[str]  # the name that people read
    description: ClassVar[str]  # of its parameter and flag
    latched: ClassVar[bool] = False  # whether a message from before the node started is still of use
    independent: ClassVar[str] = ""  # what to use instead, if a filter that we feed may publish such a topic

    def __init__(self, topic: str, tree: StaticTree, settings: Settings) -> None:
        self.topic = topic
        self.mounting = Mounting(tree, settings)
        self.pending: deque[Message] = deque(maxlen=_KEPT)
        self.troubles: Counter[str] = Counter()  # each cause with its remedy, and how many messages had it

    def receive(self, blob: bytes, msgtype: str, arrival_ns: int) -> None:
        """Adds to `pending`, or to `troubles`. Raises MalformedMessage."""
        raise NotImplementedError

    @property
    def idle(self) -> bool:
        """Whether `take` has nothing to do until the next message."""
        return not self.pending

    def take(self, stamp_ns: int) -> Message | None:
        """The newest message that belongs to the IMU sample with this stamp, if any."""
        pending, newest = self.pending, None
        while pending and not 0 < pending[0].stamp_ns - stamp_ns < SAME_CLOCK_NS:
            newest = pending.popleft()
        return newest

    def readings(self, message: Message, sample: ImuSample) -> Iterator[Reading]:
        """Of what `take` gave for this sample."""
        raise NotImplementedError

    def feedback_warning(self, evidence: str = "") -> str:
        """That the topic may be made from this estimator's own output, by its name or by `evidence`."""
        if not self.independent or not (evidence or FILTER_NAME.search(self.topic)):
            return ""
        return (
            f"{self.topic} looks like a filter's output ({evidence or 'by its name'}). If that filter is fed "
            f"by this attitude, each confirms the other's errors: use {self.independent}"
        )

    @property
    def missing_transform(self) -> str:
        """A warning, while there is none."""
        if not self.mounting.unjoined:
            return ""
        frame, imu_frame = self.mounting.unjoined
        result = (
            "and the IMU lies on its side, so it is left out"
            if self.mounting.on_its_side()
            else "so it is taken to be in the axes of the output"
        )
        return (
            f"/tf_static does not join the frame {frame!r} of {self.topic} to the IMU's frame {imu_frame!r}, "
            f"{result}: publish the transform, or set mount_rpy"
        )


def from_enu(kind: int, value: Vector, world_frame: str) -> Vector:
    """A reading as ROS gives it, in the `world_frame` in which the core takes it. Its parts may be arrays."""
    if world_frame != "enu" and kind == WORLD_VELOCITY:
        east, north, up = value
        return (north, -east, up) if world_frame == "nwu" else (north, east, -up)
    if world_frame != "enu" and kind == HEADING:
        angle, azimuth, elevation = value
        return (angle - math.pi / 2 if world_frame == "nwu" else math.pi / 2 - angle), azimuth, elevation
    return value
