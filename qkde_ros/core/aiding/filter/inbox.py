"""Gathers what one sensor sends during a block."""

from dataclasses import dataclass

from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import plus, scaled
from qkde_ros.core.kernel import kernel


@dataclass(slots=True)
class Inbox:
    # Of the block that is open.
    count: int = 0
    total: Vector = ZERO
    times: float = 0.0  # the sum of the readings' times within the block
    last: Vector = ZERO
    changed: bool = False
    variance: float = 0.0  # that the sensor states, or zero
    # Of the last block that had a reading.
    fresh: bool = False  # that is the block just closed
    reading: Vector = ZERO  # the mean
    age: float = 0.0  # s before the end of that block
    frozen: bool = False  # each reading was equal to the one before


@kernel
def post(inbox: Inbox, reading: Vector, time: float, variance: float, averaged: bool) -> None:
    if not averaged:
        inbox.count, inbox.total, inbox.times = 0, ZERO, 0.0
    inbox.total, inbox.times = plus(inbox.total, reading, 1.0), inbox.times + time
    inbox.count += 1
    inbox.changed, inbox.last, inbox.variance = inbox.changed or reading != inbox.last, reading, variance


@kernel
def close_inbox(inbox: Inbox, seconds: float) -> None:
    """At the end of a block of this length."""
    inbox.fresh = inbox.count > 0
    if inbox.fresh:
        inbox.reading, inbox.age = scaled(inbox.total, 1.0 / inbox.count), seconds - inbox.times / inbox.count
        inbox.frozen = not inbox.changed
        inbox.count, inbox.total, inbox.times, inbox.changed = 0, ZERO, 0.0, False
