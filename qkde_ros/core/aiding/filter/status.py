"""Whether a source is in use, rejected or silent, and why."""

from dataclasses import dataclass

from qkde_ros.core import faults
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.kernel import kernel

NEVER = 1e9  # s
# Thresholds on time are not round numbers, so that a sum of round steps never lands on one.
SILENT_SECONDS = 3.01  # without a reading
IN_USE_SECONDS = 1.01  # after a reading was fused, and two of the source's periods more
EPISODE_SECONDS = 10.0  # without a fault, after which the next one gets a message of its own


@dataclass(slots=True)
class SourceStatus:
    expected: bool = False  # the user has given this source
    innovation: Vector = ZERO  # of the last measurement
    test_ratio: float = 0.0  # it fails from 1 on
    since_heard: float = NEVER  # s
    since_fused: float = NEVER
    period: float = 0.0  # s between the last two readings
    timeout: float = SILENT_SECONDS
    waiting: bool = False  # it is sound, but the filter cannot use it yet
    exclusion: int = 0  # why its last reading is left out: one of `faults.EXCLUSIONS`
    excluded_seconds: float = 0.0  # since it was last fused
    figure: float = 0.0  # the value that the exclusion's message quotes
    reported: int = 0  # the gravest exclusion of the last episode
    since_reported: float = NEVER


@kernel
def pass_time(status: SourceStatus, seconds: float) -> None:
    status.since_heard += seconds
    status.since_fused += seconds


@kernel
def hear(status: SourceStatus) -> None:
    """A reading has come."""
    status.period = min(status.since_heard, status.timeout) if status.since_heard < NEVER else 0.0
    status.expected, status.since_heard = True, 0.0


@kernel
def report(status: SourceStatus, exclusion: int) -> None:
    """Makes it a fault of this update. While an episode lasts, its message has the gravest cause."""
    status.reported = (
        exclusion if status.since_reported > EPISODE_SECONDS else max(exclusion, status.reported)
    )
    status.since_reported = 0.0


@kernel
def is_heard(status: SourceStatus) -> bool:
    return status.since_heard < IN_USE_SECONDS + status.period


@kernel
def is_in_use(status: SourceStatus) -> bool:
    return status.since_fused < IN_USE_SECONDS + 2.0 * status.period


@kernel
def state_of(status: SourceStatus) -> int:
    if status.since_heard >= NEVER:
        return faults.NEVER_HEARD
    if status.since_heard > status.timeout:
        return faults.SILENT
    if status.waiting:
        return faults.WAITING
    return faults.IN_USE if is_in_use(status) or status.since_fused == status.since_heard else faults.REJECTED
