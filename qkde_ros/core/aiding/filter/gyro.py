"""What is learnt of the gyro: the size of its bias, how fast that changes, and how much rotation it loses.

The three axes are of one part. Gravity shows the level two, and the vertical one is taken to be like them.
"""

import math
from dataclasses import dataclass

from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.kalman import Kalman, widen, widen_along
from qkde_ros.core.aiding.filter.linear import three
from qkde_ros.core.aiding.filter.measurement import (
    apply_prior,
    covariance_of,
    gain_along,
    gain_of,
    total_variance,
    variance_along,
)
from qkde_ros.core.aiding.filter.states import ATTITUDE, GYRO_BIAS, TILT, UNKNOWN_VARIANCE, YAW
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import dot, minus, norm, plus, scaled, toward, transform_back
from qkde_ros.core.kernel import TINY, kernel
from qkde_ros.core.tuning import Tuning

ROUGHNESS_SECONDS = 0.5


@dataclass(slots=True)
class Gyro:
    bias_size: float = 0.0  # the variance of the narrow prior on the bias: see `measurement.apply_prior`
    least_variance: float = math.inf  # that the filter has had for the bias
    drift: Vector = ZERO  # rad/s^2: the mean rate of the bias's corrections
    expected_drift: float = 0.0  # its square, by the filter's covariance
    walk: float = 0.0  # (rad/s)^2/s: the process noise that this adds to the bias
    change: float = 0.0  # of the bias about the vertical, in the last update
    correction_rate: Vector = ZERO  # the mean rate of the tilt's corrections, in the body frame
    rate: Vector = ZERO  # of the last block
    roughness: float = 0.0  # the mean squared angular acceleration, beside the rate
    # The filter's variances under the narrow prior.
    tilt_covariance: Vector = (UNKNOWN_VARIANCE, 0.0, UNKNOWN_VARIANCE)  # xx, xy, yy
    yaw_variance: float = 0.0
    vertical_variance: float = 0.0  # of the bias
    narrowing: float = 0.0  # by which the prior has lowered that


@kernel
def motion_noise(gyro: Gyro, kalman: Kalman, tuning: Tuning, block: Block) -> float:
    """The tilt's noise from rotation, from motion too rough for the sampling, and from a bias found late."""
    seconds, (x, y, _) = block.seconds, three(kalman.correction, ATTITUDE)
    in_body = transform_back(block.world_from_body, (x / seconds, y / seconds, 0.0))
    share, spin = seconds / (seconds + tuning.correction_seconds), dot(block.rate, block.rate)
    gyro.correction_rate = toward(gyro.correction_rate, in_body, share)
    roughness = (norm(minus(block.rate, gyro.rate)) / seconds) ** 2 / (1.0 + spin)
    gyro.roughness += (roughness - gyro.roughness) * seconds / (seconds + ROUGHNESS_SECONDS)
    gyro.rate, shown = block.rate, dot(gyro.correction_rate, gyro.correction_rate)
    noise = tuning.tilt_noise_by_rate * spin + tuning.tilt_noise_by_roughness * shown * gyro.roughness
    return noise + tuning.tilt_noise_by_walk * gyro.walk


@kernel
def watched_bias(kalman: Kalman, up: Vector, vertical: bool) -> tuple[Vector, float]:
    """The bias's error and total variance about the level axes, and about the `vertical` if that is seen."""
    error, variance = three(kalman.error, GYRO_BIAS), total_variance(kalman, GYRO_BIAS)
    if vertical:
        return error, variance
    return plus(error, up, -dot(error, up)), variance - variance_along(kalman, GYRO_BIAS, up)


@kernel
def follow_drift(
    gyro: Gyro, kalman: Kalman, tuning: Tuning, block: Block, before: tuple[Vector, float], vertical: bool
) -> None:
    """`before` is what `watched_bias` gave before this update's measurements.

    Corrections that keep one direction for longer than their covariance allows show that the bias moves. Its
    variance then grows until they stop. Nothing may be watching the vertical axis, so its sigma also grows
    at the speed of the others.
    """
    seconds, (error, variance) = block.seconds, watched_bias(kalman, block.up, vertical)
    level = total_variance(kalman, GYRO_BIAS) - variance_along(kalman, GYRO_BIAS, block.up)
    settled = 1.0 / (1.0 + abs(level) / tuning.settled_bias**2)  # a first estimate is no change
    kept, weight = tuning.drift_seconds / (seconds + tuning.drift_seconds), settled / tuning.drift_seconds
    gyro.drift = plus(scaled(gyro.drift, kept), minus(error, before[0]), weight)
    gyro.expected_drift = kept**2 * gyro.expected_drift + weight**2 * max(before[1] - variance, TINY)

    square = dot(gyro.drift, gyro.drift)
    growth = tuning.growth_by_drift * max(square / gyro.expected_drift - tuning.drift_gate, 0.0)
    gyro.walk = min(growth, tuning.largest_growth) * settled * settled * abs(level)
    widen(kalman, GYRO_BIAS, 3, gyro.walk * seconds)
    speed = math.sqrt(max(square - tuning.vertical_gate * gyro.expected_drift, 0.0))
    step = tuning.vertical_drift * speed * seconds
    widen_along(kalman, GYRO_BIAS, block.up, step * (2.0 * math.sqrt(gyro.vertical_variance) + step))


@kernel
def narrow_bias(gyro: Gyro, kalman: Kalman, tuning: Tuning, up: Vector) -> None:
    """Sets the filter's `shift`, and the variances that the narrow prior leaves."""
    typical, weight = tuning.typical_bias, tuning.typical_bias_weight
    # The prior is on the bias at the start, so it says nothing of what has changed since that was known.
    variance = total_variance(kalman, GYRO_BIAS) + TINY
    gyro.least_variance = min(gyro.least_variance, variance)
    size = gyro.bias_size * variance / gyro.least_variance
    gyro.bias_size = apply_prior(kalman, GYRO_BIAS, size, typical, weight)
    x, y, z = gain_of(kalman, TILT), gain_of(kalman, TILT + 1), gain_of(kalman, YAW)
    xx, xy, _, _, yy, _, _, _, zz = covariance_of(kalman, ATTITUDE)
    gyro.tilt_covariance = minus((xx, xy, yy), (dot(x, x), dot(x, y), dot(y, y)))
    gyro.yaw_variance = zz - dot(z, z)
    gyro.narrowing = norm(gain_along(kalman, GYRO_BIAS, up)) ** 2
    gyro.vertical_variance = max(variance_along(kalman, GYRO_BIAS, up) - gyro.narrowing, 0.0)
