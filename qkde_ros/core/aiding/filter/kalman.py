"""The state of an error-state Kalman filter, and what may be done to its covariance."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qkde_ros.core.aiding.filter.linear import shrink, three
from qkde_ros.core.aiding.filter.states import CAPACITY, MOVING, Layout
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import ZERO, ZERO_MATRIX, Matrix, Vector
from qkde_ros.core.geometry.vectors import minus
from qkde_ros.core.kernel import Array, kernel


def _zeros(*rows: int) -> Any:
    return field(default_factory=lambda: np.zeros((*rows, CAPACITY)))


@dataclass(slots=True)
class Measurement:
    """residual = jacobian @ error + noise, in three rows. A row that is not needed has a zero Jacobian."""

    residual: Vector = ZERO  # the reading less its prediction
    jacobian: Array = _zeros(3)
    noise: Vector = ZERO  # variances
    test_ratio: float = 0.0  # of a test of the source's own. It fails from 1 on.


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
def learnt_part(kalman: Kalman, first: int) -> Vector:
    """How far the three states from `first` are from their prior's mean."""
    return minus(three(kalman.state, first), three(kalman.start, first))
