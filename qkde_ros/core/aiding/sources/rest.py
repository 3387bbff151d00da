"""The zero-rate measurement: at rest, the gyro reads its own bias.

The measurement is made in motion too, and its noise grows with every sign of motion. A steady reading that
fails its test is a turn or else a new bias. So the bias's variance grows along that reading, in proportion to
the probability that the bias has changed.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.aiding.block import Block
from qkde_ros.core.aiding.filter import (
    Kalman,
    Measurement,
    SourceStatus,
    blank_measurement,
    covariance_of,
    hear,
    set_three,
)
from qkde_ros.core.aiding.linear import put, three
from qkde_ros.core.aiding.states import ATTITUDE, GYRO_BIAS
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import (
    ZERO,
    Vector,
    cross,
    dot,
    minus,
    norm,
    plus,
    scaled,
    toward,
    transform,
)
from qkde_ros.core.kernel import copy_state, kernel

# White noise, once smoothed, has a variance on each axis of about this share of what the smoothing removed.
LEAKED_NOISE = 0.1
REST_SECONDS = 0.89  # a shorter stretch is not read
SLOWEST_FIX = 0.3  # m/s
VOUCHED = 0.01  # what is left of the odds of motion while the user or the wheels say that there is none
PLAIN_TURN = 0.02  # rad/s beyond three sigmas of the bias, which no still wheels can explain away
SMALLEST_BIAS = 3e-4  # rad/s


@dataclass(slots=True)
class Stretch:
    """Statistics of the smoothed readings since some moment, in the body frame."""

    seconds: float = 0.0
    rate: Vector = ZERO  # with the bias
    force: Vector = ZERO
    variance: float = 0.0  # of both, as a rate's, on each axis
    vibration: float = 0.0  # the variance that the smoothing has removed
    # A straight line fitted to the force, whose slope shows a slow tilt.
    mean_age: float = 0.0
    age_variance: float = 0.0
    trend: Vector = ZERO
    activity: float = 0.0  # the variance that noise does not explain
    noise: float = 0.0  # of the vertical rate, as a reading of the bias


@dataclass(slots=True)
class Rest:
    status: SourceStatus = field(default_factory=SourceStatus)
    at_rest: bool = False  # the readings are steady, and the gyro reads its bias
    moving: float = 0.0  # from 0 to 1
    rate: Vector = ZERO  # smoothed
    force: Vector = ZERO
    silent: bool = False
    assumed: float = 0.0  # seconds for which the user has vouched for rest
    standing: bool = False  # the wheels neither roll nor turn, and the gyro does not plainly turn
    travelling: bool = False  # a measured velocity rules rest out
    confirmed: float = 0.0  # seconds of rest that have agreed with the bias
    steadiest: Stretch = field(default_factory=Stretch)
    newest: Stretch = field(default_factory=Stretch)  # replaces that one, if it proves steadier


@kernel
def _vouched(rest: Rest) -> bool:
    return rest.assumed > 0.0 or rest.standing


@kernel
def _extend(stretch: Stretch, rest: Rest, config: Config, block: Block, vibration: float) -> None:
    tuning, seconds = config.tuning, block.seconds
    stretch.seconds += seconds
    share = min(seconds / min(stretch.seconds, tuning.long_seconds), 1.0)
    kept = 1.0 - share
    rate, force = minus(rest.rate, stretch.rate), minus(rest.force, stretch.force)
    square = (dot(rate, rate) + tuning.activity_by_accel * dot(force, force)) / 3.0
    stretch.variance = kept * (stretch.variance + share * square)
    stretch.vibration += share * (vibration - stretch.vibration)
    age = stretch.mean_age + seconds
    stretch.trend = scaled(plus(stretch.trend, force, share * age), kept)
    stretch.age_variance, stretch.mean_age = kept * (stretch.age_variance + share * age * age), kept * age
    stretch.rate, stretch.force = plus(stretch.rate, rate, share), plus(stretch.force, force, share)

    white = config.gyro_noise * config.gyro_noise
    allowed = (white + tuning.activity_by_accel * config.accel_noise * config.accel_noise) / seconds
    leaked = LEAKED_NOISE * (stretch.vibration + allowed)
    shaken = tuning.activity_by_vibration * max(stretch.vibration - 2.0 * allowed, 0.0)
    stretch.activity = max(stretch.variance - leaked, shaken)
    # A rate about the vertical alone is more often a turn than a bias.
    offset = minus(stretch.rate, config.gyro_bias)
    vertical = dot(offset, block.up) ** 2
    turn_odds = 1.0 + tuning.turn_odds * vertical / (dot(offset, offset) - vertical + tuning.turn_floor**2)
    noise = tuning.rest_noise_by_activity * stretch.activity
    settling = 1.0 + (tuning.settling_seconds / stretch.seconds) ** 2  # a short stretch hides slow changes
    stretch.noise = (noise * (VOUCHED if _vouched(rest) else turn_odds) + 0.5 * white + 1e-12) * settling


@kernel
def steady_turn(rest: Rest, kalman: Kalman, block: Block) -> float:
    """The stretch's mean rate about the vertical, less the bias."""
    return dot(minus(rest.steadiest.rate, three(kalman.state, GYRO_BIAS)), block.up)


