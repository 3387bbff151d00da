"""The heading in an orientation from two antennas, a map, visual odometry or motion capture."""

import math
from collections.abc import Iterator

from qkde_ros.core.aiding.aids import HEADING
from qkde_ros.core.geometry.quaternion import rotate
from qkde_ros.inputs.aids.source import AidSource, ImuSample, Reading, age_at
from qkde_ros.messages.navigation import Attitude, decode_attitude
from qkde_ros.messages.types import IMU, ODOMETRY, POSE, POSE_WITH_COVARIANCE, QUATERNION

LARGEST_VARIANCE = 1.0  # rad^2
_ROUNDING = 1e-12  # rad^2 by which the variance of AMCL's particles can fall below zero
_UBLOX_MARK = 1000.0  # its variance of roll and pitch, and of a heading that is invalid
# rad^2. Its release 2.3.0 sends the best accuracy, 0.01 deg, as this. In later ones this is 5.7 deg.
_UBLOX_MIRRORED = 0.01
_START_NS = 500_000_000  # for which a latched pose waits, until the filter is level and has /tf_static
_UNSEEN_VARIANCE = 0.2**2 / 3  # rad^2: AMCL sends no new pose for a turn of under 0.2 rad
_STEEPEST = math.sin(math.radians(60.0))  # of an x axis whose heading is taken
_X, _Y = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)


class Heading(AidSource[Attitude]):
    """The world is east, north, up, unless the header's frame has REP 103's suffix `_ned`."""

    msgtypes = IMU, QUATERNION, POSE, POSE_WITH_COVARIANCE, ODOMETRY
    kinds, latched = (HEADING,), True
    title, independent = "heading", "a heading that is measured without it"
    description = "The heading: an Imu, an Odometry, or a stamped quaternion or pose"

    _first_ns: int | None = None  # the stamp of the IMU's first sample
    _delivered = False
    _guessed: tuple[Attitude, str] | None = None  # the last pose and the IMU's frame, if nothing joined them

    def receive(self, blob: bytes, msgtype: str, arrival_ns: int) -> None:
        attitude = decode_attitude(blob, msgtype)
        variance = attitude.variance
        if attitude.tilt_variances == (_UBLOX_MARK,) * 2 and _UBLOX_MIRRORED <= variance != _UBLOX_MARK:
            self.troubles[
                f"{self.topic} has the variances of ublox_gps 2.3.0, whose heading is mirrored, so it is "
                "left out: build that driver from a source with its commit e668f03"
            ] += 1
        elif attitude.is_rotation() and -_ROUNDING < variance <= LARGEST_VARIANCE:
            self.pending.append(attitude._replace(variance=max(variance, 0.0)))
        else:
            self.troubles[
                f"the orientation on {self.topic} is no unit quaternion, or its covariance marks the yaw as "
                "invalid or worse than 57 deg, so it is left out: check its source"
            ] += 1

    @property
    def idle(self) -> bool:
        return not self.pending and self._first_ns is not None

    def take(self, stamp_ns: int) -> Attitude | None:
        """A localiser keeps its last pose for late subscribers, and sends no other until the robot moves.

        So a first pose from before the IMU's start counts as new, but for the turn that no one has seen. So
        does the last one again, if /tf_static comes only after it.
        """
        self._first_ns = stamp_ns if self._first_ns is None else self._first_ns
        message = super().take(stamp_ns)
        if message is None:
            if not (self._guessed and self.mounting.robot_frame(self._guessed[1])):
                return None
            (message, _), self._guessed = self._guessed, None
        elif self._delivered or message.stamp_ns >= self._first_ns:
            self._delivered = True
            return message
        elif 0 <= stamp_ns - self._first_ns < _START_NS:
            self.pending.appendleft(message)
            return None
        self._delivered = True
        return message._replace(stamp_ns=stamp_ns, variance=message.variance + _UNSEEN_VARIANCE)

    def readings(self, message: Attitude, sample: ImuSample) -> Iterator[Reading]:
        mounting, frame = self.mounting, message.body_frame
        # The header of a pose should name its world, but GNSS drivers put their antenna's frame there.
        if frame is None:
            on_robot = mounting.joined(sample.frame_id, message.frame_id)
            frame = message.frame_id if on_robot else mounting.robot_frame(sample.frame_id)
        self._guessed = None if frame or message.body_frame is not None else (message, sample.frame_id)
        placement = mounting.place(sample.frame_id, frame, sample.accel)
        if placement is None:
            return
        if message.body_frame is None:  # it names no frame, so the output's axes are no guess to warn of
            mounting.unjoined = None
        axis = _X if abs(rotate(message.rotation, _X)[2]) < _STEEPEST else _Y
        east, north, _ = rotate(message.rotation, axis)
        if message.frame_id.endswith("_ned"):
            east, north = north, east
        x, y, z = mounting.in_robot_axes(placement, axis)
        value = math.atan2(north, east), math.atan2(y, x), math.atan2(z, math.hypot(x, y))
        yield Reading(HEADING, value, age_at(sample, message), message.variance)
