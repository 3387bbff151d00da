"""The bare integrator: no aiding, and no patience with bad input."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from qkde_ros.core.batch import loops
from qkde_ros.core.batch.dispatch import compiled_loops
from qkde_ros.core.batch.inputs import as_floats, as_times, as_vectors, flat_input
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.quaternion import Quaternion
from qkde_ros.core.geometry.vectors import scaled
from qkde_ros.core.integration.interpolation import MEMORY_SAMPLES, History
from qkde_ros.core.integration.symplectic_step import (
    INTEGRATORS,
    MAGNUS4,
    MAGNUS6,
    NODE_OF_THREE,
    NODE_OF_TWO,
    apply_step,
    cayley_step,
    magnus4_turn,
    magnus6_turn,
)
from qkde_ros.core.kernel import Array
from qkde_ros.core.settings import SPECS

SEGMENT_ROWS = 131_072  # two huge pages of output, so that threads seldom wait for the same one
MOST_THREADS = 4  # more would only wait for the chain
_ROW_SECONDS = (2.5e-6, 2.5e-6, 6e-6, 9.5e-6)  # interpreted, by integrator, in the seconds of `dispatch`


def propagate(
    t: ArrayLike,
    gyro: ArrayLike | Callable[[float], ArrayLike],
    q0: ArrayLike = (1, 0, 0, 0),
    integrator: str = "na_qkde",
    *,
    gyro_sampling: str = "instant",
) -> Array:
    """Integrates body rates from the attitude `q0`. Nothing is renormalised.

    `t` is (N,) in seconds. `gyro` is (N, 3) in rad/s, or a function from a time to the three rates, which
    is then called where the integrator needs it: for the paper's steps, at the middle of each.
    Returns (N, 4), of which row 0 is `q0`; no row depends on a later sample.

    Raises ValueError, naming the row, on a value that is not finite or a time that does not increase.
    """
    code = INTEGRATORS[str(SPECS["integrator"].parse("integrator", integrator))]
    averaged = SPECS["gyro_sampling"].parse("gyro_sampling", gyro_sampling) == "averaged"
    times, start = as_times(t), _as_start(q0)
    out = np.empty((len(times), 4))
    if callable(gyro):
        if averaged:
            raise InputError("a rate given as a function is instant: leave gyro_sampling out")
        _check_times(times)
        out[:1] = start
        _follow_function(times.tolist(), gyro, start, code, out)
    else:
        rates = as_vectors("gyro", gyro, len(times))
        if len(times) == 0:
            return out
        out[0] = start
        increasing = _follow_samples(flat_input(times), flat_input(rates), code, averaged, out.reshape(-1))
        # A value that is not finite spoils every later row, so good input needs no pass of its own.
        if not (increasing and np.isfinite([*out[-1], *rates[0], times[0]]).all()):
            _check_finite("gyro", rates, "is not finite: remove it, or use estimate, which copes")
            _check_times(times)
    if not np.isfinite(out[-1:]).all():
        _check_finite("gyro", out, "is too large to integrate: check its unit and that of t")
    return out


def _as_start(q0: ArrayLike) -> Quaternion:
    start = as_floats("q0", q0)
    if start.shape != (4,) or not abs(np.linalg.norm(start) - 1.0) < 1e-3:
        raise InputError(f"q0 must be a unit quaternion (w, x, y, z), not {q0!r}")
    return cast(Quaternion, tuple(start.tolist()))


def _check_finite(name: str, values: Array, complaint: str) -> None:
    bad = np.argwhere(~np.isfinite(values))
    if len(bad):
        raise InputError(f"{name} at row {bad[0, 0]} {complaint}")


def _check_times(times: Array) -> None:
    _check_finite("t", times, "is not finite: remove it, or use estimate, which copes")
    stuck = np.flatnonzero(times[1:] <= times[:-1])
    if len(stuck):
        row = stuck[0] + 1
        raise InputError(
            f"t at row {row} does not increase ({times[row]} after {times[row - 1]}): "
            "sort the samples, or use estimate, which copes"
        )


def _follow_samples(t: Array, gyro: Array, code: int, averaged: bool, out: Array) -> bool:
    """Threads work out the steps, a segment each, and take turns to chain them. False if time goes back.

    The order of the arithmetic is always the same, so the result does not depend on the threads.
    """
    compiled = compiled_loops("propagate", len(t), _ROW_SECONDS[max(code, MAGNUS4 * averaged)])
    firsts = range(1, len(t), SEGMENT_ROWS)
    chained = [Event() for _ in firsts]

    def follow(segment: int) -> bool:
        first = firsts[segment]
        start, end = max(first - MEMORY_SAMPLES, 0), first + SEGMENT_ROWS
        times, rates, rows = t[start:end], gyro[3 * start : 3 * end], out[4 * first : 4 * end]
        try:
            if compiled is None:
                increasing = loops.write_steps(
                    History(), times.tolist(), rates.tolist(), code, averaged, rows
                )
            else:
                increasing = compiled.write_steps(
                    compiled.to_buffer(History()), times, rates, code, averaged, rows
                )
            if segment:
                chained[segment - 1].wait()
            (compiled or loops).chain_steps(out[4 * (first - 1) : 4 * end])
        finally:
            chained[segment].set()
        return increasing

    threads = min(os.cpu_count() or 1, MOST_THREADS, len(firsts))
    if compiled is None or threads < 2:
        return all(map(follow, range(len(firsts))))
    with ThreadPoolExecutor(threads) as pool:
        return all(list(pool.map(follow, range(len(firsts)))))


def _follow_function(
    times: list[float], rate_at: Callable[[float], ArrayLike], attitude: Quaternion, code: int, out: Array
) -> None:
    def rate(row: int, offset: float) -> Any:
        time = times[row - 1] + (0.5 + offset) * (times[row] - times[row - 1])
        values = as_floats("gyro", rate_at(time))
        if values.shape != (3,) or not np.isfinite(values).all():
            raise InputError(f"gyro({time}), for row {row}, must give three finite rates, not {values}")
        return tuple(values.tolist())

    for row in range(1, len(times)):
        duration = times[row] - times[row - 1]
        if code == MAGNUS6:
            turn = magnus6_turn(rate(row, -NODE_OF_THREE), rate(row, 0.0), rate(row, NODE_OF_THREE), duration)
        elif code == MAGNUS4:
            turn = magnus4_turn(rate(row, -NODE_OF_TWO), rate(row, NODE_OF_TWO), duration)
        else:
            turn = scaled(rate(row, 0.0), duration)
        out[row] = attitude = apply_step(attitude, cayley_step(turn, code))
