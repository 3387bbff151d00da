"""Whether gravity and the field turn as the gyro says, judged a block at a time from `turning`'s fits.

An energy is the integral over the fit's memory of a squared, band-passed turn, in rad^2 s. A residual is the
share of that energy which a fit leaves unexplained.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import Vector, cross, dot, minus, norm, scaled
from qkde_ros.core.kernel import kernel
from qkde_ros.core.screening import turning
from qkde_ros.core.screening.channel import Channel
from qkde_ros.core.screening.gravity import SIZE_ERROR, STILL_RATE
from qkde_ros.core.screening.turning import GYRO, SEEN, SIGN_PATTERNS, TurnFit

JUDGE_SECONDS = 0.9  # of motion between two verdicts
ANY_MATRIX = -1  # in place of an arrangement, where none of them corrects the gyro

# Which blocks the fits learn from.
SMALLEST_TURN = 0.03  # rad, band-passed; less is rest
SMALLEST_FIELD_TURN = 2.0 * SMALLEST_TURN  # rad, the same for the field's fit
FASTEST_BLOCK = 0.55  # rad; the means of a block that turns by more do not obey dv/dt = v x rate
FASTEST_FIELD_BLOCK = 0.8 * FASTEST_BLOCK  # rad, the same for the field's fit
SIZE_JUMP = 10.0  # the factor, up or down, by which the acceleration must jump to restart its mean size
CALM_DEVIATION = 0.1  # the share by which a calm accelerometer's size may differ from its mean, or from 1 g
CALM_TURN = 0.3  # rad by which a calm accelerometer's direction may change in a block
DEVIATION_SECONDS = 0.5 * turning.LOW_PASS_SECONDS  # time constant of the low-pass on the size's deviation

# Whether gravity agrees with the gyro.
SMALLEST_ENERGY = 0.004  # rad^2 s of gravity's turning; less gives no verdict
AGREEING_RESIDUAL = 0.08  # the largest with which the gyro, as it is, agrees
# The lenience multiplies the tolerances below. It is low for a short motion, which may fit by chance.
FULL_LENIENCE_SECONDS = 12.0  # of motion, at which it has grown to 1
SMALLEST_LENIENCE = 0.33
STANDING_LENIENCE = 2.0  # once the gyro has been found wrong, so that the verdict does not flicker

# Whether the gyro is in another unit.
UNIT_SCALE = 0.08  # a fitted scale below this is that of another unit
UNIT_RESIDUAL = 0.2  # the largest that the fit may leave
UNIT_MEAN_SQUARE_DEVIATION = 0.02  # the most that the acceleration's relative size may vary meanwhile
UNIT_REORDER_ENERGY = 0.15  # rad^2 s that it takes to find the axes in another order as well

# Whether the gyro has other axes or another scale.
AXES_ENERGY = 0.02  # rad^2 s that it takes to say so
AXES_SECONDS = 4.0  # of motion that it takes
AXES_RESIDUAL = 0.3  # the largest that the fit may leave
AXES_ERROR_SHARE = 0.15  # the most that it may leave of the squared error of the gyro as it is
EXACT_RESIDUAL = 0.05  # a fit that leaves less explains the motion in full
CLOSE_RESIDUAL_DEVIATION = 0.002  # a close fit's largest residual times the RMS deviation of the size
UNACCELERATED_SHARE = 0.02  # of `needed_energy`; a smaller `deviation_energy` rules out acceleration
STANDING_UNACCELERATED_SHARE = 0.2  # the same, once the gyro has been found wrong
# A fitted scale within this range may come from the sensor's own error, or from a lever arm.
SMALLEST_FAIR_SCALE, LARGEST_FAIR_SCALE = 0.7, 1.4
# A lever arm that imitates a scale of about -3 keeps gravity's size, thanks to its centripetal acceleration.
SMALLEST_LEVER_SCALE, LARGEST_LEVER_SCALE = 2.2, 3.8
MATRIX_SECONDS = 10.0  # of motion that it takes to fit a general matrix
MATRIX_ERROR_SHARE = 0.03  # the most that such a matrix may leave of the squared error of the gyro as it is
UNRELATED_RESIDUAL = 2.0  # that of a gyro which turns as far as gravity does, but independently of it

# Whether the rates are too fast to be in rad/s.
IMPOSSIBLE_RATE = 70.0  # rad/s; beyond the range of a gyro
VIOLENT_RATE = 25.0  # rad/s; implausible from a gyro that has no noise, or too much
FAST_RATE = 3.0  # rad/s; implausible from a gyro with too much noise, beside a steady 1 g
ONWARD_RATE = 0.6  # rad/s; implausible if it lasts in one direction and gravity does not follow
ONWARD_TURN = 0.8  # rad in the fit's leaky integral of the rate, which shows that it lasts
SMALLEST_TESTED_RATE = 0.2  # rad/s; a slower rate is not compared with the accelerometer
LARGEST_GYRO_NOISE = 0.03  # rad/s between readings; more suggests deg/s
NOISE_PER_VIBRATION = 1.5  # rad/s of the gyro's noise that each m/s^2 of the accelerometer's can explain
ROUNDED_GRAVITY = 9.81  # m/s^2
STEADY_DEVIATION = 0.03  # the largest low-passed deviation of an acceleration whose size is steady
TILTING_SINE = 0.6  # of the angle from the vertical to the rate's axis, above which the rate tilts the body
UNSEEN_SHARE = 0.05  # of the tilt that the gyro claims; if gravity shows less, it has not followed
IMPLAUSIBLE_SECONDS = 1.5  # of such rates before they are reported
LONGEST_IMPLAUSIBLE_SECONDS = 10.0  # the cap on that count, which bounds the time to recover
IMPLAUSIBLE_DECAY = 0.25  # s taken off that count for each second of plausible rates

# Whether the field agrees with the gyro. A misfit is that of `turning.misfit`, with the gyro as it is.
FIELD_AGREES_SECONDS = 1.5  # of motion that it takes to say so
FIELD_AGREES_ENERGY = 0.01  # rad^2 s of the gyro's turning that it takes
FIELD_AGREES_MISFIT = 0.05  # the largest with which the field agrees
FIELD_WRONG_SECONDS = 6.0  # of motion that it takes to find the field wrong
# Whether the magnetometer has other axes.
FIELD_AXES_ENERGY = 0.1  # rad^2 s of the gyro's turning that it takes to say so
FIELD_AXES_MISFIT = 0.5  # the smallest that other axes would cause
FIELD_AXES_RESIDUAL_RATE = 0.003  # the residual that the fit may leave, for each second of motion
SMALLEST_FIELD_SCALE, LARGEST_FIELD_SCALE = 0.85, 1.15  # of the fit; other axes leave the scale at 1
# Whether iron on the robot distorts the field.
IRON_ENERGY = 0.3  # rad^2 s of the gyro's turning that it takes to say so
IRON_MISFIT = 0.12  # the smallest that raises the verdict, which then stands until the field agrees
IRON_RESIDUAL = 0.3  # the largest that the fit may leave
IRON_ERROR_SHARE = 0.04  # the most that it may leave of the squared error of the field as it is
STANDING_IRON_ERROR_SHARE = 0.25  # the same, once the field has been found wrong
IRON_SECONDS = 24.0  # of motion; for less, `IRON_ERROR_SHARE` shrinks with a power of the duration
IRON_POWER = 4  # that power


@dataclass(slots=True)
class GravityCheck:
    fit: TurnFit = field(default_factory=TurnFit)
    size: float = 0.0  # of the acceleration, averaged over several seconds, in the driver's unit
    still_size: float = 0.0  # `size` when the sensor last hardly turned, which is its own reading of gravity
    deviation: float = 0.0  # the share by which the acceleration exceeds `size`, low-passed
    # s: the integral of its square, and of the squared lasting excess over gravity, as in a steady orbit.
    deviation_energy: float = 0.0
    needed_energy: float = 0.0  # the least that this would be, if true acceleration caused the misfit
    due: float = 0.0  # s of motion until the next verdict
    agrees: bool = False
    wrong: bool = False
    arrangement: int = 0  # with `scale`, what corrects the gyro; kept once it is found
    scale: float = 1.0
    implausible_seconds: float = 0.0  # for which the rates have been too fast to be in rad/s


@dataclass(slots=True)
class FieldCheck:
    iron_learnt: bool = False  # the compass has a heading in spite of any iron
    fit: TurnFit = field(default_factory=TurnFit)
    due: float = 0.0  # s of motion until the next verdict
    agrees: bool = False
    wrong: bool = False


@kernel
def check_gravity(
    check: GravityCheck, accel: Vector, scale: float, rate: Vector, speed: float, seconds: float
) -> None:
    """Takes a block's mean acceleration, its scale to m/s^2 or 0, and the mean rate and speed in rad/s."""
    size = norm(accel)
    if not (1.0 / SIZE_JUMP) * size < check.size < SIZE_JUMP * size:
        check.size, check.fit.following = size, False
        return
    trusted = _follow_gravity(check, accel, size, rate, speed, seconds)
    if trusted and _learn_gravity(check, scale, seconds):
        check.due -= seconds
        if check.due < 0.0:
            check.due = JUDGE_SECONDS
            _judge_gravity(check)


