"""One sample that has a step: integrate the rate, then let the other sensors correct the attitude."""

import math
from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import uses_velocity
from qkde_ros.core.aiding.filter.block import open_block
from qkde_ros.core.aiding.filter.kalman import forget
from qkde_ros.core.aiding.filter.linear import three
from qkde_ros.core.aiding.filter.process import is_sound
from qkde_ros.core.aiding.filter.states import DRIFT, GYRO_BIAS, GYRO_SCALE, UNKNOWN_VARIANCE, YAW
from qkde_ros.core.aiding.reported import Drift, drift_aided, drift_unaided, reported_covariance
from qkde_ros.core.aiding.sources.rest import restart_rest
from qkde_ros.core.aiding.update import Aiding, allow_for_rotation, new_aiding, update
from qkde_ros.core.aiding.yaw import anchor_yaw, choose_yaw, is_true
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
    multiply,
)
from qkde_ros.core.geometry.vectors import dot, plus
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
    drift: Drift = field(default_factory=Drift)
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
    refresh(attitude, config)
    return attitude


def zero_yaw(attitude: Attitude, config: Config, turn: float) -> None:
    """Turns the output about z. An aided yaw that only counts from the start is then declared to be right."""
    aiding, attitude.yaw_offset = attitude.aiding, attitude.yaw_offset + turn
    if aiding.levelled and aiding.yaw.anchor == faults.YAW_BY_GYRO:
        attitude.drift, aiding.gyro.yaw_variance = Drift(), 0.0
        anchor_yaw(aiding.yaw, aiding.kalman, faults.YAW_BY_GYRO, float(aiding.kalman.state[YAW]), 0.0)
    refresh(attitude, config)


def set_yaw(attitude: Attitude, config: Config, turn: float, variance: float) -> None:
    """Turns the output about z to a yaw that the user knows. A source of the true heading keeps its own."""
    aiding = attitude.aiding
    if is_true(aiding.yaw.source):
        attitude.yaw_offset += turn
    else:
        old = attitude.drift
        attitude.drift = Drift(
            tilt_variance=old.tilt_variance + old.variance, tilt_sigma=old.tilt_sigma + old.sigma
        )
        turn += attitude.yaw_offset - config.yaw_offset + aiding.yaw.turn
        attitude.yaw_offset, aiding.gyro.yaw_variance = config.yaw_offset, variance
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
def refresh(attitude: Attitude, config: Config) -> None:
    aiding = attitude.aiding
    compass, turn = aiding.compass, float(aiding.kalman.state[YAW])
    variance = math.inf if not compass.found else UNKNOWN_VARIANCE if compass.blamed else compass.variance
    choose_yaw(aiding.yaw, turn, aiding.gyro.yaw_variance, compass.turn, variance)
    attitude.step_bias = three(aiding.kalman.state, GYRO_BIAS)
    attitude.step_scale = three(aiding.kalman.state, GYRO_SCALE)
    attitude.yaw_turn = about_z(attitude.yaw_offset + aiding.yaw.turn)
    attitude.covariance = reported_covariance(attitude.drift, attitude.aiding, config, attitude.yaw_turn)
    attitude.gyro_bias = plus(attitude.step_bias, aiding.block.up, float(compass.kalman.state[DRIFT]))
    attitude.status = 0 if attitude.aiding.gyro_alone else _status(aiding, config)
    if attitude.yaw_offset != config.yaw_offset and is_true(aiding.yaw.source):
        attitude.status |= faults.YAW_OFFSET
    attitude.verdict = max(aiding.aids.gyro_fault, 0)


@kernel
def miss_rotation(attitude: Attitude, config: Config, variance: float) -> None:
    """Raises the covariance for rotation that the gyro may have missed."""
    attitude.drift.variance += variance
    allow_for_rotation(attitude.aiding, variance)
    refresh(attitude, config)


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
    attitude.world_from_body, attitude.aiding.levelled, attitude.aiding.gyro_alone = levelled, True, False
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
    attitude.corrections = IDENTITY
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
        attitude.covariance = reported_covariance(attitude.drift, attitude.aiding, config, attitude.yaw_turn)
    too_fast = dot(rate, rate) * step * step > PAPER_LIMIT * PAPER_LIMIT
    return faults.FAST_ROTATION if too_fast and config.integrator < MAGNUS4 else 0


@kernel
def aid(attitude: Attitude, config: Config, fresh: Attitude) -> int:
    """Corrects the attitude from a full block. Gives any fault."""
    aiding = attitude.aiding
    correction, fault = update(aiding, config, attitude.world_from_body)
    if not is_sound(aiding.kalman):
        stop_aiding(attitude, config, fresh)
        return faults.TILT_LOST
    attitude.world_from_body = multiply(correction, attitude.world_from_body)
    attitude.corrections = multiply(correction, attitude.corrections)
    drift_aided(attitude.drift, aiding, config)
    open_block(aiding.block, attitude.world_from_body)
    refresh(attitude, config)
    return fault | faults.HEADING_CONFLICT if aiding.yaw.in_conflict else fault


def assume_rest(attitude: Attitude, config: Config) -> None:
    """The sensor is still now, so its bias is read afresh. The yaw stays as it is."""
    aiding = attitude.aiding
    forget(aiding.kalman, GYRO_BIAS, 3, max(config.gyro_bias_sigma, SMALLEST_NEW_BIAS) ** 2)
    restart_rest(aiding.rest)
    aiding.rest.assumed, aiding.rest.at_rest = ASSUMED_REST_SECONDS, True
    aiding.compass.kalman.state[DRIFT] = 0.0
    refresh(attitude, config)
