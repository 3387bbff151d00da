"""The velocity in the body frame, from wheels, legs or a Doppler log."""

from qkde_ros.core.aiding.filter import Kalman
from qkde_ros.core.aiding.inertial import Inertial, look_back
from qkde_ros.core.aiding.linear import put, three
from qkde_ros.core.aiding.states import ARM, CURRENT, TILT, WHEEL_LAG, WHEEL_SCALE, WHEEL_SKEW
from qkde_ros.core.aiding.velocity import (
    Velocity,
    check_velocity,
    lever_velocity,
    measure_velocity,
    velocity_then,
)
from qkde_ros.core.geometry.quaternion import (
    cross,
    dot,
    minus,
    plus,
    scaled,
    times_cross,
    toward,
    transform,
)
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

USUAL_SECONDS = 0.2
SLOW = 0.3  # m/s; below this speed their errors shrink no further


@kernel
def read_wheels(wheels: Velocity, kalman: Kalman, inertial: Inertial, tuning: Tuning, at_rest: bool) -> None:
    if wheels.compared:
        period = wheels.status.period
        wheels.usual = toward(wheels.usual, wheels.reading, period / (period + USUAL_SECONDS))
    wheels.compared = False
    if wheels.inbox.fresh and look_back(
        inertial, wheels.inbox.age + float(kalman.state[WHEEL_LAG]), wheels.then
    ):
        value = transform(wheels.then.world_from_body, wheels.inbox.reading)
        wheels.reading = wheels.inbox.reading
        # Their wander is not learnt, because a wheel that slips is to be left out.
        wheels.comparison.wander = tuning.wheel_wander * (dot(value, value) + SLOW * SLOW)
        swing = scaled(lever_velocity(kalman, wheels.then, ARM), -1.0)
        check_velocity(wheels, inertial, tuning, value, swing, True, at_rest)


@kernel
def measure_wheels(wheels: Velocity, kalman: Kalman, tuning: Tuning) -> None:
    """v = R ((1 + scale) reading + skew x reading + rate x arm) + current, `lag` before the reading.

    The Jacobian has the mean of earlier readings. Noise in this reading would shrink the scale, and noise in
    the IMU's velocity would stretch it.
    """
    then, state, reading, usual = wheels.then, kalman.state, wheels.inbox.reading, wheels.usual
    matrix, rate = then.world_from_body, then.rate
    travel = minus(velocity_then(kalman, then), (float(state[CURRENT]), float(state[CURRENT + 1]), 0.0))
    rolled = plus(cross(three(state, WHEEL_SKEW), reading), reading, 1.0 + float(state[WHEEL_SCALE]))
    measured = plus(transform(matrix, rolled), lever_velocity(kalman, then, ARM), 1.0)
    measurement = measure_velocity(kalman, then, minus(measured, travel))
    put(measurement.jacobian, ARM, times_cross(matrix, scaled(rate, -1.0)))
    put(measurement.jacobian, WHEEL_SCALE, transform(matrix, scaled(usual, -1.0)))
    put(measurement.jacobian, WHEEL_SKEW, times_cross(matrix, usual))
    put(measurement.jacobian, CURRENT, (-1.0, 0.0, 0.0, -1.0, 0.0, 0.0))
    measurement.jacobian[2, TILT], measurement.jacobian[2, TILT + 1] = state[CURRENT + 1], -state[CURRENT]
    put(measurement.jacobian, WHEEL_LAG, minus(cross(transform(matrix, rate), travel), then.acceleration))
    density = tuning.wheel_noise + tuning.wheel_noise_by_speed * dot(usual, usual)
    noise = 0.5 * wheels.comparison.noise + density / min(wheels.status.period, 1.0)
    measurement.noise = (noise, noise, noise)
