"""The magnetometer's measurement for the filter of `compass.py`, and what its innovations say."""

import math

from qkde_ros.core.aiding.consistency.turning import SLOWEST_TURN
from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.gyro import Gyro
from qkde_ros.core.aiding.filter.kalman import Kalman, widen
from qkde_ros.core.aiding.filter.linear import put, three
from qkde_ros.core.aiding.filter.measurement import blank_measurement, fuse, innovate
from qkde_ros.core.aiding.filter.states import DISTURBANCE, EARTH_FIELD, IRON
from qkde_ros.core.aiding.filter.status import IN_USE_SECONDS, hear, pass_time
from qkde_ros.core.aiding.sources.compass import (
    Compass,
    adopt,
    find_heading,
    follow_bias,
    predict_compass,
    widen_turn,
)
from qkde_ros.core.aiding.sources.rest import PLAIN_TURN, Rest
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import UNIT_MATRIX, ZERO, Quaternion, Vector, rotate
from qkde_ros.core.geometry.vectors import dot, minus, norm, plus, scaled, toward, wrapped
from qkde_ros.core.kernel import TINY, kernel
from qkde_ros.core.tuning import Tuning

FIELD_GATE = 4.0  # on the square of what the filter's own errors may add to a field
SMOOTHING_SECONDS = 1.0
FIRST_SECONDS, LONGEST_SECONDS = 10.0, 200.0  # that the prior on the disturbance counts for, and its memory


@kernel
def measure_field(compass: Compass, tuning: Tuning, block: Block, field: Vector, seconds: float) -> None:
    """R (reading - iron) = the Earth's field + the disturbance. `field` is the left side."""
    kalman, measurement = compass.kalman, blank_measurement(compass.kalman)
    expected = plus(three(kalman.state, EARTH_FIELD), three(kalman.state, DISTURBANCE), 1.0)
    measurement.residual = minus(field, expected)
    put(measurement.jacobian, EARTH_FIELD, UNIT_MATRIX)
    put(measurement.jacobian, DISTURBANCE, UNIT_MATRIX)
    put(measurement.jacobian, IRON, block.world_from_body)
    noise = tuning.field_noise + tuning.field_noise_by_rate * dot(block.rate, block.rate)
    noise = (noise + tuning.field_noise_by_distortion * compass.distortion) / seconds
    measurement.noise = (noise, noise, noise)


@kernel
def _disturbance(kalman: Kalman) -> Vector:
    """As the filter has it under its wide prior on the iron."""
    return plus(three(kalman.state, DISTURBANCE), three(kalman.error, DISTURBANCE), 1.0)


@kernel
def _distortion(compass: Compass, vector: Vector) -> float:
    """The mean square of the two parts that change the field's strength and its dip."""
    (x, y, _), (east, north, up) = three(compass.kalman.state, EARTH_FIELD), vector
    return 0.5 * ((x * east + y * north) ** 2 / (x * x + y * y + TINY) + up * up)


@kernel
def _learn(compass: Compass, tuning: Tuning, seconds: float, moving: float) -> None:
    """A change of strength or dip is the field's own. A change of direction alone may be the gyro's."""
    kalman = compass.kalman
    share = seconds / (seconds + SMOOTHING_SECONDS)
    compass.mean_innovation = toward(compass.mean_innovation, compass.status.innovation, share)
    changing = _distortion(compass, compass.mean_innovation)
    compass.distortion = _distortion(compass, _disturbance(kalman))
    widen(kalman, DISTURBANCE, 3, tuning.field_noise_by_change * changing * seconds)

    compass.moved_seconds = min(compass.moved_seconds + moving * seconds, LONGEST_SECONDS)
    share = moving * seconds / (FIRST_SECONDS + compass.moved_seconds)
    change = share * (tuning.field_share * compass.distortion - compass.disturbance)
    compass.disturbance += change
    # If it rises, earlier fields were trusted too much.
    widen(kalman, EARTH_FIELD, 3, tuning.field_revision * max(change, 0.0))


