"""The heading in an orientation from two antennas, a map, visual odometry or motion capture."""

import math
from collections.abc import Iterator

from qkde_ros.core.aiding.aids import HEADING
from qkde_ros.core.geometry.quaternion import rotate
from qkde_ros.inputs.aids.source import AidSource, ImuSample, Reading, age_at
from qkde_ros.messages.navigation import Attitude, decode_attitude
from qkde_ros.messages.types import IMU, ODOMETRY, POSE, POSE_WITH_COVARIANCE, QUATERNION

LARGEST_VARIANCE = 1.0  # rad^2. The ublox driver marks an invalid heading with 1000.
_STEEPEST = math.sin(math.radians(60.0))  # of an x axis whose heading is taken
_ROBOT_FRAME = "base_link"  # REP 105
_X, _Y = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)


class Heading(AidSource[Attitude]):
    """The world is east, north, up, unless the header's frame has REP 103's suffix `_ned`."""

    msgtypes = IMU, QUATERNION, POSE, POSE_WITH_COVARIANCE, ODOMETRY
    kinds = (HEADING,)
    quantity, title, independent = "heading", "heading", "a heading that is measured without it"

    def receive(self, blob: bytes, msgtype: str, arrival_ns: int) -> None:
        attitude = decode_attitude(blob, msgtype)
        if attitude.is_rotation() and 0.0 <= attitude.variance <= LARGEST_VARIANCE:
            self.pending.append(attitude)
        else:
            self.troubles[
                f"the orientation on {self.topic} is no unit quaternion, or its covariance marks the yaw as "
                "invalid or worse than 57 deg, so it is left out: check its source"
            ] += 1

    def readings(self, message: Attitude, sample: ImuSample) -> Iterator[Reading]:
        mounting, frame = self.mounting, message.body_frame
        # The header of a pose should name its world, but GNSS drivers put their antenna's frame there.
        if frame is None:
            on_robot = mounting.joined(sample.frame_id, message.frame_id)
            frame = message.frame_id if on_robot else _ROBOT_FRAME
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
