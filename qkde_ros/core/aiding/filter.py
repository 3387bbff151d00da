"""The error-state Kalman filter, and the one way in which a measurement enters it.

A source fills a `Measurement`. `fuse` tests it, weighs it, keeps the source's `SourceStatus`, and reopens the
states that the source blames when its measurements keep failing.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qkde_ros.core.aiding.linear import absorb, add_outer, project, shrink, three, whiten
from qkde_ros.core.aiding.states import CAPACITY, MOVING, Layout
from qkde_ros.core.config import Config
from qkde_ros.core.faults import IN_USE, NEVER_HEARD, REJECTED, SILENT, WAITING
from qkde_ros.core.geometry.quaternion import ZERO, ZERO_MATRIX, Matrix, Vector, dot, minus, scaled, transform
from qkde_ros.core.kernel import Array, kernel

NEVER = 1e9  # s
# Thresholds on time are not round numbers, so that a sum of round steps never lands on one.
SILENT_SECONDS = 3.01  # without a sample
IN_USE_SECONDS = 1.01  # after a sample was fused, and two of the source's periods more
CERTAIN_JUMP = 100.0  # a variance of so many squared jumps makes the filter follow one at no other cost


def _zeros(*rows: int) -> Any:
    return field(default_factory=lambda: np.zeros((*rows, CAPACITY)))


@dataclass(slots=True)
class Measurement:
    """residual = jacobian @ error + noise, in three rows. A row that is not needed has a zero Jacobian."""

    residual: Vector = ZERO  # the reading less its prediction
    jacobian: Array = _zeros(3)
    noise: Vector = ZERO  # variances
    gate: float = math.inf  # the squared innovation, in sigmas, at which the test fails
    misfit: float = 0.0  # the ratio of any test of the source's own, which adds to the innovation's
    # The jump of the states that would explain a failed test. It has happened with `jump_chance` since the
    # last sample, and for certain once no sample has been fused for `patience` seconds.
    jump: Array = _zeros()
    jump_chance: float = 0.0
    patience: float = math.inf


@dataclass(slots=True)
class SourceStatus:
    expected: bool = False  # the user has given this source
    innovation: Vector = ZERO  # of the last measurement
    test_ratio: float = 0.0  # it fails from 1 on
    since_heard: float = NEVER  # s
    since_fused: float = NEVER
    since_trouble: float = NEVER
    failing: float = 0.0  # s for which its samples have come and been left out
    period: float = 0.0  # s between the last two samples
    waiting: bool = False  # it is sound, but cannot be fused until the heading is known
    # Causes, as named in faults.py.
    trouble: int = 0  # why its reading may not be fused
    rejection: int = 0  # what it means if the reading then fails the filter's test
    notice: int = 0  # what the user should know although it is fused
    named: int = 0  # the one that was last reported
    figure: float = 0.0  # the value that its message quotes


@dataclass(slots=True)
class Kalman:
    size: int = 0  # of the states that are in use
    state: Array = _zeros()  # the estimates
    error: Array = _zeros()  # the mean of what they are wrong by
    covariance: Array = _zeros(CAPACITY)
    # From `states.py`, for each state.
    start: Array = _zeros()
    prior: Array = _zeros()  # variance
    walk: Array = _zeros()  # variance a second
    bounds: Array = _zeros(2)
    # Working space.
    measurement: Measurement = field(default_factory=Measurement)
    spread: Matrix = ZERO_MATRIX  # H P H' of the measurement
    whitened: Vector = ZERO  # its innovation, in sigmas
    cross: Array = _zeros(3)  # H P
    gain: Array = _zeros(3)  # for the whitened innovation
    shift: Array = _zeros()  # what the measurement does to `error`
    correction: Array = _zeros()  # what the last update did to `state`
    transition: Array = field(default_factory=lambda: np.eye(MOVING, CAPACITY))
    scratch: Array = _zeros(MOVING)


def set_priors(kalman: Kalman, layout: Layout, config: Config) -> None:
    """Fills the filter's tables from the declarations. The estimates stay as they are."""
    for first, part in layout.parts.items():
        states = slice(first, first + part.size)
        kalman.start[states] = part.start(config)
        kalman.prior[states] = np.square(part.sigma(config))
        kalman.walk[states] = np.square(part.walk(config))
        kalman.bounds[:, states] = kalman.start[states] + np.array([[-part.reach[0]], [part.reach[1]]])


def new_kalman(layout: Layout, size: int, config: Config) -> Kalman:
    kalman = Kalman(size)
    set_priors(kalman, layout, config)
    kalman.state[:], kalman.covariance[:] = kalman.start, np.diag(kalman.prior)
    return kalman


@kernel
def set_three(values: Array, first: int, vector: Vector) -> None:
    values[first], values[first + 1], values[first + 2] = vector


@kernel
def forget(kalman: Kalman, first: int, count: int, variance: float) -> None:
    """Gives `count` states from `first` this variance, and no correlation with any other."""
    for index in range(first, first + count):
        for other in range(kalman.size):
            kalman.covariance[index, other] = kalman.covariance[other, index] = 0.0
        kalman.covariance[index, index], kalman.error[index] = variance, 0.0


@kernel
def restart(kalman: Kalman, first: int, count: int) -> None:
    """Takes `count` states from `first` back to their prior."""
    for index in range(first, first + count):
        kalman.state[index] = kalman.start[index]
        forget(kalman, index, 1, float(kalman.prior[index]))


@kernel
def widen(kalman: Kalman, first: int, count: int, variance: float) -> None:
    for index in range(first, first + count):
        kalman.covariance[index, index] += variance


