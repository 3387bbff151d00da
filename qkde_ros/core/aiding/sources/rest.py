"""The zero-rate measurement: at rest, the gyro reads its own bias.

The measurement is made in motion too, and its noise grows with every sign of motion. About the level axes
gravity shows any real turn, so a steady reading there is always bias. About the vertical it may be a turn.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.aiding.consistency.turning import SLOWEST_TURN
from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.kalman import Kalman, learnt_part, widen_along
from qkde_ros.core.aiding.filter.linear import put, three
from qkde_ros.core.aiding.filter.measurement import blank_measurement, fuse, total_variance, variance_along
from qkde_ros.core.aiding.filter.states import GYRO_BIAS
from qkde_ros.core.aiding.filter.status import SourceStatus, hear
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import cross, dot, minus, norm, plus, scaled, toward, transform
from qkde_ros.core.kernel import copy_state, kernel
from qkde_ros.core.tuning import Tuning

REST_SECONDS = 0.89  # a shorter stretch is not read
PLAIN_TURN = 0.02  # rad/s beyond three sigmas of the bias, which no still wheels can explain away
PROOF_SECONDS, STEADY = 2.9, 0.05  # of a reading with less `moving`, which try a remembered bias
SMALLEST_BIAS = 3e-4  # rad/s
SMALLEST_DENSITY = 1e-12  # (rad/s)^2 s, for a gyro without noise


@dataclass(slots=True)
class Stretch:
    """Statistics of the smoothed readings since some moment, in the body frame."""

    seconds: float = 0.0
    rate: Vector = ZERO  # with the bias
    force: Vector = ZERO
    variance: float = 0.0  # of both, as a rate's, on each axis
    gyro_noise: float = 0.0  # the variance of a block's reading on each axis, from its steps
    vibration: float = 0.0  # the force's variance that the smoothing has removed
    # A straight line fitted to the force, whose slope shows a slow tilt.
    mean_age: float = 0.0
    age_variance: float = 0.0
    trend: Vector = ZERO
    activity: float = 0.0  # the variance that noise does not explain
    noise: float = 0.0  # of the rate, as a reading of the bias


@dataclass(slots=True)
class Rest:
    status: SourceStatus = field(default_factory=SourceStatus)
    at_rest: bool = False  # the readings are steady, and the gyro reads its bias
    moving: float = 0.0  # from 0 to 1
    reading: Vector = ZERO  # of the last block
    rate: Vector = ZERO  # smoothed
    force: Vector = ZERO
    silent: bool = False
    turning: float = 0.0  # the steadiest stretch's mean rate about the vertical, less the bias
    white_noise: float = 0.0  # the gyro's squared noise density, as last seen at rest
    assumed: float = 0.0  # seconds for which the user has said that the robot is still
    standing: bool = False  # the wheels neither roll nor turn, and the body does not move above them
    travelling: bool = False  # a measured velocity rules rest out
    confirmed: float = 0.0  # seconds of rest that have agreed with the bias
    remembered: bool = False  # the bias is from an earlier run
    refuted: bool = False  # and a steady reading has contradicted it
    steadiest: Stretch = field(default_factory=Stretch)
    newest: Stretch = field(default_factory=Stretch)  # replaces that one, if it proves steadier


@kernel
def _extend(stretch: Stretch, rest: Rest, config: Config, block: Block) -> None:
    tuning, seconds = config.tuning, block.seconds
    stretch.seconds += seconds
    share = min(seconds / min(stretch.seconds, tuning.long_seconds), 1.0)
    kept = 1.0 - share
    step, force = minus(block.reading, rest.reading), minus(block.body_force, rest.force)
    stretch.gyro_noise += share * (dot(step, step) / 6 - stretch.gyro_noise)
    stretch.vibration += share * (tuning.activity_by_accel * dot(force, force) - stretch.vibration)
    rate, force = minus(rest.rate, stretch.rate), minus(rest.force, stretch.force)
    square = (dot(rate, rate) + tuning.activity_by_accel * dot(force, force)) / 3.0
    stretch.variance = kept * (stretch.variance + share * square)
    age = stretch.mean_age + seconds
    stretch.trend = scaled(plus(stretch.trend, force, share * age), kept)
    stretch.age_variance, stretch.mean_age = kept * (stretch.age_variance + share * age * age), kept * age
    stretch.rate, stretch.force = plus(stretch.rate, rate, share), plus(stretch.force, force, share)

    allowed = (config.gyro_noise**2 + tuning.activity_by_accel * config.accel_noise**2) / seconds
    leaked = tuning.leaked_noise * stretch.gyro_noise + tuning.leaked_vibration * (
        stretch.vibration + allowed
    )
    shaken = tuning.activity_by_vibration * max(stretch.vibration + stretch.gyro_noise - 2.0 * allowed, 0.0)
    stretch.activity = max(stretch.variance - leaked, shaken)
    white = max(0.5 * config.gyro_noise**2, stretch.gyro_noise * seconds) + SMALLEST_DENSITY
    settling = 1.0 + (tuning.settling_seconds / stretch.seconds) ** 2  # a short stretch hides slow changes
    stretch.noise = (tuning.rest_noise_by_activity * stretch.activity + white) * settling


@kernel
def _tilt_rate(stretch: Stretch) -> Vector:
    """The body's rate of turn about the level axes, as gravity shows it."""
    weight = max(stretch.age_variance, SMALLEST_DENSITY) * max(dot(stretch.force, stretch.force), 1.0)
    return scaled(cross(stretch.trend, stretch.force), 1.0 / weight)


