"""Heading from the magnetometer: a second filter, which only turns the result and so cannot touch the tilt.

It estimates the Earth's field in the main filter's world, and that points north. The reading is linear in
this field, in the hard iron and in a disturbance, so an offset of any size is learnt from ordinary turns.
Fields are in units of the first one's strength, so the sensor's own unit does not matter.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.aiding.filter import (
    Kalman,
    SourceStatus,
    blank_measurement,
    covariance_of,
    forget,
    innovate,
    restart,
    set_three,
    weigh,
    widen,
    widen_along,
)
from qkde_ros.core.aiding.linear import absorb, carry, diffuse, put, sandwich, three
from qkde_ros.core.aiding.states import DISTURBANCE, DRIFT, EARTH_FIELD, FIELD_UNIT, IRON
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import (
    ZERO,
    Matrix,
    Vector,
    dot,
    minus,
    norm,
    plus,
    scaled,
    transform,
    transform_back,
)
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

FIRST_VARIANCE = 0.25  # rad^2, of the heading from one sample
USEFUL_VARIANCE = 0.06  # rad^2
LEARNING_SECONDS = 35.0  # that it may take to learn the iron, once a turn has shown it
LARGE_IRON = 0.2  # the sigma of the iron of a magnetometer that was never calibrated
SOFT_IRON_VARIANCE = 1e-3  # rad^2 that no turn shows: soft iron, and the magnetometer's mount
LINEAR_VARIANCE = 0.01  # rad^2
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
    reopened: float = 0.0  # the variance that has been added to the iron's prior
    unseen: float = 1.0  # the share of the iron that no turn has yet shown
    useless_seconds: float = 0.0  # for which it has had no useful heading, although it has turned
    # The heading.
    turn: float = 0.0  # from the main filter's world to the true one
    variance: float = FIRST_VARIANCE


@kernel
def explains_field(compass: Compass) -> bool:
    return compass.useless_seconds < LEARNING_SECONDS and not compass.blamed


@kernel
def adopt(compass: Compass, config: Config, field: Vector) -> None:
    """Takes this for the Earth's field."""
    forget(compass.kalman, EARTH_FIELD, 3, 1.0)
    restart(compass.kalman, DISTURBANCE, 3)
    set_three(compass.kalman.state, EARTH_FIELD, field)
    compass.found, compass.rejected, compass.mean_innovation = True, False, ZERO
    compass.used_seconds = compass.candidate_seconds = compass.disagreement = compass.waited = (
        compass.distortion
    ) = 0.0
    compass.turn, compass.variance = config.north - math.atan2(field[1], field[0]), FIRST_VARIANCE


@kernel
def forget_iron(compass: Compass) -> None:
    restart(compass.kalman, IRON, 3)
    compass.unseen, compass.turned, compass.reopened = 1.0, 0.0, 0.0


@kernel
def unseen_iron(compass: Compass, config: Config) -> float:
    """A variance beside the filter's. Its own prior is narrow, or it would take a drifting gyro for iron."""
    return (LARGE_IRON * compass.unseen) ** 2 if config.mag_hard_iron == ZERO else 0.0


@kernel
def reopen_iron(compass: Compass, world_from_body: Matrix, variance: float) -> None:
    """The iron may be larger than was thought, and the Earth's field smaller by as much."""
    covariance = compass.kalman.covariance
    compass.reopened += variance
    widen(compass.kalman, IRON, 3, variance)
    widen(compass.kalman, EARTH_FIELD, 3, variance)
    for index in range(9):
        row, column = EARTH_FIELD + index // 3, IRON + index % 3
        covariance[row, column] = covariance[column, row] = (
            covariance[row, column] - variance * world_from_body[index]
        )