@kernel
def restart_rest(rest: Rest) -> None:
    rest.steadiest.seconds = rest.newest.seconds = 0.0
    rest.at_rest = False


@kernel
def follow_standstill(rest: Rest, kalman: Kalman, block: Block, wheels_still: bool) -> None:
    covariance = covariance_of(kalman, GYRO_BIAS)
    sigma = math.sqrt(max(covariance[0] + covariance[4] + covariance[8], 0.0))
    standing = wheels_still and norm(block.rate) < PLAIN_TURN + 3.0 * sigma
    if standing and not rest.standing and not rest.at_rest:
        restart_rest(rest)
    rest.standing = standing


@kernel
def follow_rest(rest: Rest, config: Config, block: Block, wheel_speed: float, ground_speed: float) -> None:
    """A speed is negative where it is not measured."""
    tuning, seconds = config.tuning, block.seconds
    if block.silent != rest.silent:
        restart_rest(rest)
        rest.silent = block.silent
    share = seconds / (seconds + tuning.smoothing_seconds) if rest.steadiest.seconds > 0.0 else 1.0
    rest.rate = toward(rest.rate, block.reading, share)
    rest.force = toward(rest.force, block.body_force, share)
    rate, force = minus(block.reading, rest.rate), minus(block.body_force, rest.force)
    vibration = dot(rate, rate) + tuning.activity_by_accel * dot(force, force)
    _extend(rest.steadiest, rest, config, block, vibration)
    _extend(rest.newest, rest, config, block, vibration)
    if rest.newest.seconds > tuning.short_seconds:
        if rest.newest.noise < rest.steadiest.noise:
            copy_state(rest.steadiest, rest.newest)
        rest.newest.seconds = 0.0
    odds = (rest.steadiest.activity / tuning.moving_activity) ** 2
    rest.travelling = wheel_speed > 0.0 or ground_speed > SLOWEST_FIX
    odds = odds * (VOUCHED if wheel_speed == 0.0 else 1.0) + tuning.velocity_moving_odds * rest.travelling
    rest.assumed = max(rest.assumed - seconds, 0.0)
    faded = rest.moving * tuning.moving_seconds / (tuning.moving_seconds + seconds)
    rest.moving = 0.0 if _vouched(rest) else max(odds / (1.0 + odds), faded)


