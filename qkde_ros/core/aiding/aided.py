"""The steps that the sensors beside the IMU add to an update: compare, vote, fuse."""

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import Aids, aid_statuses, lose_turn, uses_velocity
from qkde_ros.core.aiding.blame import compare_track, name_faults, search_heading, vote_on_velocities
from qkde_ros.core.aiding.consistency import comparison as errors
from qkde_ros.core.aiding.consistency.comparison import flat, phasor
from qkde_ros.core.aiding.consistency.velocity import fuse_velocity, is_trusted, may_lead
from qkde_ros.core.aiding.filter import states
from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.gyro import Gyro
from qkde_ros.core.aiding.filter.inertial import follow_inertial
from qkde_ros.core.aiding.filter.kalman import Kalman, relax, restart, widen
from qkde_ros.core.aiding.filter.linear import three
from qkde_ros.core.aiding.filter.measurement import spare_yaw
from qkde_ros.core.aiding.filter.process import add_attitude_noise, forget_velocity
from qkde_ros.core.aiding.filter.status import NEVER, is_in_use, pass_time
from qkde_ros.core.aiding.sources.gnss import keep_gnss_errors, measure_gnss, read_gnss
from qkde_ros.core.aiding.sources.heading import follow_heading, fuse_heading, read_heading
from qkde_ros.core.aiding.sources.rest import Rest
from qkde_ros.core.aiding.sources.wheels import measure_wheels, read_wheels
from qkde_ros.core.aiding.yaw import Yaw, align_yaw, credit_yaw, drop_anchor, is_true
from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.geometry.quaternion import ZERO, Vector, about_z, rotate
from qkde_ros.core.geometry.vectors import dot, minus, norm, transform
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

FREE_CRUISE = 1000.0  # (m/s)^2/s: with this noise the motion model only follows


@kernel
def _learnt(kalman: Kalman, block: Block, first: int, facing: complex) -> complex:
    """The level part of what the last update did to a body vector, in the comparisons' body frame."""
    return flat(transform(block.world_from_body, three(kalman.correction, first))) * facing.conjugate()


@kernel
def _predict_comparisons(aids: Aids, kalman: Kalman, block: Block, noise: Vector) -> None:
    """`noise` is the process noise of the velocity, of the tilt and of the gyro's bias."""
    seconds, facing = block.seconds, phasor(aids.inertial.turned)
    changes = (
        flat(three(kalman.correction, states.TILT)),
        _learnt(kalman, block, states.ACCEL_BIAS, facing),
        _learnt(kalman, block, states.GYRO_BIAS, facing),
    )
    arm, antenna = _learnt(kalman, block, states.ARM, facing), _learnt(kalman, block, states.ANTENNA, facing)
    for source, lever in ((aids.wheels, -arm), (aids.gnss, antenna)):
        if source.status.expected:
            errors.undo_correction(source.comparison, changes, lever)
            errors.predict_comparison(source.comparison, facing, seconds)
            errors.add_noise(source.comparison, errors.OFFSET, noise[0] * seconds)
            errors.add_noise(source.comparison, errors.LEAN, GRAVITY * GRAVITY * noise[1] * seconds)
            errors.add_noise(source.comparison, errors.RATE_BIAS, GRAVITY * GRAVITY * noise[2] * seconds)
    if aids.wheels.status.expected and aids.gnss.status.expected:
        errors.undo_correction(aids.track, (0j, 0j, 0j), arm + antenna)
        errors.predict_comparison(aids.track, facing, seconds)
        errors.add_noise(aids.track, errors.OFFSET, states.CURRENT_WALK**2 * seconds)


@kernel
def _predict_aids(aids: Aids, kalman: Kalman, config: Config, block: Block, rest: Rest, gyro: Gyro) -> None:
    tuning, seconds = config.tuning, block.seconds
    # The velocity's process noise. Without a measured velocity, the motion model's noise stands for it.
    noise = tuning.velocity_noise_by_shaking * norm(minus(block.body_force, rest.force)) ** 2
    noise += tuning.velocity_noise_by_accel * dot(block.acceleration, block.acceleration)
    follow_inertial(aids.inertial, block)
    tilt_noise, walk = tuning.velocity_tilt_noise * noise, config.gyro_bias_walk**2 + gyro.walk
    noises = (noise + config.accel_noise**2, tilt_noise + config.gyro_noise**2, walk)
    _predict_comparisons(aids, kalman, block, noises)
    for status in aid_statuses(aids):
        status.since_reported += seconds
    pass_time(aids.wheels.status, seconds)
    pass_time(aids.gnss.status, seconds)
    if not rest.at_rest:
        errors.fade_evidence(aids.wheels.comparison, tuning.search_drift * seconds, seconds)
        drift = tuning.search_drift + tuning.search_seconds * gyro.vertical_variance
        lose_turn(aids, drift * seconds, seconds)
    if uses_velocity(aids):
        widen(kalman, states.CRUISE, 3, FREE_CRUISE * seconds)
        widen(kalman, states.VELOCITY, 3, noise * seconds)
        add_attitude_noise(kalman, tilt_noise * seconds, 0.0)
    if aids.gnss.status.expected:
        wander = tuning.gnss_wander_share * aids.gnss.comparison.wander
        relax(kalman, states.GNSS_WANDER, 2, seconds / errors.WANDER_SECONDS, wander)
    if aids.heading.status.expected:
        follow_heading(aids.heading, kalman, block, rest)


