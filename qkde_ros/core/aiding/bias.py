"""What is believed of the gyro's bias beforehand, and the monitor that notices when the gyro errs.

The filter carries the wide prior `gyro_bias_sigma`. A narrower one, whose size is learnt from the axes that
have been seen, is applied to each result but never absorbed, so it can be revised at any time.
"""

from dataclasses import dataclass

from qkde_ros.core.aiding.block import Block
from qkde_ros.core.aiding.filter import (
    Kalman,
    blank_measurement,
    gain_of,
    innovate,
    weigh,
    widen,
    widen_along,
)
from qkde_ros.core.aiding.linear import put, three
from qkde_ros.core.aiding.states import ATTITUDE, GYRO_BIAS, TILT, YAW
from qkde_ros.core.geometry.quaternion import (
    UNIT_MATRIX,
    ZERO,
    ZERO_MATRIX,
    Matrix,
    Vector,
    dot,
    minus,
    plus,
    scaled,
    toward,
    transform,
    transform_back,
)
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

ROUGHNESS_SECONDS = 0.5


@dataclass(slots=True)
class Bias:
    scale: float = 0.0  # the variance of the narrow prior
    # The filter's variances under that prior.
    tilt_covariance: Vector = ZERO  # xx, xy, yy
    yaw_variance: float = 0.0
    covariance: Matrix = ZERO_MATRIX  # of the bias
    vertical_variance: float = 0.0  # of the bias
    change_by_tilt: float = 0.0  # of that in the last update, only because another axis is vertical now


@dataclass(slots=True)
class Monitor:
    correction_rate: Vector = ZERO  # the mean rate of the tilt corrections, in the body frame
    expected: float = 0.0  # its square, by the filter's covariance
    rate: Vector = ZERO  # of the last block
    roughness: float = 0.0  # the mean squared angular acceleration, beside the rate
    tilt_noise: float = 0.0  # rad^2/s, to add to the gyro's


@kernel
def _learnt(kalman: Kalman) -> Vector:
    """The bias beyond the `gyro_bias` setting."""
    return minus(three(kalman.state, GYRO_BIAS), three(kalman.start, GYRO_BIAS))


@kernel
def reopen_bias(bias: Bias, kalman: Kalman, chance: float) -> None:
    """With this chance the bias is new: gone, or another of its usual size."""
    widen_along(kalman, GYRO_BIAS, _learnt(kalman), chance)
    widen(kalman, GYRO_BIAS, 3, chance * bias.scale)


@kernel
def watch_corrections(monitor: Monitor, kalman: Kalman, tuning: Tuning, block: Block) -> None:
    """Tests the tilt correction of the last measurement.

    Corrections that keep one direction for longer than their covariance allows are the gyro's fault.
    """
    seconds, (x, y, _) = block.seconds, three(kalman.shift, ATTITUDE)
    about_x, about_y = gain_of(kalman, TILT), gain_of(kalman, TILT + 1)
    variance = dot(about_x, about_x) + dot(about_y, about_y)
    in_body = transform_back(block.world_from_body, (x / seconds, y / seconds, 0.0))
    share = seconds / (seconds + tuning.monitor_seconds)
    monitor.correction_rate = toward(monitor.correction_rate, in_body, share)
    monitor.expected = monitor.expected * (1.0 - share) ** 2 + variance * (share / seconds) ** 2
    square = dot(monitor.correction_rate, monitor.correction_rate)
    excess = square - tuning.monitor_gate * monitor.expected
    if excess > 0.0:  # only the level part of the bias can be to blame
        widen(kalman, GYRO_BIAS, 3, tuning.bias_noise_by_excess * excess * seconds)
        widen_along(kalman, GYRO_BIAS, block.up, -tuning.bias_noise_by_excess * excess * seconds)
    # Corrections that undo the learnt bias say that it is gone, about the vertical too.
    learnt, floor = _learnt(kalman), tuning.monitor_gate * monitor.expected
    level = dot(learnt, learnt) - dot(learnt, block.up) ** 2 + floor + 1e-12
    undone = max(dot(monitor.correction_rate, learnt), 0.0) ** 2 / level - floor
    if undone > 0.0:
        widen_along(
            kalman, GYRO_BIAS, learnt, seconds * min(1.0, tuning.reopening_by_undoing * undone / level)
        )

    # A gyro also loses rotation where the motion is too rough for its sampling.
    change = scaled(minus(block.rate, monitor.rate), 1.0 / seconds)
    monitor.rate, roughness = block.rate, dot(change, change) / (1.0 + dot(block.rate, block.rate))
    monitor.roughness += (roughness - monitor.roughness) * seconds / (seconds + ROUGHNESS_SECONDS)
    monitor.tilt_noise = tuning.tilt_noise_by_roughness * square * monitor.roughness


@kernel
def _narrowed(kalman: Kalman) -> Matrix:
    """The covariance of the bias under the prior that has just been weighed."""
    x, y, z = gain_of(kalman, GYRO_BIAS), gain_of(kalman, GYRO_BIAS + 1), gain_of(kalman, GYRO_BIAS + 2)
    gains, wide = x + y + z, kalman.spread
    return (
        minus(wide[0:3], transform(gains, x))
        + minus(wide[3:6], transform(gains, y))
        + minus(wide[6:9], transform(gains, z))
    )


@kernel
def apply_prior(bias: Bias, kalman: Kalman, tuning: Tuning, up: Vector) -> None:
    """Sets the filter's `shift`, and the variances that the narrow prior leaves."""
    scale, covariance, learnt = bias.scale, kalman.covariance, _learnt(kalman)
    measurement = blank_measurement(kalman)
    measurement.residual = scaled(learnt, -1.0)
    put(measurement.jacobian, GYRO_BIAS, UNIT_MATRIX)
    information = weigh(kalman, innovate(kalman), (scale, scale, scale))

    # One step of expectation-maximisation for the prior's size.
    learnt = plus(plus(learnt, three(kalman.error, GYRO_BIAS), 1.0), three(kalman.shift, GYRO_BIAS), 1.0)
    square = dot(learnt, learnt) + max(scale * (3.0 - scale * information), 0.0)
    weight = tuning.typical_bias_weight
    bias.scale = (weight * tuning.typical_bias**2 + square) / (weight + 3.0)

    x, y, z = gain_of(kalman, TILT), gain_of(kalman, TILT + 1), gain_of(kalman, YAW)
    xx, xy, _ = three(covariance[TILT], TILT)
    yy = float(covariance[TILT + 1, TILT + 1])
    bias.tilt_covariance = minus((xx, xy, yy), (dot(x, x), dot(x, y), dot(y, y)))
    bias.yaw_variance = float(covariance[YAW, YAW]) - dot(z, z)
    bias.change_by_tilt = dot(up, transform(bias.covariance, up)) - bias.vertical_variance
    bias.covariance = _narrowed(kalman)
    bias.vertical_variance = dot(up, transform(bias.covariance, up))
