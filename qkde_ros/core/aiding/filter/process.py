"""The main filter's process model: how its errors grow from block to block, and how they are taken out.

The errors are right-invariant (Barrau and Bonnabel 2017): R = Exp(theta) R^ and v = Exp(theta) v^ + dv.
So no error in the estimate can make the yaw look observable.
"""

from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.kalman import Kalman, restart, set_three, widen_along
from qkde_ros.core.aiding.filter.linear import carry, diffuse, put, sandwich, three
from qkde_ros.core.aiding.filter.states import (
    ACCEL_BIAS,
    ATTITUDE,
    CRUISE,
    GYRO_BIAS,
    GYRO_SCALE,
    TILT,
    VELOCITY,
    YAW,
)
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import ZERO, Matrix, Vector
from qkde_ros.core.geometry.vectors import cross, dot, plus, rows_of, scaled, times_columns, transform_back
from qkde_ros.core.kernel import kernel


@kernel
def predict(kalman: Kalman, block: Block, yaw_held: bool) -> None:
    """Moves the velocity and the covariance on by one block, and adds the noise of `states.py`."""
    seconds, before = block.seconds, three(kalman.state, VELOCITY)
    vx, vy, vz = plus(before, block.acceleration, 0.5 * seconds)
    set_three(kalman.state, VELOCITY, plus(before, block.acceleration, seconds))

    # How an error of the gyro's bias reaches the attitude, and from there the velocity.
    east, north, up = rows_of(block.world_from_body, -seconds)
    x, y, z = (ZERO, ZERO, ZERO) if block.silent else (east, north, ZERO if yaw_held else up)
    fall = 0.5 * GRAVITY * seconds
    to_velocity: Matrix = (
        plus(scaled(z, vy), y, fall - vz) + plus(scaled(x, vz - fall), z, -vx) + plus(scaled(y, vx), x, -vy)
    )
    attitude_rows, velocity_rows = kalman.transition, kalman.transition[VELOCITY:]
    by_scale = scaled(block.rate, -1.0)
    put(attitude_rows, GYRO_BIAS, x + y + z)
    put(attitude_rows, GYRO_SCALE, times_columns(x + y + z, by_scale))
    put(velocity_rows, GYRO_BIAS, to_velocity)
    put(velocity_rows, GYRO_SCALE, times_columns(to_velocity, by_scale))
    put(velocity_rows, ACCEL_BIAS, east + north + up)
    velocity_rows[0, TILT + 1], velocity_rows[1, TILT] = 2.0 * fall, -2.0 * fall
    sandwich(kalman.covariance, kalman.error, kalman.transition, kalman.scratch, kalman.size)
    velocity_rows[0, YAW] = velocity_rows[1, YAW] = 0.0  # `keep_gnss_errors` sets these for one step
    diffuse(kalman.covariance, kalman.walk, seconds, kalman.size)


@kernel
def add_attitude_noise(kalman: Kalman, tilt: float, yaw: float) -> None:
    """Adds these variances. A turn that the gyro misses does not turn the velocity, so dv takes it back."""
    covariance, (x, y, z) = kalman.covariance, three(kalman.state, VELOCITY)
    variances = (tilt, tilt, yaw)
    leaks = ((0.0, z, -y), (-z, 0.0, x), (y, -x, 0.0))
    for axis in range(3):
        covariance[ATTITUDE + axis, ATTITUDE + axis] += variances[axis]
        widen_along(kalman, VELOCITY, leaks[axis], variances[axis])
        for other in range(3):
            row, column = ATTITUDE + axis, VELOCITY + other
            covariance[row, column] += variances[axis] * leaks[axis][other]
            covariance[column, row] = covariance[row, column]


@kernel
def forget_velocity(kalman: Kalman, world_from_body: Matrix, guess: Vector) -> None:
    """The velocity may be anything around `guess`, but it is that of the cruise."""
    variance = float(kalman.prior[CRUISE])
    restart(kalman, VELOCITY, 3)
    restart(kalman, CRUISE, 3)
    set_three(kalman.state, VELOCITY, guess)
    set_three(kalman.state, CRUISE, transform_back(world_from_body, guess))
    for index in range(9):
        row, column = VELOCITY + index // 3, CRUISE + index % 3
        kalman.covariance[row, row] = variance
        kalman.covariance[row, column] = kalman.covariance[column, row] = variance * world_from_body[index]


@kernel
def correct(kalman: Kalman) -> Vector:
    """Moves `error` and `shift` into the estimates. Gives the tilt's correction, as a rotation vector."""
    before = three(kalman.state, VELOCITY)
    carry(kalman.state, kalman.error, kalman.shift, kalman.correction, kalman.bounds, kalman.size)
    x, y, _ = three(kalman.correction, ATTITUDE)
    set_three(kalman.state, VELOCITY, plus(three(kalman.state, VELOCITY), cross((x, y, 0.0), before), 1.0))
    return (x, y, 0.0)


@kernel
def is_sound(kalman: Kalman) -> bool:
    """False if absurd input has broken the arithmetic. All states feed the tilt, so that shows it."""
    covariance, velocity = kalman.covariance, three(kalman.state, VELOCITY)
    xx, xy, yy = covariance[TILT, TILT], covariance[TILT, TILT + 1], covariance[TILT + 1, TILT + 1]
    finite = dot(velocity, velocity) < 1e12 and covariance[YAW, YAW] < 1e300
    return bool(finite and 0.0 < xx < 1e12 and xx * yy > xy * xy)