@kernel
def _follow_gravity(
    check: GravityCheck, accel: Vector, size: float, rate: Vector, speed: float, seconds: float
) -> bool:
    """Filters the acceleration's size and direction. Gives whether the fit may learn from this block."""
    check.size += (size - check.size) * seconds / (seconds + turning.HIGH_PASS_SECONDS)
    if speed < STILL_RATE:
        check.still_size = check.size
    direction, deviation = scaled(accel, 1.0 / check.size), size / check.size - 1.0
    check.deviation += (deviation - check.deviation) * seconds / (seconds + DEVIATION_SECONDS)
    # A fast turn beside a calm accelerometer is kept, because that is how a gyro in the wrong unit looks.
    calm = abs(deviation) < CALM_DEVIATION and norm(minus(direction, check.fit.vector)) < CALM_TURN
    return turning.follow(check.fit, direction, rate, seconds, calm or speed * seconds < FASTEST_BLOCK)


@kernel
def _learn_gravity(check: GravityCheck, scale: float, seconds: float) -> bool:
    """Adds the block to the fit and to the evidence of acceleration, unless at rest. Gives whether it did.

    Gravity plus a level acceleration, at an angle d to it, has the size g / cos(d), or about g (1 + d^2 / 2).
    So an accelerometer that keeps gravity's size while it departs from the gyro is not being accelerated.
    """
    seen, claimed = turning.three_terms(check.fit, SEEN), turning.claimed_change(check.fit)
    if dot(seen, seen) + dot(claimed, claimed) < SMALLEST_TURN * SMALLEST_TURN:
        return False
    kept, apart = turning.learn(check.fit, seconds), minus(seen, claimed)
    excess = max(check.size * scale / max(check.still_size * scale, GRAVITY) - 1.0 - SIZE_ERROR, 0.0)
    squared_deviation = check.deviation * check.deviation + excess * excess
    check.deviation_energy = kept * check.deviation_energy + seconds * squared_deviation
    check.needed_energy = kept * check.needed_energy + seconds * 0.5**2 * min(dot(apart, apart), 1.0) ** 2
    return True


