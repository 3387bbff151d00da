"""Corrects the integrated attitude. Samples are summed into blocks, and each block is one filter update."""

import math
from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.heading import Heading, correct_heading, predict_heading
from qkde_ros.core.kalman import (
    ATTITUDE,
    GYRO_BIAS,
    START_TILT,
    Kalman,
    correct,
    forget,
    forget_motion,
    predict,
    start_kalman,
    variance_along,
    widen,
)
from qkde_ros.core.kernel import kernel
from qkde_ros.core.motion import Motion, gyro_variance, hold_in_place
from qkde_ros.core.quaternion import (
    IDENTITY,
    ZERO,
    ZERO_MATRIX,
    Matrix,
    Quaternion,
    Vector,
    about_z,
    dot,
    minus,
    multiply,
    norm,
    plus,
    rotate,
    scaled,
    to_matrix,
    toward,
    transform,
)
from qkde_ros.core.rest import STEADY_SECONDS, Steadiness, observe
from qkde_ros.core.standstill import Standstill, learn_bias, tilt_is_wrong
from qkde_ros.core.steps import exponential

# Thresholds on time are not round numbers, so that a sum of round steps never lands on one.
BLOCK_SECONDS = 0.0393
# In motion, the tilt is lost when the mean force over this time leans by more than this.
LOST_SECONDS = 4.0
LOST_ANGLE = 0.7


@dataclass(slots=True)
class Block:
    """Integrals over time since the last update. Accelerations point along the world's z at rest."""

    seconds: float = 0.0
    turn: Vector = ZERO  # of the rate, with its bias
    accel_seconds: float = 0.0
    accel: Vector = ZERO  # body frame
    push: Vector = ZERO  # world frame, without its bias
    attitude: Quaternion = IDENTITY  # at the start


@dataclass(slots=True)
class Aiding:
    levelled: bool = False
    has_accel: bool = False  # in the last block
    force: Vector = (0.0, 0.0, GRAVITY)  # mean, world frame
    vertical_bias_sigma: float = 0.0
    block_variance: float = 0.0  # what the gyro added in the last block
    block: Block = field(default_factory=Block)
    kalman: Kalman = field(default_factory=Kalman)
    motion: Motion = field(default_factory=Motion)
    steady: Steadiness = field(default_factory=Steadiness)
    still: Standstill = field(default_factory=Standstill)
    heading: Heading = field(default_factory=Heading)


@kernel
def open_block(block: Block, attitude: Quaternion) -> None:
    block.seconds = block.accel_seconds = 0.0
    block.turn = block.accel = block.push = ZERO
    block.attitude = attitude


@kernel
def add_sample(
    aiding: Aiding, attitude: Quaternion, rate: Vector, accel: Vector, use_accel: bool, step: float
) -> None:
    block = aiding.block
    block.seconds += step
    block.turn = plus(block.turn, rate, step)
    if use_accel:
        block.accel_seconds += step
        block.accel = plus(block.accel, accel, step)
        block.push = plus(block.push, rotate(attitude, minus(accel, aiding.kalman.accel_bias)), step)


@kernel
def _upright(force: Vector) -> Quaternion:
    """The shortest turn that brings `force` onto the z axis."""
    level = math.hypot(force[0], force[1])
    half = 0.5 * math.atan2(level, force[2])
    x, y = (force[1] / level, -force[0] / level) if level > 0.0 else (1.0, 0.0)
    return (math.cos(half), x * math.sin(half), y * math.sin(half), 0.0)


@kernel
def doubt_attitude(aiding: Aiding, variance: float) -> None:
    """Owns up to rotation that the gyro may have missed."""
    widen(aiding.kalman, ATTITUDE, 2, min(variance, 1.0))
    aiding.heading.offset_variance += variance
    if variance > 0.01:
        forget_motion(aiding.kalman)
        aiding.motion.speed = aiding.motion.reach = 0.0
        aiding.steady.seconds = 0.0


