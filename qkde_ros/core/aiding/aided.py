"""The steps that the sensors beside the IMU add to an update: compare, vote, fuse."""

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import Aids, aid_statuses, lose_turn, uses_velocity
from qkde_ros.core.aiding.block import Block
from qkde_ros.core.aiding.comparison import GYRO_BIAS as DRIFT_ERROR
from qkde_ros.core.aiding.comparison import (
    LEAN,
    OFFSET,
    WANDER_SECONDS,
    add_noise,
    fade_evidence,
    flat,
    phasor,
    predict_comparison,
    undo_correction,
)
from qkde_ros.core.aiding.filter import (
    NEVER,
    Kalman,
    fuse,
    is_in_use,
    pass_time,
    relax,
    restart,
    widen,
)
from qkde_ros.core.aiding.inertial import follow_inertial
from qkde_ros.core.aiding.linear import add_outer, three
from qkde_ros.core.aiding.majority import (
    compare_track,
    follow_heading,
    follow_search,
    judge_turning,
    search_heading,
    settle_quarrel,
    settle_scale,
)
from qkde_ros.core.aiding.naming import NAMED_SECONDS, name_faults
from qkde_ros.core.aiding.process import add_attitude_noise, forget_velocity, spare_heading, spare_yaw
from qkde_ros.core.aiding.sources.gnss import keep_gnss_errors, measure_gnss, read_gnss
from qkde_ros.core.aiding.sources.heading import ERROR_SECONDS, error_variance, measure_heading, read_heading
from qkde_ros.core.aiding.sources.rest import Rest
from qkde_ros.core.aiding.sources.wheels import measure_wheels, read_wheels
from qkde_ros.core.aiding.states import (
    ACCEL_BIAS,
    ANTENNA,
    ARM,
    CAPACITY,
    CRUISE,
    CURRENT_WALK,
    GNSS_WANDER,
    GYRO_BIAS,
    HEADING_ERROR,
    SIX_AXES,
    TILT,
    VELOCITY,
    WHEEL_SKEW,
)
from qkde_ros.core.aiding.velocity import Velocity, fuse_velocity, may_lead
from qkde_ros.core.aiding.yaw import Yaw
from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.geometry.quaternion import dot, minus, norm, transform
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

FREE_CRUISE = 1000.0  # (m/s)^2/s: with this noise the motion model only follows
DRIFT_SECONDS = 20.0  # for which an unknown bias turns the filter's world one way


@kernel
def _imu_noise(tuning: Tuning, block: Block, rest: Rest) -> float:
    """The velocity's process noise. Without a measured velocity, the motion model's noise stands for it."""
    if rest.at_rest:
        return 0.0
    shaking = minus(block.body_force, rest.force)  # what is left of vibration in a block's mean
    noise = tuning.velocity_noise_by_shaking * dot(shaking, shaking)
    return noise + tuning.velocity_noise_by_accel * dot(block.acceleration, block.acceleration)


@kernel
def _learnt(kalman: Kalman, block: Block, first: int, facing: complex) -> complex:
    """The level part of what the last update did to a body vector, in the comparisons' body frame."""
    return flat(transform(block.world_from_body, three(kalman.correction, first))) * facing.conjugate()


@kernel
def _predict_comparisons(
    aids: Aids, kalman: Kalman, config: Config, block: Block, noise: float, drift: float, at_rest: bool
) -> None:
    seconds, facing, tuning = block.seconds, phasor(aids.inertial.turned), config.tuning
    tilt = flat(three(kalman.correction, TILT))
    accel_bias, gyro_bias = (
        _learnt(kalman, block, ACCEL_BIAS, facing),
        _learnt(kalman, block, GYRO_BIAS, facing),
    )
    arm, antenna = _learnt(kalman, block, ARM, facing), _learnt(kalman, block, ANTENNA, facing)
    for source, lever in ((aids.wheels, -arm), (aids.gnss, antenna)):
        if source.status.expected:
            comparison, tilt_noise = (
                source.comparison,
                tuning.velocity_tilt_noise * noise + config.gyro_noise**2,
            )
            undo_correction(comparison, tilt, accel_bias, gyro_bias, lever)
            predict_comparison(comparison, facing, seconds)
            add_noise(comparison, OFFSET, (noise + config.accel_noise**2) * seconds)
            add_noise(comparison, LEAN, GRAVITY * GRAVITY * tilt_noise * seconds)
            add_noise(comparison, DRIFT_ERROR, (GRAVITY * config.gyro_bias_walk) ** 2 * seconds)
    if aids.wheels.status.expected and aids.gnss.status.expected:
        undo_correction(aids.track, 0j, 0j, 0j, arm + antenna)
        predict_comparison(aids.track, facing, seconds)
        add_noise(aids.track, OFFSET, CURRENT_WALK * CURRENT_WALK * seconds)
    if not at_rest:
        fade_evidence(aids.wheels.comparison, tuning.search_drift * seconds, seconds)
        lose_turn(aids, (tuning.search_drift + DRIFT_SECONDS * drift) * seconds, seconds)


