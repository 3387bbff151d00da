"""How long the IMU's messages take from their publisher to the node."""

import math

LATE_SECONDS = 0.25
_STEADY_NS = 5_000_000  # the most that the difference of two clocks changes from one report to the next


class Lateness:
    """The publisher may be on a computer whose clock is wrong. So the quickest delivery counts as none."""

    def __init__(self) -> None:
        self.delays_ns: list[int] = []  # the node's clock less the publisher's, for each message
        self._offset_ns = self._quickest_ns = math.inf

    def newest_ns(self) -> int:
        """The age of the newest message."""
        return round(max(self.delays_ns[-1] - self._offset_ns, 0)) if self.delays_ns else 0

    def worst_seconds(self, behind: bool) -> float:
        """The greatest age since the last call. In a backlog, even the quickest message was late."""
        if not self.delays_ns:
            return 0.0
        quickest_ns, slowest_ns = min(self.delays_ns), max(self.delays_ns)
        steady = not behind and abs(quickest_ns - self._quickest_ns) < _STEADY_NS
        self._offset_ns = quickest_ns if steady else min(quickest_ns, self._offset_ns)
        self._quickest_ns = quickest_ns
        self.delays_ns.clear()
        return (slowest_ns - self._offset_ns) * 1e-9
