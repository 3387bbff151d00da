"""Whether gravity and the field turn as the gyro says, judged a block at a time from `turning`'s fits.

A sensor is wrong only if the two disagree, and a corrected sensor explains nearly all of the difference.
An energy is the integral over the fit's memory of a squared, band-passed turn, in rad^2 s.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.core.geometry.vectors import cross, dot, minus, norm, scaled
from qkde_ros.core.kernel import kernel
from qkde_ros.core.screening import turning
from qkde_ros.core.screening.channel import Channel
from qkde_ros.core.screening.gravity import SIZE_ERROR, SMALLEST_FACTOR, STILL_RATE, is_near
from qkde_ros.core.screening.turning import GYRO, SEEN, TurnFit

JUDGE_SECONDS = 0.9  # of motion between two verdicts
ANY_MATRIX = -1  # in place of an arrangement, where none of them corrects the gyro

SMALLEST_TURN = 0.03  # rad, band-passed; less is rest
CALM = 0.1  # the share by which a calm accelerometer's size may differ from its mean, or from 1 g
# The energies that it takes for any verdict, to find other axes, and to find those beside another error.
SOME_ENERGY, AXES_ENERGY, AMPLE_ENERGY = 0.004, 0.02, 0.15
AMPLE_SECONDS = 12.0  # of motion. A shorter one may fit by chance, so it must fit more closely.
# The shares of an energy that are left unexplained by an exact fit, and at most by a close one.
EXACT, FAIR, CLOSE = 0.06, 0.08, 0.15
MATRIX_SHARE = 0.03  # the same for a general matrix, whose many free parameters take the strongest evidence
MAST_RESIDUAL = 0.002  # the most that a close fit's residual times the RMS deviation of the size may be

# Rates in rad/s: beyond a gyro's range, and implausible from a gyro that has no noise or too much.
IMPOSSIBLE_RATE, VIOLENT_RATE = 70.0, 25.0
ONWARD_RATE = 0.6  # rad/s; implausible if it lasts in one direction and gravity does not follow
LARGEST_GYRO_NOISE = 0.03  # rad/s between readings; more suggests deg/s
FIELD_AXES_RESIDUAL = 0.003  # that a fit of the magnetometer's axes may leave, for each second of motion


@dataclass(slots=True)
class Agreement:
    """Of one sensor with the gyro."""

    fit: TurnFit = field(default_factory=TurnFit)
    due: float = 0.0  # s of motion until the next verdict
    agrees: bool = False
    wrong: bool = False
    arrangement: int = 0  # with `scale`, what corrects the gyro; kept once it is found
    scale: float = 1.0
    # Of the accelerometer alone. Sizes are in the driver's unit.
    size: float = 0.0  # averaged over several seconds
    still_size: float = 0.0  # `size` when the sensor last hardly turned, which is its own reading of gravity
    deviation: float = 0.0  # the share by which the acceleration exceeds `size`, low-passed
    # s: the integral of its square, and of the squared lasting excess over gravity, as in a steady orbit.
    deviation_energy: float = 0.0
    needed_energy: float = 0.0  # the least that this would be, if true acceleration caused the misfit


@kernel
def _is_due(check: Agreement, seconds: float) -> bool:
    check.due = (JUDGE_SECONDS if check.due < 0.0 else check.due) - seconds
    return check.due < 0.0


@kernel
def _lenience(check: Agreement) -> float:
    """The factor on the tolerances. It is doubled while a verdict stands, so that that does not flicker."""
    return 2.0 if check.wrong else min(max(check.fit.seconds / AMPLE_SECONDS, 1.0 / 3.0), 1.0)


@kernel
def check_gravity(
    check: Agreement, accel: Vector, scale: float, rate: Vector, speed: float, seconds: float
) -> None:
    """Takes a block's mean acceleration, its scale to m/s^2 or 0, and the mean rate and speed in rad/s.

    Gravity plus a level acceleration, at an angle d to it, has the size g / cos(d), or about g (1 + d^2 / 2).
    So an accelerometer that keeps gravity's size while it departs from the gyro is not being accelerated.
    """
    fit, size = check.fit, norm(accel)
    if not CALM * size < check.size < size / CALM:
        check.size, fit.following = size, False
        return
    check.size += (size - check.size) * seconds / (seconds + turning.HIGH_PASS_SECONDS)
    check.still_size = check.size if speed < STILL_RATE else check.still_size
    direction, deviation = scaled(accel, 1.0 / check.size), size / check.size - 1.0
    check.deviation += (deviation - check.deviation) * seconds / (seconds + 0.5 * turning.LOW_PASS_SECONDS)
    # A fast turn beside a calm accelerometer is kept, because that is how a gyro in the wrong unit looks.
    calm = abs(deviation) < CALM and norm(minus(direction, fit.vector)) < 3.0 * CALM
    trusted = turning.follow(fit, direction, rate, seconds, calm or speed * seconds < turning.FASTEST_BLOCK)
    seen, claimed = turning.three_terms(fit, SEEN), turning.claimed_change(fit)
    if not trusted or dot(seen, seen) + dot(claimed, claimed) < SMALLEST_TURN**2:
        return
    kept, apart = turning.learn(fit, seconds), minus(seen, claimed)
    excess = max(check.size * scale / max(check.still_size * scale, GRAVITY) - 1.0 - SIZE_ERROR, 0.0)
    check.deviation_energy = kept * check.deviation_energy + seconds * (check.deviation**2 + excess * excess)
    check.needed_energy = kept * check.needed_energy + seconds * (0.5 * min(dot(apart, apart), 1.0)) ** 2
    if _is_due(check, seconds):
        _judge_gravity(check)


@kernel
def _judge_gravity(check: Agreement) -> None:
    fit, was_wrong, lenience = check.fit, check.wrong, _lenience(check)
    seen, (claimed, agreed) = turning.energy(fit, SEEN), turning.compare(fit, 0)
    error = min(seen - 2.0 * agreed + claimed, 2.0 * seen)  # at most that of two unrelated motions
    check.agrees, check.wrong = seen > SOME_ENERGY and error < FAIR * seen, False
    if check.agrees or seen < SOME_ENERGY or check.deviation_energy > lenience**2 * check.needed_energy:
        return  # drones and boats are accelerated
    arrangement, scale, residual = turning.best_arrangement(fit)
    unaccelerated = check.deviation_energy < (CLOSE * lenience**2) ** 2 * check.needed_energy
    if residual * seen < CLOSE * lenience * error:
        check.wrong = _is_no_lever_arm(check, arrangement, scale, residual, unaccelerated, was_wrong)
    # One scale for all axes that fits only roughly may stand for a different scale on each.
    unexplained = residual > EXACT and (not check.wrong or (arrangement == 0 and scale > EXACT))
    ample = unaccelerated and seen > AXES_ENERGY and fit.seconds > AMPLE_SECONDS
    if unexplained and ample and turning.least_error(fit) < MATRIX_SHARE * lenience * error:
        check.wrong, arrangement, scale = True, ANY_MATRIX, 1.0
    if check.wrong:
        check.arrangement, check.scale = arrangement, scale


@kernel
def _is_no_lever_arm(
    check: Agreement, arrangement: int, scale: float, residual: float, unaccelerated: bool, was_wrong: bool
) -> bool:
    """An IMU far from the centre of rotation can imitate other axes and another scale, even both at once."""
    seen, variation = turning.energy(check.fit, SEEN), math.sqrt(check.deviation_energy / check.fit.seconds)
    if scale < EXACT:  # another unit. With other axes, a real spin-up would pass for a small tilt.
        return variation < CALM and (arrangement == 0 or seen > AMPLE_ENERGY)
    if seen < AXES_ENERGY or check.fit.seconds < AMPLE_SECONDS / 3.0:
        return False
    if arrangement == 0:
        return not is_near(scale)
    # A lever arm that imitates a scale of about -3 keeps gravity's size, by its centripetal acceleration.
    if unaccelerated and residual < EXACT and not is_near(scale / 3.0):
        return True
    # A tall mast imitates other axes only roughly. So the more the size varies, the closer the fit must be.
    lenience = 4 if was_wrong else 2 if arrangement == turning.SIGN_PATTERNS - 1 else 1  # all are negated
    return residual * variation < MAST_RESIDUAL * lenience and (is_near(scale) or was_wrong)


@kernel
def too_fast_for_radians(
    check: Agreement, gyro: Channel, rate: Vector, force: Vector, vibration: float
) -> bool:
    """Whether the rate is implausible in rad/s. This needs no tilting to show its true scale.

    `force` and its `vibration` are in m/s^2. It is zero without gravity. A body that really spins beside a
    steady 1 g does so about the vertical, with a gyro's usual noise.
    """
    speed, size, fit = norm(rate), norm(force), check.fit
    steady = abs(size / GRAVITY - 1.0) < CALM and abs(check.deviation) < CALM / 3.0
    too_noisy = gyro.noisy and gyro.noise > max(LARGEST_GYRO_NOISE, 2.0 * vibration if steady else 0.0)
    violent = speed > VIOLENT_RATE and (steady or size == 0.0) and (too_noisy or not gyro.noisy)
    if violent or speed > IMPOSSIBLE_RATE:
        return True
    if not steady or speed < 2.0 * STILL_RATE:
        return False
    tilting = norm(cross(rate, force)) > 0.5 * speed * size
    unseen = norm(turning.three_terms(fit, SEEN)) < EXACT * norm(turning.claimed_change(fit))
    # A pendulum's accelerometer does not show its tilt either, but a pendulum swings back.
    net_turn = norm((fit.summed[GYRO], fit.summed[GYRO + 1], fit.summed[GYRO + 2]))
    onward = speed > ONWARD_RATE and net_turn > ONWARD_RATE * turning.LEAK_SECONDS * SMALLEST_FACTOR
    return (tilting and unseen and (onward or too_noisy)) or (too_noisy and speed > 3.0)


@kernel
def check_field(check: Agreement, reading: Vector, rate: Vector, speed: float, seconds: float) -> None:
    """Takes a block's mean field in the body frame. Iron is reported as the arrangement `ANY_MATRIX`.

    The field is wrong if it does not turn as the gyro says, yet follows the gyro in some other way. Iron on
    the robot and other axes both do that. A disturbance in the surroundings does not.
    """
    fit = check.fit
    trusted = turning.follow(fit, reading, rate, seconds, speed * seconds < turning.FASTEST_BLOCK)
    if not trusted or norm(turning.three_terms(fit, GYRO)) < 2.0 * SMALLEST_TURN:
        return
    turning.learn(fit, seconds)
    turned = turning.energy(fit, GYRO)
    if not _is_due(check, seconds) or turned < AXES_ENERGY:
        return
    seen, (claimed, agreed) = turning.energy(fit, SEEN), turning.compare(fit, 0)
    error, larger, was_wrong = seen - 2.0 * agreed + claimed, max(seen, claimed), check.arrangement != 0
    check.agrees, check.wrong, check.arrangement = error < EXACT * larger, False, 0
    if check.agrees or fit.seconds < 0.5 * AMPLE_SECONDS or turned < AMPLE_ENERGY:
        return
    arrangement, scale, residual = turning.best_arrangement(fit)
    same_scale = arrangement > 0 and abs(scale - 1.0) < CLOSE
    check.wrong = same_scale and error > 0.5 * larger and residual < FIELD_AXES_RESIDUAL * fit.seconds
    if not check.wrong and (was_wrong or error > CLOSE * larger):
        # Twelve products can explain any short motion. A field that hardly moves only shows a wrong gyro.
        share = 2.0 * CLOSE if was_wrong else MATRIX_SHARE * min(0.5 * fit.seconds / AMPLE_SECONDS, 1.0) ** 4
        if turning.least_error(fit) < min(share * error, 2.0 * CLOSE * seen):
            check.arrangement = ANY_MATRIX