@kernel
def _predict_errors(
    aids: Aids, kalman: Kalman, tuning: Tuning, block: Block, noise: float, at_rest: bool
) -> None:
    seconds = block.seconds
    if uses_velocity(aids) and not at_rest:
        widen(kalman, CRUISE, 3, FREE_CRUISE * seconds)
        widen(kalman, VELOCITY, 3, noise * seconds)
        add_attitude_noise(kalman, tuning.velocity_tilt_noise * noise * seconds, 0.0)
    if aids.wheels.status.expected and norm(aids.wheels.inbox.reading) > 0.0:
        widen(kalman, WHEEL_SKEW, 3, tuning.wheel_skew_noise * seconds)
    if aids.gnss.status.expected:
        relax(
            kalman,
            GNSS_WANDER,
            2,
            seconds / WANDER_SECONDS,
            tuning.gnss_wander_share * aids.gnss.comparison.wander,
        )
    if aids.heading.status.expected:
        relax(kalman, HEADING_ERROR, 1, seconds / ERROR_SECONDS, error_variance(aids.heading, tuning))


@kernel
def _fuse_wheels(aids: Aids, yaw: Yaw, kalman: Kalman, tuning: Tuning, block: Block) -> None:
    wheels = aids.wheels
    leads = may_lead(wheels, tuning) and not is_in_use(aids.gnss.status)
    if leads:
        forget_velocity(kalman, block.world_from_body)
    measure_wheels(wheels, kalman, tuning)
    if fuse_velocity(wheels, kalman, block, leads) and not yaw.aligned:
        spare_yaw(kalman, block.up, 1.0 - tuning.wheel_yaw_share)


@kernel
def _fuse_gnss(aids: Aids, yaw: Yaw, kalman: Kalman, tuning: Tuning, block: Block, at_rest: bool) -> None:
    gnss, beside_wheels = aids.gnss, is_in_use(aids.wheels.status)
    overrules = not gnss.suspect and gnss.status.failing > NAMED_SECONDS
    leads = may_lead(gnss, tuning) and (overrules or not beside_wheels)
    if leads:
        forget_velocity(kalman, block.world_from_body)
    measure_gnss(gnss, kalman, tuning, aids.climbs)
    if fuse_velocity(gnss, kalman, block, leads):
        if at_rest:  # the receiver's wander would turn the robot
            spare_heading(kalman, block.up, 1.0)
        keep_gnss_errors(kalman)
        yaw.anchor = yaw.anchor if is_in_use(aids.heading.status) else faults.YAW_BY_GNSS


@kernel
def _fuse_all(aids: Aids, yaw: Yaw, kalman: Kalman, tuning: Tuning, block: Block, at_rest: bool) -> None:
    wheels, gnss, heading = aids.wheels, aids.gnss, aids.heading
    if heading.compared and not heading.status.trouble:
        measure_heading(heading, kalman, tuning)
        if fuse(kalman, heading.status):
            yaw.anchor = faults.YAW_BY_HEADING
    if wheels.compared and not wheels.status.trouble:
        _fuse_wheels(aids, yaw, kalman, tuning, block)
    if gnss.compared and yaw.aligned and not gnss.status.trouble:
        _fuse_gnss(aids, yaw, kalman, tuning, block, at_rest)
    gnss.status.waiting = not (yaw.aligned or gnss.status.trouble)


@kernel
def _recover(aids: Aids, source: Velocity, kalman: Kalman, block: Block) -> None:
    """The filter has been fusing a velocity in a wrong frame or scale, so its recent corrections are void."""
    add_outer(kalman.covariance, source.pulled, 1.0, kalman.size)
    source.pulled.fill(0.0)
    restart(kalman, SIX_AXES, CAPACITY - SIX_AXES)
    restart(kalman, ARM, 3)
    forget_velocity(kalman, block.world_from_body)
    aids.wheels.status.since_fused = aids.gnss.status.since_fused = NEVER


@kernel
def fuse_aids(
    aids: Aids, yaw: Yaw, kalman: Kalman, config: Config, block: Block, rest: Rest, drift: float
) -> int:
    """`drift` is the variance of the gyro's bias about the vertical. Gives any fault."""
    tuning = config.tuning
    noise = _imu_noise(tuning, block, rest)
    follow_inertial(aids.inertial, block)
    for status in aid_statuses(aids):
        pass_time(status, block.seconds)
    _predict_comparisons(aids, kalman, config, block, noise, drift, rest.at_rest)
    _predict_errors(aids, kalman, tuning, block, noise, rest.at_rest)

    read_wheels(aids.wheels, kalman, aids.inertial, tuning, rest.at_rest)
    read_gnss(aids.gnss, kalman, aids.inertial, tuning, rest.at_rest)
    read_heading(aids.heading, kalman, aids.inertial)
    compare_track(aids)

    settle_scale(aids)
    settle_quarrel(aids, tuning)
    judge_turning(aids)
    turn, variance = search_heading(aids)
    if aids.heading.compared:
        follow_heading(aids, yaw, kalman, tuning, turn, variance)
    if follow_search(aids, yaw, kalman, tuning, turn, variance):
        _recover(aids, aids.gnss, kalman, block)
    if aids.wheels.status.trouble >= faults.MISMATCHED and aids.wheels.status.since_fused < NEVER:
        _recover(aids, aids.wheels, kalman, block)
    _fuse_all(aids, yaw, kalman, tuning, block, rest.at_rest)
    return name_faults(aids)