@kernel
def restart_rest(rest: Rest) -> None:
    rest.steadiest.seconds = rest.newest.seconds = 0.0
    rest.at_rest = False


@kernel
def follow_standstill(rest: Rest, kalman: Kalman, tuning: Tuning, block: Block, wheels_still: bool) -> None:
    """Still wheels mean rest, unless the gyro plainly turns, or it and gravity both show the body tilting."""
    by_gyro = cross(minus(rest.steadiest.rate, three(kalman.state, GYRO_BIAS)), block.up)
    noise = math.sqrt(rest.steadiest.gyro_noise)
    tilts = min(norm(by_gyro) - noise, norm(_tilt_rate(rest.steadiest))) > tuning.standing_tilt_rate
    turns = norm(block.rate) > PLAIN_TURN + 3.0 * math.sqrt(abs(total_variance(kalman, GYRO_BIAS)))
    rest.standing = wheels_still and not (tilts or turns)


@kernel
def _follow_stretches(rest: Rest, config: Config, block: Block) -> None:
    tuning, seconds = config.tuning, block.seconds
    if block.silent != rest.silent:
        restart_rest(rest)
        rest.silent = block.silent
    share = seconds / (seconds + tuning.smoothing_seconds) if rest.steadiest.seconds > 0.0 else 1.0
    rest.reading = rest.reading if share < 1.0 else block.reading
    rest.rate = toward(rest.rate, block.reading, share)
    rest.force = toward(rest.force, block.body_force, share)
    _extend(rest.steadiest, rest, config, block)
    _extend(rest.newest, rest, config, block)
    rest.reading = block.reading
    if rest.newest.seconds > tuning.short_seconds:
        if rest.newest.noise < rest.steadiest.noise:
            copy_state(rest.steadiest, rest.newest)
        rest.newest.seconds = 0.0
    odds = (rest.steadiest.activity / tuning.moving_activity) ** 2
    odds += tuning.velocity_moving_odds * rest.travelling
    faded = rest.moving * tuning.moving_seconds / (tuning.moving_seconds + seconds)
    rest.assumed = max(rest.assumed - seconds, 0.0)
    rest.moving = 0.0 if rest.assumed > 0.0 or rest.standing else max(odds / (1.0 + odds), faded)
    if rest.at_rest:
        seen = rest.steadiest.gyro_noise * seconds
        rest.white_noise += (seen - rest.white_noise) * seconds / (seconds + tuning.long_seconds)


