"""Keeps wild stamps off /tf.

A tf2 listener refuses all that is 10 s older than the newest transform it has had. So one stamp from the
future would blind every listener on the robot until time had caught up with it.
"""

from collections.abc import Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")

JUMP_NS = 1_000_000_000
CONFIRMING_SAMPLES = 8  # as many as the estimator waits before a jump is final


class StampGate(Generic[Item]):
    """Passes items in order. After a jump in time they are held until later stamps bear it out."""

    def __init__(self, period_ns: int = 0) -> None:
        """`period_ns` is a step that is meant, and so no part of a jump."""
        self._jump_ns = JUMP_NS + period_ns
        self.dropped = 0
        self._newest_ns: int | None = None  # of what has passed
        self._held: list[tuple[int, Item]] = []

    def passes(self, stamp_ns: int) -> bool:
        """Whether this stamp follows the last one. If not, its item is for `offer`."""
        if self._newest_ns is None or abs(stamp_ns - self._newest_ns) > self._jump_ns:
            return False
        self._newest_ns = stamp_ns
        if self._held:
            self.dropped += len(self._held)
            self._held = []
        return True

    def offer(self, stamp_ns: int, item: Item) -> Sequence[Item]:
        """What may be published now."""
        if self.passes(stamp_ns):
            return (item,)
        borne_out = [held for held in self._held if held[0] <= stamp_ns + self._jump_ns]
        self.dropped += len(self._held) - len(borne_out)
        self._held = [*borne_out, (stamp_ns, item)]
        # The first stamp of all jumps from nothing, so one neighbour is enough.
        starts = self._newest_ns is None and borne_out and stamp_ns - borne_out[0][0] <= self._jump_ns
        return self._release() if starts or len(borne_out) >= CONFIRMING_SAMPLES else ()

    def release_lone(self) -> Sequence[Item]:
        """Call when the input has stopped: if there was only ever one item, nothing speaks against it."""
        return self._release() if self._newest_ns is None and len(self._held) == 1 else ()

    def _release(self) -> list[Item]:
        """The oldest item, and those that follow it without another jump."""
        passed: list[Item] = []
        self._newest_ns = self._held[0][0]
        while self._held and abs(self._held[0][0] - self._newest_ns) <= self._jump_ns:
            self._newest_ns, item = self._held.pop(0)
            passed.append(item)
        return passed
