"""Fewer outputs than samples, for `output_rate` and `tf_rate`."""

from qkde_ros.core.faults import BAD_GYRO
from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.core.output import Output

_LOWEST_RATE = 1e-6  # Hz
_NO_READINGS = (0.0, 0.0, 0.0, 0)  # their sum on each axis, and their number


def period_ns(rate: float) -> int:
    """0 for a rate of 0."""
    return round(1e9 / max(rate, _LOWEST_RATE)) if rate else 0


class Grid:
    """Picks one stamp in each period. It keeps to a grid, so that jitter does not lower the rate."""

    def __init__(self, rate: float) -> None:
        self.period_ns, self.next_ns = period_ns(rate), -(2**63)  # so the first stamp starts the grid

    def is_due(self, stamp_ns: int, slack_ns: int = 0) -> bool:
        """A stamp may come `slack_ns` before its place on the grid."""
        past_ns = stamp_ns + slack_ns - self.next_ns
        if -2 * self.period_ns <= past_ns < 0:
            return False
        self.next_ns = (self.next_ns if 0 <= past_ns < self.period_ns else stamp_ns) + self.period_ns
        return True


class Decimator:
    """Gives one output in each period of the samples' own time, so a bag gives the same at any speed.

    It has the attitude of its last sample. Its rate and acceleration are the means of the usable readings
    since the output before, so that vibration does not alias.
    """

    def __init__(self, output_rate: float, sample_rate: float) -> None:
        self._grid, self._fixed_step_ns = Grid(output_rate), period_ns(sample_rate)
        self._time_ns = 0
        self._rates = self._accels = _NO_READINGS

    @property
    def until_next_ns(self) -> int:
        """From the newest sample to the next output."""
        return self._grid.next_ns - self._time_ns

    def add(self, out: Output) -> Output | None:
        """Takes the estimator's result for a sample. Gives what `Outputs.publish` needs, if that is due."""
        if not out.faults & BAD_GYRO:
            (x, y, z, count), (p, q, r) = self._rates, out.rate
            self._rates = x + p, y + q, z + r, count + 1
        if out.accel_ok:
            (x, y, z, count), (p, q, r) = self._accels, out.accel
            self._accels = x + p, y + q, z + r, count + 1
        step_ns = self._fixed_step_ns or out.stamp_ns - self._time_ns
        self._time_ns += step_ns
        # The sample nearest to the grid is taken, so that the intervals are equal in spite of jitter.
        slack_ns = step_ns // 2 if 0 < step_ns < 2 * self._grid.period_ns else 0
        if not self._grid.is_due(self._time_ns, slack_ns):
            return None
        rates, accels = self._rates, self._accels
        self._rates = self._accels = _NO_READINGS
        return Output(
            out.stamp_ns,
            out.quaternion,
            rate=_mean(*rates) if rates[3] else out.rate,
            accel=_mean(*accels) if accels[3] else out.accel,
            accel_ok=accels[3] > 0,
            accel_scale=out.accel_scale,
            covariance=out.covariance,
            faults=0 if rates[3] else BAD_GYRO,
        )


def _mean(x: float, y: float, z: float, count: int) -> Vector:
    return x / count, y / count, z / count
