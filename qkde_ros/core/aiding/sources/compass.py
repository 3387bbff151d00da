"""Heading from the magnetometer: a second filter, which only turns the result and so cannot touch the tilt.

It estimates the Earth's field in the main filter's world, and that points north. The reading is linear in
this field, in the hard iron and in a disturbance, so an offset of any size is learnt from ordinary turns.
Fields are in units of the first one's strength, so the sensor's own unit does not matter.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.aiding.filter.kalman import Kalman, forget, relax, restart, set_three, widen, widen_along
from qkde_ros.core.aiding.filter.linear import carry, diffuse, put, sandwich, three
from qkde_ros.core.aiding.filter.measurement import apply_prior, gain_along, variance_along
from qkde_ros.core.aiding.filter.states import DISTURBANCE, DRIFT, EARTH_FIELD, FIELD_UNIT, IRON
from qkde_ros.core.aiding.filter.status import SourceStatus
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import ZERO, Quaternion, Vector, rotate
from qkde_ros.core.geometry.vectors import minus, norm, plus, scaled
from qkde_ros.core.kernel import TINY, kernel
from qkde_ros.core.tuning import Tuning

FIRST_VARIANCE = 0.25  # rad^2, of the heading from one sample
LEARNING_SECONDS = 35.0  # that it may take to learn the iron, once a turn has shown it
SOFT_IRON_VARIANCE = 1e-3  # rad^2 that no turn shows: soft iron, and the magnetometer's mount
SAME_UNIT = 3.0  # the factor within which a field's strength shows that the remembered iron has its unit


@dataclass(slots=True)
class Compass:
    kalman: Kalman
    status: SourceStatus = field(default_factory=SourceStatus)
    found: bool = False
    rejected: bool = False
    blamed: bool = False  # the screening has found the magnetometer wrong
    total: Vector = ZERO  # of this block's fields, in the main filter's world and without the iron
    samples: int = 0
    waited: float = 0.0  # s since the last block with a field
    used_seconds: float = 0.0  # since the field was adopted
    bias_variance: float = 0.0  # the main filter's, about the vertical
    disturbance: float = 0.0  # its variance on each axis, as learnt
    distortion: float = 0.0  # its present square on each axis, by the field's strength and dip
    moved_seconds: float = 0.0  # from which that has been learnt
    mean_innovation: Vector = ZERO
    candidate: Vector = ZERO  # a rejected field that may prove to be the new one
    candidate_seconds: float = 0.0
    disagreement: float = 0.0  # the squared angle to it, times its chance of being right
    turned: float = 0.0  # rad of quick turning
    iron_size: float = 0.0  # the variance of the narrow prior on the iron: see `kalman.apply_prior`
    useless_seconds: float = 0.0  # for which it has had no useful heading, although it has turned
    # The heading.
    turn: float = 0.0  # from the main filter's world to the true one
    variance: float = FIRST_VARIANCE


@kernel
def adopt(compass: Compass, config: Config, field: Vector) -> None:
    """Takes this for the Earth's field."""
    forget(compass.kalman, EARTH_FIELD, 3, 1.0)
    restart(compass.kalman, DISTURBANCE, 3)
    set_three(compass.kalman.state, EARTH_FIELD, field)
    compass.found, compass.rejected, compass.mean_innovation = True, False, ZERO
    compass.used_seconds = compass.candidate_seconds = compass.waited = 0.0
    compass.disagreement = compass.distortion = 0.0
    compass.turn, compass.variance = config.north - math.atan2(field[1], field[0]), FIRST_VARIANCE


@kernel
def forget_iron(compass: Compass) -> None:
    restart(compass.kalman, IRON, 3)
    compass.turned = 0.0


@kernel
def add_field(compass: Compass, config: Config, attitude: Quaternion, reading: Vector) -> bool:
    """Takes a field in the body frame. True if it is the first, which sets the unit and the heading."""
    kalman, size = compass.kalman, norm(reading) or 1.0
    if not (compass.found or 1.0 / SAME_UNIT < kalman.state[FIELD_UNIT] / size < SAME_UNIT):
        forget_iron(compass)
        forget(kalman, FIELD_UNIT, 1, 0.0)
        kalman.state[FIELD_UNIT] = size
    reading = scaled(reading, 1.0 / float(kalman.state[FIELD_UNIT]))
    field = rotate(attitude, minus(reading, three(kalman.state, IRON)))
    if math.hypot(field[0], field[1]) <= 0.02 * norm(field):  # a vertical field has no heading
        compass.rejected = True
        return False
    compass.total, compass.samples = plus(compass.total, field, 1.0), compass.samples + 1
    if compass.found:
        return False
    adopt(compass, config, field)
    return True


