"""One update of the aiding: predict, fuse each source's measurement, correct."""

from dataclasses import dataclass, field

from qkde_ros.core.aiding.aided import fuse_aids
from qkde_ros.core.aiding.aids import AID_SOURCES, Aids, aid_statuses, close_inboxes, lose_turn, restart_aids
from qkde_ros.core.aiding.consistency.comparison import LEAN, add_noise
from qkde_ros.core.aiding.consistency.velocity import shows_travel
from qkde_ros.core.aiding.filter import states
from qkde_ros.core.aiding.filter.block import Block, close_block, open_block
from qkde_ros.core.aiding.filter.gyro import Gyro, follow_drift, motion_noise, narrow_bias, watched_bias
from qkde_ros.core.aiding.filter.kalman import Kalman, learnt_part, new_kalman, restart, widen, widen_along
from qkde_ros.core.aiding.filter.linear import three
from qkde_ros.core.aiding.filter.process import add_attitude_noise, correct, forget_velocity, predict
from qkde_ros.core.aiding.filter.status import SourceStatus, pass_time
from qkde_ros.core.aiding.levelling import OPENING_SECONDS, Levelling, follow_tilt, upright
from qkde_ros.core.aiding.sources.compass import Compass, restart_compass, widen_turn
from qkde_ros.core.aiding.sources.field import update_compass
from qkde_ros.core.aiding.sources.motion import Motion, add_cruise_noise, follow_motion, fuse_motion
from qkde_ros.core.aiding.sources.rest import Rest, follow_standstill, fuse_rest, restart_rest
from qkde_ros.core.aiding.sources.wheel_rate import STANDSTILL_SECONDS, read_wheel_rate
from qkde_ros.core.aiding.yaw import Yaw, is_true
from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.geometry.quaternion import ZERO, Quaternion, Vector, multiply, rotate, to_matrix
from qkde_ros.core.geometry.vectors import dot, minus, plus, scaled, toward, transform
from qkde_ros.core.integration.symplectic_step import exponential
from qkde_ros.core.kernel import kernel

SMALL_VARIANCE = 0.01  # rad^2; after a gap that may hide more rotation, the tilt is set afresh
SLOWEST_ROLL, SLOWEST_FIX = 0.02, 0.3  # m/s beyond their noise, at which wheels and GNSS rule rest out

SOURCES = ("motion", "rest", "field", *AID_SOURCES)  # in the order of `statuses`


@dataclass(slots=True)
class Aiding:
    kalman: Kalman
    compass: Compass
    gyro_alone: bool  # aiding is none, or it is auto and gravity has not been seen
    levelled: bool = False
    block: Block = field(default_factory=Block)
    gyro: Gyro = field(default_factory=Gyro)
    levelling: Levelling = field(default_factory=Levelling)
    yaw: Yaw = field(default_factory=Yaw)
    motion: Motion = field(default_factory=Motion)
    rest: Rest = field(default_factory=Rest)
    aids: Aids = field(default_factory=Aids)


def new_aiding(config: Config) -> Aiding:
    compass = Compass(new_kalman(states.COMPASS, states.in_registers(states.COMPASS.size), config))
    compass.disturbance = config.tuning.field_first_sigma**2
    aiding = Aiding(new_kalman(states.MAIN, states.SIX_AXES, config), compass, config.accel_optional)
    aiding.gyro.bias_size = config.tuning.typical_bias**2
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
    add_attitude_noise(aiding.kalman, tilt, tilt if is_true(aiding.yaw.anchor) else 0.0)
    aiding.gyro.tilt_covariance = plus(aiding.gyro.tilt_covariance, (1.0, 0.0, 1.0), tilt)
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
def interrupt(aiding: Aiding, seconds: float, variance: float) -> None:
    """No samples came for `seconds`. The driver may have restarted, and with a new bias."""
    kalman, chance = aiding.kalman, min(seconds, 1.0) ** 2
    widen_along(kalman, states.GYRO_BIAS, learnt_part(kalman, states.GYRO_BIAS), chance)  # it may be gone
    widen(kalman, states.GYRO_BIAS, 3, chance * aiding.gyro.bias_size)
    aiding.gyro.least_variance += chance * aiding.gyro.bias_size
    widen(kalman, states.VELOCITY, 3, chance)
    if variance > SMALL_VARIANCE:
        aiding.levelling.seconds = 0.0
        discard_readings(aiding)


