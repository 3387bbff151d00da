"""Marks the functions that run both interpreted and compiled, without importing numba.

A kernel takes numbers, tuples of floats and state objects. A state object is a dataclass whose fields are
bools, numbers, tuples of floats, lists or arrays of a fixed size, or other state objects.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

TINY = 1e-30  # keeps a divisor from being zero
KERNELS: dict[Callable[..., Any], bool] = {}  # and whether each is inlined


def kernel(function: Function) -> Function:
    """Lets compiled code call `function`, which stays plain Python."""
    KERNELS[function] = False
    return function


def inlined(function: Function) -> Function:
    """A kernel that is compiled into each caller: faster to run, slower to compile."""
    KERNELS[function] = True
    return function


def copy_state(target: Any, source: Any) -> None:
    """Makes one state object equal to another of its class, sharing nothing mutable with it."""
    for name in source.__slots__:
        value = getattr(source, name)
        if isinstance(value, list | np.ndarray):
            getattr(target, name)[:] = value
        elif hasattr(value, "__dataclass_fields__"):
            copy_state(getattr(target, name), value)
        else:
            setattr(target, name, value)
