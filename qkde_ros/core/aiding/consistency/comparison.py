"""Compares two level velocities, and finds the turn between them, whatever its size.

A level vector is the complex number x + iy. The model is theirs = z (ours + errors), with the errors of an
inertial system and of a velocity sensor. They are linear, so a Kalman filter for them has the same gains for
every z. Run on each velocity alone, it leaves two series of innovations, whose sums of products give the
likelihood of every z at once. That is a bank of filters, one for each heading, at the cost of one.

Nothing here depends on the main filter's estimate, so it can tell when that is wrong.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.aiding.filter.states import CURRENT_SIGMA, LEVER_SIGMA
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.core.kernel import kernel

# The errors: an offset, the acceleration from a wrong tilt, the two biases and a lever arm in the body frame,
# and the sensor's wander. A row of `Comparison.table` has an error's covariances, then its three estimates.
OFFSET, LEAN, FORCE_BIAS, RATE_BIAS, LEVER, WANDER, OURS, THEIRS, RIVAL, WIDTH = range(10)
ERRORS = OURS
Three = tuple[complex, complex, complex]
OF_THE_IMU = (1e3, 0.3 * GRAVITY, 0.2, 0.03 * GRAVITY, LEVER_SIGMA)
OF_THE_WHEELS = (CURRENT_SIGMA, 0.0, 0.0, 0.0, LEVER_SIGMA)  # their offset is a current

WANDER_SECONDS = 5.0
FIRST_NOISE, SMALLEST_NOISE = 0.3, 0.01  # m/s
FIRST_WANDER, SMALLEST_WANDER, LARGEST_WANDER = 0.05, 0.005, 0.5  # m/s
NOISE_SECONDS = 2.0  # in which the noise is learnt
WANDER_STEP = 0.1  # of the logarithm of the wander's variance, for each unit of correlation between samples
WANDER_BY_SIZE = 0.2  # the weight of a residual's own size beside that correlation
RECENT_SECONDS = 1.0
LONGEST_MEMORY = 300.0  # s
LARGEST_EVIDENCE = 150.0  # squared sigmas a second, so that no short fault outweighs a long agreement
WILD = 9.0  # squared sigmas; more counts no more in what is learnt


@dataclass(slots=True)
class Comparison:
    table: list[complex] = field(default_factory=lambda: [0j] * (ERRORS * WIDTH))
    seen: list[complex] = field(default_factory=lambda: [0j] * WIDTH)  # working space: H times the table
    # What it has learnt of the sensor, as variances of the complex number.
    noise: float = 2.0 * FIRST_NOISE**2
    wander: float = 2.0 * FIRST_WANDER**2
    residual: complex = 0j  # the last, in sigmas
    misfit: float = 0.0  # its recent mean square, in sigmas
    # Fading sums over the innovations, in sigmas. The angle of `shared` is the likeliest turn.
    our_power: float = 0.0
    their_power: float = 0.0
    shared: complex = 0j
    rival_power: float = 0.0  # the same for another reading of their velocity, such as its mirror image
    rival_shared: complex = 0j
    scatter: float = 0.0  # of the terms of `shared`: the sums of their squared sizes, and of their squares
    squares: complex = 0j
    recent: complex = 0j  # the sum of the last few terms


@kernel
def flat(vector: Vector) -> complex:
    return complex(vector[0], vector[1])


@kernel
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def phasor(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@kernel
def add_noise(comparison: Comparison, error: int, variance: float) -> None:
    """`variance` is that on each of the two axes."""
    comparison.table[error * WIDTH + error] += 2.0 * variance


@kernel
def restart_comparison(comparison: Comparison, inertial: bool) -> None:
    """Forgets the errors, and keeps the sums. `inertial`: our velocity is the IMU's, and not the wheels'."""
    sigmas = OF_THE_IMU if inertial else OF_THE_WHEELS
    for index in range(ERRORS * WIDTH):
        comparison.table[index] = 0j
    for error in range(WANDER):
        add_noise(comparison, error, sigmas[error] ** 2)
    add_noise(comparison, WANDER, 0.5 * comparison.wander)
    comparison.residual, comparison.misfit = 0j, 0.0


@kernel
def fade_evidence(comparison: Comparison, turn_variance: float, seconds: float) -> None:
    """The turn may have changed by this variance, which is added to that of its estimate."""
    evidence = 2.0 * max(abs(comparison.shared), abs(comparison.rival_shared))
    kept = 1.0 / (1.0 + evidence * turn_variance + seconds / LONGEST_MEMORY)
    comparison.our_power *= kept
    comparison.their_power *= kept
    comparison.shared *= kept
    comparison.rival_power *= kept
    comparison.rival_shared *= kept
    comparison.scatter *= kept * kept
    comparison.squares *= kept * kept


@kernel
def _propagate(table: list[complex], at: int, step: int, facing: complex, seconds: float) -> None:
    """The transition, on one column or row of the table."""
    table[at + OFFSET * step] += seconds * (table[at + LEAN * step] + facing * table[at + FORCE_BIAS * step])
    table[at + LEAN * step] += seconds * facing * table[at + RATE_BIAS * step]
    table[at + WANDER * step] *= 1.0 / (1.0 + seconds / WANDER_SECONDS)


@kernel
def predict_comparison(comparison: Comparison, facing: complex, seconds: float) -> None:
    """`facing` turns the body's level axes into the world's."""
    for column in range(WIDTH):
        _propagate(comparison.table, column, WIDTH, facing, seconds)
    for row in range(ERRORS):
        _propagate(comparison.table, row * WIDTH, 1, facing.conjugate(), seconds)
    add_noise(comparison, WANDER, 0.5 * comparison.wander * (1.0 - (1.0 + seconds / WANDER_SECONDS) ** -2))


@kernel
def undo_correction(comparison: Comparison, changes: Three, lever: complex) -> None:
    """The main filter has changed the tilt and the biases, which has a known effect on our velocity."""
    table, (tilt, accel_bias, gyro_bias) = comparison.table, changes
    table[LEAN * WIDTH + OURS] -= 1j * GRAVITY * tilt
    table[FORCE_BIAS * WIDTH + OURS] -= accel_bias
    table[RATE_BIAS * WIDTH + OURS] += 1j * GRAVITY * gyro_bias
    table[LEVER * WIDTH + OURS] += lever


@kernel
def _innovate(comparison: Comparison, values: Three, swing: complex, age: float) -> float:
    """The Kalman update. Leaves the innovations at the end of `seen`, and gives their variance."""
    table, seen = comparison.table, comparison.seen
    for at in range(WIDTH):
        moved = table[OFFSET * WIDTH + at] - age * table[LEAN * WIDTH + at]
        seen[at] = moved + swing * table[LEVER * WIDTH + at] + table[WANDER * WIDTH + at]
    spread = (seen[OFFSET] - age * seen[LEAN] + swing.conjugate() * seen[LEVER] + seen[WANDER]).real
    spread = max(spread, 0.0) + comparison.noise
    for at in range(OURS, WIDTH):
        seen[at] = values[at - OURS] - seen[at]
    for row in range(ERRORS):
        gain, first = seen[row].conjugate() / spread, row * WIDTH
        table[first + row] = table[first + row].real - power(seen[row]) / spread + 0j
        for column in range(row + 1, ERRORS):
            table[first + column] -= gain * seen[column]
            table[column * WIDTH + row] = table[first + column].conjugate()
        for column in range(OURS, WIDTH):
            table[first + column] += gain * seen[column]
    return spread


@kernel
def _learn_noise(comparison: Comparison, residual: complex, spread: float, period: float) -> None:
    """Noise shows in the change of `residual` between samples, and wander in what the two share."""
    square = min(0.5 * power(residual - comparison.residual), WILD)
    change = (square - 1.0) * min(spread, 4.0 * comparison.noise) * min(period / NOISE_SECONDS, 0.1)
    comparison.noise = max(comparison.noise + change, 2.0 * SMALLEST_NOISE**2)
    product = (residual * comparison.residual.conjugate()).real + WANDER_BY_SIZE * (power(residual) - 1.0)
    wander = comparison.wander * math.exp(WANDER_STEP * min(max(product, -2.0), 2.0))
    comparison.wander = min(max(wander, 2.0 * SMALLEST_WANDER**2), 2.0 * LARGEST_WANDER**2)
    misfit = min(power(residual), WILD * WILD)
    comparison.misfit += (misfit - comparison.misfit) * period / (period + RECENT_SECONDS)
    comparison.residual = residual


@kernel
def compare(
    comparison: Comparison, values: Three, swing: complex, age: float, period: float, aligned: bool
) -> None:
    """Takes our velocity, theirs and the rival's, at `age` seconds ago. `aligned`: there should be no turn.

    `swing` is the velocity that a lever arm of one metre along the body would have.
    """
    spread = _innovate(comparison, values, swing, age)
    ours, theirs, rival = comparison.seen[OURS], comparison.seen[THEIRS], comparison.seen[RIVAL]
    weight = 1.0 / (spread + (power(ours) + power(theirs)) / (LARGEST_EVIDENCE * period))
    term = weight * ours.conjugate() * theirs
    comparison.our_power += weight * power(ours)
    comparison.their_power += weight * power(theirs)
    comparison.shared += term
    comparison.rival_power += weight * power(rival)
    comparison.rival_shared += weight * ours.conjugate() * rival
    # Neighbouring terms share their errors, so their products count too (Newey and West 1987).
    near = comparison.recent * RECENT_SECONDS / (period + RECENT_SECONDS)
    comparison.scatter += (term.conjugate() * (term + 2.0 * near)).real
    comparison.squares += term * (term + 2.0 * near)
    comparison.recent = near + term
    back = 1.0 + 0j if aligned else phasor(-turn_of(comparison))
    residual = theirs * back - ours
    _learn_noise(comparison, residual / math.sqrt(spread), spread, period)


@kernel
def turn_of(comparison: Comparison) -> float:
    return math.atan2(comparison.shared.imag, comparison.shared.real)


@kernel
def turn_variance(comparison: Comparison) -> float:
    """That of the likelihood, and that of the terms' own scatter: noise alone also adds up to some turn."""
    size = min(abs(comparison.shared), comparison.our_power, comparison.their_power) + 1e-9
    across = comparison.scatter - (comparison.squares * phasor(-2.0 * turn_of(comparison))).real
    return 0.5 * max(comparison.misfit, 1.0) / size + max(across, 0.0) / (size * size)


@kernel
def rival_lead(comparison: Comparison) -> float:
    """The logarithm of the odds that the rival is the right reading."""
    fit = 2.0 * abs(comparison.shared) - comparison.their_power
    return 2.0 * abs(comparison.rival_shared) - comparison.rival_power - fit


@kernel
def tilt_error(comparison: Comparison, turn: float) -> float:
    """Its square in rad, if the turn is this."""
    ours, theirs = comparison.table[LEAN * WIDTH + OURS], comparison.table[LEAN * WIDTH + THEIRS]
    return power(ours - theirs * phasor(-turn)) / (GRAVITY * GRAVITY)
