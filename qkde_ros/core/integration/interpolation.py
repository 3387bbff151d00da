"""From rate samples to steps: a polynomial through the newest samples, in Newton's form.

For averaged samples the polynomial is that of the accumulated angle, whose first divided differences are
the samples themselves, and the rate is its derivative.
"""

from dataclasses import dataclass, field

from qkde_ros.core.geometry.quaternion import IDENTITY, ZERO, Quaternion, Vector, conjugate, multiply
from qkde_ros.core.geometry.vectors import norm, scaled
from qkde_ros.core.integration.symplectic_step import (
    MAGNUS4,
    MAGNUS6,
    NODE_OF_THREE,
    NODE_OF_TWO,
    apply_step,
    cayley_step,
    magnus4_turn,
    magnus6_turn,
    midpoint_turn,
)
from qkde_ros.core.kernel import inlined, kernel

MOST_SAMPLES = 6
# Neighbouring steps further apart than the first ratio make a high-order fit amplify noise, if there is any.
# Beyond the second, one of them is a gap.
UNEVEN_RATIO = 2.2
GAP_RATIO = 20.0
# The order then stays low for this many steps: switching it at every step would itself add noise.
LOW_ORDER_STEPS = 64
# No step depends on a sample older than this.
MEMORY_SAMPLES = LOW_ORDER_STEPS + 2 * MOST_SAMPLES


def _zeros() -> list[float]:
    return [0.0] * (MOST_SAMPLES + 1)


@dataclass(slots=True)
class History:
    rate: Vector = ZERO  # the newest sample
    steps: int = 0  # since the start
    low_order_steps: int = 0  # still to go
    opening: Quaternion = IDENTITY  # the product of the steps since the start, while the history fills
    age: list[float] = field(default_factory=_zeros)  # seconds before the newest sample, newest first
    x: list[float] = field(default_factory=_zeros)  # divided differences, lowest first
    y: list[float] = field(default_factory=_zeros)
    z: list[float] = field(default_factory=_zeros)


@kernel
def start_history(history: History, rate: Vector) -> None:
    history.rate = rate
    history.steps = history.low_order_steps = 0
    history.opening = IDENTITY
    history.x[0], history.y[0], history.z[0] = rate


@inlined
def _record(history: History, rate: Vector, duration: float, samples: int, averaged: bool) -> None:
    age = history.age
    for index in range(samples, 0, -1):
        age[index] = age[index - 1] + duration
    x, y, z = rate
    for index in range(samples - 1):
        weight = 1.0 / age[index + 2 if averaged else index + 1]
        history.x[index], x = x, (x - history.x[index]) * weight
        history.y[index], y = y, (y - history.y[index]) * weight
        history.z[index], z = z, (z - history.z[index]) * weight
    history.x[samples - 1], history.y[samples - 1], history.z[samples - 1] = x, y, z


@kernel
def _fits_noise(history: History, samples: int) -> bool:
    """The differences of a smooth rate shrink from each order to the next. Those of noise grow."""
    top = samples - 1
    highest = norm((history.x[top], history.y[top], history.z[top])) * history.age[top]
    return not highest <= 0.7 * norm((history.x[top - 1], history.y[top - 1], history.z[top - 1]))


@inlined
def _rate_at(history: History, age: float, samples: int, averaged: bool) -> Vector:
    x = y = z = slope = 0.0
    basis = 1.0
    for index in range(samples):
        distance = history.age[index] - age
        slope = slope * distance + basis
        weight = slope if averaged else basis
        basis *= distance
        x += weight * history.x[index]
        y += weight * history.y[index]
        z += weight * history.z[index]
    return (x, y, z)


@inlined
def _fitted_turn(history: History, back: int, samples: int, averaged: bool) -> Vector:
    """The rotation vector of the step that ends `back` samples before the newest."""
    duration = history.age[back + 1] - history.age[back]
    middle = history.age[back] + 0.5 * duration
    spread = duration * (NODE_OF_THREE if samples > 4 else NODE_OF_TWO)
    early = _rate_at(history, middle + spread, samples, averaged)
    late = _rate_at(history, middle - spread, samples, averaged)
    if samples > 4:
        return magnus6_turn(early, _rate_at(history, middle, samples, averaged), late, duration)
    return magnus4_turn(early, late, duration)


@kernel
def _redo_opening(history: History, samples: int, integrator: int, averaged: bool) -> Quaternion:
    """Integrates every step so far again; the step returned leads from the old result to the new."""
    product = IDENTITY
    for back in range(history.steps - 1, -1, -1):
        product = apply_step(product, cayley_step(_fitted_turn(history, back, samples, averaged), integrator))
    w, x, y, z = multiply(conjugate(history.opening), product)
    history.opening = product
    return (w - 1.0, x, y, z)


@inlined
def next_step(history: History, rate: Vector, duration: float, integrator: int, averaged: bool) -> Quaternion:
    """Takes the sample `rate` (rad/s), `duration` seconds after the last, and gives the step to it."""
    before = history.rate
    history.rate = rate
    if integrator < MAGNUS4 and not averaged:
        return cayley_step(midpoint_turn(before, rate, duration), integrator)

    shorter, longer = min(history.age[1], duration), max(history.age[1], duration)
    history.steps += 1
    wanted = MOST_SAMPLES if integrator == MAGNUS6 else 4 if integrator == MAGNUS4 else 2
    known = history.steps if averaged else history.steps + 1
    _record(history, rate, duration, wanted, averaged)
    uneven = history.steps > 1 and longer > UNEVEN_RATIO * shorter
    if uneven and (longer > GAP_RATIO * shorter or _fits_noise(history, min(known, wanted))):
        history.low_order_steps = LOW_ORDER_STEPS
    if history.low_order_steps > 0:
        history.low_order_steps -= 1
        turn = scaled(rate, duration) if averaged else midpoint_turn(before, rate, duration)
    elif known <= wanted:
        return _redo_opening(history, known, integrator, averaged)
    else:
        turn = _fitted_turn(history, 0, wanted, averaged)
    return cayley_step(turn, integrator)
