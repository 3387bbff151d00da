"""The loops over whole arrays. Interpreted, they are given lists, which Python indexes faster."""

from typing import Any

from qkde_ros.core.history import History, next_step, start_history
from qkde_ros.core.kernel import Array, kernel
from qkde_ros.core.pipeline import Pipeline, advance
from qkde_ros.core.quaternion import ABSENT, Quaternion, Vector
from qkde_ros.core.steps import A_QKDE, MAGNUS4, NA_QKDE, apply_step, cayley_step, midpoint_turn
from qkde_ros.core.timeline import NEVER

BLOCK_ROWS = 256  # whose steps stay in the first-level cache until they are chained


@kernel
def _vector(flat: Any, row: int) -> Vector:
    return (flat[3 * row], flat[3 * row + 1], flat[3 * row + 2])


@kernel
def _store(flat: Any, row: int, values: tuple[float, ...]) -> None:
    for index in range(len(values)):
        flat[len(values) * row + index] = values[index]


@kernel
def _midpoint_steps(t: Any, gyro: Any, integrator: int, out: Array) -> bool:
    """No step depends on another and nothing branches, so this loop compiles to vector instructions."""
    increasing = True
    for row in range(len(t) - 1):
        duration = t[row + 1] - t[row]
        increasing &= duration > 0.0
        turn = midpoint_turn(_vector(gyro, row), _vector(gyro, row + 1), duration)
        _store(out, row, cayley_step(turn, A_QKDE if integrator == A_QKDE else NA_QKDE))
    return increasing


@kernel
def _chain(attitude: Quaternion, rows: Array) -> Quaternion:
    """Replaces each step in `rows` by the attitude after it."""
    for row in range(len(rows) // 4):
        step = (
            float(rows[4 * row]),
            float(rows[4 * row + 1]),
            float(rows[4 * row + 2]),
            float(rows[4 * row + 3]),
        )
        attitude = apply_step(attitude, step)
        _store(rows, row, attitude)
    return attitude


@kernel
def propagate_rows(
    history: History, t: Any, gyro: Any, start: Quaternion, integrator: int, averaged: bool, out: Array
) -> bool:
    """Fills the flat `out` from the flat `gyro`. Gives False, and stops, where time does not increase."""
    attitude = start
    _store(out, 0, attitude)
    if integrator < MAGNUS4 and not averaged:
        for first in range(0, len(t) - 1, BLOCK_ROWS):
            rows = out[4 * first + 4 : 4 * (first + BLOCK_ROWS) + 4]
            last = first + BLOCK_ROWS + 1
            if not _midpoint_steps(t[first:last], gyro[3 * first : 3 * last], integrator, rows):
                return False
            attitude = _chain(attitude, rows)
        return True
    start_history(history, _vector(gyro, 0))
    for row in range(1, len(t)):
        duration = t[row] - t[row - 1]
        if not duration > 0.0:
            return False
        attitude = apply_step(
            attitude, next_step(history, _vector(gyro, row), duration, integrator, averaged)
        )
        _store(out, row, attitude)
    return True


@kernel
def estimate_rows(pipeline: Pipeline, inputs: Any, outputs: Any) -> None:
    """Runs every row of the flat `inputs` into the flat `outputs`. An empty array is absent, or unwanted."""
    whole, fraction, arrival_whole, arrival_fraction, gyro, accel, mag = inputs
    quaternion, gyro_bias, covariance, status, faults, rate, acceleration, by_arrival = outputs
    output = pipeline.output
    has_accel = len(accel) > 0
    for row in range(len(whole)):
        advance(
            pipeline,
            (whole[row], fraction[row] if len(fraction) else 0.0),
            (arrival_whole[row], arrival_fraction[row]) if len(arrival_whole) else NEVER,
            _vector(gyro, row),
            _vector(accel, row) if has_accel else ABSENT,
            has_accel,
            _vector(mag, row) if len(mag) else ABSENT,
        )
        _store(quaternion, row, output.quaternion)
        _store(gyro_bias, row, output.gyro_bias)
        _store(covariance, row, output.covariance)
        status[row], faults[row] = output.status, output.faults
        if len(rate):
            _store(rate, row, output.rate)
            _store(acceleration, row, output.accel)
            by_arrival[row] = pipeline.clock.by_arrival
