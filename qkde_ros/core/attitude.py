"""One sample that has a step: integrate the rate, then let the other sensors correct the attitude."""

import math
from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import gyro_verdict, take_aid, uses_velocity
from qkde_ros.core.aiding.block import BLOCK_SECONDS, add_sample, open_block
from qkde_ros.core.aiding.compass import add_field, without_iron
from qkde_ros.core.aiding.filter import forget
from qkde_ros.core.aiding.linear import three
from qkde_ros.core.aiding.process import is_sound
from qkde_ros.core.aiding.reported import Drift, drift_aided, drift_unaided, reported_covariance
from qkde_ros.core.aiding.sources.rest import restart_rest
from qkde_ros.core.aiding.states import DRIFT, GYRO_BIAS, GYRO_SCALE, UNKNOWN_VARIANCE, YAW
from qkde_ros.core.aiding.update import Aiding, allow_for_rotation, interrupt, new_aiding, settle_yaw, update
from qkde_ros.core.aiding.yaw import anchor_yaw, has_true_heading, is_anchored
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import (
    IDENTITY,
    ZERO,
    ZERO_MATRIX,
    Matrix,
    Quaternion,
    Vector,
    about_z,
    conjugate,
    dot,
    multiply,
    plus,
    rotate,
)
from qkde_ros.core.integration.interpolation import History, next_step
from qkde_ros.core.integration.symplectic_step import MAGNUS4, apply_step
from qkde_ros.core.kernel import copy_state, kernel

STARTING_SECONDS = 1.99
ASSUMED_REST_SECONDS = 2.99
SMALLEST_NEW_BIAS = 0.1  # rad/s; the sigma of a bias that the user asks to have read afresh
REJECTED_ACCEL = 1.0  # m/s^2 of lasting level acceleration, above which it counts as rejected
PAPER_LIMIT = 0.2  # rad in a step


@dataclass(slots=True)
class Attitude:
    aiding: Aiding
    world_from_body: Quaternion = IDENTITY  # in the filter's world
    corrections: Quaternion = IDENTITY  # all that aiding has done to it
    yaw_offset: float = 0.0  # the setting, and what the user has turned since
    gyro_alone: bool = False  # aiding is none, or it is auto and gravity has not been seen
    drift: Drift = field(default_factory=Drift)
    earlier_drift: Drift = field(default_factory=Drift)  # from before the yaw was set; the tilt keeps it
    history: History = field(default_factory=History)
    # What `refresh` takes from the aiding for the samples until its next update.
    step_bias: Vector = ZERO  # the main filter's, which the step takes out of the rate
    step_scale: Vector = ZERO
    yaw_turn: Quaternion = IDENTITY  # from the filter's world to the user's
    covariance: Matrix = ZERO_MATRIX
    gyro_bias: Vector = ZERO  # with what the compass has found
    status: int = 0
    verdict: int = 0  # the faults that the aiding holds against the IMU


def new_attitude(config: Config) -> Attitude:
    attitude = Attitude(new_aiding(config), config.initial_attitude, yaw_offset=config.yaw_offset)
    attitude.gyro_alone = config.accel_optional
    refresh(attitude, config)
    return attitude


def forget_yaw_drift(attitude: Attitude) -> None:
    """For when the present yaw is declared to be right. Without aiding, the tilt shares the yaw's drift."""
    aiding = attitude.aiding
    if aiding.levelled and not is_anchored(aiding.yaw):
        attitude.drift, aiding.bias.yaw_variance = Drift(), 0.0
        forget(aiding.kalman, YAW, 1, 0.0)


def set_yaw(attitude: Attitude, config: Config, turn: float, variance: float) -> None:
    """Turns the output about z to a yaw that the user knows. A source of the true heading keeps its own."""
    aiding = attitude.aiding
    if has_true_heading(aiding.yaw):
        attitude.yaw_offset += turn
    else:
        attitude.earlier_drift.variance += attitude.drift.variance
        attitude.earlier_drift.sigma += attitude.drift.sigma
        turn += attitude.yaw_offset - config.yaw_offset + aiding.yaw.turn
        attitude.yaw_offset, attitude.drift, aiding.bias.yaw_variance = config.yaw_offset, Drift(), variance
        anchor_yaw(aiding.yaw, aiding.kalman, faults.YAW_BY_USER, turn, variance)
    refresh(attitude, config)


