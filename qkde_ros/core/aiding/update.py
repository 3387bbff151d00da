"""One update of the aiding: predict, fuse each source's measurement, correct."""

import math
from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.aiding.aided import fuse_aids
from qkde_ros.core.aiding.aids import AID_SOURCES, Aids, aid_statuses, close_inboxes, lose_turn, restart_aids
from qkde_ros.core.aiding.bias import Bias, Monitor, apply_prior, reopen_bias, watch_corrections
from qkde_ros.core.aiding.block import Block, close_block, open_block
from qkde_ros.core.aiding.comparison import LEAN, add_noise
from qkde_ros.core.aiding.compass import (
    Compass,
    find_heading,
    follow_bias,
    predict_compass,
    restart_compass,
    widen_turn,
)
from qkde_ros.core.aiding.filter import Kalman, SourceStatus, fuse, new_kalman, pass_time, restart, widen
from qkde_ros.core.aiding.levelling import (
    LOST_ANGLE,
    OPENING_SECONDS,
    Levelling,
    follow_force,
    is_lost,
    lean,
    upright,
)
from qkde_ros.core.aiding.linear import three
from qkde_ros.core.aiding.process import add_attitude_noise, correct, forget_velocity, predict, spare_yaw
from qkde_ros.core.aiding.sources.field import fuse_field
from qkde_ros.core.aiding.sources.motion import (
    Motion,
    add_cruise_noise,
    follow_motion,
    forget_acceleration,
    measure_motion,
)
from qkde_ros.core.aiding.sources.rest import (
    PLAIN_TURN,
    Rest,
    follow_rest,
    follow_standstill,
    measure_rest,
    restart_rest,
    steady_turn,
)
from qkde_ros.core.aiding.sources.wheel_rate import read_wheel_rate, stands_still
from qkde_ros.core.aiding.states import (
    ACCEL_BIAS,
    COMPASS,
    DISTURBANCE,
    GYRO_BIAS,
    MAIN,
    SIX_AXES,
    TILT,
    UNKNOWN_VARIANCE,
    VELOCITY,
    YAW,
    in_registers,
)
from qkde_ros.core.aiding.velocity import speed_of
from qkde_ros.core.aiding.yaw import Yaw, choose_yaw, has_true_heading, is_anchored
from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.geometry.quaternion import (
    Quaternion,
    Vector,
    dot,
    minus,
    multiply,
    plus,
    rotate,
    scaled,
    to_matrix,
    toward,
    transform,
)
from qkde_ros.core.integration.symplectic_step import exponential
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

SMALL_VARIANCE = 0.01  # rad^2; after a gap that may hide more rotation, the tilt is set afresh
FIRST_REST_MARGIN = 2.0  # s

SOURCES = ("motion", "rest", "field", *AID_SOURCES)  # in the order of `statuses`


@dataclass(slots=True)
class Aiding:
    kalman: Kalman
    compass: Compass
    levelled: bool = False
    bias_change: float = 0.0  # about the vertical, in the last update
    block: Block = field(default_factory=Block)
    bias: Bias = field(default_factory=Bias)
    monitor: Monitor = field(default_factory=Monitor)
    levelling: Levelling = field(default_factory=Levelling)
    yaw: Yaw = field(default_factory=Yaw)
    motion: Motion = field(default_factory=Motion)
    rest: Rest = field(default_factory=Rest)
    aids: Aids = field(default_factory=Aids)


def new_aiding(config: Config) -> Aiding:
    compass = Compass(new_kalman(COMPASS, in_registers(COMPASS.size), config))
    compass.disturbance = config.tuning.field_first_sigma**2
    aiding = Aiding(new_kalman(MAIN, SIX_AXES, config), compass)
    aiding.bias.scale = config.tuning.typical_bias**2
    aiding.bias.tilt_covariance = (UNKNOWN_VARIANCE, 0.0, UNKNOWN_VARIANCE)
    aiding.motion.shake = config.tuning.first_shake
    aiding.motion.status.expected = aiding.rest.status.expected = config.use_accel and not config.stateless
    aiding.compass.status.expected = aiding.yaw.awaited = config.use_field
    restart_aids(aiding.aids)
    return aiding


@kernel
def statuses(aiding: Aiding) -> tuple[SourceStatus, ...]:
    return (aiding.motion.status, aiding.rest.status, aiding.compass.status) + aid_statuses(aiding.aids)