@kernel
def _predict(aiding: Aiding, config: Config) -> None:
    block, kalman, noise = aiding.block, aiding.kalman, max(config.gyro_noise**2, aiding.rest.white_noise)
    predict(kalman, block, aiding.rest.at_rest)
    tilt_noise = noise + motion_noise(aiding.gyro, kalman, config.tuning, block)
    add_attitude_noise(kalman, tilt_noise * block.seconds, noise * block.seconds)
    add_cruise_noise(aiding.motion, kalman, config.tuning, block)
    pass_time(aiding.motion.status, block.seconds)
    pass_time(aiding.rest.status, block.seconds)


@kernel
def _measure(aiding: Aiding, config: Config) -> int:
    """Gives any fault."""
    block, kalman, rest, levelling = aiding.block, aiding.kalman, aiding.rest, aiding.levelling
    tuning, aids = config.tuning, aiding.aids
    if aids.expected:
        read_wheel_rate(aids.wheel_rate, aids.wheels, block)
        follow_standstill(rest, kalman, tuning, block, aids.wheel_rate.still > STANDSTILL_SECONDS)
        rest.travelling = shows_travel(aids.wheels, SLOWEST_ROLL) or shows_travel(aids.gnss, SLOWEST_FIX)
    fuse_rest(rest, kalman, config, block)
    fault = follow_tilt(levelling, rest, tuning, block, three(kalman.state, states.ACCEL_BIAS))
    if levelling.seconds <= OPENING_SECONDS:
        return fault
    if aids.expected:
        fault |= fuse_aids(aids, aiding.yaw, kalman, config, block, rest, aiding.gyro)
    fuse_motion(aiding.motion, kalman, tuning, block)
    return fault


@kernel
def _level(aiding: Aiding, config: Config, attitude: Quaternion) -> Quaternion:
    """The turn that brings the mean force upright. A still sensor's newest force needs no gyro."""
    kalman, levelling, compass, motion = aiding.kalman, aiding.levelling, aiding.compass, aiding.motion
    turn = upright(toward(aiding.block.world_force, levelling.force, aiding.rest.moving))
    levelling.force = rotate(turn, levelling.force)
    restart(kalman, states.TILT, 2)
    forget_velocity(kalman, to_matrix(multiply(turn, attitude)), ZERO)
    # What the world frame showed of acceleration was the error.
    motion.world_once = motion.world = motion.world_mean = motion.sway = motion.mean_residual = ZERO
    restart_aids(aiding.aids)
    if compass.found:
        restart_compass(compass, config, turn)
    return turn


@kernel
def _unreal_turn(block: Block, gyro_bias: Vector, at_rest: bool) -> Vector:
    """What the last block integrated that was no rotation: bias for a silent gyro, or yaw at rest."""
    if block.silent:
        return scaled(transform(block.world_from_body, gyro_bias), -block.seconds)
    return (0.0, 0.0, dot(block.up, block.rate) * block.seconds if at_rest else 0.0)


@kernel
def update(aiding: Aiding, config: Config, attitude: Quaternion) -> tuple[Quaternion, int]:
    """Closes the block. Gives the world-frame turn that corrects `attitude`, and any fault."""
    block, kalman, gyro_bias = aiding.block, aiding.kalman, three(aiding.kalman.state, states.GYRO_BIAS)
    close_block(block, attitude, gyro_bias, three(kalman.state, states.ACCEL_BIAS))
    was_at_rest, has_force, fault = aiding.rest.at_rest, block.accel_seconds > 0.0, 0
    if aiding.aids.expected:
        close_inboxes(aiding.aids, block.seconds, has_force and aiding.levelling.seconds > OPENING_SECONDS)
    if has_force:
        follow_motion(aiding.motion, config.tuning, block)
    _predict(aiding, config)
    if has_force:
        watched = is_true(aiding.yaw.anchor) or aiding.rest.standing
        before, fault = watched_bias(kalman, block.up, watched), _measure(aiding, config)
        follow_drift(aiding.gyro, kalman, config.tuning, block, before, watched)
    else:
        restart_rest(aiding.rest)
        restart_aids(aiding.aids)
        forget_velocity(kalman, block.world_from_body, ZERO)

    narrow_bias(aiding.gyro, kalman, config.tuning, block.up)
    unreal = _unreal_turn(block, gyro_bias, was_at_rest and aiding.rest.at_rest)
    turn = exponential(minus(correct(kalman), unreal))
    aiding.gyro.change = dot(minus(three(kalman.state, states.GYRO_BIAS), gyro_bias), block.up)
    if aiding.compass.found:
        update_compass(aiding.compass, config, block, aiding.gyro, aiding.rest, turn)
    if has_force and aiding.levelling.seconds <= OPENING_SECONDS:
        turn = multiply(_level(aiding, config, multiply(turn, attitude)), turn)
    return turn, fault