@kernel
def _judge_gravity(check: GravityCheck) -> None:
    """The gyro is wrong only if acceleration cannot explain the readings, and a corrected gyro does."""
    seen = turning.energy(check.fit, SEEN)
    claimed, agreed = turning.compare(check.fit, 0)
    error = seen - 2.0 * agreed + claimed  # the energy of their difference, with the gyro as it is
    was_wrong, lenience = check.wrong, _lenience(check)
    check.agrees, check.wrong = seen > SMALLEST_ENERGY and error < AGREEING_RESIDUAL * seen, False
    accelerated = check.deviation_energy > lenience**2 * check.needed_energy  # as drones and boats are
    if check.agrees or seen < SMALLEST_ENERGY or accelerated:
        return
    arrangement, scale, residual = turning.best_arrangement(check.fit)
    if scale < UNIT_SCALE:
        check.wrong = _fits_another_unit(check, arrangement, residual, seen, lenience)
    elif _fits_other_axes_or_scale(check, residual, seen, error, lenience):
        check.wrong = _rules_out_lever_arm(check, arrangement, scale, residual, lenience, was_wrong)
    # One scale for all axes that fits only roughly may stand for a different scale on each.
    unexplained = residual > EXACT_RESIDUAL and (
        not check.wrong or (arrangement == 0 and scale >= UNIT_SCALE)
    )
    if unexplained and _fits_general_matrix(check, seen, error, lenience, was_wrong):
        check.wrong, arrangement, scale = True, ANY_MATRIX, 1.0
    if check.wrong:
        check.arrangement, check.scale = arrangement, scale