@kernel
def _status(aiding: Aiding, config: Config) -> int:
    status = faults.AT_REST if aiding.rest.at_rest else 0
    if not aiding.levelled or (aiding.motion.seconds < STARTING_SECONDS and not config.stateless):
        status |= faults.STARTING
    if dot(aiding.motion.world_once, aiding.motion.world_once) > REJECTED_ACCEL * REJECTED_ACCEL:
        status |= faults.ACCEL_REJECTED
    if uses_velocity(aiding.aids):
        status |= faults.VELOCITY_USED
    if aiding.yaw.source == faults.YAW_BY_GNSS:
        status |= faults.GNSS_HEADING
    return status | faults.FIELD_REJECTED if aiding.compass.rejected else status


@kernel
def _covariance(attitude: Attitude, config: Config) -> Matrix:
    """On a gyro alone the tilt counts from the start, as the yaw does."""
    drift, earlier = attitude.drift, attitude.earlier_drift
    covariance = reported_covariance(drift, attitude.aiding, config, attitude.yaw_turn)
    if not attitude.gyro_alone:
        return covariance
    sigma = drift.sigma + earlier.sigma
    tilt = drift.variance + earlier.variance + sigma * sigma
    tilt /= 1.0 + tilt / UNKNOWN_VARIANCE
    return (tilt, 0.0, 0.0, 0.0, tilt, 0.0, 0.0, 0.0, covariance[8])


@kernel
def refresh(attitude: Attitude, config: Config) -> None:
    aiding = attitude.aiding
    settle_yaw(aiding, config)
    attitude.step_bias = three(aiding.kalman.state, GYRO_BIAS)
    attitude.step_scale = three(aiding.kalman.state, GYRO_SCALE)
    attitude.yaw_turn = about_z(attitude.yaw_offset + aiding.yaw.turn)
    attitude.covariance = _covariance(attitude, config)
    attitude.gyro_bias = plus(attitude.step_bias, aiding.block.up, float(aiding.compass.kalman.state[DRIFT]))
    attitude.status = 0 if attitude.gyro_alone else _status(aiding, config)
    if attitude.yaw_offset != config.yaw_offset and has_true_heading(aiding.yaw):
        attitude.status |= faults.YAW_OFFSET
    attitude.verdict = gyro_verdict(aiding.aids)


@kernel
def miss_rotation(attitude: Attitude, config: Config, variance: float) -> None:
    """Raises the covariance for rotation that the gyro may have missed."""
    attitude.drift.variance += variance
    allow_for_rotation(attitude.aiding, variance)
    refresh(attitude, config)


@kernel
def miss_samples(attitude: Attitude, config: Config, seconds: float, variance: float) -> None:
    """As `miss_rotation`, for `seconds` in which nothing came."""
    interrupt(attitude.aiding, config, seconds, variance)
    miss_rotation(attitude, config, variance)


@kernel
def true_rate(attitude: Attitude, rate: Vector) -> Vector:
    """The rate without the gyro's bias and scale error."""
    (x, y, z), (bx, by, bz), (sx, sy, sz) = rate, attitude.step_bias, attitude.step_scale
    x, y, z = x - bx, y - by, z - bz
    return (x + sx * x, y + sy * y, z + sz * z)


@kernel
def tilt_from_gravity(accel: Vector, yaw: float) -> Quaternion:
    """The attitude with this yaw at which `accel` points along the world's z."""
    x, y, z = accel
    half_roll, half_pitch = 0.5 * math.atan2(y, z), 0.5 * math.atan2(-x, math.hypot(y, z))
    roll = (math.cos(half_roll), math.sin(half_roll), 0.0, 0.0)
    pitch = (math.cos(half_pitch), 0.0, math.sin(half_pitch), 0.0)
    return multiply(about_z(yaw), multiply(pitch, roll))


@kernel
def level(attitude: Attitude, config: Config, accel: Vector) -> None:
    """Takes the tilt from one sample, keeping whatever yaw the gyro has added to the initial one."""
    turned = multiply(attitude.world_from_body, conjugate(config.initial_attitude))
    yaw = config.initial_yaw + (0.0 if config.stateless else 2.0 * math.atan2(turned[3], turned[0]))
    levelled = tilt_from_gravity(accel, yaw)
    attitude.corrections = multiply(levelled, conjugate(attitude.world_from_body))
    attitude.world_from_body, attitude.aiding.levelled, attitude.gyro_alone = levelled, True, False
    open_block(attitude.aiding.block, levelled)
    refresh(attitude, config)