@kernel
def allow_for_rotation(aiding: Aiding, variance: float) -> None:
    """Allows for rotation that the gyro may have missed."""
    tilt = min(variance, 1.0)
    add_attitude_noise(
        aiding.kalman, tilt, tilt if has_true_heading(aiding.yaw) and is_anchored(aiding.yaw) else 0.0
    )
    aiding.bias.tilt_covariance = plus(aiding.bias.tilt_covariance, (1.0, 0.0, 1.0), tilt)
    widen_turn(aiding.compass, variance)
    aiding.compass.variance += variance  # until its next update
    lose_turn(aiding.aids, variance, 0.0)
    for source in (aiding.aids.wheels, aiding.aids.gnss):
        add_noise(source.comparison, LEAN, GRAVITY * GRAVITY * tilt)


@kernel
def discard_readings(aiding: Aiding) -> None:
    """Those of the open block and of the stretch of rest."""
    restart_rest(aiding.rest)
    open_block(aiding.block, aiding.block.attitude)


@kernel
def interrupt(aiding: Aiding, config: Config, seconds: float, variance: float) -> None:
    """No samples came for `seconds`. The driver may have restarted, and with a new bias."""
    reopen_bias(aiding.bias, aiding.kalman, config.tuning.reopening_by_gap * min(seconds, 1.0) ** 2)
    widen(aiding.kalman, VELOCITY, 3, min(seconds, 1.0) ** 2)
    if variance > SMALL_VARIANCE:
        aiding.levelling.seconds = 0.0
        discard_readings(aiding)


@kernel
def settle_yaw(aiding: Aiding, config: Config) -> None:
    """Has the yaw's owner choose among what the sources now say."""
    bias, compass = aiding.bias, aiding.compass
    field_variance = (
        math.inf if not compass.found else UNKNOWN_VARIANCE if compass.blamed else compass.variance
    )
    # The filter takes noise in the IMU's acceleration for evidence of the heading, and the search does not.
    unproven = aiding.yaw.unproven * (aiding.yaw.anchor == faults.YAW_BY_GNSS)
    choose_yaw(
        aiding.yaw,
        float(aiding.kalman.state[YAW]),
        bias.yaw_variance + unproven,
        compass.turn,
        field_variance,
    )


@kernel
def _predict(aiding: Aiding, config: Config) -> None:
    block, kalman, noise = aiding.block, aiding.kalman, config.gyro_noise * config.gyro_noise
    predict(kalman, block, aiding.rest.at_rest)
    add_attitude_noise(kalman, (noise + aiding.monitor.tilt_noise) * block.seconds, noise * block.seconds)
    add_cruise_noise(aiding.motion, kalman, config.tuning, block)
    pass_time(aiding.motion.status, block.seconds)
    pass_time(aiding.rest.status, block.seconds)
    pass_time(aiding.compass.status, block.seconds)


@kernel
def _measure(aiding: Aiding, config: Config) -> int:
    """Gives any fault."""
    block, kalman, rest, levelling = aiding.block, aiding.kalman, aiding.rest, aiding.levelling
    tuning, aids, fault = config.tuning, aiding.aids, 0
    if aids.expected:
        read_wheel_rate(aids.wheel_rate, aids.wheels, block)
        follow_standstill(rest, kalman, block, stands_still(aids.wheel_rate))
    follow_rest(rest, config, block, speed_of(aids.wheels), speed_of(aids.gnss))
    if measure_rest(
        rest, kalman, config, block, rest.steadiest.seconds > aiding.motion.seconds - FIRST_REST_MARGIN
    ):
        fuse(kalman, rest.status)
    accel_bias = three(kalman.state, ACCEL_BIAS)
    if levelling.seconds > OPENING_SECONDS and is_lost(levelling, rest, tuning, block, accel_bias):
        levelling.seconds = 0.0
        fault = faults.TILT_LOST if lean(block.world_force) > LOST_ANGLE else 0
    follow_force(levelling, block)
    if levelling.seconds <= OPENING_SECONDS:
        return fault
    if aids.expected:
        fault |= fuse_aids(aids, aiding.yaw, kalman, config, block, rest, aiding.bias.vertical_variance)
    measure_motion(aiding.motion, kalman, tuning, block)
    fuse(kalman, aiding.motion.status)
    spare_yaw(kalman, block.up, 1.0 - tuning.yaw_share)
    watch_corrections(aiding.monitor, kalman, tuning, block)
    return fault


