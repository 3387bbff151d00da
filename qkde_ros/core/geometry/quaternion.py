"""Vectors, matrices and quaternions (w, x, y, z) as tuples, and the arithmetic of quaternions."""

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