@kernel
def stop_aiding(attitude: Attitude, config: Config, fresh: Attitude) -> None:
    """The next usable acceleration starts it as in `fresh`."""
    copy_state(attitude.aiding, fresh.aiding)
    drift = attitude.drift
    drift.floor = drift.revised = drift.most_revised = drift.slow_turn = 0.0
    refresh(attitude, config)


@kernel
def unlevel(attitude: Attitude, config: Config, fresh: Attitude) -> None:
    """Takes back all aiding, because the accelerometer was not what it first seemed."""
    attitude.world_from_body = multiply(conjugate(attitude.corrections), attitude.world_from_body)
    attitude.corrections, attitude.gyro_alone = IDENTITY, config.accel_optional
    stop_aiding(attitude, config, fresh)


@kernel
def symplectic_step(attitude: Attitude, config: Config, rate: Vector, step: float) -> int:
    """The paper's step, on the rate interpolated between the last sample and this one. Gives any fault."""
    rate = true_rate(attitude, rate)
    turn = next_step(attitude.history, rate, step, config.integrator, config.averaged)
    if turn[0] == turn[0]:  # absurd rates over a long step can overflow
        attitude.world_from_body = apply_step(attitude.world_from_body, turn)
    if not attitude.aiding.levelled:
        drift_unaided(attitude.drift, config, step)
        attitude.covariance = _covariance(attitude, config)
    too_fast = dot(rate, rate) * step * step > PAPER_LIMIT * PAPER_LIMIT
    return faults.FAST_ROTATION if too_fast and config.integrator < MAGNUS4 else 0


@kernel
def aid(
    attitude: Attitude,
    config: Config,
    fresh: Attitude,
    rate: Vector,
    accel: Vector,
    usable: bool,
    step: float,
) -> int:
    """Adds a sample to the block, and corrects the attitude when the block is full. Gives any fault."""
    aiding = attitude.aiding
    add_sample(aiding.block, attitude.world_from_body, rate, accel, usable, step)
    if aiding.block.seconds < BLOCK_SECONDS:
        return 0
    correction, fault = update(aiding, config, attitude.world_from_body)
    if not is_sound(aiding.kalman):
        stop_aiding(attitude, config, fresh)
        return faults.TILT_LOST
    attitude.world_from_body = multiply(correction, attitude.world_from_body)
    attitude.corrections = multiply(correction, attitude.corrections)
    drift_aided(attitude.drift, aiding, config)
    open_block(aiding.block, attitude.world_from_body)
    refresh(attitude, config)
    return fault | faults.HEADING_CONFLICT if aiding.yaw.conflict else fault


@kernel
def use_field(attitude: Attitude, config: Config, field_body: Vector) -> None:
    if config.stateless:
        attitude.aiding.compass.found = False
    if add_field(
        attitude.aiding.compass,
        config,
        rotate(attitude.world_from_body, without_iron(attitude.aiding.compass, field_body)),
    ):
        refresh(attitude, config)


@kernel
def use_aid(attitude: Attitude, config: Config, kind: int, value: Vector, age: float, variance: float) -> int:
    """Takes a reading of one of `aids.AIDS`. Gives any fault."""
    aiding, awaited = attitude.aiding, attitude.aiding.yaw.awaited
    time = aiding.block.seconds - age
    fault = take_aid(aiding.aids, aiding.yaw, aiding.kalman, config, kind, value, time, variance)
    if aiding.yaw.awaited != awaited:
        refresh(attitude, config)
    return fault


def assume_rest(attitude: Attitude, config: Config) -> None:
    """The sensor is still now, so its bias is read afresh. The yaw stays as it is."""
    aiding = attitude.aiding
    forget(aiding.kalman, GYRO_BIAS, 3, max(config.gyro_bias_sigma, SMALLEST_NEW_BIAS) ** 2)
    restart_rest(aiding.rest)
    aiding.rest.assumed, aiding.rest.at_rest = ASSUMED_REST_SECONDS, True
    aiding.compass.kalman.state[DRIFT] = 0.0
    refresh(attitude, config)