@kernel
def _level(aiding: Aiding, config: Config, attitude: Quaternion) -> Quaternion:
    """The turn that brings the mean force upright. A still sensor's newest force needs no gyro."""
    kalman, levelling, compass = aiding.kalman, aiding.levelling, aiding.compass
    turn = upright(toward(aiding.block.world_force, levelling.force, aiding.rest.moving))
    levelling.force = rotate(turn, levelling.force)
    restart(kalman, TILT, 2)
    forget_velocity(kalman, to_matrix(multiply(turn, attitude)))
    forget_acceleration(aiding.motion)
    restart_aids(aiding.aids)
    if compass.found:
        restart_compass(compass, config, rotate(turn, scaled(compass.total, 1.0 / max(compass.samples, 1))))
    return turn


@kernel
def _bias_variance(aiding: Aiding, tuning: Tuning) -> float:
    """About the vertical. A slow and steady rate is a turn or a new bias, and the field can tell which."""
    rest = aiding.rest
    slow = steady_turn(rest, aiding.kalman, aiding.block) ** 2
    steady = 0.0 if rest.at_rest else (1.0 - rest.moving) * slow / (1.0 + (slow / PLAIN_TURN**2) ** 2)
    return aiding.bias.vertical_variance + tuning.field_drift_by_steady_rate * steady


@kernel
def _follow_field(aiding: Aiding, config: Config, turn: Quaternion) -> None:
    """`turn` is the correction of the main filter's tilt, which also tilts the field."""
    compass, block, tuning = aiding.compass, aiding.block, config.tuning
    tilt_variance = aiding.bias.tilt_covariance[0] + aiding.bias.tilt_covariance[2]
    compass.total, moving = rotate(turn, compass.total), 0.0 if aiding.rest.at_rest else 1.0
    predict_compass(compass, tuning, block.seconds, moving)
    widen_turn(compass, config.gyro_noise * config.gyro_noise * block.seconds)
    widen(compass.kalman, DISTURBANCE, 3, 4.0 * (turn[1] * turn[1] + turn[2] * turn[2]))
    follow_bias(compass, aiding.bias_change, _bias_variance(aiding, tuning), aiding.bias.change_by_tilt)
    if compass.samples > 0:
        fuse_field(compass, config, block, moving, tilt_variance)
    find_heading(compass, config, block.world_from_body, tilt_variance)


@kernel
def _unreal_turn(block: Block, gyro_bias: Vector, at_rest: bool) -> Vector:
    """What the last block integrated that was no rotation: bias for a silent gyro, or yaw at rest."""
    if block.silent:
        return scaled(transform(block.world_from_body, gyro_bias), -block.seconds)
    return (0.0, 0.0, dot(block.up, block.rate) * block.seconds if at_rest else 0.0)


@kernel
def update(aiding: Aiding, config: Config, attitude: Quaternion) -> tuple[Quaternion, int]:
    """Closes the block. Gives the world-frame turn that corrects `attitude`, and any fault."""
    block, kalman, gyro_bias = aiding.block, aiding.kalman, three(aiding.kalman.state, GYRO_BIAS)
    close_block(block, attitude, gyro_bias, three(kalman.state, ACCEL_BIAS))
    was_at_rest, has_force, fault = aiding.rest.at_rest, block.accel_seconds > 0.0, 0
    if aiding.aids.expected:
        close_inboxes(aiding.aids, block.seconds)
    if has_force:
        follow_motion(aiding.motion, config.tuning, block)
    _predict(aiding, config)
    if has_force:
        fault = _measure(aiding, config)
    else:
        restart_rest(aiding.rest)
        restart_aids(aiding.aids)
        forget_velocity(kalman, block.world_from_body)

    apply_prior(aiding.bias, kalman, config.tuning, block.up)
    unreal = _unreal_turn(block, gyro_bias, was_at_rest and aiding.rest.at_rest)
    turn = exponential(minus(correct(kalman), unreal))
    aiding.bias_change = dot(minus(three(kalman.state, GYRO_BIAS), gyro_bias), block.up)
    if aiding.compass.found:
        _follow_field(aiding, config, turn)
    if has_force and aiding.levelling.seconds <= OPENING_SECONDS:
        turn = multiply(_level(aiding, config, multiply(turn, attitude)), turn)
    return turn, fault
