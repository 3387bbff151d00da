"""Checks the arrays that callers of the public API pass, and flattens them for the loops."""

from typing import Any

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.core.kernel import Array


def as_floats(name: str, values: Any) -> Array:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def as_times(t: Any) -> Array:
    times = as_floats("t", t)
    if times.ndim != 1:
        raise InputError(f"t must have shape (N,), in seconds, not {times.shape}")
    return times


def as_vectors(name: str, values: Any, count: int) -> Array:
    vectors = as_floats(name, values)
    if vectors.shape != (count, 3) and not (count == 0 and vectors.size == 0):
        raise InputError(f"{name} must have shape ({count}, 3), a row for each time, not {vectors.shape}")
    return vectors.reshape(count, 3)


def as_numbers(name: str, values: Any, count: int) -> Array:
    numbers = as_floats(name, values)
    if numbers.shape != (count,):
        raise InputError(f"{name} must have shape ({count},), a number for each time, not {numbers.shape}")
    return numbers


def flat_input(values: Array | None) -> Array:
    """A flat, read-only view or copy; empty for None. One type for every input means one compilation."""
    flat = np.empty(0) if values is None else np.require(values, np.float64, ["C", "A", "E"]).reshape(-1)
    flat.flags.writeable = False
    return flat