@kernel
def _test_ratio(
    rest: Rest, kalman: Kalman, config: Config, block: Block, change: Vector, noise: Vector
) -> float:
    """Of the stretch's mean, which differs by `change` from the bias. `noise` has densities."""
    change, covariance = minus(change, three(kalman.error, GYRO_BIAS)), covariance_of(kalman, GYRO_BIAS)
    window = min(rest.steadiest.seconds, config.tuning.long_seconds)
    vertical, vertical_variance = dot(change, block.up) ** 2, dot(block.up, transform(covariance, block.up))
    level_variance = covariance[0] + covariance[4] + covariance[8] - vertical_variance
    level_ratio = (dot(change, change) - vertical) / (level_variance + 2.0 * noise[0] / window)
    return max(level_ratio, vertical / (vertical_variance + noise[2] / window)) / config.tuning.rest_gate


@kernel
def _suspect_a_new_bias(
    rest: Rest, measurement: Measurement, bias: Vector, config: Config, block: Block, noise: float
) -> None:
    """The bias may have jumped to the steady reading, and the attitude turned by the difference since.

    A small bias is likelier than a large one, and one that rest has confirmed is likelier to stay.
    """
    tuning, stretch = config.tuning, rest.steadiest
    learnt, read = minus(bias, config.gyro_bias), minus(stretch.rate, config.gyro_bias)
    odds = (dot(learnt, learnt) / (dot(read, read) + SMALLEST_BIAS * SMALLEST_BIAS)) ** 2
    rate = tuning.bias_jump_rate * odds / (1.0 + rest.confirmed / tuning.confirming_seconds)
    change, seconds = minus(read, learnt), min(stretch.seconds, tuning.long_seconds)
    set_three(measurement.jump, GYRO_BIAS, change)
    set_three(measurement.jump, ATTITUDE, scaled(transform(block.world_from_body, change), -seconds))
    measurement.jump_chance = block.seconds * min(rate / (1.0 + (noise / tuning.quiet_noise) ** 2), 1.0)


@kernel
def measure_rest(rest: Rest, kalman: Kalman, config: Config, block: Block, first_rest: bool) -> bool:
    """reading = bias + the rate at which gravity turns, about the world's axes. Sets `at_rest`.

    False if there is nothing to measure. `first_rest`: the sensor has been this steady since it started.
    """
    tuning, stretch, bias = config.tuning, rest.steadiest, three(kalman.state, GYRO_BIAS)
    weight = max(stretch.age_variance, 1e-9) * max(dot(stretch.force, stretch.force), 1.0)
    expected = plus(bias, cross(stretch.trend, stretch.force), 1.0 / weight)
    # Even in motion the mean rate says a little, since most vehicles go straight on the whole.
    turning = dot(minus(stretch.rate, config.gyro_bias), block.up)
    vertical = stretch.noise + rest.moving * (tuning.moving_noise + tuning.moving_noise_by_rate * turning**2)
    level = vertical + 0.25 * config.accel_noise * config.accel_noise / stretch.seconds**2
    ratio = _test_ratio(rest, kalman, config, block, minus(stretch.rate, expected), (level, level, vertical))

    quiet = tuning.rest_noise + 10.0 * config.gyro_noise * config.gyro_noise
    still = stretch.seconds > REST_SECONDS and vertical < quiet and not rest.travelling
    rest.at_rest = _vouched(rest) or (still and (ratio < 0.5 or block.silent))
    if block.silent or (stretch.seconds < REST_SECONDS and rest.assumed == 0.0):
        return False
    hear(rest.status)
    rest.confirmed += block.seconds * rest.at_rest * (tuning.first_rest_weight if first_rest else 1.0)
    measurement = blank_measurement(kalman)
    measurement.residual = transform(block.world_from_body, minus(block.reading, expected))
    put(measurement.jacobian, GYRO_BIAS, block.world_from_body)
    measurement.noise, measurement.misfit = scaled((level, level, vertical), 1.0 / block.seconds), ratio
    if rest.standing and ratio > 0.5:  # the wheels say that this is no turn
        set_three(measurement.jump, GYRO_BIAS, minus(stretch.rate, expected))
        measurement.jump_chance = block.seconds
    else:
        _suspect_a_new_bias(rest, measurement, bias, config, block, vertical)
    return True
