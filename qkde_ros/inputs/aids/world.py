"""The velocity in east, north and up: a receiver's own, or the difference of its fixes."""

import math
from collections.abc import Iterator

from qkde_ros.core.aiding.aids import ANTENNA_OFFSET, WORLD_VELOCITY
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.inputs.aids.source import AidSource, ImuSample, Reading, age_at
from qkde_ros.messages.navigation import INVALID_TWIST, NO_FIX, Fix, Twist, decode_fix, decode_twist
from qkde_ros.messages.types import FIX, TWIST, TWIST_WITH_COVARIANCE

_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # WGS 84
_LARGEST_VARIANCE = 2500.0  # m^2
_SHORTEST_SPAN_NS = 150_000_000  # over less, rounding and the jitter of the stamps swamp the difference
_LONGEST_SPAN_NS = 2_200_000_000  # over more, a mean velocity is far from that in the middle of its span
_REPEATED_NS = 1_200_000_000  # a receiver gives a new fix at least once a second
_CREEPING = 0.3  # m/s, below which a receiver may give no course
_BRAKING = 1.0  # m/s^2 that may set in between two messages


def metres_per_degree(latitude: float) -> tuple[float, float]:
    """Of longitude and of latitude, on the ellipsoid."""
    angle = math.radians(latitude)
    flattened = 1.0 - _ECCENTRICITY_SQUARED * math.sin(angle) ** 2
    across = math.radians(_EQUATOR_RADIUS / math.sqrt(flattened))
    return across * math.cos(angle), across * (1.0 - _ECCENTRICITY_SQUARED) / flattened


def _is_usable(fix: Fix) -> bool:
    latitude, longitude, _ = fix.position
    on_earth = abs(latitude) <= 90.0 and abs(longitude) <= 360.0 and (latitude, longitude) != (0.0, 0.0)
    poor = any(part < 0.0 or part > _LARGEST_VARIANCE for part in fix.variance)
    return fix.status != NO_FIX and on_earth and not poor


def _mean_velocity(first: Fix, last: Fix) -> Vector:
    """Without an altitude, its vertical part is NaN."""
    seconds = (last.stamp_ns - first.stamp_ns) * 1e-9
    north, east, up = (after - before for before, after in zip(first.position, last.position, strict=True))
    per_longitude, per_latitude = metres_per_degree(last.position[0])
    return (
        math.remainder(east, 360.0) * per_longitude / seconds,
        north * per_latitude / seconds,
        up / seconds if math.isfinite(up) else math.nan,
    )


class WorldVelocity(AidSource[Twist]):
    """A twist is taken to be in east, north and up, whatever its frame is called."""

    msgtypes = FIX, TWIST, TWIST_WITH_COVARIANCE
    kinds = WORLD_VELOCITY, ANTENNA_OFFSET
    title, description = (
        "GNSS",
        "GNSS: a NavSatFix, a stamped twist in east, north and up, or PX4's SensorGps",
    )

    _start: Fix | None = None  # of the next difference
    _standing = False
    _last_speed, _last_ns = 0.0, 0  # of the last twist that had a course
    _may_stand = True  # by the next twist

    def receive(self, blob: bytes, msgtype: str, arrival_ns: int) -> None:
        if msgtype == FIX:
            self._receive_fix(decode_fix(blob, msgtype), arrival_ns)
        else:
            self._receive_twist(decode_twist(blob, msgtype), msgtype, arrival_ns)

    def readings(self, message: Twist, sample: ImuSample) -> Iterator[Reading]:
        yield Reading(WORLD_VELOCITY, message.linear, age_at(sample, message) + 0.5 * message.span)
        if antenna := self.mounting.joined(sample.frame_id, message.frame_id):
            yield Reading(ANTENNA_OFFSET, antenna.origin)

    def _receive_twist(self, twist: Twist, msgtype: str, arrival_ns: int) -> None:
        x, y, z = twist.linear
        if math.isfinite(x + y) and twist.is_measured(0) and twist.is_measured(1):
            self._follow_speed(math.hypot(x, y), twist.stamp_ns or arrival_ns)
            self.pending.append(twist if twist.is_measured(2) else twist._replace(linear=(x, y, math.nan)))
        elif msgtype == TWIST and math.isnan(x) and math.isnan(y) and z == 0.0 and self._may_stand:
            # nmea_navsat_driver multiplies the speed by a course that receivers leave blank at rest.
            self.pending.append(twist._replace(linear=ZERO))
        else:
            self.troubles[f"the velocity on {self.topic} {INVALID_TWIST}"] += 1

    def _follow_speed(self, speed: float, time_ns: int) -> None:
        period, slowing = min(abs(time_ns - self._last_ns) * 1e-9, 1.0), max(self._last_speed - speed, 0.0)
        self._may_stand = speed - slowing - _BRAKING * period < _CREEPING
        self._last_speed, self._last_ns = speed, time_ns

    def _receive_fix(self, fix: Fix, arrival_ns: int) -> None:
        if _is_usable(fix):
            if twist := self._difference(fix._replace(stamp_ns=fix.stamp_ns or arrival_ns)):
                self.pending.append(twist._replace(stamp_ns=fix.stamp_ns))
        else:
            self._start = None
            self.troubles[
                f"{self.topic} has no fix, or one worse than 50 m, so the IMU carries on without it: "
                "give the antenna a view of the sky"
            ] += 1

    def _difference(self, fix: Fix) -> Twist | None:
        start = self._start
        span_ns = fix.stamp_ns - start.stamp_ns if start else -1
        if start is None or not 0 <= span_ns <= _LONGEST_SPAN_NS:
            self._start, self._standing = fix, False
            if span_ns > 0:
                self.troubles[
                    f"fixes on {self.topic} are over 2.2 s apart, so they give no velocity: "
                    "raise the receiver's rate, or check its link"
                ] += 1
            return None
        # Some drivers send the last fix again and again, so only a lasting one shows a standstill.
        repeated = fix.position[:2] == start.position[:2]
        if span_ns == 0 and not repeated:
            self.troubles[
                f"different fixes on {self.topic} share a stamp, so they give no velocity: "
                "make the driver stamp each one"
            ] += 1
        if span_ns < (_REPEATED_NS if repeated and not self._standing else _SHORTEST_SPAN_NS):
            return None
        self._start, self._standing = fix, repeated
        return Twist(fix.stamp_ns, fix.frame_id, _mean_velocity(start, fix), ZERO, span=span_ns * 1e-9)
