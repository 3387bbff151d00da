"""The verdict on the values that a driver sends, renewed five times a second."""

import math

from qkde_ros.core import faults
from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import cross, minus, norm, scaled, transform
from qkde_ros.core.kernel import TINY, kernel
from qkde_ros.core.screening.agreement import (
    ANY_MATRIX,
    CALM,
    check_field,
    check_gravity,
    too_fast_for_radians,
)
from qkde_ros.core.screening.channel import (
    ALL_AXES,
    FULL_HISTORY,
    X_AND_Y,
    Channel,
    alternation,
    close_block,
    frozen,
    largest,
    stuck_axes,
    zero_axes,
)
from qkde_ros.core.screening.glitches import DEAD_BAND
from qkde_ros.core.screening.gravity import SIZE_ERROR, STILL_RATE, is_near, weigh
from qkde_ros.core.screening.sensors import (
    RIGHTING_SECONDS,
    SMALLEST_ACCEL_RANGE,
    Sensors,
    adopt_scale,
    calibrated_accel,
    calibrated_field,
)
from qkde_ros.core.screening.witness import angle_between, shows_turn

# No real sensor's noise is smaller: in rad/s, and as a share of the acceleration or the field.
SMALLEST_NOISE, SMALLEST_SHARE = 3e-5, 1e-5

# Thresholds on time are not round numbers, so that a sum of round steps never lands on one.
VERDICT_SECONDS = 0.197  # between two verdicts
UNIT_SECONDS = 0.35  # a unit is used from the first sample, and reported once it has held for this long
SYMPTOM_SECONDS = 1.9  # of absent gravity, alternating readings or implausible rates, before that is reported
DISTURBED_SECONDS = 59.0  # of a rejected field before that is reported
CLIPPED_SECONDS = 0.03  # an accelerometer that clips for less, in about a second, only felt a knock

LOST_SPEED = 6.5  # m/s that the body seems to gain downward; twice what recordings of aerobatic flight reach
LONGEST_BLOCK_SECONDS = 1.0  # a longer block has too few samples for its means to be compared
LARGEST_AVERAGED_TURN = 1.0  # rad in a block; a larger turn shortens the mean acceleration too much
OLDEST_FIELD_SECONDS = 1.0  # for which a slow magnetometer's last reading stands in for a new one

# A sensor is stuck if it holds still while another shows a turn.
MISSED_TURN = 0.5  # rad that the accelerometer or the magnetometer must miss
GYRO_MISSED_TURN = 0.15  # rad by which gravity must turn for the gyro, and the field twice
FIELD_HELD_SECONDS, FIELD_HELD_INTERVALS = 3.0, 3.0  # a magnetometer may be slow, so it must hold for both
RAIL_LEAP_SHARE = 0.5  # of the rail; an axis that got there in a larger step is stuck, not clipping

# Two sensors on one topic, by `channel.alternation`: the most for a hint of that, and for a clear sign.
SOME_ALTERNATION, CLEAR_ALTERNATION = 0.4, 0.1


@kernel
def tally(count: float, present: bool, seconds: float, limit: float) -> float:
    """Counts the seconds of a symptom, which is a fault above `limit`. Its absence counts double."""
    return min(max(count + (seconds if present else -2.0 * seconds), 0.0), limit + 2.0 * SYMPTOM_SECONDS)


@kernel
def _missed(so_far: float, channel: Channel, vector: Vector, rate: Vector, seconds: float) -> float:
    """Adds how far a vector that did not change should have turned, beyond what a gyro's bias explains."""
    if channel.unchanged == 0.0:
        return 0.0
    turn_rate = norm(cross(rate, vector)) / max(norm(vector), TINY)
    return so_far + max(turn_rate - STILL_RATE, 0.0) * seconds


@kernel
def _rose_to_rail(channel: Channel) -> bool:
    """Whether an axis that holds still is clipping. One that leapt to that value is stuck."""
    return largest(channel.last) == channel.rail and channel.rail_step < RAIL_LEAP_SHARE * channel.rail


@kernel
def _misses_turn(sensors: Sensors, config: Config, force: Vector) -> bool:
    """Whether the gyro holds all three values while a sensor that is not noise-free shows a turn."""
    holds, seconds, mag = sensors.gyro.unchanged > 0.0, sensors.seconds, sensors.mag
    field = calibrated_field(config, mag.last) if mag.readings > 0 else ZERO
    by_gravity = shows_turn(sensors.gravity_witness, force, holds, GYRO_MISSED_TURN, seconds)
    by_field = shows_turn(sensors.field_witness, field, holds, 2.0 * GYRO_MISSED_TURN, seconds)
    return (by_gravity and sensors.accel.noisy) or (by_field and mag.noisy)


