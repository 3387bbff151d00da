"""Vectors, matrices and quaternions (w, x, y, z) as tuples. Matrices go row by row."""

import math

from qkde_ros.core.kernel import kernel

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
Matrix = tuple[float, float, float, float, float, float, float, float, float]

ZERO: Vector = (0.0, 0.0, 0.0)
ABSENT: Vector = (math.nan, math.nan, math.nan)
IDENTITY: Quaternion = (1.0, 0.0, 0.0, 0.0)
UNIT_MATRIX: Matrix = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
ZERO_MATRIX: Matrix = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
GIMBAL_LOCK = 1e-8  # the cosine of a pitch at which rounding would decide how roll and yaw share their axis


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


@kernel
def multiply(a: Quaternion, b: Quaternion) -> Quaternion:
    aw, ax, ay, az = a
    bw, bx, by, bz = b
    return (
        (aw * bw - ax * bx) - (ay * by + az * bz),
        (aw * bx + ax * bw) + (ay * bz - az * by),
        (aw * by - ax * bz) + (ay * bw + az * bx),
        (aw * bz + ax * by) + (az * bw - ay * bx),
    )


@kernel
def conjugate(q: Quaternion) -> Quaternion:
    return (q[0], -q[1], -q[2], -q[3])


@kernel
def rotate(q: Quaternion, v: Vector) -> Vector:
    w, x, y, z = q
    vx, vy, vz = v
    tx, ty, tz = 2.0 * (y * vz - z * vy), 2.0 * (z * vx - x * vz), 2.0 * (x * vy - y * vx)
    return (vx + w * tx + y * tz - z * ty, vy + w * ty + z * tx - x * tz, vz + w * tz + x * ty - y * tx)


@kernel
def to_matrix(q: Quaternion) -> Matrix:
    w, x, y, z = q
    return (
        1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - w * z), 2.0 * (x * z + w * y),
        2.0 * (x * y + w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - w * x),
        2.0 * (x * z - w * y), 2.0 * (y * z + w * x), 1.0 - 2.0 * (x * x + y * y),
    )  # fmt: skip


@kernel
def about_z(angle: float) -> Quaternion:
    return (math.cos(0.5 * angle), 0.0, 0.0, math.sin(0.5 * angle))


def yaw_of(q: Quaternion) -> float:
    """The heading of the x axis, or where that is vertical, the yaw that goes with no roll."""
    m = to_matrix(q)
    return math.atan2(m[3], m[0]) if math.hypot(m[0], m[3]) >= GIMBAL_LOCK else math.atan2(-m[1], m[4])