@kernel
def _suspect_a_new_bias(rest: Rest, kalman: Kalman, tuning: Tuning, seconds: float) -> None:
    """A steady rate about the vertical is a turn, or else the bias has jumped to it.

    A small bias is likelier than a large one, and one that rest has confirmed is likelier to stay.
    """
    learnt, read = learnt_part(kalman, GYRO_BIAS), minus(rest.steadiest.rate, three(kalman.start, GYRO_BIAS))
    odds = (dot(learnt, learnt) / (dot(read, read) + SMALLEST_BIAS**2)) ** 2 * (1.0 - rest.moving)
    rate = tuning.bias_jump_rate * odds / (1.0 + rest.confirmed / tuning.confirming_seconds)
    # A remembered bias is tried at the first rest. A turn there would cost less than a wrong bias for ever.
    steady = rest.steadiest.seconds > PROOF_SECONDS and rest.moving < STEADY
    tried = rest.remembered and rest.confirmed < PROOF_SECONDS and abs(rest.turning) < SLOWEST_TURN
    certain = rest.status.test_ratio > 0.5 and (rest.standing or (tried and steady))
    rest.refuted |= certain and tried and steady
    widen_along(kalman, GYRO_BIAS, minus(read, learnt), (1.0 if certain else min(rate, 1.0)) * seconds)


@kernel
def measure_rest(rest: Rest, kalman: Kalman, config: Config, block: Block, vertical: float) -> None:
    """reading = bias + the rate at which gravity turns, about the world's axes. `vertical` is z's noise."""
    tuning, stretch, measurement = config.tuning, rest.steadiest, blank_measurement(kalman)
    tilt_rate = _tilt_rate(stretch)
    expected = plus(three(kalman.state, GYRO_BIAS), tilt_rate, 1.0)
    measurement.residual = transform(block.world_from_body, minus(block.reading, expected))
    put(measurement.jacobian, GYRO_BIAS, block.world_from_body)
    off = cross(minus(minus(stretch.rate, expected), three(kalman.error, GYRO_BIAS)), block.up)
    level = stretch.noise + (0.5 * config.accel_noise / stretch.seconds) ** 2
    level += rest.moving * tuning.level_noise_by_misfit * dot(off, off) ** 2
    # Acceleration also turns the force. In a turn at speed it leans, so that some of the turn seems level.
    level += tuning.level_noise_by_tilting * dot(tilt_rate, tilt_rate)
    level += tuning.level_noise_by_turn * rest.turning**4
    measurement.noise = scaled((level, level, vertical), 1.0 / block.seconds)


@kernel
def fuse_rest(rest: Rest, kalman: Kalman, config: Config, block: Block) -> None:
    """Also sets `at_rest`."""
    _follow_stretches(rest, config, block)
    tuning, stretch, told = config.tuning, rest.steadiest, rest.assumed > 0.0 or rest.standing
    offset = minus(stretch.rate, config.gyro_bias)
    vertical, level = dot(offset, block.up) ** 2, norm(cross(offset, block.up)) ** 2
    # Even in motion the mean rate says a little, since most vehicles go straight on the whole. A rate about
    # the vertical alone is more often a turn than a bias, and always if it is large.
    motion = rest.moving * (tuning.moving_noise + tuning.moving_noise_by_rate * vertical)
    motion += 0.0 if told else tuning.turn_odds * vertical / (level + tuning.turn_floor**2) * stretch.activity
    noise = stretch.noise + motion
    largest = (tuning.largest_bias * config.gyro_bias_sigma) ** 2 + 2.0 * level + noise
    rest.turning = dot(minus(stretch.rate, three(kalman.state, GYRO_BIAS)), block.up)
    spread = variance_along(kalman, GYRO_BIAS, block.up) + noise / min(stretch.seconds, tuning.long_seconds)
    change = rest.turning - dot(three(kalman.error, GYRO_BIAS), block.up)
    ratio = max(change * change / (tuning.rest_gate * spread), 0.0 if told or vertical < largest else 1.0)

    quiet = motion + tuning.rest_noise_by_activity * stretch.activity - (3.0 * config.gyro_noise) ** 2
    still = stretch.seconds > REST_SECONDS and quiet < tuning.rest_noise and not rest.travelling
    rest.at_rest = told or (still and (ratio < 0.5 or block.silent))
    rest.status.waiting = not rest.at_rest
    if block.silent or (stretch.seconds < REST_SECONDS and rest.assumed == 0.0):
        return
    hear(rest.status)
    rest.confirmed += block.seconds * rest.at_rest
    measure_rest(rest, kalman, config, block, noise / (max(1.0 - ratio, 0.0) ** 2 + SMALLEST_DENSITY))
    fuse(kalman, rest.status)  # the level rows always count, and the vertical one by its own test
    rest.status.test_ratio = ratio
    _suspect_a_new_bias(rest, kalman, tuning, block.seconds)