@kernel
def _judge_gyro(sensors: Sensors, config: Config, force: Vector, accel_stuck: bool) -> int:
    """Stuck if it freezes on a value, or if it misses a turn. Zeros alone may be those of a dead band."""
    gyro, zeros = sensors.gyro, zero_axes(sensors.gyro)
    missed, turning = _misses_turn(sensors, config, force), norm(gyro.mean) > DEAD_BAND
    axes = ALL_AXES if missed or (frozen(gyro, SMALLEST_NOISE) and gyro.last != ZERO) else stuck_axes(gyro)
    if not missed and axes != ALL_AXES:
        # An axis at zero is dead only beside others that turn, in a driver that has shown no dead band.
        if gyro.rests_at_zero or not (turning or sensors.stuck_rates):
            axes &= ~zeros
        axes = 0 if _rose_to_rail(gyro) else axes
    sensors.stuck_rates = axes
    sensors.turn_missed = missed or (axes != 0 and (accel_stuck or (turning and axes & ~zeros != 0)))
    return faults.GYRO_STUCK if axes else 0


@kernel
def _judge_accel(sensors: Sensors, config: Config, accel: Vector, rate: Vector, seconds: float) -> int:
    channel, gravity = sensors.accel, sensors.gravity
    sensors.accel_missed = _missed(sensors.accel_missed, channel, accel, rate, seconds)
    missed = sensors.accel_missed > MISSED_TURN and sensors.gyro.noisy
    stuck = stuck_axes(channel) != 0 and not _rose_to_rail(channel)
    if missed or stuck or frozen(channel, SMALLEST_SHARE * largest(channel.last)):
        return faults.ACCEL_STUCK
    verdict = faults.ACCEL_CLIPPED if sensors.clipped > CLIPPED_SECONDS else 0
    sensors.clipped /= 1.0 + seconds
    # A fast turn shortens a block's mean, and vibration lengthens a single reading.
    slow = sensors.turned < LARGEST_AVERAGED_TURN
    size = norm(accel) if slow else norm(calibrated_accel(sensors, config, channel.last))
    weigh(gravity, accel, size, rate, seconds, sensors.gravity_check.agrees)
    adopt_scale(sensors, config)
    if gravity.scale == 0.0:
        return faults.NO_GRAVITY if gravity.believed > SYMPTOM_SECONDS else 0
    if gravity.believed > UNIT_SECONDS and gravity.confirmed_seconds > UNIT_SECONDS:
        if not sensors.has_gravity:
            verdict |= faults.ACCEL_SCALED
        elif config.accel_scale == 0.0 and gravity.scale != 1.0:
            verdict |= faults.ACCEL_IN_G if gravity.scale == GRAVITY else faults.ACCEL_SCALED
    return verdict


@kernel
def _alternates(accel: Channel, gyro: Channel) -> bool:
    """Whether readings alternate between two that each show gravity, which vibration does not do."""
    if alternation(accel) > SOME_ALTERNATION or accel.readings < FULL_HISTORY:
        return False
    turned = alternation(accel) < CLEAR_ALTERNATION and angle_between(accel.last, accel.before) > 1.0
    differ = alternation(gyro) < CLEAR_ALTERNATION and norm(minus(gyro.last, gyro.before)) > STILL_RATE
    return (turned or differ) and abs(norm(accel.last) - norm(accel.before)) < CALM * norm(accel.last)


@kernel
def _judge_field(sensors: Sensors, config: Config, rate: Vector, rejected: bool) -> int:
    channel, check, seconds = sensors.mag, sensors.field_check, sensors.seconds
    smallest = SMALLEST_SHARE * largest(channel.last)
    sensors.field_age = 0.0 if close_block(channel, seconds, smallest) else sensors.field_age + seconds
    if channel.readings > 0 and sensors.field_age < OLDEST_FIELD_SECONDS:
        field_body = calibrated_field(config, channel.mean)
        sensors.field_missed = _missed(sensors.field_missed, channel, field_body, rate, seconds)
        check_field(check, field_body, rate, sensors.turned / seconds, seconds)
    else:
        check.fit.following = False
    sensors.rejected = tally(sensors.rejected, rejected, seconds, DISTURBED_SECONDS)
    longest_hold = max(FIELD_HELD_SECONDS, FIELD_HELD_INTERVALS * channel.interval)
    missed = sensors.field_missed > MISSED_TURN and channel.unchanged > longest_hold
    # A magnetometer with two axes sends zero for the third.
    axes = X_AND_Y if channel.last[2] == 0.0 else ALL_AXES
    if missed or frozen(channel, smallest) or stuck_axes(channel) & axes:
        return faults.FIELD_STUCK
    if check.wrong or (check.arrangement == ANY_MATRIX and not sensors.iron_learnt):
        return faults.FIELD_MISMATCH
    return faults.FIELD_DISTURBED if sensors.rejected > DISTURBED_SECONDS else 0


