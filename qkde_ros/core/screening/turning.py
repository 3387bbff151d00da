"""A running fit of how a vector that is fixed in the world turns against the gyro.

Seen from the body, such a vector obeys dv/dt = v x rate. That is linear in the products of (v, 1) with the
gyro's three readings, whatever their signs, order and scale, and whatever iron distorts v. So the second
moments of those twelve products and of the change in v hold the misfit of every such explanation, and no
attitude is needed. Both sides pass the same band-pass filter, which removes vibration and the gyro's bias.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import dot, minus, scaled, toward
from qkde_ros.core.kernel import TINY, kernel

# Term 3 * i + j is v[i] * gyro[j]. The gyro alone follows, and then the change in v.
GYRO, SEEN, TERMS = 9, 12, 15
_XY, _XZ, _YX, _YZ, _ZX, _ZY = 1, 2, 3, 5, 6, 7  # the products of a cross product: v's axis, then the gyro's
# The band-pass filter's stages, by their time constants.
LEAK_SECONDS = 2.0  # a leaky integrator
HIGH_PASS_SECONDS = 5.0  # removes the gyro's bias
LOW_PASS_SECONDS = 1.0  # removes linear acceleration
MEMORY_SECONDS = 30.0  # of motion: at rest nothing is learnt and nothing forgotten
FASTEST_BLOCK = 0.5  # rad; the means of a block that turns by more do not obey the equation
PAUSE_SECONDS = 1.0  # without learning, for each block that is not trusted
LONGEST_PAUSE_SECONDS = 2.0 * LEAK_SECONDS  # by then the integrator has forgotten most of such a block

# Arrangement 8 * order + signs takes axis i from the gyro's axis ORDERS[3 * order + i], negated if bit i of
# `signs` is set. Arrangement 0 is the gyro as it is.
ORDERS = (0, 1, 2, 1, 0, 2, 0, 2, 1, 2, 1, 0, 1, 2, 0, 2, 0, 1)
SIGN_PATTERNS = 2**3  # the arrangements below this keep the axes in their order
ARRANGEMENTS = SIGN_PATTERNS * len(ORDERS) // 3
MISTAKE_PENALTY = 0.1  # the share by which each mistake in the driver raises an arrangement's cost
RIDGE = 1e-4  # regularises a least squares fit, as a share of the energy of its inputs


@dataclass(slots=True)
class TurnFit:
    following: bool = False  # whether `vector` and `rate` are those of the block just before
    vector: Vector = ZERO
    rate: Vector = ZERO
    waiting: float = 0.0  # s until learning resumes
    seconds: float = 0.0  # of motion in the moments
    summed: list[float] = field(default_factory=lambda: [0.0] * TERMS)  # the leaky integrator's output
    slow: list[float] = field(default_factory=lambda: [0.0] * TERMS)  # what the high-pass takes from that
    terms: list[float] = field(default_factory=lambda: [0.0] * TERMS)  # band-passed
    moments: list[float] = field(default_factory=lambda: [0.0] * TERMS**2)  # only the upper triangle
    scratch: list[float] = field(default_factory=lambda: [0.0] * TERMS**2)


@kernel
def follow(fit: TurnFit, vector: Vector, rate: Vector, seconds: float, trusted: bool) -> bool:
    """Takes the means of a block of samples, and brings `terms` up to date. Gives whether to learn them.

    The change into and out of a block that is not `trusted` counts as zero on both sides of the equation.
    The filters then hold only part of a violent motion, so nothing is learnt for a while.
    """
    share = 1.0 if trusted and fit.following else 0.0
    if trusted:
        fit.waiting -= seconds
    else:
        fit.waiting = min(max(fit.waiting, 0.0) + PAUSE_SECONDS, LONGEST_PAUSE_SECONDS)
    x, y, z = toward(fit.vector, vector, 0.5)
    p, q, r = scaled(toward(fit.rate, rate, 0.5), share * seconds)
    dx, dy, dz = scaled(minus(vector, fit.vector), share)
    changes = (x * p, x * q, x * r, y * p, y * q, y * r, z * p, z * q, z * r, p, q, r, dx, dy, dz)
    leak = LEAK_SECONDS / (seconds + LEAK_SECONDS)
    high, low = seconds / (seconds + HIGH_PASS_SECONDS), seconds / (seconds + LOW_PASS_SECONDS)
    summed, slow, terms = fit.summed, fit.slow, fit.terms
    for term in range(TERMS):
        value = summed[term] = leak * (summed[term] + changes[term])
        slow[term] += high * (value - slow[term])
        terms[term] += low * (value - slow[term] - terms[term])
    fit.following, fit.vector, fit.rate = trusted, vector, rate
    return fit.waiting <= 0.0


@kernel
def three_terms(fit: TurnFit, first: int) -> Vector:
    return (fit.terms[first], fit.terms[first + 1], fit.terms[first + 2])


@kernel
def claimed_change(fit: TurnFit) -> Vector:
    """The band-passed change in the vector by the gyro as it is: v x rate, from the products."""
    terms = fit.terms
    return (terms[_YZ] - terms[_ZY], terms[_ZX] - terms[_XZ], terms[_XY] - terms[_YX])


@kernel
def learn(fit: TurnFit, seconds: float) -> float:
    """Adds the present terms to the moments. Gives the share of the old ones that is kept."""
    terms, moments = fit.terms, fit.moments
    kept = 1.0 / (1.0 + seconds / MEMORY_SECONDS)
    fit.seconds = kept * fit.seconds + seconds
    for row in range(TERMS):
        weighted, at = seconds * terms[row], row * TERMS
        for column in range(row, TERMS):
            moments[at + column] = kept * moments[at + column] + weighted * terms[column]
    return kept


@kernel
def _moment(fit: TurnFit, first: int, second: int) -> float:
    return fit.moments[min(first, second) * TERMS + max(first, second)]


@kernel
def energy(fit: TurnFit, first: int) -> float:
    """The integral of the squared length of GYRO's or SEEN's three terms."""
    return (
        _moment(fit, first, first) + _moment(fit, first + 1, first + 1) + _moment(fit, first + 2, first + 2)
    )


@kernel
def source_axis(arrangement: int, axis: int) -> tuple[int, float]:
    """The gyro's axis that an arrangement puts on `axis`, and its sign."""
    return ORDERS[arrangement // SIGN_PATTERNS * 3 + axis], -1.0 if arrangement >> axis & 1 else 1.0


@kernel
def compare(fit: TurnFit, arrangement: int) -> tuple[float, float]:
    """For the gyro so arranged, the integrals of claimed . claimed and of claimed . seen."""
    claimed = agreed = 0.0
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        from_j, sign_j = source_axis(arrangement, j)
        from_k, sign_k = source_axis(arrangement, k)
        added, taken = 3 * j + from_k, 3 * k + from_j
        claimed += _moment(fit, added, added) + _moment(fit, taken, taken)
        claimed -= 2.0 * sign_j * sign_k * _moment(fit, added, taken)
        agreed += sign_k * _moment(fit, added, SEEN + i) - sign_j * _moment(fit, taken, SEEN + i)
    return claimed, agreed


@kernel
def best_arrangement(fit: TurnFit) -> tuple[int, float, float]:
    """The arrangement and scale of the gyro that explain most, and the residual: the share left unexplained.

    Where the motion does not tell some apart, the one with the fewest mistakes is taken.
    """
    seen = energy(fit, SEEN)
    best, best_scale, best_residual, best_cost = 0, 1.0, 1.0, math.inf
    for arrangement in range(ARRANGEMENTS):
        claimed, agreed = compare(fit, arrangement)
        if agreed > 0.0 and claimed * seen > 0.0:
            residual = 1.0 - agreed * agreed / (claimed * seen)
            negated = (arrangement & 1) + (arrangement >> 1 & 1) + (arrangement >> 2 & 1)
            # Negating every axis is one mistake, and a likelier one than negating one axis.
            mistakes = (0.5 if negated == 3 else negated) + (arrangement >= SIGN_PATTERNS)
            cost = (residual + MISTAKE_PENALTY) * (1.0 + MISTAKE_PENALTY * mistakes)
            if cost < best_cost:
                best, best_scale, best_residual, best_cost = arrangement, agreed / claimed, residual, cost
    return best, best_scale, best_residual


@kernel
def least_error(fit: TurnFit) -> float:
    """The squared error of the best linear map from all twelve products, by Gaussian elimination."""
    scratch = fit.scratch
    for at in range(TERMS * TERMS):
        scratch[at] = fit.moments[at]
    for pivot in range(SEEN):
        # The ridge keeps products that differ only by noise from explaining anything.
        ridge = energy(fit, GYRO) * (1.0 if pivot >= GYRO else dot(fit.vector, fit.vector))
        weight = 1.0 / (scratch[pivot * (TERMS + 1)] + RIDGE * ridge + TINY)
        for row in range(pivot + 1, TERMS):
            factor = weight * scratch[pivot * TERMS + row]
            for column in range(row, TERMS):
                scratch[row * TERMS + column] -= factor * scratch[pivot * TERMS + column]
    return scratch[SEEN * (TERMS + 1)] + scratch[(SEEN + 1) * (TERMS + 1)] + scratch[TERMS * TERMS - 1]
