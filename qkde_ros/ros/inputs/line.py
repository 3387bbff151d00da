"""IMU samples wait here, in order and briefly, for what must be known before they are integrated."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages.imu import ImuConstants
from qkde_ros.messages.navigation import Attitude, Twist
from qkde_ros.parameters.options import QUEUE_DEPTH
from qkde_ros.ros.health import Health
from qkde_ros.ros.parameters import SpecifiedNode

TICK_SECONDS = 0.1
_CAPACITY = QUEUE_DEPTH // 2  # their outputs go out at once, and must fit a subscriber's queue


@dataclass(slots=True)
class Sample:
    """One message of the IMU, with what the other inputs add to it."""

    stamp_ns: int
    arrival_ns: int
    gyro: Vector
    accel: Vector | None
    field: Vector | None
    constants: ImuConstants
    aids: Sequence[Twist | Attitude | None] = ()  # the message of each AidInput


class Input:
    """A source beside the IMU. It completes each sample, which may wait for it up to `patience` seconds."""

    patience = 0.0
    settled = True  # whether samples can now skip the line

    def __init__(self, line: "Line") -> None:
        """Inputs complete a sample in the order in which they are made."""
        self._line, self._node, self._health, self._estimator = line, line.node, line.health, line.estimator
        line.inputs.append(self)

    def complete(self, waiting: Sequence[Sample], may_wait: bool) -> bool:
        """Add this input's part to `waiting[0]`. False to have it wait, which needs `may_wait`."""
        return True

    def report(self) -> None:
        """Called once a second, to flag what is wrong with this input."""

    def forget(self) -> None:
        """Called when the estimator has been reset."""

    def close(self) -> None:
        """Called when the node stops."""


class Line:
    """Gives each sample to `step` once every one of `inputs` has completed it. It holds what they share."""

    def __init__(
        self,
        node: SpecifiedNode,
        health: Health,
        estimator: StreamingEstimator,
        step: Callable[[Sample], None],
    ) -> None:
        self.node, self.health, self.estimator, self.tree = node, health, estimator, StaticTree()
        self.inputs: list[Input] = []
        self.idle = False  # whether the next sample can skip the line
        self._step = step
        self._waiting: deque[Sample] = deque()
        self._joined: deque[int] = deque()  # the tick at which each came
        # Ticks, not the clock, measure a wait: a stall of this process must not use up the patience.
        self._ticks = 0

    def add(self, sample: Sample) -> None:
        self._waiting.append(sample)
        self._joined.append(self._ticks)
        self.advance()

    def tick(self) -> None:
        """Call every TICK_SECONDS."""
        self._ticks += 1
        self.advance()

    def advance(self) -> None:
        """Call when an input has learned something."""
        self.idle, waiting = False, self._waiting
        while waiting:
            waited = (self._ticks - self._joined[0]) * TICK_SECONDS
            for source in self.inputs:
                if not source.complete(waiting, waited <= source.patience and len(waiting) < _CAPACITY):
                    return
            self._joined.popleft()
            self._step(waiting.popleft())
        self.idle = all(source.settled for source in self.inputs)