@kernel
def _judge_agreement(sensors: Sensors, config: Config, accel: Vector, rate: Vector, pace: float) -> int:
    check, seconds = sensors.gravity_check, sensors.seconds
    force = scaled(accel, sensors.gravity.scale)
    noise = sensors.accel.noise * SMALLEST_ACCEL_RANGE / math.sqrt(sensors.large_accel)
    too_fast = too_fast_for_radians(check, sensors.gyro, rate, force, noise)
    # Deg/s shows only now and then, so the count falls slowly unless gravity agrees with the gyro.
    count = tally(sensors.implausible, too_fast, seconds if too_fast else seconds / 8, SYMPTOM_SECONDS)
    sensors.implausible = 0.0 if check.agrees and not too_fast else count
    degrees = config.gyro_scale == 1.0 and (not check.wrong or 0.5 < math.degrees(check.scale) < 2.0)
    if check.wrong and check.arrangement == 0 and is_near(check.scale * pace):
        return faults.STAMP_PACE
    if check.wrong or sensors.implausible > SYMPTOM_SECONDS:
        return faults.GYRO_IN_DEGREES if degrees else faults.GYRO_MISMATCH
    return 0


@kernel
def _judge_tilt(sensors: Sensors, world_force: Vector, at_rest: bool, verdict: int) -> int:
    """Blames the gyro for a tilt that stays wrong in motion of any violence, unless another cause is known.

    Over many seconds, the force along the true vertical averages to gravity. Along a wrong one it is less,
    and the body seems to fall ever faster. The sum is a CUSUM test (Page 1954). Free fall is no shortfall.
    """
    if sensors.lost_rotation or verdict & (faults.UNSOUND_RATE | faults.ACCEL_STUCK | faults.ACCEL_CLIPPED):
        sensors.falling, sensors.upright_soon, sensors.wrong_tilt = 0.0, RIGHTING_SECONDS, False
    elif sensors.upright_soon > 0.0:
        sensors.upright_soon = 0.0 if at_rest else sensors.upright_soon - sensors.seconds
    elif sensors.has_gravity and sensors.seconds < LONGEST_BLOCK_SECONDS:
        shortfall = min(norm(world_force), (1.0 - SIZE_ERROR) * GRAVITY) - world_force[2] - CALM
        # In m/s^2, a dive or a loop counts for at most 1. A wrong gyro is upright at times by chance.
        shortfall = min(max(shortfall, -0.5) if sensors.wrong_tilt else shortfall, 1.0)
        sensors.falling = min(max(sensors.falling + shortfall * sensors.seconds, 0.0), 2.0 * LOST_SPEED)
        sensors.wrong_tilt = sensors.falling > (0.0 if sensors.wrong_tilt else LOST_SPEED)
    return faults.GYRO_MISMATCH if sensors.wrong_tilt else 0


@kernel
def judge(sensors: Sensors, config: Config, pace: float, lift: Vector, bias: Vector, status: int) -> None:
    """Closes the block and renews the verdict. A fault that another one explains is not reported.

    `pace` is the stamps' seconds for each second of arrival. The rest is the aiding's, if there is any:
    `lift` is the specific force in its world.
    """
    seconds, accel, verdict = sensors.seconds, ZERO, 0
    close_block(sensors.gyro, seconds, SMALLEST_NOISE)
    reading = transform(config.body_from_gyro, sensors.gyro.mean)
    rate = minus(reading, config.gyro_bias)
    if close_block(sensors.accel, seconds, SMALLEST_SHARE * largest(sensors.accel.last)):
        accel = calibrated_accel(sensors, config, sensors.accel.mean)
        verdict = _judge_accel(sensors, config, accel, rate, seconds)
    force = accel if sensors.gravity.scale > 0.0 else ZERO
    verdict |= _judge_gyro(sensors, config, force, verdict & faults.ACCEL_STUCK != 0)
    alternates = _alternates(sensors.accel, sensors.gyro)
    sensors.alternating = tally(sensors.alternating, alternates, seconds, SYMPTOM_SECONDS)
    if sensors.alternating > SYMPTOM_SECONDS:
        verdict = faults.TWO_SENSORS
    unusable = verdict & (faults.GYRO_STUCK | faults.ACCEL_STUCK | faults.TWO_SENSORS)
    if unusable or seconds > LONGEST_BLOCK_SECONDS:
        sensors.gravity_check.fit.following = False
    else:
        sensors.gravity_check.fit.following &= not sensors.lost_rotation
        speed = sensors.turned / seconds
        check_gravity(sensors.gravity_check, accel, sensors.gravity.scale, rate, speed, seconds)
        verdict |= _judge_agreement(sensors, config, accel, rate, pace)
    verdict |= _judge_tilt(sensors, ZERO if accel == ZERO else lift, status & faults.AT_REST != 0, verdict)
    if config.use_field:
        of_field = _judge_field(sensors, config, minus(reading, bias), status & faults.FIELD_REJECTED != 0)
        if verdict & faults.UNSOUND_RATE:
            # The field is still followed, since it can tell whether the gyro or the accelerometer is wrong.
            sensors.field_check.wrong, sensors.field_check.arrangement = False, 0
            sensors.field_missed = sensors.rejected = 0.0
            of_field &= faults.FIELD_STUCK
        verdict |= of_field
    sensors.verdict, sensors.seconds, sensors.turned, sensors.lost_rotation = verdict, 0.0, 0.0, False
