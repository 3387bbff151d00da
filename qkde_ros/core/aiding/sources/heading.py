"""An external heading: from two antennas, a map or motion capture.

A reading is the heading of one axis of the body, and that axis's azimuth and elevation in the body frame.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.aiding.filter import NEVER, Kalman, SourceStatus, blank_measurement, hear
from qkde_ros.core.aiding.inbox import Inbox
from qkde_ros.core.aiding.inertial import Inertial, Moment, look_back
from qkde_ros.core.aiding.linear import put
from qkde_ros.core.aiding.states import ATTITUDE, HEADING_DELAY, HEADING_ERROR, YAW
from qkde_ros.core.aiding.turning import Turning, disagrees, follow_turning
from qkde_ros.core.geometry.quaternion import ZERO, Vector, dot, transform, wrapped
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

GATE = 16.0  # squared sigmas
FIRST_NOISE, SMALLEST_NOISE = 0.02, 0.002  # rad
NOISE_SECONDS = 5.0  # in which the noise is learnt
ERROR_SECONDS = 20.0  # for which a source's own error lasts
SMALLEST_RATIO, LARGEST_RATIO = 0.7, 1.4  # of its turns to the gyro's
STEEPEST = 0.05  # the least squared level part of an axis that has a heading


@dataclass(slots=True)
class Heading:
    status: SourceStatus = field(default_factory=SourceStatus)
    inbox: Inbox = field(default_factory=Inbox)
    then: Moment = field(default_factory=Moment)
    turning: Turning = field(default_factory=Turning)
    compared: bool = False  # there is a new reading
    own: float = 0.0  # the axis's heading in the filter's world
    turn: float = 0.0  # from there to the reading
    slope: Vector = ZERO  # of that heading, by a rotation about the world's axes
    noise: float = FIRST_NOISE**2  # the variance from one reading to the next
    steady: float = 0.0  # seconds for which `turn` has not jumped


@kernel
def error_variance(heading: Heading, tuning: Tuning) -> float:
    """Of the error that lasts."""
    return heading.inbox.variance or tuning.heading_error_by_noise * heading.noise


@kernel
def read_heading(heading: Heading, kalman: Kalman, inertial: Inertial) -> None:
    inbox, status, heading.compared = heading.inbox, heading.status, False
    status.notice = status.rejection = 0
    if not (
        inbox.fresh and look_back(inertial, inbox.age + float(kalman.state[HEADING_DELAY]), heading.then)
    ):
        return
    angle, azimuth, elevation = inbox.reading
    axis = (
        math.cos(elevation) * math.cos(azimuth),
        math.cos(elevation) * math.sin(azimuth),
        math.sin(elevation),
    )
    x, y, z = transform(heading.then.world_from_body, axis)
    first, level = status.since_heard >= NEVER, x * x + y * y
    hear(status)
    if level < STEEPEST:
        return
    own = math.atan2(y, x)
    turned, step = wrapped(own - heading.own), wrapped(angle - own - heading.turn)
    heading.own, heading.turn, heading.compared = own, wrapped(angle - own), True
    heading.slope = (-x * z / level, -y * z / level, 1.0)
    if first:
        return
    period, limit = status.period, GATE * heading.noise
    heading.steady = heading.steady + period if 0.5 * step * step < limit else 0.0
    noise = heading.noise + (min(0.5 * step * step, limit) - heading.noise) * period / (
        period + NOISE_SECONDS
    )
    heading.noise = max(noise, SMALLEST_NOISE**2)
    if step * step < 9.0 * turned * turned + limit:  # more is a jump, and no turn
        follow_turning(heading.turning, turned / period, (turned + step) / period, period)
    status.trouble, status.rejection = 0, faults.JUMPS if heading.steady == 0.0 else 0
    if disagrees(heading.turning, SMALLEST_RATIO, LARGEST_RATIO):
        status.trouble, status.figure = faults.TURNS_WRONG, heading.turning.ratio


@kernel
def measure_heading(heading: Heading, kalman: Kalman, tuning: Tuning) -> None:
    """reading = the axis's heading + the source's error, `delay` before the reading."""
    measurement, (x, y, z) = blank_measurement(kalman), heading.slope
    residual = wrapped(heading.turn - float(kalman.state[YAW] + kalman.state[HEADING_ERROR]))
    rate = dot(heading.slope, transform(heading.then.world_from_body, heading.then.rate))
    measurement.residual, measurement.gate = (residual, 0.0, 0.0), GATE
    put(measurement.jacobian, ATTITUDE, (x, y, z, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    measurement.jacobian[0, HEADING_ERROR], measurement.jacobian[0, HEADING_DELAY] = 1.0, -rate
    measurement.noise = (heading.noise + tuning.heading_noise_by_rate * rate * rate, 1.0, 1.0)
