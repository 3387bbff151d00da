"""The velocity in the body frame, from wheels, legs or a Doppler log."""

from qkde_ros.core.aiding.consistency.velocity import (
    Velocity,
    check_velocity,
    lever_velocity,
    measure_velocity,
)
from qkde_ros.core.aiding.filter import states
from qkde_ros.core.aiding.filter.inertial import Inertial, look_back
from qkde_ros.core.aiding.filter.kalman import Kalman
from qkde_ros.core.aiding.filter.linear import put, three
from qkde_ros.core.geometry.vectors import cross, dot, minus, plus, scaled, times_cross, toward, transform
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

USUAL_SECONDS = 0.2
SLOW = 0.3  # m/s; below this speed their errors shrink no further


@kernel
def read_wheels(wheels: Velocity, kalman: Kalman, inertial: Inertial, tuning: Tuning) -> None:
    if wheels.compared:
        period = wheels.status.period
        wheels.usual = toward(wheels.usual, wheels.reading, period / (period + USUAL_SECONDS))
    wheels.compared = False
    age = wheels.inbox.age + float(kalman.state[states.WHEEL_LAG])
    if wheels.inbox.fresh and look_back(inertial, age, wheels.then):
        value = transform(wheels.then.world_from_body, wheels.inbox.reading)
        wheels.reading = wheels.inbox.reading
        # Their wander is not learnt, because a wheel that slips is to be left out.
        wheels.comparison.wander = tuning.wheel_wander * (dot(value, value) + SLOW * SLOW)
        swing = scaled(lever_velocity(kalman, wheels.then, states.ARM), -1.0)
        check_velocity(wheels, inertial, tuning, value, swing, True)


@kernel
def measure_wheels(wheels: Velocity, kalman: Kalman, tuning: Tuning) -> None:
    """v = R ((1 + scale) reading + skew x reading + rate x arm) + current, `lag` before the reading.

    The Jacobian has the mean of earlier readings. Noise in this reading would shrink the scale, and noise in
    the IMU's velocity would stretch it.
    """
    then, state, reading, usual = wheels.then, kalman.state, wheels.inbox.reading, wheels.usual
    matrix, rate = then.world_from_body, then.rate
    current = (float(state[states.CURRENT]), float(state[states.CURRENT + 1]), 0.0)
    travel = minus(minus(three(state, states.VELOCITY), then.gained), current)
    rolled = plus(
        cross(three(state, states.WHEEL_SKEW), reading), reading, 1.0 + float(state[states.WHEEL_SCALE])
    )
    measured = plus(transform(matrix, rolled), lever_velocity(kalman, then, states.ARM), 1.0)
    measurement = measure_velocity(kalman, then, minus(measured, travel))
    put(measurement.jacobian, states.ARM, times_cross(matrix, scaled(rate, -1.0)))
    put(measurement.jacobian, states.WHEEL_SCALE, transform(matrix, scaled(usual, -1.0)))
    put(measurement.jacobian, states.WHEEL_SKEW, times_cross(matrix, usual))
    put(measurement.jacobian, states.CURRENT, (-1.0, 0.0, 0.0, -1.0, 0.0, 0.0))
    measurement.jacobian[2, states.TILT], measurement.jacobian[2, states.TILT + 1] = (
        state[states.CURRENT + 1],
        -state[states.CURRENT],
    )
    put(
        measurement.jacobian,
        states.WHEEL_LAG,
        minus(cross(transform(matrix, rate), travel), then.acceleration),
    )
    density = tuning.wheel_noise + tuning.wheel_noise_by_speed * dot(usual, usual)
    noise = 0.5 * wheels.comparison.noise + density / min(wheels.status.period, 1.0)
    measurement.noise = (noise, noise, noise)