@kernel
def _fuse_wheels(aids: Aids, yaw: Yaw, kalman: Kalman, tuning: Tuning, block: Block, at_rest: bool) -> None:
    wheels = aids.wheels
    if may_lead(wheels, tuning, at_rest) and not is_in_use(aids.gnss.status):
        forget_velocity(kalman, block.world_from_body, wheels.value)
    measure_wheels(wheels, kalman, tuning)
    if fuse_velocity(wheels, kalman, at_rest):
        spared = 0.0 if is_true(yaw.anchor) else 1.0 - tuning.wheel_yaw_share
        spare_yaw(kalman, block, spared, tuning.velocity_showing_rate)


@kernel
def _fuse_gnss(aids: Aids, yaw: Yaw, kalman: Kalman, tuning: Tuning, block: Block, at_rest: bool) -> None:
    gnss = aids.gnss
    overrules = (is_trusted(gnss) and gnss.status.test_ratio > 1.0) or not is_in_use(aids.wheels.status)
    if overrules and may_lead(gnss, tuning, at_rest):
        guess = rotate(about_z(-float(kalman.state[states.YAW])), gnss.value)
        forget_velocity(kalman, block.world_from_body, guess)
    measure_gnss(gnss, kalman, tuning, aids.climbs)
    if fuse_velocity(gnss, kalman, at_rest):
        # At rest the receiver's wander would turn the robot.
        spare_yaw(kalman, block, 1.0 if at_rest else 0.0, tuning.velocity_showing_rate)
        keep_gnss_errors(kalman)
        credit_yaw(yaw, is_in_use(aids.heading.status))


@kernel
def _recover(aids: Aids, kalman: Kalman, block: Block) -> None:
    """The filter has been fusing a velocity in a wrong frame or scale, so what it learnt is void."""
    restart(kalman, states.SIX_AXES, states.HEADING_DELAY - states.SIX_AXES)
    restart(kalman, states.ARM, 3)
    forget_velocity(kalman, block.world_from_body, ZERO)
    aids.wheels.status.since_fused = aids.gnss.status.since_fused = NEVER


@kernel
def fuse_aids(
    aids: Aids, yaw: Yaw, kalman: Kalman, config: Config, block: Block, rest: Rest, gyro: Gyro
) -> int:
    """Gives any fault."""
    tuning, wheels, gnss, heading = config.tuning, aids.wheels, aids.gnss, aids.heading
    _predict_aids(aids, kalman, config, block, rest, gyro)
    read_wheels(wheels, kalman, aids.inertial, tuning)
    read_gnss(gnss, kalman, aids.inertial, tuning)
    compare_track(aids)
    vote_on_velocities(aids, tuning)
    turn, variance = search_heading(aids)

    # A parked robot gets one pose for a correction by hand, so that reading is tried until it has lasted.
    pending = heading.status.exclusion == faults.JUMPS and heading.status.since_heard == 0.0
    if read_heading(heading, kalman, aids.inertial) or pending:
        fuse_heading(heading, yaw, kalman, tuning, rest.standing, (turn, variance))
    misled = align_yaw(yaw, kalman, tuning, turn, variance, gnss.compared and not gnss.status.exclusion)
    if gnss.misframed:
        misled = yaw.aligned
        drop_anchor(yaw, faults.YAW_BY_GNSS)
    if misled or (wheels.status.exclusion >= faults.MISMATCHED and wheels.status.since_fused < NEVER):
        _recover(aids, kalman, block)
    if wheels.compared and not wheels.status.exclusion:
        _fuse_wheels(aids, yaw, kalman, tuning, block, rest.at_rest)
    gnss.status.waiting = not (yaw.aligned or gnss.status.exclusion)
    if gnss.compared and yaw.aligned and not gnss.status.exclusion:
        _fuse_gnss(aids, yaw, kalman, tuning, block, rest.at_rest)
    return name_faults(aids)
