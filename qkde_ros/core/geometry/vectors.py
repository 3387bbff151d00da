"""The arithmetic of vectors and matrices as tuples. Matrices go row by row."""

import math

from qkde_ros.core.geometry.quaternion import Matrix, Vector
from qkde_ros.core.kernel import kernel


@kernel
def scaled(v: Vector, factor: float) -> Vector:
    return (v[0] * factor, v[1] * factor, v[2] * factor)


@kernel
def plus(a: Vector, b: Vector, factor: float) -> Vector:
    """a + factor * b."""
    return (a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2])


@kernel
def minus(a: Vector, b: Vector) -> Vector:
    return (a[0] - b[0], a[1] - b[1], a[2] - b[2])


@kernel
def toward(a: Vector, b: Vector, share: float) -> Vector:
    """The point `share` of the way from a to b: one step of a low-pass filter."""
    return (a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1]), a[2] + share * (b[2] - a[2]))


@kernel
def times(a: Vector, b: Vector) -> Vector:
    """Element by element."""
    return (a[0] * b[0], a[1] * b[1], a[2] * b[2])


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def norm(v: Vector) -> float:
    x, y, z = v
    return math.sqrt(x * x + y * y + z * z)


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@kernel
def across(vector: Vector, axis: Vector) -> Vector:
    """The part of `vector` at right angles to `axis`, an acceleration."""
    return plus(vector, axis, -dot(vector, axis) / max(dot(axis, axis), 1.0))


@kernel
def transform(m: Matrix, v: Vector) -> Vector:
    x, y, z = v
    return (m[0] * x + m[1] * y + m[2] * z, m[3] * x + m[4] * y + m[5] * z, m[6] * x + m[7] * y + m[8] * z)


@kernel
def transform_back(m: Matrix, v: Vector) -> Vector:
    """By the transpose, which undoes a rotation."""
    x, y, z = v
    return (m[0] * x + m[3] * y + m[6] * z, m[1] * x + m[4] * y + m[7] * z, m[2] * x + m[5] * y + m[8] * z)


@kernel
def outer(a: Vector, b: Vector) -> Matrix:
    return scaled(b, a[0]) + scaled(b, a[1]) + scaled(b, a[2])


@kernel
def rows_of(m: Matrix, factor: float) -> tuple[Vector, Vector, Vector]:
    """Each times `factor`."""
    return scaled(m[0:3], factor), scaled(m[3:6], factor), scaled(m[6:9], factor)


@kernel
def times_columns(m: Matrix, factors: Vector) -> Matrix:
    """m diag(factors)."""
    x, y, z = factors
    return (m[0] * x, m[1] * y, m[2] * z, m[3] * x, m[4] * y, m[5] * z, m[6] * x, m[7] * y, m[8] * z)


@kernel
def times_cross(m: Matrix, v: Vector) -> Matrix:
    """m [v]x: the matrix that takes u to m (v x u)."""
    return cross(m[0:3], v) + cross(m[3:6], v) + cross(m[6:9], v)


@kernel
def wrapped(angle: float) -> float:
    """Between -pi and pi."""
    return (angle + math.pi) % (2.0 * math.pi) - math.pi