@kernel
def restart_compass(compass: Compass, config: Config, turn: Quaternion) -> None:
    """For when the tilt has been set afresh, by this turn."""
    mean_field = rotate(turn, scaled(compass.total, 1.0 / max(compass.samples, 1)))
    compass.total, compass.samples = ZERO, 0
    if math.hypot(mean_field[0], mean_field[1]) > 0.0:
        adopt(compass, config, mean_field)
    else:
        widen(compass.kalman, EARTH_FIELD, 3, FIRST_VARIANCE)


@kernel
def widen_turn(compass: Compass, variance: float) -> None:
    """The main filter's world may have turned by this variance."""
    x, y, _ = three(compass.kalman.state, EARTH_FIELD)
    widen_along(compass.kalman, EARTH_FIELD, (-y, x, 0.0), min(variance, 1.0))
    widen(compass.kalman, EARTH_FIELD, 2, min(variance, 1.0) ** 2 * (x * x + y * y))  # which shortens it


@kernel
def predict_compass(compass: Compass, tuning: Tuning, seconds: float, moving: float) -> None:
    """The field turns by the drift. The disturbance is that of the place, so it changes only in motion."""
    kalman = compass.kalman
    (x, y, z), turn = three(kalman.state, EARTH_FIELD), float(kalman.state[DRIFT]) * seconds
    cosine, sine, kept = math.cos(turn), math.sin(turn), 1.0 / (1.0 + moving * seconds / tuning.field_seconds)
    put(kalman.transition, EARTH_FIELD, (cosine, -sine, 0.0, sine, cosine, 0.0, 0.0, 0.0, 1.0))
    put(kalman.transition, DRIFT, (-y * seconds, x * seconds, 0.0))
    put(kalman.transition[DISTURBANCE:], DISTURBANCE, (kept, 0.0, 0.0, 0.0, kept, 0.0, 0.0, 0.0, kept))
    sandwich(kalman.covariance, kalman.error, kalman.transition, kalman.scratch, kalman.size)
    diffuse(kalman.covariance, kalman.walk, seconds, kalman.size)
    widen(kalman, DISTURBANCE, 3, (1.0 - kept * kept) * compass.disturbance)
    set_three(kalman.state, EARTH_FIELD, (cosine * x - sine * y, sine * x + cosine * y, z))
    set_three(kalman.state, DISTURBANCE, scaled(three(kalman.state, DISTURBANCE), kept))
    compass.waited += seconds


@kernel
def follow_bias(compass: Compass, change: float, variance: float) -> None:
    """The drift is the main filter's error of the vertical bias, whose `change` and `variance` these are."""
    kalman, own = compass.kalman, float(compass.kalman.covariance[DRIFT, DRIFT])
    known = max(1.0 - own / (variance + TINY), 0.0)  # how much better the field knows the bias
    kalman.state[DRIFT] -= known * change
    # A field in use that finds a large drift shows that the main filter is too sure.
    variance += TINY + (0.0 if compass.rejected else float(kalman.state[DRIFT]) ** 2)
    widen(kalman, DRIFT, 1, max(variance - max(compass.bias_variance, own), 0.0))
    if own > variance:
        relax(kalman, DRIFT, 1, own / variance - 1.0, variance)
    compass.bias_variance = variance


@kernel
def find_heading(compass: Compass, config: Config, tilt_variance: float) -> None:
    """Moves the errors into the estimates, and sets `turn` and `variance`.

    The filter allows for much iron, and so does the variance unless the magnetometer is calibrated. The
    estimate has only as much as the turns have shown beyond doubt, so a good magnetometer stays good.
    """
    kalman, tuning = compass.kalman, config.tuning
    size = compass.iron_size or tuning.field_typical_iron**2
    compass.iron_size = apply_prior(kalman, IRON, size, tuning.field_typical_iron, tuning.field_iron_weight)
    carry(kalman.state, kalman.error, kalman.shift, kalman.correction, kalman.bounds, kalman.size)
    x, y, z = three(kalman.state, EARTH_FIELD)
    compass.turn, level = config.north - math.atan2(y, x), x * x + y * y + TINY
    if compass.used_seconds > 0.0:
        across = variance_along(kalman, EARTH_FIELD, (-y, x, 0.0))
        if config.mag_hard_iron != ZERO:
            across -= norm(gain_along(kalman, EARTH_FIELD, (-y, x, 0.0))) ** 2
        across += tuning.field_lasting_share * compass.disturbance * level
        # A tilt error turns the field's vertical part into the level one.
        compass.variance = (across / level + 0.5 * tilt_variance * z * z) / level
        compass.variance += compass.disagreement + SOFT_IRON_VARIANCE
