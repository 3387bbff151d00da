"""The velocity of an antenna in the world frame."""

from qkde_ros.core.aiding.consistency.velocity import (
    Velocity,
    check_velocity,
    lever_velocity,
    measure_velocity,
)
from qkde_ros.core.aiding.filter.inertial import Inertial, look_back
from qkde_ros.core.aiding.filter.kalman import Kalman
from qkde_ros.core.aiding.filter.linear import put, three
from qkde_ros.core.aiding.filter.states import ANTENNA, GNSS_DELAY, GNSS_WANDER, TILT, VELOCITY, YAW
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import UNIT_MATRIX, about_z, rotate
from qkde_ros.core.geometry.vectors import cross, minus, plus, times_cross, transform
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

UNMEASURED_CLIMB = 100.0  # (m/s)^2 s: the noise of a vertical velocity that the receiver does not give


@kernel
def read_gnss(gnss: Velocity, kalman: Kalman, inertial: Inertial, tuning: Tuning) -> None:
    gnss.compared = False
    if gnss.inbox.fresh and look_back(inertial, gnss.inbox.age + float(kalman.state[GNSS_DELAY]), gnss.then):
        swing = lever_velocity(kalman, gnss.then, ANTENNA)
        check_velocity(gnss, inertial, tuning, gnss.inbox.reading, swing, False)


@kernel
def measure_gnss(gnss: Velocity, kalman: Kalman, tuning: Tuning, climbs: bool) -> None:
    """reading = v + R (rate x antenna) + wander, `delay` before the reading. `climbs`: it has a real z."""
    then, state = gnss.then, kalman.state
    matrix, rate = then.world_from_body, then.rate
    swing = lever_velocity(kalman, then, ANTENNA)
    x, y, z = velocity = plus(minus(three(state, VELOCITY), then.gained), swing, 1.0)
    wander = (float(state[GNSS_WANDER]), float(state[GNSS_WANDER + 1]), 0.0)
    reading = minus(rotate(about_z(-float(state[YAW])), gnss.value), wander)
    measurement = measure_velocity(kalman, then, minus(reading, velocity))
    put(measurement.jacobian, TILT, times_cross(UNIT_MATRIX, (-x, -y, GRAVITY * then.age - z)))
    put(measurement.jacobian, ANTENNA, times_cross(matrix, rate))
    put(measurement.jacobian, GNSS_WANDER, (1.0, 0.0, 0.0, 1.0, 0.0, 0.0))
    put(measurement.jacobian, GNSS_DELAY, minus(cross(swing, transform(matrix, rate)), then.acceleration))
    period = min(gnss.status.period, 1.0)
    noise = 0.5 * gnss.comparison.noise + tuning.gnss_noise / period
    vertical = tuning.gnss_vertical_noise * (noise + gnss.comparison.wander)
    measurement.noise = (noise, noise, vertical if climbs else UNMEASURED_CLIMB / period)


@kernel
def keep_gnss_errors(kalman: Kalman) -> None:
    """A correction of the velocity changes the Jacobian of the yaw, as a real acceleration would.

    So that noise gives no heading, the next prediction redefines the velocity's error to match.
    """
    x, y, _ = three(kalman.shift, VELOCITY)
    put(kalman.transition[VELOCITY:], YAW, (y, -x, 0.0))
