"""Heading from the magnetometer: a turn about the vertical, kept apart so that it cannot touch the tilt."""

import math
from dataclasses import dataclass

from qkde_ros.core.kernel import kernel
from qkde_ros.core.quaternion import ZERO, Vector, norm, plus, scaled

START_SIGMA = 0.1  # rad
FIELD_NOISE = 0.02  # rad * sqrt(s)
REST_NOISE = 0.02
FIELD_TURN_NOISE = 0.01
SHAPE_NOISE = 1.0
SHAPE_FALL = 1.0
SHAPE_LIMIT = 0.1
JUMP_NOISE = 1.0
JUMP_LIMIT = 0.3
YAW_WALK = 1e-3
YAW_TURN_WALK = 1e-3
DRIFT_WALK = 1e-5
DRIFT_GAIN = 1.0
REFERENCE_SECONDS = 20.0
SMOOTH_SECONDS = 0.1
NEW_FIELD_SECONDS = 20.0
TILT_GAIN = 1.0


@dataclass(slots=True)
class Heading:
    found: bool = False
    rejected: bool = False
    offset: float = 0.0  # rad about z, from the tilt filter's world to the true one
    drift: float = 0.0  # its rate: the vertical bias that the tilt filter has not learnt
    offset_variance: float = 0.0
    cross_variance: float = 0.0
    drift_variance: float = 0.0
    total: Vector = ZERO  # of this block's fields, in the tilt filter's world
    samples: int = 0
    waited: float = 0.0  # seconds since the last block with a field
    # The field's shape: its level and vertical parts.
    level: float = 0.0
    vertical: float = 0.0
    usual_level: float = 0.0
    usual_vertical: float = 0.0
    usual_seconds: float = 0.0
    mismatch: float = 0.0  # recent square of the relative distance between the two
    other_level: float = 0.0  # a rejected field that may prove to be the new usual one
    other_vertical: float = 0.0
    other_seconds: float = 0.0


@kernel
def _wrapped(angle: float) -> float:
    return angle - 2.0 * math.pi * math.floor(angle / (2.0 * math.pi) + 0.5)


@kernel
def _adopt(heading: Heading, field: Vector, north: float) -> None:
    heading.found, heading.rejected = True, False
    heading.offset = _wrapped(north - math.atan2(field[1], field[0]))
    heading.offset_variance, heading.cross_variance = START_SIGMA * START_SIGMA, 0.0
    heading.level = heading.usual_level = math.hypot(field[0], field[1])
    heading.vertical = heading.usual_vertical = field[2]
    heading.usual_seconds = heading.other_seconds = heading.mismatch = heading.waited = 0.0


@kernel
def add_field(heading: Heading, field: Vector, north: float) -> bool:
    """Takes a field in the tilt filter's world. True if it is the first, which sets the heading at once."""
    if math.hypot(field[0], field[1]) <= 0.02 * norm(field):
        heading.rejected = True
        return False
    heading.total = plus(heading.total, field, 1.0)
    heading.samples += 1
    if heading.found:
        return False
    _adopt(heading, field, north)
    return True


@kernel
def predict_heading(
    heading: Heading, duration: float, bias_variance: float, rate: float, noise: float
) -> None:
    """Moves on by `duration`. The tilt filter gives the variances of the vertical bias and of this block."""
    limit = DRIFT_GAIN * bias_variance
    if heading.usual_seconds == 0.0:
        heading.drift_variance = limit
    elif heading.drift_variance > limit:
        # The tilt filter has learnt the bias better than this one, and takes its share over.
        share = limit / heading.drift_variance
        heading.drift *= share
        heading.cross_variance *= share
        heading.drift_variance = limit
    heading.waited += duration
    heading.offset += heading.drift * duration
    heading.offset_variance += duration * (2.0 * heading.cross_variance + duration * heading.drift_variance)
    heading.offset_variance += noise + duration * (YAW_WALK * YAW_WALK + (YAW_TURN_WALK * rate) ** 2)
    heading.cross_variance += duration * heading.drift_variance
    heading.drift_variance += duration * DRIFT_WALK * DRIFT_WALK


@kernel
def _distance(level: float, vertical: float, usual_level: float, usual_vertical: float) -> float:
    return math.hypot(level - usual_level, vertical - usual_vertical) / math.hypot(
        usual_level, usual_vertical
    )


@kernel
def correct_heading(heading: Heading, north: float, rate: float, tilt_variance: float) -> None:
    """Weighs this block's mean field by how well it matches the usual one, and turns toward it."""
    field = scaled(heading.total, 1.0 / heading.samples)
    duration = min(max(heading.waited, 1e-3), 1.0)
    heading.total, heading.samples, heading.waited = ZERO, 0, 0.0
    share = duration / (duration + SMOOTH_SECONDS)
    heading.level += share * (math.hypot(field[0], field[1]) - heading.level)
    heading.vertical += share * (field[2] - heading.vertical)
    distance = _distance(heading.level, heading.vertical, heading.usual_level, heading.usual_vertical)
    heading.mismatch = max(distance * distance, heading.mismatch * SHAPE_FALL / (SHAPE_FALL + duration))
    innovation = _wrapped(north - math.atan2(field[1], field[0]) - heading.offset)
    doubt = 9.0 * tilt_variance
    heading.rejected = (
        heading.mismatch > SHAPE_LIMIT * SHAPE_LIMIT + doubt
        or innovation * innovation > JUMP_LIMIT * JUMP_LIMIT + 9.0 * heading.offset_variance + 4.0 * doubt
    )
    if heading.rejected:
        if heading.other_seconds == 0.0 or (
            _distance(heading.level, heading.vertical, heading.other_level, heading.other_vertical)
            > SHAPE_LIMIT
        ):
            heading.other_level, heading.other_vertical, heading.other_seconds = (
                heading.level,
                heading.vertical,
                0.0,
            )
        # A field that holds while the sensor turns belongs to the place; at rest that takes longer to trust.
        heading.other_seconds += duration * (1.0 if rate > 0.2 else 0.25)
        if heading.other_seconds > min(NEW_FIELD_SECONDS, 1.0 + heading.usual_seconds):
            _adopt(heading, field, north)
        return
    heading.other_seconds = 0.0
    heading.usual_seconds += duration
    share = duration / min(heading.usual_seconds, REFERENCE_SECONDS)
    heading.usual_level += share * (heading.level - heading.usual_level)
    heading.usual_vertical += share * (heading.vertical - heading.usual_vertical)

    density = (FIELD_NOISE * FIELD_NOISE if rate > 0.0 else REST_NOISE * REST_NOISE) + (
        FIELD_TURN_NOISE * rate
    ) ** 2
    density += SHAPE_NOISE * heading.mismatch + TILT_GAIN * tilt_variance
    density += JUMP_NOISE * max(innovation * innovation - 4.0 * heading.offset_variance, 0.0)
    weight = 1.0 / (heading.offset_variance + density / duration)
    offset_gain, drift_gain = heading.offset_variance * weight, heading.cross_variance * weight
    heading.offset = _wrapped(heading.offset + offset_gain * innovation)
    heading.drift += drift_gain * innovation
    heading.drift_variance -= drift_gain * heading.cross_variance
    heading.cross_variance *= 1.0 - offset_gain
    heading.offset_variance *= 1.0 - offset_gain
