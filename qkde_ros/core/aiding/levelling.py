"""Sets the tilt from the mean specific force: at the start, and where it is too wrong for a linear filter."""

import math
from dataclasses import dataclass

from qkde_ros.core import faults
from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.sources.rest import Rest
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import ZERO, Quaternion, Vector
from qkde_ros.core.geometry.vectors import dot, minus, norm, toward, transform
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

OPENING_SECONDS = 1.09  # for which the tilt is that of the mean force
MEAN_SECONDS = 6.0
LOST_ANGLE = 0.1  # rad; a smaller one is set right without a fault


@dataclass(slots=True)
class Levelling:
    seconds: float = 0.0  # since it began
    force: Vector = ZERO  # the mean, in the world frame
    gravity: float = GRAVITY  # as this accelerometer reads it


@kernel
def _lean(force: Vector) -> float:
    return math.atan2(math.hypot(force[0], force[1]), force[2])


@kernel
def upright(force: Vector) -> Quaternion:
    """The shortest turn that brings `force` onto the z axis."""
    level, half = math.hypot(force[0], force[1]), 0.5 * _lean(force)
    x, y = (force[1] / level, -force[0] / level) if level > 0.0 else (1.0, 0.0)
    return (math.cos(half), x * math.sin(half), y * math.sin(half), 0.0)


@kernel
def _is_lost(levelling: Levelling, rest: Rest, tuning: Tuning, block: Block, accel_bias: Vector) -> bool:
    """Whether the tilt is plainly wrong. A level push makes the force larger, and a tilt error does not."""
    if rest.moving > 0.5:
        return levelling.force[2] < 0.0 and norm(levelling.force) > 0.5 * GRAVITY
    x, y, _ = transform(block.world_from_body, minus(rest.steadiest.force, accel_bias))
    size, level = norm(rest.steadiest.force), x * x + y * y
    seconds = min(rest.steadiest.seconds, MEAN_SECONDS if rest.at_rest else tuning.short_seconds)
    smallest = (tuning.lean_impulse / seconds) ** 2
    if dot(rest.steadiest.force, block.up) < 0.0:
        return size > 0.5 * GRAVITY
    if rest.at_rest and level < 0.1 * smallest:
        levelling.gravity += (size - levelling.gravity) * min(block.seconds, 1.0)
    return level - 2.0 * abs(size * size - levelling.gravity * levelling.gravity) > smallest


@kernel
def follow_tilt(levelling: Levelling, rest: Rest, tuning: Tuning, block: Block, accel_bias: Vector) -> int:
    """Starts the levelling again where the tilt is lost. Gives any fault."""
    lost = levelling.seconds > OPENING_SECONDS and _is_lost(levelling, rest, tuning, block, accel_bias)
    levelling.seconds = block.seconds + (0.0 if lost else levelling.seconds)
    share = min(block.seconds / min(levelling.seconds, MEAN_SECONDS), 1.0)
    levelling.force = toward(levelling.force, block.world_force, share)
    return faults.TILT_LOST if lost and _lean(block.world_force) > LOST_ANGLE else 0
