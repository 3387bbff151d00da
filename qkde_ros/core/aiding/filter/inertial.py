"""The motion of the last seconds by the IMU alone, against which a late reading is held."""

import math
from dataclasses import dataclass, field

import numpy as np

from qkde_ros.core.aiding.filter.block import BLOCK_SECONDS, Block
from qkde_ros.core.aiding.filter.kalman import set_three
from qkde_ros.core.aiding.filter.linear import three
from qkde_ros.core.geometry.quaternion import UNIT_MATRIX, ZERO, Matrix, Vector
from qkde_ros.core.geometry.vectors import cross, dot, minus, plus, scaled
from qkde_ros.core.kernel import Array, kernel

LONGEST_AGE = 4.1  # s
BLOCKS = math.ceil(LONGEST_AGE / BLOCK_SECONDS) + 2
ACCELERATION, RATE, ROTATION, SECONDS = 0, 3, 6, 15  # the columns of a block


@dataclass(slots=True)
class Inertial:
    seconds: float = 0.0  # since it began
    velocity: Vector = ZERO  # in the filter's world, and never corrected
    turned: float = 0.0  # rad about the vertical
    newest: int = 0
    blocks: Array = field(default_factory=lambda: np.zeros((BLOCKS, SECONDS + 1)))


@dataclass(slots=True)
class Moment:
    """The IMU's motion `age` seconds before the end of the newest block."""

    age: float = 0.0
    gained: Vector = ZERO  # the change of velocity since
    acceleration: Vector = ZERO  # the mean of three blocks, which leaves out vibration
    rate: Vector = ZERO
    world_from_body: Matrix = UNIT_MATRIX
    turned: float = 0.0


@kernel
def follow_inertial(inertial: Inertial, block: Block) -> None:
    inertial.seconds += block.seconds
    inertial.velocity = plus(inertial.velocity, block.acceleration, block.seconds)
    inertial.turned += dot(block.rate, block.up) * block.seconds
    inertial.newest = (inertial.newest + 1) % BLOCKS
    row, matrix = inertial.blocks[inertial.newest], block.world_from_body
    set_three(row, ACCELERATION, block.acceleration)
    set_three(row, RATE, block.rate)
    set_three(row, ROTATION, matrix[0:3])
    set_three(row, ROTATION + 3, matrix[3:6])
    set_three(row, ROTATION + 6, matrix[6:9])
    row[SECONDS] = block.seconds


@kernel
def _advanced(row: Vector, turn: Vector) -> Vector:
    """A row of a rotation matrix, once the body has turned on by a small rotation vector."""
    once = cross(row, turn)
    return plus(plus(row, once, 1.0), cross(once, turn), 0.5)


@kernel
def look_back(inertial: Inertial, age: float, then: Moment) -> bool:
    """Fills `then`. False if that is before the history. A negative age looks ahead."""
    if not age <= min(inertial.seconds - BLOCK_SECONDS, LONGEST_AGE):
        return False
    blocks, at, later, left, gained = inertial.blocks, inertial.newest, inertial.newest, age, ZERO
    for _ in range(BLOCKS):
        seconds = float(blocks[at, SECONDS])
        if left <= seconds:
            break
        gained, left = plus(gained, three(blocks[at], ACCELERATION), seconds), left - seconds
        at, later = (at + BLOCKS - 1) % BLOCKS, at
    row, before, after = blocks[at], blocks[(at + BLOCKS - 1) % BLOCKS], blocks[later]
    acceleration, rate, ahead = three(row, ACCELERATION), three(row, RATE), 0.5 * seconds - left
    then.age, then.gained = age, plus(gained, acceleration, left)
    neighbours = plus(three(before, ACCELERATION), three(after, ACCELERATION), 1.0)
    then.acceleration = scaled(plus(neighbours, acceleration, 1.0), 1.0 / 3.0)
    span = seconds if later == at else 2.0 * seconds
    then.rate = plus(rate, minus(three(after, RATE), three(before, RATE)), ahead / span)
    turn = scaled(plus(rate, then.rate, 1.0), 0.5 * ahead)
    up = _advanced(three(row, ROTATION + 6), turn)
    then.world_from_body = (
        _advanced(three(row, ROTATION), turn) + _advanced(three(row, ROTATION + 3), turn) + up
    )
    then.turned = inertial.turned - dot(rate, up) * age
    return True
