"""The accelerometer's reading for each gyro sample, where the two come from separate sources."""

from collections import deque

from qkde_ros.core.geometry.quaternion import ABSENT, Vector

SAME_CLOCK_NS = 1_000_000_000  # stamps further apart than this are not those of neighbours
_KEPT = 256  # readings, for an accelerometer whose messages run ahead of the gyro's
_HELD_PERIODS = 3
_FIRST_HOLD_NS = 250_000_000  # while one reading alone shows no period
_HEAD_START_NS = 50_000_000  # a gyro that starts this much sooner takes the first reading


class AccelHold:
    """Takes readings in their order of arrival. Give a message without a stamp its arrival time."""

    def __init__(self) -> None:
        # Each with how long it is held, which later readings must not change: they may or may not have come.
        self._readings: deque[tuple[int, Vector, int]] = deque(maxlen=_KEPT)

    def add(self, stamp_ns: int, accel: Vector) -> None:
        readings = self._readings
        if readings and stamp_ns < readings[-1][0]:  # the clock was set back, or the last stamp was wild
            readings.clear()
        span_ns = stamp_ns - readings[0][0] if readings else 0
        hold_ns = _HELD_PERIODS * span_ns // len(readings) if span_ns else _FIRST_HOLD_NS
        readings.append((stamp_ns, accel, hold_ns))

    def at(self, stamp_ns: int) -> Vector:
        """Interpolated between the readings around this stamp, so that the tilt does not lag in a turn.

        Where the next is missing, the one before is held for three periods, and then the result is NaN.
        """
        later_ns, later = None, ABSENT
        for reading_ns, accel, hold_ns in reversed(self._readings):
            if reading_ns > stamp_ns:
                later_ns, later = reading_ns, accel
            elif reading_ns == stamp_ns or later_ns is None or later_ns - reading_ns > hold_ns:
                return accel if stamp_ns - reading_ns <= hold_ns else ABSENT
            else:
                share = (stamp_ns - reading_ns) / (later_ns - reading_ns)
                x, y, z = (old + share * (new - old) for old, new in zip(accel, later, strict=True))
                return x, y, z
        return later if later_ns is not None and later_ns - stamp_ns <= _HEAD_START_NS else ABSENT
