"""The error-state Kalman filter behind the tilt: what it estimates, and how errors spread and are corrected.

The attitude error is a small rotation in the world frame. A tilt error leaks gravity into the integrated
horizontal velocity and position, which is how the accelerometer observes it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.kernel import Array, kernel
from qkde_ros.core.linear import absorb, project, sandwich
from qkde_ros.core.quaternion import ZERO, ZERO_MATRIX, Matrix, Vector, dot, plus

# Where each error begins. The first MOVING depend on others; the last rows only pad to whole vectors.
ATTITUDE, VELOCITY, POSITION, GYRO_BIAS, ACCEL_BIAS, GYRO_MATRIX = 0, 3, 5, 7, 10, 13
MOVING = 7
SIZE = 24

START_TILT = 0.2  # rad
START_SPEED = 1.0  # m/s
ACCEL_BIAS_SIGMA = 0.05  # m/s^2
ACCEL_BIAS_WALK = 1e-3  # m/s^2/sqrt(s)
SCALE_SIGMA = 0.005
MISALIGNMENT_SIGMA = 0.003  # rad
POSITION_SECONDS = 3.0  # position is forgotten over this time
YAW_SECONDS = 30.0  # a newly learnt bias takes back the yaw drift of about this long, and no more
# What the slow states may learn, in their own sigmas: more is motion that the model has mistaken.
BOUND_SIGMAS = 4.0
LARGEST_BIAS = 0.35  # rad/s from the setting, on each axis


@dataclass(slots=True)
class Kalman:
    velocity: Vector = ZERO  # world frame; z is unused
    position: Vector = ZERO
    gyro_bias: Vector = ZERO  # body frame
    accel_bias: Vector = ZERO
    gyro_matrix: Matrix = ZERO_MATRIX  # scale and misalignment, less the identity
    covariance: Array = field(default_factory=lambda: np.zeros((SIZE, SIZE)))
    transition: Array = field(default_factory=lambda: np.eye(MOVING, SIZE))
    scratch: Array = field(default_factory=lambda: np.zeros((MOVING, SIZE)))
    column: Array = field(default_factory=lambda: np.zeros(SIZE))
    error: Array = field(default_factory=lambda: np.zeros(SIZE))


@kernel
def forget(kalman: Kalman, first: int, count: int, variance: float) -> None:
    """Gives `count` errors from `first` a fresh variance, and no correlation with any other."""
    for index in range(first, first + count):
        for other in range(SIZE):
            kalman.covariance[index, other] = kalman.covariance[other, index] = 0.0
        kalman.covariance[index, index] = variance


@kernel
def widen(kalman: Kalman, first: int, count: int, variance: float) -> None:
    for index in range(first, first + count):
        kalman.covariance[index, index] += variance


@kernel
def forget_motion(kalman: Kalman) -> None:
    kalman.velocity = kalman.position = ZERO
    forget(kalman, VELOCITY, 4, START_SPEED * START_SPEED)


@kernel
def start_kalman(kalman: Kalman, config: Config) -> None:
    kalman.gyro_bias, kalman.accel_bias, kalman.gyro_matrix = config.gyro_bias, ZERO, ZERO_MATRIX
    forget(kalman, ATTITUDE, 3, 0.0)
    widen(kalman, ATTITUDE, 2, START_TILT * START_TILT)
    forget_motion(kalman)
    forget(kalman, GYRO_BIAS, 3, config.gyro_bias_sigma * config.gyro_bias_sigma)
    forget(kalman, ACCEL_BIAS, 3, ACCEL_BIAS_SIGMA * ACCEL_BIAS_SIGMA)
    for index in range(9):
        sigma = SCALE_SIGMA if index % 4 == 0 else MISALIGNMENT_SIGMA
        forget(kalman, GYRO_MATRIX + index, 1, sigma * sigma)


@kernel
def predict(
    kalman: Kalman, config: Config, world_from_body: Matrix, turn: Vector, push: Vector, duration: float
) -> None:
    """Moves on by `duration`, given the mean rotation matrix, the body's turn and the world-frame push."""
    kept = math.exp(-duration / POSITION_SECONDS)
    before = kalman.velocity
    kalman.velocity = (before[0] + push[0], before[1] + push[1], 0.0)
    kalman.position = plus(
        plus(ZERO, kalman.position, kept), plus(before, kalman.velocity, 1.0), 0.5 * duration
    )

    rows = kalman.transition
    for row in range(3):
        for axis in range(3):
            entry = world_from_body[3 * row + axis]
            rows[ATTITUDE + row, GYRO_BIAS + axis] = -entry * duration
            for source in range(3):
                rows[ATTITUDE + row, GYRO_MATRIX + 3 * axis + source] = -entry * turn[source]
            if row < 2:
                rows[VELOCITY + row, ACCEL_BIAS + axis] = -entry * duration
    rows[ATTITUDE + 2, ATTITUDE + 2] = math.exp(-duration / YAW_SECONDS)
    rows[VELOCITY, ATTITUDE + 1] = GRAVITY * duration
    rows[VELOCITY + 1, ATTITUDE] = -GRAVITY * duration
    for axis in range(2):
        rows[POSITION + axis, POSITION + axis] = kept
        rows[POSITION + axis, VELOCITY + axis] = duration
    sandwich(kalman.covariance, rows, kalman.scratch)
    widen(kalman, GYRO_BIAS, 3, config.gyro_bias_walk * config.gyro_bias_walk * duration)
    widen(kalman, ACCEL_BIAS, 3, ACCEL_BIAS_WALK * ACCEL_BIAS_WALK * duration)


