"""Runs the loops of `loops.py`: compiled where numba is installed and it pays, interpreted otherwise.

All seconds here are those of one desktop. Only their ratios count, which hold on other machines too.
"""

import contextlib
import logging
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from qkde_ros.core.batch.cache import looks_filled

LOAD_SECONDS = 0.45  # numba, and the loops from its cache
COMPILE_SECONDS = {"propagate": 4.0, "estimate": 33.0}
WORTH_COMPILING = 1.0  # interpreting must take this many times as long as either
_NOTICEABLE_SECONDS = 5.0

_log = logging.getLogger("qkde_ros")


@dataclass
class _Job:
    """What this process knows of "propagate" or "estimate"."""

    expected_rows: int = 0
    spent: float = 0.0  # on interpreting, had every call so far been interpreted
    at_stake: float = 0.0  # the most that compiling has promised to save
    compiled: ModuleType | None = None
    unavailable: bool = False  # numba is missing, or fails
    uncached: bool = False
    advised: bool = False


_jobs: defaultdict[str, _Job] = defaultdict(_Job)


@contextlib.contextmanager
def expecting(rows: int) -> Iterator[None]:
    """Says that the estimator is about to run over so many rows, a chunk or a pass at a time."""
    _jobs["estimate"].expected_rows = rows
    try:
        yield
    finally:
        _jobs["estimate"].expected_rows = 0


def load(job: str, may_compile: bool = True) -> Any:
    """The module `compiled`, ready for `job`. None without numba, or where it may not compile and must."""
    state = _jobs[job]

    def before_compiling() -> None:
        if not may_compile:
            raise InterruptedError
        _log.warning("compiling `%s` with numba, once: about %.0f s on a desktop", job, COMPILE_SECONDS[job])

    if not (state.compiled or state.unavailable):
        # Humble's colcon scripts list every requirement there, and the import of an old numba enforces them.
        vars(sys.modules["__main__"]).pop("__requires__", None)
        try:
            compiled = import_module("qkde_ros.core.batch.compiled")
            compiled.prepare(job, before_compiling)
            state.compiled = compiled
        except InterruptedError:
            state.uncached = True
        except Exception as error:  # whatever a numba too old or too new raises, the interpreter still works
            state.unavailable = True
            if getattr(error, "name", None) != "numba":
                reason = str(error).strip().partition("\n")[0]
                _log.warning("numba fails, so batches run slowly: upgrade it (%s)", reason)
    return state.compiled


def compiled_loops(job: str, rows: int, row_seconds: float) -> Any:
    """As `load`, for `rows` that each take `row_seconds` to interpret. None where that is the faster way."""
    state = _jobs[job]
    # Many small calls add up. Counting half of them keeps a process within 1.5 times its time without numba.
    state.at_stake = max(state.at_stake, max(rows, state.expected_rows) * row_seconds, 0.5 * state.spent)
    state.expected_rows -= rows
    state.spent += rows * row_seconds
    if state.at_stake >= WORTH_COMPILING * COMPILE_SECONDS[job]:
        return load(job)
    if state.at_stake < WORTH_COMPILING * LOAD_SECONDS:
        return None
    if not (state.compiled or state.uncached):
        state.uncached = not looks_filled(job)
        if not state.uncached:
            load(job, may_compile=False)
    if not (state.compiled or state.advised) and state.at_stake > _NOTICEABLE_SECONDS:
        state.advised = True
        if not state.unavailable and find_spec("numba"):
            _log.warning("too short a run to pay for compiling: `qkde compile` speeds up all later ones")
    return state.compiled