@kernel
def _lenience(check: GravityCheck) -> float:
    if check.wrong:
        return STANDING_LENIENCE
    return min(max(check.fit.seconds / FULL_LENIENCE_SECONDS, SMALLEST_LENIENCE), 1.0)


@kernel
def _fits_another_unit(
    check: GravityCheck, arrangement: int, residual: float, seen: float, lenience: float
) -> bool:
    # Reordered axes take more motion, because with them a real spin-up would pass for a small tilt.
    enough_motion = arrangement < SIGN_PATTERNS or seen > UNIT_REORDER_ENERGY
    calm = check.deviation_energy < UNIT_MEAN_SQUARE_DEVIATION * lenience**2 * check.fit.seconds
    return enough_motion and calm and residual < UNIT_RESIDUAL * lenience


@kernel
def _fits_other_axes_or_scale(
    check: GravityCheck, residual: float, seen: float, error: float, lenience: float
) -> bool:
    enough_motion = seen > AXES_ENERGY and check.fit.seconds > AXES_SECONDS
    return enough_motion and residual < lenience * min(AXES_RESIDUAL, AXES_ERROR_SHARE * error / seen)


@kernel
def _rules_out_lever_arm(
    check: GravityCheck, arrangement: int, scale: float, residual: float, lenience: float, was_wrong: bool
) -> bool:
    """An IMU far from the centre of rotation can imitate other axes and another scale, even both at once."""
    fair_scale = SMALLEST_FAIR_SCALE < scale < LARGEST_FAIR_SCALE
    if arrangement == 0:
        return not fair_scale
    unaccelerated = check.deviation_energy < UNACCELERATED_SHARE * check.needed_energy
    if unaccelerated and residual < EXACT_RESIDUAL and not SMALLEST_LEVER_SCALE < scale < LARGEST_LEVER_SCALE:
        return True
    # A tall mast imitates other axes only roughly. So the more the size varies, the closer the fit must be.
    rms_deviation = math.sqrt(check.deviation_energy / check.fit.seconds)
    close = residual * rms_deviation < CLOSE_RESIDUAL_DEVIATION * max(lenience, 1.0) ** 2
    return close and (fair_scale or was_wrong)


@kernel
def _fits_general_matrix(
    check: GravityCheck, seen: float, error: float, lenience: float, was_wrong: bool
) -> bool:
    """A scale for each axis, or axes at any angle. So many free parameters take the strongest evidence."""
    share = STANDING_UNACCELERATED_SHARE if was_wrong else UNACCELERATED_SHARE
    unaccelerated = check.deviation_energy < share * check.needed_energy
    enough_motion = seen > AXES_ENERGY and check.fit.seconds > MATRIX_SECONDS
    allowed = MATRIX_ERROR_SHARE * lenience * min(error, UNRELATED_RESIDUAL * seen)
    return unaccelerated and enough_motion and turning.least_error(check.fit) < allowed


@kernel
def too_fast_for_radians(
    check: GravityCheck, gyro: Channel, rate: Vector, force: Vector, force_noise: float, seconds: float
) -> bool:
    """Whether the rates have long been implausible in rad/s. This needs no tilting to show their true scale.

    `force` is the specific force. It and its noise are in m/s^2, and it is zero without gravity.
    """
    speed, size = norm(rate), norm(force)
    implausible = speed > IMPOSSIBLE_RATE
    if size == 0.0:
        implausible |= speed > VIOLENT_RATE and (gyro.noise > LARGEST_GYRO_NOISE or not gyro.noisy)
    elif speed > SMALLEST_TESTED_RATE and _reads_steady_gravity(check, size):
        implausible |= _implausible_beside_gravity(check.fit, gyro, rate, force, force_noise)
    # The count starts again whenever the rates are plausible and gravity agrees with the gyro.
    change = seconds if implausible else -math.inf if check.agrees else -IMPLAUSIBLE_DECAY * seconds
    check.implausible_seconds = min(max(check.implausible_seconds + change, 0.0), LONGEST_IMPLAUSIBLE_SECONDS)
    return check.implausible_seconds > IMPLAUSIBLE_SECONDS


