"""The one way in which a measurement enters a filter: a source fills it, and `fuse` weighs it."""

import math

from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.kalman import Kalman, Measurement, learnt_part
from qkde_ros.core.aiding.filter.linear import absorb, project, put, three, whiten
from qkde_ros.core.aiding.filter.states import ACCEL_BIAS, GYRO_BIAS, GYRO_SCALE, YAW
from qkde_ros.core.aiding.filter.status import SourceStatus
from qkde_ros.core.geometry.quaternion import UNIT_MATRIX, Matrix, Vector
from qkde_ros.core.geometry.vectors import dot, minus, norm, outer, plus, scaled, times, transform
from qkde_ros.core.kernel import kernel

GATE = 25.0  # the squared innovation, in sigmas, at which a reading fails its test


@kernel
def blank_measurement(kalman: Kalman) -> Measurement:
    """The filter's one measurement, cleared for the next source to fill."""
    measurement = kalman.measurement
    measurement.jacobian.fill(0.0)
    measurement.test_ratio = 0.0
    return measurement


@kernel
def innovate(kalman: Kalman) -> Vector:
    """The innovation of the measurement. Sets `cross` and `spread`."""
    measurement = kalman.measurement
    expected, kalman.spread = project(
        kalman.covariance, kalman.error, measurement.jacobian, kalman.cross, kalman.size
    )
    return minus(measurement.residual, expected)


@kernel
def _inverse_root(spread: Matrix, noise: Vector) -> Matrix:
    """The inverse of the Cholesky factor of the innovation's covariance. It keeps P exactly symmetric."""
    xx, xy, xz, _, yy, yz, _, _, zz = spread
    a = 1.0 / math.sqrt(max(xx, 0.0) + noise[0])
    yx, zx = xy * a, xz * a
    b = 1.0 / math.sqrt(max(yy - yx * yx, 0.0) + noise[1])
    zy = (yz - yx * zx) * b
    c = 1.0 / math.sqrt(max(zz - zx * zx - zy * zy, 0.0) + noise[2])
    d, f = -yx * a * b, -zy * b * c
    return (a, 0.0, 0.0, d, b, 0.0, -(zx * a + zy * d) * c, f, c)


@kernel
def weigh(kalman: Kalman, innovation: Vector, noise: Vector) -> float:
    """Sets `gain` and `shift` for these noise variances. Gives the trace of the inverse covariance."""
    root = _inverse_root(kalman.spread, noise)
    kalman.whitened = transform(root, innovation)
    whiten(kalman.cross, root, kalman.whitened, kalman.gain, kalman.shift, kalman.size)
    return dot(root[0:3], root[0:3]) + dot(root[3:6], root[3:6]) + dot(root[6:9], root[6:9])


@kernel
def passes_test(kalman: Kalman) -> bool:
    """Sets the measurement's `test_ratio` from the size of its innovation. Gives whether it passes."""
    innovation, measurement = innovate(kalman), kalman.measurement
    whitened = transform(_inverse_root(kalman.spread, measurement.noise), innovation)
    measurement.test_ratio = dot(whitened, whitened) / GATE
    return measurement.test_ratio < 1.0


@kernel
def fuse(kalman: Kalman, status: SourceStatus) -> bool:
    """Takes the filter's measurement, unless it fails its test or its source is excluded."""
    status.innovation, status.test_ratio = innovate(kalman), kalman.measurement.test_ratio
    if status.exclusion or not status.test_ratio < 1.0:
        return False
    weight = (1.0 - status.test_ratio) ** 2  # Tukey's biweight, which falls to zero toward the gate
    weigh(kalman, status.innovation, scaled(kalman.measurement.noise, 1.0 / weight))
    absorb(kalman.covariance, kalman.error, kalman.gain, kalman.whitened, 1.0, kalman.size)
    status.since_fused = status.excluded_seconds = 0.0
    return True


@kernel
def gain_of(kalman: Kalman, index: int) -> Vector:
    gain = kalman.gain
    return (float(gain[0, index]), float(gain[1, index]), float(gain[2, index]))


@kernel
def gain_along(kalman: Kalman, first: int, axis: Vector) -> Vector:
    gain = kalman.gain
    return transform(three(gain[0], first) + three(gain[1], first) + three(gain[2], first), axis)


@kernel
def spare_yaw(kalman: Kalman, block: Block, spared: float, showing_rate: float) -> None:
    """Takes back the share `spared` of what the last measurement did to the yaw, and to the gyro's bias and
    scale about the vertical. This is the partial update of Brink (2017), for errors that last.

    Only rotation tells the accelerometer's bias from tilt, so below `showing_rate` that is spared too.
    """
    still = 1.0 / (1.0 + (norm(block.rate) / showing_rate) ** 2)
    up, squares = block.up, times(block.up, block.up)
    squares = scaled(squares, 1.0 / norm(squares))
    gain = kalman.cross  # which the measurement is done with
    gain.fill(0.0)
    put(gain, YAW, scaled(gain_of(kalman, YAW), spared))
    put(gain, GYRO_BIAS, outer(gain_along(kalman, GYRO_BIAS, up), scaled(up, spared)))
    put(gain, GYRO_SCALE, outer(gain_along(kalman, GYRO_SCALE, squares), scaled(squares, spared)))
    for axis in range(ACCEL_BIAS, ACCEL_BIAS + 3):
        put(gain, axis, scaled(gain_of(kalman, axis), still))
    absorb(kalman.covariance, kalman.error, gain, kalman.whitened, -1.0, kalman.size)


@kernel
def apply_prior(kalman: Kalman, first: int, variance: float, typical: float, weight: float) -> float:
    """Sets `shift` and `gain` to what a narrower prior on three states would do. Gives its new `variance`.

    That prior is never absorbed, so its size can be learnt from the axes that have been seen, by a step of
    expectation-maximisation. Beforehand it has the sigma `typical`, with `weight` degrees of freedom.
    """
    measurement, learnt = blank_measurement(kalman), learnt_part(kalman, first)
    measurement.residual = scaled(learnt, -1.0)
    put(measurement.jacobian, first, UNIT_MATRIX)
    information = weigh(kalman, innovate(kalman), (variance, variance, variance))
    learnt = plus(plus(learnt, three(kalman.error, first), 1.0), three(kalman.shift, first), 1.0)
    square = dot(learnt, learnt) + max(variance * (3.0 - variance * information), 0.0)
    return (weight * typical * typical + square) / (weight + 3.0)


@kernel
def variance_along(kalman: Kalman, first: int, axis: Vector) -> float:
    return dot(axis, transform(covariance_of(kalman, first), axis))


@kernel
def total_variance(kalman: Kalman, first: int) -> float:
    """Of the three states from `first`."""
    rows = kalman.covariance
    return float(rows[first, first] + rows[first + 1, first + 1] + rows[first + 2, first + 2])


@kernel
def covariance_of(kalman: Kalman, first: int) -> Matrix:
    """Of the three states from `first`."""
    rows = kalman.covariance
    return three(rows[first], first) + three(rows[first + 1], first) + three(rows[first + 2], first)
