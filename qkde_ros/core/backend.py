"""Runs a loop of `loops.py`: compiled where numba is installed and it pays, interpreted otherwise."""

import logging
from collections import Counter
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from qkde_ros.core import loops
from qkde_ros.core.kernel import Array

# Loading numba takes about as long as interpreting this many rows, counted over all of a process's calls.
WORTH_COMPILING = 20_000

_rows_asked: Counter[str] = Counter()


@cache
def _compiled() -> ModuleType | None:
    try:
        return import_module("qkde_ros.core.compiled")
    except ImportError as error:
        if error.name != "numba":
            logging.getLogger("qkde_ros").warning("numba does not load, so batches run slowly: %s", error)
        return None


def _plain(argument: Any) -> Any:
    """Inputs as lists of Python floats. Outputs, which are the writeable arrays, stay as they are."""
    if isinstance(argument, tuple):
        return tuple(_plain(item) for item in argument)
    is_input = isinstance(argument, np.ndarray) and not argument.flags.writeable
    return argument.tolist() if is_input else argument


def flat_input(values: Array | None) -> Array:
    """A flat, read-only view or copy; empty for None. One type for every input means one compilation."""
    flat = np.empty(0) if values is None else np.require(values, np.float64, ["C", "A", "E"]).reshape(-1)
    flat.flags.writeable = False
    return flat


class Runner:
    """Holds the state of one loop across calls."""

    def __init__(self, loop: str, state: Any) -> None:
        self._loop, self._state = loop, state

    def __call__(self, rows: int, *arguments: Any) -> Any:
        _rows_asked[self._loop] += rows
        compiled = _compiled() if _rows_asked[self._loop] >= WORTH_COMPILING else None
        if compiled is None:
            return getattr(loops, self._loop)(self._state, *_plain(arguments))
        if not isinstance(self._state, np.ndarray):
            self._state = compiled.to_buffer(self._state)
        return getattr(compiled, self._loop)(self._state, *arguments)