@kernel
def _weigh_candidate(compass: Compass, config: Config, field: Vector, seconds: float, allowed: float) -> None:
    """A rejected field that stays the same is adopted, the sooner if the old one was not seen for long."""
    tuning, kalman, change = config.tuning, compass.kalman, minus(field, compass.candidate)
    same = compass.candidate_seconds > 0.0 and dot(change, change) < allowed
    compass.candidate = compass.candidate if same else field
    compass.candidate_seconds = compass.candidate_seconds + seconds if same else seconds
    chance = compass.candidate_seconds / min(tuning.field_new_seconds, IN_USE_SECONDS + compass.used_seconds)
    turn = config.north - math.atan2(field[1], field[0])
    compass.disagreement = (chance * wrapped(turn - compass.turn)) ** 2
    if chance > 1.0:  # the change may be the place's or the robot's
        change = minus(field, three(kalman.state, EARTH_FIELD))
        widen(kalman, IRON, 3, dot(change, change) / 3.0)
        adopt(compass, config, field)


@kernel
def _fuse_field(compass: Compass, config: Config, block: Block, moving: float, tilt_variance: float) -> None:
    """Takes the mean of the block's fields. `moving` is from 0 to 1."""
    tuning, kalman, field = config.tuning, compass.kalman, scaled(compass.total, 1.0 / compass.samples)
    seconds = min(max(compass.waited, block.seconds), 1.0)
    compass.total, compass.samples, compass.waited = ZERO, 0, 0.0
    hear(compass.status)
    measure_field(compass, tuning, block, field, seconds)
    off, spread = plus(innovate(kalman), _disturbance(kalman), 1.0), kalman.spread
    compass.turned += max(norm(block.rate) - SLOWEST_TURN, 0.0) * seconds
    expected = spread[0] + spread[4] + spread[8] + tilt_variance + kalman.measurement.noise[0]
    allowed = tuning.field_gate + FIELD_GATE * expected
    kalman.measurement.test_ratio = dot(off, off) / allowed
    compass.rejected = not fuse(kalman, compass.status)
    useless = compass.turned > 1.0 and (compass.rejected or compass.variance > tuning.search_variance)
    compass.useless_seconds = compass.useless_seconds + seconds if useless else 0.0
    if compass.rejected:
        _weigh_candidate(compass, config, field, seconds, allowed)
    else:
        compass.candidate_seconds, compass.disagreement = 0.0, 0.0
        compass.used_seconds += seconds
        _learn(compass, tuning, seconds, moving)


@kernel
def update_compass(
    compass: Compass, config: Config, block: Block, gyro: Gyro, rest: Rest, turn: Quaternion
) -> None:
    """`turn` is the correction of the main filter's tilt, which also tilts the field."""
    tuning, tilt_variance = config.tuning, gyro.tilt_covariance[0] + gyro.tilt_covariance[2]
    compass.total, moving = rotate(turn, compass.total), 0.0 if rest.at_rest else 1.0
    pass_time(compass.status, block.seconds)
    predict_compass(compass, tuning, block.seconds, moving)
    noise = tuning.field_turn_noise * dot(block.rate, block.rate)
    widen_turn(compass, (noise + max(config.gyro_noise**2, rest.white_noise)) * block.seconds)
    widen(compass.kalman, DISTURBANCE, 3, (2.0 * turn[1]) ** 2 + (2.0 * turn[2]) ** 2)
    # A slow and steady rate is a turn or a new bias, and a long spin drifts by the gyro's scale error.
    steady = moving * (1.0 - rest.moving) * rest.turning**2 / (1.0 + (rest.turning / PLAIN_TURN) ** 4)
    drift = tuning.field_drift_by_steady_rate * steady + (tuning.field_drift_by_spin * rest.turning) ** 2
    drift += gyro.vertical_variance + tuning.field_wide_share * gyro.narrowing
    follow_bias(compass, gyro.change, drift)
    if compass.samples > 0:
        _fuse_field(compass, config, block, moving, tilt_variance)
    find_heading(compass, config, tilt_variance)