@kernel
def _three(values: Array, first: int) -> Vector:
    return (float(values[first]), float(values[first + 1]), float(values[first + 2]))


@kernel
def variance_along(kalman: Kalman, first: int, weights: Vector) -> float:
    """The variance of a weighted sum of three errors."""
    project(kalman.covariance, first, weights, kalman.column)
    return max(dot(weights, _three(kalman.column, first)), 0.0)


@kernel
def measure(kalman: Kalman, first: int, weights: Vector, residual: float, noise: float) -> None:
    """Takes `residual`, with variance `noise`, as a reading of a weighted sum of three errors."""
    weight = 1.0 / (variance_along(kalman, first, weights) + noise)
    innovation = residual - dot(weights, _three(kalman.error, first))
    absorb(kalman.covariance, kalman.error, kalman.column, weight, innovation)


@kernel
def _corrected(value: Vector, change: Vector, centre: Vector, bounds: Vector) -> Vector:
    return (
        min(max(value[0] + change[0], centre[0] - bounds[0]), centre[0] + bounds[0]),
        min(max(value[1] + change[1], centre[1] - bounds[1]), centre[1] + bounds[1]),
        min(max(value[2] + change[2], centre[2] - bounds[2]), centre[2] + bounds[2]),
    )


@kernel
def correct(kalman: Kalman, config: Config) -> Vector:
    """Moves the measured errors into the estimates, and gives the one of the attitude."""
    error = kalman.error
    velocity, position = _three(error, VELOCITY), _three(error, POSITION)
    kalman.velocity = plus(kalman.velocity, (velocity[0], velocity[1], 0.0), 1.0)
    kalman.position = plus(kalman.position, (position[0], position[1], 0.0), 1.0)
    bounds = (LARGEST_BIAS, LARGEST_BIAS, LARGEST_BIAS)
    kalman.gyro_bias = _corrected(kalman.gyro_bias, _three(error, GYRO_BIAS), config.gyro_bias, bounds)
    bound = BOUND_SIGMAS * ACCEL_BIAS_SIGMA
    kalman.accel_bias = _corrected(kalman.accel_bias, _three(error, ACCEL_BIAS), ZERO, (bound, bound, bound))
    m, scale, skew = kalman.gyro_matrix, BOUND_SIGMAS * SCALE_SIGMA, BOUND_SIGMAS * MISALIGNMENT_SIGMA
    kalman.gyro_matrix = (
        _corrected((m[0], m[1], m[2]), _three(error, GYRO_MATRIX), ZERO, (scale, skew, skew))
        + _corrected((m[3], m[4], m[5]), _three(error, GYRO_MATRIX + 3), ZERO, (skew, scale, skew))
        + _corrected((m[6], m[7], m[8]), _three(error, GYRO_MATRIX + 6), ZERO, (skew, skew, scale))
    )
    attitude = _three(error, ATTITUDE)
    error.fill(0.0)
    return attitude