@kernel
def _level_again(aiding: Aiding, config: Config, force: Vector) -> Quaternion:
    """Starts the tilt afresh. What was learnt from the wrong tilt is in doubt too."""
    kalman = aiding.kalman
    bias = kalman.gyro_bias
    start_kalman(kalman, config)
    if aiding.still.at_rest:
        kalman.gyro_bias = bias
        forget(kalman, GYRO_BIAS, 3, 1e-6)
    forget(kalman, ATTITUDE, 2, 0.0)
    doubt_attitude(aiding, START_TILT * START_TILT)
    aiding.heading.found = False
    aiding.heading.total, aiding.heading.samples = ZERO, 0
    aiding.force = (0.0, 0.0, GRAVITY)
    return _upright(force)


@kernel
def _mean_matrix(before: Quaternion, after: Quaternion) -> Matrix:
    total = (before[0] + after[0], before[1] + after[1], before[2] + after[2], before[3] + after[3])
    size = math.sqrt(total[0] * total[0] + total[1] * total[1] + total[2] * total[2] + total[3] * total[3])
    if size < 0.1:
        return ZERO_MATRIX
    return to_matrix((total[0] / size, total[1] / size, total[2] / size, total[3] / size))


@kernel
def close_block(aiding: Aiding, config: Config, attitude: Quaternion) -> tuple[Quaternion, int]:
    """One update. Gives the world-frame turn that corrects `attitude`, and any fault."""
    block, kalman, steady, still = aiding.block, aiding.kalman, aiding.steady, aiding.still
    duration = block.seconds
    world_from_body = _mean_matrix(block.attitude, attitude)
    up = (world_from_body[6], world_from_body[7], world_from_body[8])
    raw_rate = scaled(block.turn, 1.0 / duration)
    rate = minus(raw_rate, kalman.gyro_bias)
    aiding.has_accel = block.accel_seconds > 0.0
    force = scaled(block.push, 1.0 / block.accel_seconds) if aiding.has_accel else ZERO

    predict(kalman, config, world_from_body, scaled(rate, duration), scaled(force, duration), duration)
    aiding.block_variance = gyro_variance(aiding.motion, config, rate, up, duration, not still.at_rest)
    widen(kalman, ATTITUDE, 3, aiding.block_variance)
    if aiding.has_accel:
        observe(steady, config, raw_rate, scaled(block.accel, 1.0 / block.accel_seconds), duration)
        is_steady = steady.seconds > STEADY_SECONDS and norm(steady.accel) > 0.5 * GRAVITY
        if is_steady:
            learn_bias(still, steady, kalman, config, raw_rate, duration)
            steady_force = rotate(attitude, steady.accel)
            if norm(rate) < 0.2 and tilt_is_wrong(still, steady, steady_force):
                correct(kalman, config)
                return _level_again(aiding, config, steady_force), faults.TILT_LOST
        else:
            still.at_rest = False
        aiding.force = toward(aiding.force, force, duration / (duration + LOST_SECONDS))
        size = norm(aiding.force)
        if aiding.force[2] < size * math.cos(LOST_ANGLE) and 0.7 * GRAVITY < size < 1.1 * GRAVITY:
            correct(kalman, config)
            return _level_again(aiding, config, aiding.force), faults.TILT_LOST
        hold_in_place(aiding.motion, kalman, config, force, duration)
    else:
        still.at_rest = False
        forget_motion(kalman)

    yaw_rate = dot(transform(world_from_body, rate), (0.0, 0.0, 1.0))
    error = correct(kalman, config)
    bias_variance = variance_along(kalman, GYRO_BIAS, up)
    aiding.vertical_bias_sigma = math.sqrt(bias_variance)
    # At rest, any turn about the vertical is noise.
    yaw = error[2] - yaw_rate * duration if still.at_rest else error[2]
    heading = aiding.heading
    if heading.found:
        speed = 0.0 if still.at_rest else norm(rate)
        predict_heading(heading, duration, bias_variance, speed, aiding.block_variance)
        if heading.drift_variance > 0.0 and heading.waited < 1.0 and not heading.rejected:
            heading.offset -= KEEP_YAW * error[2]
        if heading.samples > 0:
            tilt_variance = float(kalman.covariance[0, 0] + kalman.covariance[1, 1])
            correct_heading(heading, config.north, speed, tilt_variance)
    return multiply(about_z(yaw), exponential((error[0], error[1], 0.0))), 0


KEEP_YAW = 0.5
