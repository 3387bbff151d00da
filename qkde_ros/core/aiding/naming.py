"""Turns each source's trouble into a fault, once it has lasted, and keeps its cause for the message."""

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import FAULT_OF_SOURCE, Aids, aid_statuses
from qkde_ros.core.aiding.filter import SourceStatus, state_of
from qkde_ros.core.kernel import kernel

NAMED_SECONDS = 0.91  # of failed tests, beside the source's period, before that is a fault
EPISODE_SECONDS = 10.0  # without trouble, after which the next one gets a message of its own


@kernel
def _cause(status: SourceStatus) -> int:
    """What is to be reported in this update, if anything. Keeps `failing`."""
    if state_of(status) == faults.SILENT:
        return faults.STOPPED
    if status.since_heard > 0.0:
        return 0
    cause = status.trouble or status.notice
    if status.waiting or status.since_fused == 0.0:
        status.failing = 0.0
        return cause
    status.failing += status.period
    cause = cause or status.rejection
    brief = status.failing < NAMED_SECONDS + status.period
    return 0 if brief and cause in (faults.SLIPS, faults.STUCK) else cause


@kernel
def name_faults(aids: Aids) -> int:
    """While a source's trouble lasts, its message has the gravest cause."""
    negated = aids.wheel_rate.turning.shared < 0.0 and not aids.wheels.status.notice
    if aids.gyro_trouble or negated:
        return 0  # beside a wrong gyro, the others would only seem wrong
    found = 0
    for source, status in enumerate(aid_statuses(aids)):
        cause = _cause(status)
        if cause:
            fresh = status.since_trouble > EPISODE_SECONDS
            status.named, status.since_trouble = cause if fresh else max(cause, status.named), 0.0
            found |= FAULT_OF_SOURCE[source]
    return found