@kernel
def _reads_steady_gravity(check: GravityCheck, size: float) -> bool:
    return abs(size / ROUNDED_GRAVITY - 1.0) < CALM_DEVIATION and abs(check.deviation) < STEADY_DEVIATION


@kernel
def _implausible_beside_gravity(
    fit: TurnFit, gyro: Channel, rate: Vector, force: Vector, force_noise: float
) -> bool:
    """A body that really spins beside a steady 1 g does so about the vertical, with a gyro's usual noise."""
    speed = norm(rate)
    tilting = norm(cross(rate, force)) / norm(force) > TILTING_SINE * speed
    unseen = norm(turning.three_terms(fit, SEEN)) < UNSEEN_SHARE * norm(turning.claimed_change(fit))
    too_noisy = gyro.noisy and gyro.noise > max(LARGEST_GYRO_NOISE, NOISE_PER_VIBRATION * force_noise)
    # A pendulum's accelerometer does not show its tilt either, but a pendulum swings back.
    net_turn = (fit.summed[GYRO], fit.summed[GYRO + 1], fit.summed[GYRO + 2])
    onward = speed > ONWARD_RATE and norm(net_turn) > ONWARD_TURN
    return (
        (tilting and unseen and (onward or too_noisy))
        or (too_noisy and speed > FAST_RATE)
        or (speed > VIOLENT_RATE and not gyro.noisy)
    )


@kernel
def check_field(check: FieldCheck, field_body: Vector, rate: Vector, speed: float, seconds: float) -> None:
    """Takes a block's mean field in the body frame, in any unit, and the mean rate and speed in rad/s."""
    fit = check.fit
    trusted = turning.follow(fit, field_body, rate, seconds, speed * seconds < FASTEST_FIELD_BLOCK)
    turn = turning.three_terms(fit, GYRO)
    if not trusted or dot(turn, turn) < SMALLEST_FIELD_TURN * SMALLEST_FIELD_TURN:
        return
    turning.learn(fit, seconds)
    check.due -= seconds
    if check.due > 0.0 or fit.seconds < FIELD_AGREES_SECONDS:
        return
    if turning.energy(fit, GYRO) < FIELD_AGREES_ENERGY:
        return
    check.due = JUDGE_SECONDS
    _judge_field(check)


@kernel
def _judge_field(check: FieldCheck) -> None:
    """The field is wrong if it does not turn as the gyro says, yet follows the gyro in some other way.

    Iron on the robot and other axes both do that. A disturbance in the surroundings does not.
    """
    fit, misfit = check.fit, turning.misfit(check.fit, 0)
    check.agrees = misfit < FIELD_AGREES_MISFIT
    check.wrong = fit.seconds > FIELD_WRONG_SECONDS and (
        _field_fits_other_axes(fit, misfit)
        or (not check.iron_learnt and _field_fits_iron(fit, misfit, check.wrong))
    )


@kernel
def _field_fits_other_axes(fit: TurnFit, misfit: float) -> bool:
    if not (misfit > FIELD_AXES_MISFIT and turning.energy(fit, GYRO) > FIELD_AXES_ENERGY):
        return False
    arrangement, scale, residual = turning.best_arrangement(fit)
    same_scale = SMALLEST_FIELD_SCALE < scale < LARGEST_FIELD_SCALE
    return arrangement > 0 and same_scale and residual < FIELD_AXES_RESIDUAL_RATE * fit.seconds


@kernel
def _field_fits_iron(fit: TurnFit, misfit: float, was_wrong: bool) -> bool:
    disagrees = misfit > (FIELD_AGREES_MISFIT if was_wrong else IRON_MISFIT)
    if not (disagrees and turning.energy(fit, GYRO) > IRON_ENERGY):
        return False
    # Twelve products can explain any short motion, so a shorter motion must fit more closely.
    first_share = IRON_ERROR_SHARE * min(fit.seconds / IRON_SECONDS, 1.0) ** IRON_POWER
    share = STANDING_IRON_ERROR_SHARE if was_wrong else first_share
    error, seen, claimed = turning.least_error(fit), turning.energy(fit, SEEN), turning.compare(fit, 0)[0]
    # The second test clears a field that hardly moves, which shows only that the gyro is wrong.
    return error < share * misfit * max(seen, claimed) and error < IRON_RESIDUAL * seen
