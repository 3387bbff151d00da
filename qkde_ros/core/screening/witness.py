"""Whether gravity or the field turns while the gyro holds one value."""

import math
from dataclasses import dataclass

from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import cross, dot, minus, norm, plus
from qkde_ros.core.kernel import kernel

HIDDEN_RATE = 0.02  # rad/s; a slower turn may be within the gyro's dead band, or its last digit
SHOWN_SECONDS = 0.5  # for which a turn must have shown, since a jolt can imitate one


@dataclass(slots=True)
class Witness:
    """One vector that is fixed in the world, as the robot sees it."""

    expected: Vector = ZERO  # where it may be, if the gyro has missed nothing; zero while the gyro changes
    size: float = 0.0  # when the gyro last changed
    seconds: float = 0.0  # for which it has been somewhere else


@kernel
def angle_between(first: Vector, second: Vector) -> float:
    return math.atan2(norm(cross(first, second)), dot(first, second))


@kernel
def shows_turn(witness: Witness, vector: Vector, gyro_holds: bool, smallest: float, seconds: float) -> bool:
    """Takes a block's mean, or zero. Gives whether it has turned by over `smallest` rad since the gyro held.

    A turn keeps the vector's size. A level acceleration that moves gravity by an angle lengthens it by half
    the square of that, and a disturbed field seldom keeps its size either.
    """
    if not gyro_holds or witness.expected == ZERO:
        witness.expected, witness.size, witness.seconds = vector, norm(vector), 0.0
    elif vector != ZERO:
        angle = angle_between(vector, witness.expected)
        if angle > smallest and abs(norm(vector) / witness.size - 1.0) < 0.25 * min(angle, 0.5) ** 2:
            witness.seconds += seconds
        share = HIDDEN_RATE * seconds / max(angle, HIDDEN_RATE * seconds)
        witness.expected = plus(witness.expected, minus(vector, witness.expected), share)
    return witness.seconds > SHOWN_SECONDS
