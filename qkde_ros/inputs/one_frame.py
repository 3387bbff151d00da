"""Keeps to one sensor where several share a topic, which their frame_id shows."""

from qkde_ros.core.faults import ADVICE, Fault

_MEMORY_NS = 1_000_000_000


class OneFrame:
    """A frame that changes once is a driver that was renamed. One that comes back has a rival."""

    def __init__(self) -> None:
        self.frame_id: str | None = None  # the one in use
        self._heard_ns = 0
        self._left_ns: dict[str | None, int] = {}  # when each of the last few frames was last heard
        self._contested = False

    @property
    def warning(self) -> str:
        return f"{ADVICE[Fault.TWO_SENSORS]}. Only the frame {self.frame_id} is used"

    def accepts(self, frame_id: str, arrival_ns: int) -> bool:
        if frame_id != self.frame_id:
            if self._contested and abs(arrival_ns - self._heard_ns) < _MEMORY_NS:
                return False
            left = {name: at for name, at in self._left_ns.items() if abs(arrival_ns - at) < _MEMORY_NS}
            self._contested = frame_id in left
            self._left_ns, self.frame_id = left | {self.frame_id: self._heard_ns}, frame_id
        self._heard_ns = arrival_ns
        return True
