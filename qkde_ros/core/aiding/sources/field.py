"""The magnetometer's measurement for the filter of `compass.py`, and what its innovations say."""

import math

from qkde_ros.core.aiding.block import Block
from qkde_ros.core.aiding.compass import USEFUL_VARIANCE, Compass, adopt, reopen_iron, unseen_iron
from qkde_ros.core.aiding.filter import blank_measurement, fuse, hear, innovate, widen
from qkde_ros.core.aiding.linear import put, three
from qkde_ros.core.aiding.states import DISTURBANCE, EARTH_FIELD, IRON
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import (
    UNIT_MATRIX,
    ZERO,
    Vector,
    dot,
    minus,
    norm,
    plus,
    scaled,
    toward,
    wrapped,
)
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

GATE = 4.0  # on the square of what the filter's own errors may add to a field
SLOWEST_TURN = 0.03  # rad/s; a slower one may be the gyro's bias
SMOOTHING_SECONDS = 1.0
FIRST_SECONDS, LONGEST_SECONDS = 10.0, 200.0  # that the prior on the disturbance counts for, and its memory


@kernel
def measure_field(compass: Compass, tuning: Tuning, block: Block, field: Vector, seconds: float) -> None:
    """R (reading - iron) = the Earth's field + the disturbance. `field` is the left side."""
    kalman, measurement = compass.kalman, blank_measurement(compass.kalman)
    measurement.residual = minus(
        minus(field, three(kalman.state, EARTH_FIELD)), three(kalman.state, DISTURBANCE)
    )
    put(measurement.jacobian, EARTH_FIELD, UNIT_MATRIX)
    put(measurement.jacobian, DISTURBANCE, UNIT_MATRIX)
    put(measurement.jacobian, IRON, block.world_from_body)
    noise = tuning.field_noise + tuning.field_noise_by_rate * dot(block.rate, block.rate)
    noise = (noise + tuning.field_noise_by_distortion * compass.distortion) / seconds
    measurement.noise = (noise, noise, noise)


@kernel
def _parts(compass: Compass, vector: Vector) -> tuple[float, float]:
    """The mean square of the two parts that change the strength and the dip, and the square of the third."""
    (x, y, _), (east, north, up) = three(compass.kalman.state, EARTH_FIELD), vector
    across = (x * north - y * east) ** 2 / (x * x + y * y + 1e-9)
    return 0.5 * (east * east + north * north + up * up - across), across


@kernel
def _learn(
    compass: Compass, tuning: Tuning, block: Block, turn: float, seconds: float, moving: float
) -> None:
    """A change of strength or dip is the field's own. A change of direction alone may be the gyro's."""
    kalman = compass.kalman
    share = seconds / (seconds + SMOOTHING_SECONDS)
    compass.mean_innovation = toward(compass.mean_innovation, compass.status.innovation, share)
    changing, turning = _parts(compass, compass.mean_innovation)
    compass.distortion, _ = _parts(compass, three(kalman.state, DISTURBANCE))
    widen(kalman, DISTURBANCE, 3, tuning.field_noise_by_change * changing * seconds)
    # A change that comes with the first quick turns is more likely iron.
    reopening = tuning.field_iron_by_change * turn / (1.0 + (compass.turned / math.pi) ** 2)
    reopen_iron(compass, block.world_from_body, reopening * (changing + turning))

    compass.moved_seconds = min(compass.moved_seconds + moving * seconds, LONGEST_SECONDS)
    share = moving * seconds / (FIRST_SECONDS + compass.moved_seconds)
    change = share * (tuning.field_share * compass.distortion - compass.disturbance)
    compass.disturbance += change
    widen(
        kalman, EARTH_FIELD, 3, tuning.field_revision * max(change, 0.0)
    )  # earlier fields were trusted too much


@kernel
def _weigh_candidate(compass: Compass, config: Config, field: Vector, seconds: float) -> None:
    """A rejected field that stays the same is adopted, the sooner if the old one was not seen for long."""
    tuning, kalman, change = config.tuning, compass.kalman, minus(field, compass.candidate)
    if (
        compass.candidate_seconds == 0.0
        or dot(change, change) > tuning.field_gate + GATE * kalman.measurement.noise[0]
    ):
        compass.candidate, compass.candidate_seconds = field, 0.0
    compass.candidate_seconds += seconds
    compass.candidate = toward(
        compass.candidate, field, seconds / min(compass.candidate_seconds, FIRST_SECONDS)
    )
    chance = compass.candidate_seconds / min(tuning.field_new_seconds, 1.01 + compass.used_seconds)
    turn = config.north - math.atan2(field[1], field[0])
    compass.disagreement = (chance * wrapped(turn - compass.turn)) ** 2
    if chance > 1.0:  # the change may be the place's or the robot's
        change = minus(field, three(kalman.state, EARTH_FIELD))
        widen(kalman, IRON, 3, dot(change, change) / 3.0)
        adopt(compass, config, field)


@kernel
def fuse_field(compass: Compass, config: Config, block: Block, moving: float, tilt_variance: float) -> None:
    """Takes the mean of the block's fields. `moving` is from 0 to 1."""
    tuning, kalman, field = config.tuning, compass.kalman, scaled(compass.total, 1.0 / compass.samples)
    seconds = min(max(compass.waited, 1e-3), 1.0)
    compass.total, compass.samples, compass.waited = ZERO, 0, 0.0
    hear(compass.status)
    measure_field(compass, tuning, block, field, seconds)
    off, spread = plus(innovate(kalman), three(kalman.state, DISTURBANCE), 1.0), kalman.spread
    turn = max(norm(block.rate) - SLOWEST_TURN, 0.0) * seconds
    compass.turned += turn
    expected = spread[0] + spread[4] + spread[8] + tilt_variance + kalman.measurement.noise[0]
    expected += 3.0 * unseen_iron(compass, config) * min(compass.turned, 1.0) ** 2
    allowed = tuning.field_gate + GATE * expected
    kalman.measurement.misfit = dot(off, off) / allowed
    compass.rejected = not fuse(kalman, compass.status)
    useless = compass.turned > 1.0 and (compass.rejected or compass.variance > USEFUL_VARIANCE)
    compass.useless_seconds = compass.useless_seconds + seconds if useless else 0.0
    if compass.rejected:
        _weigh_candidate(compass, config, field, seconds)
    else:
        compass.candidate_seconds, compass.disagreement = 0.0, 0.0
        compass.used_seconds += seconds
        _learn(compass, tuning, block, turn, seconds, moving)
