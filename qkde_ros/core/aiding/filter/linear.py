"""The array operations of the Kalman filter. Compiled code swaps them for those of `batch/simd.py`.

The states from `size` on are not in use, and have no correlation with the others. The compiled forms skip
them. For NumPy, slicing them off would cost more than it saves.
"""

import numpy as np

from qkde_ros.core.geometry.quaternion import Matrix, Vector
from qkde_ros.core.kernel import Array


def put(rows: Array, first: int, values: tuple[float, ...]) -> None:
    """Writes the columns from `first` on of the first three rows. `values` go row by row."""
    rows[:3, first : first + len(values) // 3].flat[:] = values


def three(values: Array, first: int) -> Vector:
    x, y, z = values[first : first + 3].tolist()
    return (x, y, z)


def sandwich(covariance: Array, error: Array, rows: Array, scratch: Array, size: int) -> None:
    """P = F P F' and x = F x in place, where F is the identity with its first rows replaced by `rows`."""
    count = len(rows)
    error[:count] = rows.dot(error)
    rows.dot(covariance, out=scratch)
    corner = scratch.dot(rows.T)
    scratch[:, :count] = 0.5 * (corner + corner.T)
    covariance[:count] = scratch
    covariance[:, :count] = scratch.T


def diffuse(covariance: Array, density: Array, seconds: float, size: int) -> None:
    """Adds `density * seconds` to the variances."""
    covariance.reshape(-1)[: size * (len(density) + 1) : len(density) + 1] += seconds * density[:size]


def shrink(covariance: Array, index: int, factor: float, size: int) -> None:
    """The covariance once one state has been multiplied by `factor`."""
    covariance[index] *= factor
    covariance[:, index] *= factor


def project(
    covariance: Array, error: Array, jacobian: Array, cross: Array, size: int
) -> tuple[Vector, Matrix]:
    """Sets `cross` to H P, and gives H x and H P H'."""
    jacobian.dot(covariance, out=cross)
    return tuple(jacobian.dot(error).tolist()), tuple(cross.dot(jacobian.T).ravel().tolist())


def whiten(cross: Array, root: Matrix, whitened: Vector, gain: Array, shift: Array, size: int) -> None:
    """gain = root cross, and shift = gain' whitened."""
    np.array(root).reshape(3, 3).dot(cross, out=gain)
    np.dot(whitened, gain, out=shift)


def absorb(covariance: Array, error: Array, gain: Array, whitened: Vector, sign: float, size: int) -> None:
    """P -= sign gain' gain, and x += sign gain' whitened."""
    signed = sign * gain.T
    covariance -= signed.dot(gain)
    error += signed.dot(whitened)


def carry(state: Array, error: Array, shift: Array, correction: Array, bounds: Array, size: int) -> None:
    """correction = x + shift, and x = -shift. Adds the correction to `state`, within its two `bounds`."""
    np.add(error, shift, out=correction)
    np.negative(shift, out=error)
    state += correction
    np.minimum(np.maximum(state, bounds[0]), bounds[1], out=state)