@kernel
def relax(kalman: Kalman, first: int, count: int, time_constants: float, variance: float) -> None:
    """Moves on states that are Gauss-Markov processes of this variance."""
    kept = 1.0 / (1.0 + time_constants)
    for index in range(first, first + count):
        shrink(kalman.covariance, index, kept, kalman.size)
        kalman.covariance[index, index] += (1.0 - kept * kept) * variance
        kalman.state[index] *= kept
        kalman.error[index] *= kept


@kernel
def widen_along(kalman: Kalman, first: int, vector: Vector, factor: float) -> None:
    """Adds factor * vector vector' to the covariance of the three states from `first`."""
    for row in range(3):
        for column in range(3):
            kalman.covariance[first + row, first + column] += factor * (vector[row] * vector[column])


@kernel
def covariance_of(kalman: Kalman, first: int) -> Matrix:
    """Of the three states from `first`."""
    rows = kalman.covariance
    return three(rows[first], first) + three(rows[first + 1], first) + three(rows[first + 2], first)


@kernel
def gain_of(kalman: Kalman, index: int) -> Vector:
    gain = kalman.gain
    return (float(gain[0, index]), float(gain[1, index]), float(gain[2, index]))


@kernel
def gain_along(kalman: Kalman, first: int, axis: Vector) -> Vector:
    gain = kalman.gain
    return transform(three(gain[0], first) + three(gain[1], first) + three(gain[2], first), axis)


@kernel
def blank_measurement(kalman: Kalman) -> Measurement:
    """The filter's one measurement, cleared for the next source to fill."""
    measurement = kalman.measurement
    measurement.jacobian.fill(0.0)
    measurement.jump.fill(0.0)
    measurement.gate = measurement.patience = math.inf
    measurement.misfit = measurement.jump_chance = 0.0
    return measurement


@kernel
def innovate(kalman: Kalman) -> Vector:
    """The innovation of the measurement. Sets `cross` and `spread`."""
    measurement = kalman.measurement
    expected, kalman.spread = project(
        kalman.covariance, kalman.error, measurement.jacobian, kalman.cross, kalman.size
    )
    return minus(measurement.residual, expected)


@kernel
def _inverse_root(spread: Matrix, noise: Vector) -> Matrix:
    """The inverse of the Cholesky factor of the innovation's covariance. It keeps P exactly symmetric."""
    xx, xy, xz, _, yy, yz, _, _, zz = spread
    a = 1.0 / math.sqrt(max(xx, 0.0) + noise[0])
    yx, zx = xy * a, xz * a
    b = 1.0 / math.sqrt(max(yy - yx * yx, 0.0) + noise[1])
    zy = (yz - yx * zx) * b
    c = 1.0 / math.sqrt(max(zz - zx * zx - zy * zy, 0.0) + noise[2])
    d, f = -yx * a * b, -zy * b * c
    return (a, 0.0, 0.0, d, b, 0.0, -(zx * a + zy * d) * c, f, c)


@kernel
def weigh(kalman: Kalman, innovation: Vector, noise: Vector) -> float:
    """Sets `gain` and `shift` for these noise variances. Gives the trace of the inverse covariance."""
    root = _inverse_root(kalman.spread, noise)
    kalman.whitened = transform(root, innovation)
    whiten(kalman.cross, root, kalman.whitened, kalman.gain, kalman.shift, kalman.size)
    return dot(root[0:3], root[0:3]) + dot(root[3:6], root[3:6]) + dot(root[6:9], root[6:9])


@kernel
def _test_ratio(kalman: Kalman, innovation: Vector) -> float:
    measurement = kalman.measurement
    if measurement.gate == math.inf:
        return measurement.misfit
    whitened = transform(_inverse_root(kalman.spread, measurement.noise), innovation)
    return dot(whitened, whitened) / measurement.gate + measurement.misfit


@kernel
def fuse(kalman: Kalman, status: SourceStatus) -> bool:
    """Takes the filter's measurement, if it passes its test. Its weight falls to zero toward the gate."""
    measurement = kalman.measurement
    status.innovation = innovation = innovate(kalman)
    status.test_ratio = ratio = _test_ratio(kalman, innovation)
    if status.since_fused > measurement.patience and measurement.misfit < 1.0:
        add_outer(kalman.covariance, measurement.jump, CERTAIN_JUMP, kalman.size)
        ratio = _test_ratio(kalman, innovate(kalman))
    if ratio < 1.0:
        weigh(kalman, innovation, scaled(measurement.noise, 1.0 / (1.0 - ratio) ** 2))  # Tukey's biweight
        absorb(kalman.covariance, kalman.error, kalman.gain, kalman.shift, kalman.size)
        status.since_fused = 0.0
    if measurement.jump_chance > 0.0:
        add_outer(kalman.covariance, measurement.jump, measurement.jump_chance, kalman.size)
    return ratio < 1.0


@kernel
def pass_time(status: SourceStatus, seconds: float) -> None:
    status.since_heard += seconds
    status.since_fused += seconds
    status.since_trouble += seconds


@kernel
def hear(status: SourceStatus) -> None:
    """A sample has come."""
    status.period = min(status.since_heard, SILENT_SECONDS) if status.since_heard < NEVER else 0.0
    status.expected, status.since_heard = True, 0.0


@kernel
def is_heard(status: SourceStatus) -> bool:
    return status.since_heard < IN_USE_SECONDS + status.period


@kernel
def is_in_use(status: SourceStatus) -> bool:
    return status.since_fused < IN_USE_SECONDS + 2.0 * status.period


@kernel
def state_of(status: SourceStatus) -> int:
    if status.since_heard >= NEVER:
        return NEVER_HEARD
    if status.since_heard > SILENT_SECONDS:
        return SILENT
    return IN_USE if is_in_use(status) else WAITING if status.waiting else REJECTED
