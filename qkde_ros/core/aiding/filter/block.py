"""Sums samples into blocks. The filter is updated once a block, whatever the sensor's rate."""

import math
from dataclasses import dataclass

from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry import quaternion
from qkde_ros.core.geometry.quaternion import IDENTITY, UNIT_MATRIX, ZERO, Matrix, Quaternion, Vector
from qkde_ros.core.geometry.vectors import minus, plus, scaled, transform
from qkde_ros.core.kernel import kernel

# Thresholds on time are not round numbers, so that a sum of round steps never lands on one.
BLOCK_SECONDS = 0.0937
LARGEST_SHOCK = 400.0  # m/s^2; more is a glitch or a crash, and says nothing of the tilt


@dataclass(slots=True)
class Block:
    """The specific force points along the world's z at rest."""

    # Integrals over time since the last update.
    seconds: float = 0.0
    turn: Vector = ZERO  # of the rate, with its bias
    accel_seconds: float = 0.0
    body_impulse: Vector = ZERO
    world_impulse: Vector = ZERO
    attitude: Quaternion = IDENTITY  # at the start
    # Their means, once the block is closed.
    world_from_body: Matrix = UNIT_MATRIX
    up: Vector = ZERO  # the world's z, in the body frame
    reading: Vector = ZERO  # the gyro's
    rate: Vector = ZERO  # without the bias
    body_force: Vector = ZERO  # as read
    world_force: Vector = ZERO  # without the bias
    acceleration: Vector = (0.0, 0.0, -GRAVITY)  # that force less gravity
    silent: bool = False  # the gyro has sent only zeros beside a live accelerometer, which is no reading


@kernel
def open_block(block: Block, attitude: Quaternion) -> None:
    block.seconds = block.accel_seconds = 0.0
    block.turn = block.body_impulse = block.world_impulse = ZERO
    block.attitude = attitude


@kernel
def add_sample(
    block: Block, attitude: Quaternion, rate: Vector, accel: Vector, use_accel: bool, step: float
) -> None:
    block.seconds += step
    block.turn = plus(block.turn, rate, step)
    if use_accel:
        force = quaternion.rotate(attitude, accel)
        if abs(force[0]) + abs(force[1]) + abs(force[2]) < LARGEST_SHOCK:
            block.accel_seconds += step
            block.body_impulse = plus(block.body_impulse, accel, step)
            block.world_impulse = plus(block.world_impulse, force, step)


@kernel
def _halfway(before: Quaternion, after: Quaternion) -> Matrix:
    w, x, y, z = before[0] + after[0], before[1] + after[1], before[2] + after[2], before[3] + after[3]
    size = math.sqrt(w * w + x * x + y * y + z * z)
    return quaternion.to_matrix((w / size, x / size, y / size, z / size) if size > 0.1 else after)


@kernel
def close_block(block: Block, attitude: Quaternion, gyro_bias: Vector, accel_bias: Vector) -> None:
    """Takes the means. Without a usable accelerometer, the forces keep their last values."""
    block.world_from_body = matrix = _halfway(block.attitude, attitude)
    block.up = (matrix[6], matrix[7], matrix[8])
    block.reading = scaled(block.turn, 1.0 / block.seconds)
    before = block.body_force
    if block.accel_seconds > 0.0:
        block.body_force = scaled(block.body_impulse, 1.0 / block.accel_seconds)
        force = scaled(block.world_impulse, 1.0 / block.accel_seconds)
        block.world_force = minus(force, transform(matrix, accel_bias))
        block.acceleration = minus(block.world_force, (0.0, 0.0, GRAVITY))
    block.silent = block.turn == ZERO and abs(block.body_force[0] - before[0]) > 1e-9
    block.rate = ZERO if block.silent else minus(block.reading, gyro_bias)
