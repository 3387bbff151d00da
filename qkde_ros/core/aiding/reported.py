"""The covariance that users see. All that is added to the filter's own is added here.

The filter takes its models' errors for white noise, and cannot know of rotation that no sample showed.
"""

from dataclasses import dataclass

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import uses_velocity
from qkde_ros.core.aiding.filter.states import UNKNOWN_VARIANCE
from qkde_ros.core.aiding.update import Aiding
from qkde_ros.core.aiding.yaw import is_true
from qkde_ros.core.config import Config
from qkde_ros.core.geometry.quaternion import Matrix, Quaternion, Vector
from qkde_ros.core.geometry.vectors import dot, plus
from qkde_ros.core.kernel import kernel

START_VARIANCE = 1e-8  # rad^2, of a given attitude; zero would read as "unknown" in ROS, or as "perfect"
UNKNOWN_ATTITUDE = (UNKNOWN_VARIANCE, 0.0, 0.0, 0.0, UNKNOWN_VARIANCE, 0.0, 0.0, 0.0, UNKNOWN_VARIANCE)
MOUNT_VARIANCE = 1e-4  # what no averaging removes from a true heading
STATELESS_VARIANCE = 0.01
FLOOR_VARIANCE = 3e-3  # above this, the reported variance of an unobserved yaw may fall again


@dataclass(slots=True)
class Drift:
    """What an angle that nothing observes may have drifted by, beyond what the filter knows of."""

    variance: float = START_VARIANCE  # from noise without aiding, and from rotation that was missed
    sigma: float = 0.0  # from the bias, without aiding
    tilt_variance: float = 0.0  # the same two for the tilt, from before the user set the yaw
    tilt_sigma: float = 0.0
    floor: float = 0.0  # keeps the yaw's variance rising through small gains in knowledge
    revised: float = 0.0  # the yaw that was integrated with a bias that has since been given up
    most_revised: float = 0.0
    slow_turn: float = 0.0  # the yaw that was integrated at rates that a bias could have
    missed: float = 0.0  # the wheels' turn beside a silent gyro, as far as it is in `variance`


@kernel
def drift_unaided(drift: Drift, config: Config, seconds: float) -> None:
    drift.variance += config.gyro_noise * config.gyro_noise * seconds
    drift.sigma += config.gyro_bias_sigma * seconds


@kernel
def drift_aided(drift: Drift, aiding: Aiding, config: Config) -> None:
    """After an update."""
    seconds = aiding.block.seconds
    risen = drift.floor + config.gyro_noise * config.gyro_noise * seconds
    drift.floor = max(risen, min(aiding.gyro.yaw_variance, FLOOR_VARIANCE))
    missed = aiding.aids.wheel_rate.missed
    drift.variance, drift.missed = drift.variance + max(missed**2 - drift.missed**2, 0.0), missed
    drift.revised += aiding.gyro.change * min(aiding.motion.seconds, config.tuning.revision_seconds)
    drift.most_revised = max(drift.most_revised, abs(drift.revised))
    if not aiding.rest.at_rest and not aiding.block.silent:
        rate = aiding.rest.turning
        like_a_bias = 1.0 / (1.0 + (rate * rate / aiding.gyro.bias_size) ** 2)
        drift.slow_turn += config.tuning.slow_turn_share * like_a_bias * rate * seconds


@kernel
def _tilt_covariance(aiding: Aiding, config: Config, yaw_turn: Quaternion) -> Vector:
    """xx, xy and yy in the user's world. Without a velocity, a lasting acceleration may be tilt error."""
    accel, share = aiding.motion.world_once, config.tuning.tilt_variance_by_accel
    unexplained = 0.0 if uses_velocity(aiding.aids) else share * dot(accel, accel)
    xx, xy, yy = plus(aiding.gyro.tilt_covariance, (1.0, 0.0, 1.0), unexplained)
    factor = 1.0 / (1.0 + 0.5 * (xx + yy) / UNKNOWN_VARIANCE)
    xx, xy, yy = xx * factor + START_VARIANCE, xy * factor, yy * factor + START_VARIANCE
    # Turned about z, by the double-angle formulas.
    cosine, sine = 1.0 - 2.0 * yaw_turn[3] ** 2, 2.0 * yaw_turn[0] * yaw_turn[3]
    cosine, sine = cosine * cosine - sine * sine, 2.0 * sine * cosine
    mean, half = 0.5 * (xx + yy), 0.5 * (xx - yy)
    half, xy = half * cosine - xy * sine, half * sine + xy * cosine
    return (mean + half, xy, mean - half)


@kernel
def _bounded(variance: float) -> float:
    return variance / (1.0 + variance / UNKNOWN_VARIANCE)


@kernel
def reported_covariance(drift: Drift, aiding: Aiding, config: Config, yaw_turn: Quaternion) -> Matrix:
    """Of a small rotation about the user's world axes, into which `yaw_turn` turns the filter's."""
    yaw, xx, xy, yy = aiding.yaw, UNKNOWN_VARIANCE, 0.0, UNKNOWN_VARIANCE
    if aiding.aids.gyro_fault or (yaw.source == faults.YAW_BY_GYRO and (yaw.awaited or config.stateless)):
        zz = UNKNOWN_VARIANCE
    elif is_true(yaw.source):
        zz = STATELESS_VARIANCE if config.stateless else yaw.variance + yaw.jump_doubt + MOUNT_VARIANCE
    else:
        zz = _bounded(drift.variance + drift.sigma * drift.sigma)
        zz += drift.most_revised**2 + drift.slow_turn**2 + max(yaw.variance, drift.floor)
    if config.stateless:
        xx = yy = STATELESS_VARIANCE
    elif aiding.levelled:
        xx, xy, yy = _tilt_covariance(aiding, config, yaw_turn)
    elif aiding.gyro_alone:  # the tilt counts from the start, as the yaw does
        xx = yy = _bounded(drift.variance + drift.tilt_variance + (drift.sigma + drift.tilt_sigma) ** 2)
    return (xx, xy, 0.0, xy, yy, 0.0, 0.0, 0.0, min(zz, UNKNOWN_VARIANCE))


@kernel
def under_faults(covariance: Matrix, found: int) -> Matrix:
    """What is left of a covariance while the faults `found` stand."""
    return UNKNOWN_ATTITUDE if found & faults.UNSOUND_RATE else covariance
