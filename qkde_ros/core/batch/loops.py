"""The loops over whole arrays. Interpreted, they are given lists, which Python indexes faster."""

from typing import Any

from qkde_ros.core.aiding.filter.status import state_of
from qkde_ros.core.aiding.update import Aiding, statuses
from qkde_ros.core.geometry.quaternion import ABSENT, Vector
from qkde_ros.core.geometry.vectors import norm
from qkde_ros.core.integration.interpolation import History, next_step, start_history
from qkde_ros.core.integration.symplectic_step import (
    A_QKDE,
    MAGNUS4,
    MAGNUS6,
    NA_QKDE,
    apply_step,
    cayley_step,
    midpoint_turn,
)
from qkde_ros.core.kernel import Array, inlined, kernel
from qkde_ros.core.pipeline import advance, take_reading
from qkde_ros.core.run import Pipeline
from qkde_ros.core.screening.timeline import NEVER

_LARGEST_FIGURE = 1e30  # of the evidence, which is kept in single precision


def as_index(index: int) -> int:
    """An index that is never negative. Compiled code then has no test for it, which would bar vectors."""
    return index


@inlined
def _vector(flat: Any, row: int) -> Vector:
    return (flat[as_index(3 * row)], flat[as_index(3 * row + 1)], flat[as_index(3 * row + 2)])


@inlined
def _store(flat: Any, row: int, values: tuple[float, ...]) -> None:
    for index in range(len(values)):
        flat[as_index(len(values) * row + index)] = values[index]


@inlined
def _midpoint_steps(t: Any, gyro: Any, integrator: int, out: Array) -> bool:
    """No step depends on another and nothing branches, so this loop compiles to vector instructions."""
    increasing = True
    for row in range(len(t) - 1):
        duration = t[row + 1] - t[row]
        increasing &= duration > 0.0
        turn = midpoint_turn(_vector(gyro, row), _vector(gyro, row + 1), duration)
        _store(out, row, cayley_step(turn, integrator))
    return increasing


@inlined
def _fitted_steps(history: History, t: Any, gyro: Any, integrator: int, averaged: bool, out: Array) -> bool:
    unwanted = len(t) - 1 - len(out) // 4
    start_history(history, _vector(gyro, 0))
    for row in range(len(t) - 1):
        duration = t[row + 1] - t[row]
        if not duration > 0.0:
            return False
        step = next_step(history, _vector(gyro, row + 1), duration, integrator, averaged)
        if row >= unwanted:
            _store(out, row - unwanted, step)
    return True


@kernel
def write_steps(history: History, t: Any, gyro: Any, integrator: int, averaged: bool, out: Array) -> bool:
    """Fills the flat `out` with the last steps of the flat `gyro`. False where time does not increase.

    Each integrator has a call of its own, so that the compiler unrolls the loops over its history.
    """
    if averaged:
        return _fitted_steps(history, t, gyro, integrator, True, out)
    if integrator == MAGNUS4:
        return _fitted_steps(history, t, gyro, MAGNUS4, False, out)
    if integrator == MAGNUS6:
        return _fitted_steps(history, t, gyro, MAGNUS6, False, out)
    first = len(t) - 1 - len(out) // 4
    if integrator == A_QKDE:
        return _midpoint_steps(t[first:], gyro[3 * first :], A_QKDE, out)
    return _midpoint_steps(t[first:], gyro[3 * first :], NA_QKDE, out)


@kernel
def chain_steps(rows: Array) -> None:
    """The flat `rows` hold an attitude, then steps. Replaces each step by the attitude after it."""
    attitude = (float(rows[0]), float(rows[1]), float(rows[2]), float(rows[3]))
    for at in range(4, len(rows), 4):
        step = (float(rows[at]), float(rows[at + 1]), float(rows[at + 2]), float(rows[at + 3]))
        attitude = apply_step(attitude, step)
        _store(rows, at // 4, attitude)


@kernel
def _take_aids(pipeline: Pipeline, aids: Any, row: int, count: int) -> None:
    """Each of `aids` is flat, with `count` rows of one, three or five numbers: see `Readings`."""
    for kind in range(len(aids)):
        values = aids[kind]
        if len(values) == count:
            take_reading(pipeline, kind, (values[row], 0.0, 0.0), 0.0, 0.0)
        elif len(values) == 3 * count:
            take_reading(pipeline, kind, _vector(values, row), 0.0, 0.0)
        elif len(values):
            at = 5 * row
            take_reading(
                pipeline, kind, (values[at], values[at + 1], values[at + 2]), values[at + 3], values[at + 4]
            )


@kernel
def _store_evidence(flat: Any, row: int, aiding: Aiding) -> None:
    sources = statuses(aiding)
    for index in range(len(sources)):
        status = sources[index]
        if status.expected:
            size, ratio = (
                min(norm(status.innovation), _LARGEST_FIGURE),
                min(status.test_ratio, _LARGEST_FIGURE),
            )
            _store(flat, row * len(sources) + index, (float(state_of(status)), size, ratio))


@kernel
def estimate_rows(pipeline: Pipeline, inputs: Any, aids: Any, outputs: Any) -> None:
    """Runs every row of the flat `inputs` into the flat `outputs`. An empty array is absent, or unwanted."""
    whole, fraction, arrival_whole, arrival_fraction, gyro, accel, mag = inputs
    quaternion, gyro_bias, covariance, status, faults, rate, acceleration, by_arrival, evidence, run = outputs
    output, aiding = pipeline.output, pipeline.run.attitude.aiding
    has_accel, has_aids = len(accel) > 0, False
    for values in aids:
        has_aids |= len(values) > 0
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
        if has_aids:
            _take_aids(pipeline, aids, row, len(whole))
        _store(quaternion, row, output.quaternion)
        _store(gyro_bias, row, output.gyro_bias)
        _store(covariance, row, output.covariance)
        _store(run, row, (pipeline.run.seconds, pipeline.run.lap))
        status[row], faults[row] = output.status, output.faults
        if len(rate):
            _store(rate, row, output.rate)
            _store(acceleration, row, output.accel)
            by_arrival[row] = pipeline.clock.by_arrival
            if len(evidence) and aiding.block.seconds == 0.0:
                _store_evidence(evidence, row, aiding)