@kernel
def without_iron(compass: Compass, reading: Vector) -> Vector:
    """In the body frame. The first reading sets the unit."""
    kalman = compass.kalman
    if not compass.found and not norm(reading) / SAME_UNIT < kalman.state[FIELD_UNIT] < SAME_UNIT * norm(
        reading
    ):
        forget_iron(compass)
        forget(kalman, FIELD_UNIT, 1, 0.0)
        kalman.state[FIELD_UNIT] = norm(reading) or 1.0
    return minus(scaled(reading, 1.0 / float(kalman.state[FIELD_UNIT])), three(kalman.state, IRON))


@kernel
def add_field(compass: Compass, config: Config, field: Vector) -> bool:
    """Takes a field in the main filter's world. True if it is the first, which sets the heading at once."""
    if math.hypot(field[0], field[1]) <= 0.02 * norm(field):  # a vertical field has no heading
        compass.rejected = True
        return False
    compass.total, compass.samples = plus(compass.total, field, 1.0), compass.samples + 1
    if compass.found:
        return False
    adopt(compass, config, field)
    return True


@kernel
def restart_compass(compass: Compass, config: Config, mean_field: Vector) -> None:
    """For when the tilt has been set afresh. `mean_field` is in the new world, and zero if none came."""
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
    if variance > LINEAR_VARIANCE:  # a large turn also shortens the field along itself
        widen(compass.kalman, EARTH_FIELD, 2, min(variance, 1.0) ** 2 * (x * x + y * y))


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
def follow_bias(compass: Compass, change: float, variance: float, by_tilt: float) -> None:
    """The drift is the main filter's error of the vertical bias, whose `change` and `variance` these are.

    The variance has changed `by_tilt` without anything having been learnt or forgotten.
    """
    kalman, before = compass.kalman, max(compass.bias_variance + by_tilt, 0.0) + 1e-20
    own = float(kalman.covariance[DRIFT, DRIFT])
    kalman.state[DRIFT] -= change * max(
        1.0 - own / (variance + 1e-20), 0.0
    )  # as far as the field knows better
    # A field in use that finds a large drift shows that the main filter is too sure.
    drift = float(kalman.state[DRIFT])
    variance += 1e-20 + (0.0 if compass.rejected else drift * drift)
    widen(kalman, DRIFT, 1, max(min(variance - before, variance - own), 0.0))
    # What the main filter has just learnt says that the drift is small.
    compass.bias_variance, noise = variance, 1.0 / max(1.0 / variance - 1.0 / before, 1e-9)
    measurement = blank_measurement(kalman)
    measurement.residual, measurement.jacobian[0, DRIFT] = (-drift, 0.0, 0.0), 1.0
    weigh(kalman, innovate(kalman), (noise, 1.0, 1.0))
    absorb(kalman.covariance, kalman.error, kalman.gain, kalman.shift, kalman.size)


@kernel
def find_heading(compass: Compass, config: Config, world_from_body: Matrix, tilt_variance: float) -> None:
    """Moves the errors into the estimates, and sets `turn` and `variance`."""
    kalman = compass.kalman
    kalman.shift.fill(0.0)
    carry(kalman.state, kalman.error, kalman.shift, kalman.correction, kalman.bounds, kalman.size)
    x, y, z = three(kalman.state, EARTH_FIELD)
    compass.turn, level = config.north - math.atan2(y, x), x * x + y * y + 1e-9
    if compass.used_seconds == 0.0:
        return
    iron, side = covariance_of(kalman, IRON), transform_back(world_from_body, (-y, x, 0.0))
    prior = float(kalman.prior[IRON]) + compass.reopened
    compass.unseen = min(compass.unseen, dot(side, transform(iron, side)) / level / prior)
    across = unseen_iron(compass, config)
    across += dot((-y, x, 0.0), transform(covariance_of(kalman, EARTH_FIELD), (-y, x, 0.0))) / level
    # A tilt error turns the field's vertical part into the level one.
    across += 0.5 * tilt_variance * z * z
    compass.variance = across / level + compass.disagreement + SOFT_IRON_VARIANCE
