"""One step of each integrator. Every step is a Cayley map, so the norm and the symplectic form are kept.

A step is held as its quaternion *minus one*. Its w would otherwise be rounded the same way at every step
of a steady turn, and the norm would drift by 1e-16 a step.
"""

from qkde_ros.core.geometry.quaternion import Quaternion, Vector, multiply
from qkde_ros.core.geometry.vectors import cross, minus, plus, scaled
from qkde_ros.core.kernel import inlined, kernel

A_QKDE, NA_QKDE, MAGNUS4, MAGNUS6 = range(4)
INTEGRATORS = {"a_qkde": A_QKDE, "na_qkde": NA_QKDE, "magnus4": MAGNUS4, "magnus6": MAGNUS6}

# Gauss nodes, as distances from the middle of a step of length 1.
NODE_OF_TWO = 3.0**0.5 / 6.0
NODE_OF_THREE = 15.0**0.5 / 10.0


@inlined
def cayley_step(turn: Vector, integrator: int) -> Quaternion:
    """The step for the rotation vector `turn` (rad, body frame)."""
    x, y, z = turn
    square = x * x + y * y + z * z
    if integrator == NA_QKDE:
        y *= 1.0 + square * (1.0 / 48.0)
    elif integrator != A_QKDE:
        # The series of 4 tan(|turn| / 4) / |turn|, which makes the Cayley map the exponential.
        tail = 1.0 / 1920.0 + square * (17.0 / 1290240.0 + square * (31.0 / 92897280.0))
        stretch = 1.0 + square * (1.0 / 48.0 + square * tail)
        x, y, z = x * stretch, y * stretch, z * stretch
    alpha = (x * x + y * y + z * z) * 0.0625
    half = 0.5 / (1.0 + alpha)
    return (-4.0 * alpha * half, x * half, y * half, z * half)


@inlined
def apply_step(attitude: Quaternion, step: Quaternion) -> Quaternion:
    w, x, y, z = multiply(attitude, step)
    return (attitude[0] + w, attitude[1] + x, attitude[2] + y, attitude[3] + z)


@kernel
def exponential(turn: Vector) -> Quaternion:
    """The unit quaternion of a rotation vector of up to a radian or two."""
    w, x, y, z = cayley_step(turn, MAGNUS6)
    return (1.0 + w, x, y, z)


@kernel
def midpoint_turn(before: Vector, after: Vector, duration: float) -> Vector:
    """The paper's rotation vector: the rate interpolated to the middle of the step."""
    half = 0.5 * duration
    return ((before[0] + after[0]) * half, (before[1] + after[1]) * half, (before[2] + after[2]) * half)


@inlined
def magnus4_turn(early: Vector, late: Vector, duration: float) -> Vector:
    """The rotation vector to fourth order, from the rates at the two Gauss nodes."""
    coning = cross(early, late)
    return plus(midpoint_turn(early, late, duration), coning, 0.5 * NODE_OF_TWO * duration * duration)


@inlined
def magnus6_turn(early: Vector, middle: Vector, late: Vector, duration: float) -> Vector:
    """The rotation vector to sixth order, from the rates at the three Gauss nodes.

    This is the three-commutator form of Blanes, Casas and Ros. Body rates multiply from the right, so
    each commutator [a, b] is b x a.
    """
    level = scaled(middle, duration)
    slope = scaled(minus(late, early), duration * 0.5 / NODE_OF_THREE)
    bend = scaled(plus(plus(late, early, 1.0), middle, -2.0), duration * 10.0 / 3.0)
    first = cross(slope, level)
    second = cross(plus(first, bend, 2.0), level)
    third = cross(plus(slope, second, -1.0 / 60.0), plus(minus(first, bend), level, -20.0))
    return plus(plus(level, bend, 1.0 / 12.0), third, 1.0 / 240.0)
