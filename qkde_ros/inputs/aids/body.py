"""The velocity that wheels, legs or a Doppler log measure, carried to the IMU's place and axes."""

import math
from collections.abc import Iterator
from typing import cast

from qkde_ros.core.aiding.aids import BODY_VELOCITY, WHEEL_RATE
from qkde_ros.core.geometry.quaternion import ZERO, Matrix, Vector, rotate
from qkde_ros.core.geometry.vectors import cross, plus, transform
from qkde_ros.core.settings import GYRO_UNITS
from qkde_ros.inputs.aids.source import AidSource, ImuSample, Reading, age_at
from qkde_ros.inputs.static_tree import Placement
from qkde_ros.messages.navigation import INVALID_TWIST, Twist, decode_twist
from qkde_ros.messages.types import ODOMETRY, TWIST, TWIST_WITH_COVARIANCE


class BodyVelocity(AidSource[Twist]):
    msgtypes = ODOMETRY, TWIST, TWIST_WITH_COVARIANCE
    kinds = BODY_VELOCITY, WHEEL_RATE
    title, independent = "odometry", "the wheels' own odometry"
    description = "The odometry: an Odometry or a stamped twist, in the robot's axes"

    _last: tuple[tuple[Vector, Vector, Placement], Vector] | None = None  # a twist, and the velocity from it
    _has_turned = False

    def receive(self, blob: bytes, msgtype: str, arrival_ns: int) -> None:
        twist = decode_twist(blob, msgtype)
        x, y, z = twist.linear
        # Wheels often give a huge variance for sideways, where they measure nothing.
        if math.isfinite(x + y) and twist.is_measured(0):  # a planar source may say so with NaN
            self.pending.append(twist._replace(linear=(x, y, 0.0)) if math.isnan(z) else twist)
        else:
            self.troubles[f"the velocity on {self.topic} {INVALID_TWIST}"] += 1

    def readings(self, message: Twist, sample: ImuSample) -> Iterator[Reading]:
        placement = self.mounting.place(sample.frame_id, message.frame_id, sample.accel)
        if placement is None:
            return
        age, (p, q, r) = age_at(sample, message), message.angular
        rate = (0.0 if math.isnan(p) else p, 0.0 if math.isnan(q) else q, r)
        yield Reading(BODY_VELOCITY, self._velocity(message.linear, rate, placement, sample.gyro), age)
        if math.isfinite(sum(rate)) and message.is_measured(5):
            # A source that measures no rate leaves it zero, which in a turn would contradict the gyro.
            self._has_turned |= rate != ZERO
            if self._has_turned or message.linear == ZERO:
                yield Reading(WHEEL_RATE, self.mounting.in_robot_axes(placement, rate), age)

    def _velocity(self, linear: Vector, angular: Vector, placement: Placement, gyro: Vector) -> Vector:
        """v_imu = R v + arm x rate. The rate is the gyro's: wheels know only yaw, and that badly."""
        # The estimator knows still or stuck wheels by their exact values, which the gyro's noise would hide.
        if linear == angular == ZERO:
            return ZERO
        if angular != ZERO and self._last and self._last[0] == (linear, angular, placement):
            return self._last[1]
        velocity, settings = rotate(placement.rotation, linear), self.mounting.settings
        if math.isfinite(sum(gyro)):
            rate = transform(cast(Matrix, settings.gyro_matrix), gyro)
            velocity = plus(velocity, cross(placement.origin, rate), GYRO_UNITS[settings.gyro_unit])
        self._last = (linear, angular, placement), velocity
        return velocity
