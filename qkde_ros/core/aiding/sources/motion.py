"""The motion model: a pseudo-measurement of the velocity, which is what levels the estimate.

A tilt error leaks gravity into the integrated velocity. A real velocity is cruise along the body, the
sensor's swing on its lever arm, or the drag that a multirotor's accelerometer feels. The cruise may change
quickly only while the body frame also shows an acceleration, because no error of the gyro can cause that.
"""

from dataclasses import dataclass, field

from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.kalman import Kalman, widen, widen_along
from qkde_ros.core.aiding.filter.linear import put, three
from qkde_ros.core.aiding.filter.measurement import blank_measurement, fuse, spare_yaw
from qkde_ros.core.aiding.filter.states import ARM, CRUISE, DRAG, TILT, VELOCITY
from qkde_ros.core.aiding.filter.status import SourceStatus, hear
from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry import vectors
from qkde_ros.core.geometry.quaternion import UNIT_MATRIX, ZERO, Vector
from qkde_ros.core.geometry.vectors import across, cross, dot, minus, norm, plus, scaled, toward, transform
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

SWAY_SECONDS = 1.0  # quicker changes of velocity are shaking, and slower ones are travel
SMALLEST_LEAN = 1e-3  # (m/s^2)^2


@dataclass(slots=True)
class Motion:
    status: SourceStatus = field(default_factory=SourceStatus)
    seconds: float = 0.0
    direction: float = 1.0  # of time
    # Level acceleration in the world frame: smoothed once, twice, and its long mean.
    world_once: Vector = ZERO
    world: Vector = ZERO
    world_mean: Vector = ZERO
    # The specific force in the body frame, likewise. Its long mean is a multirotor's thrust axis.
    body_once: Vector = ZERO
    body: Vector = ZERO
    axis: Vector = ZERO
    size: float = 0.0  # the long mean of the force's size
    load: float = 0.0  # the squared level acceleration that this size shows, as in a banked turn
    sway: Vector = ZERO  # the high-passed velocity
    shake: float = 0.0  # the recent peak of its square
    mean_residual: Vector = ZERO


@kernel
def follow_motion(motion: Motion, tuning: Tuning, block: Block) -> None:
    seconds = block.seconds
    motion.seconds += seconds
    opening = seconds / motion.seconds  # a plain mean, until a filter has had its time

    level = (block.world_force[0], block.world_force[1], 0.0)
    share = seconds / (seconds + tuning.world_seconds)
    motion.world_once = toward(motion.world_once, level, share)
    motion.world = toward(motion.world, motion.world_once, share)
    share = seconds / (seconds + tuning.world_mean_seconds)
    motion.world_mean = toward(motion.world_mean, motion.world, share)
    kept = SWAY_SECONDS / (seconds + SWAY_SECONDS)
    motion.sway = plus(scaled(motion.sway, kept), minus(level, motion.world_once), seconds)
    faded = motion.shake * tuning.shake_seconds / (seconds + tuning.shake_seconds)
    motion.shake = max(dot(motion.sway, motion.sway), faded)

    share = max(opening, seconds / (seconds + tuning.lean_seconds))
    motion.body_once = toward(motion.body_once, block.body_force, share)
    motion.body = toward(motion.body, motion.body_once, share)
    share = max(opening, seconds / (seconds + tuning.thrust_seconds))
    motion.axis = toward(motion.axis, motion.body, share)
    motion.size += share * (norm(block.body_force) - motion.size)
    motion.load = max(motion.size * motion.size - GRAVITY * GRAVITY - tuning.load_margin, 0.0)


@kernel
def add_cruise_noise(motion: Motion, kalman: Kalman, tuning: Tuning, block: Block) -> None:
    """Travel is the smaller of the squared accelerations that the world frame and the body frame show."""
    slow, lean = minus(motion.world, motion.world_mean), across(motion.body, motion.axis)
    tilt_variance = float(kalman.covariance[TILT, TILT] + kalman.covariance[TILT + 1, TILT + 1])
    in_world, leaning = dot(slow, slow) + tuning.travel_by_tilt * tilt_variance, dot(lean, lean)
    travel = min(in_world, tuning.travel_by_lean * leaning)
    # Neither frame shows a long banked turn, but the load and the gyro do.
    banking = motion.load * dot(block.rate, block.rate)
    travel += tuning.travel_by_load * banking / (1.0 + banking * banking)
    widen(kalman, CRUISE, 3, tuning.cruise_noise_by_travel * travel * block.seconds)
    # A vehicle changes its speed along the direction in which it leans.
    confirmed = min(1.0, in_world / (leaning + SMALLEST_LEAN))
    widen_along(kalman, CRUISE, lean, tuning.cruise_noise_by_lean * confirmed * block.seconds)


@kernel
def measure_motion(motion: Motion, kalman: Kalman, tuning: Tuning, block: Block) -> None:
    """0 = v - R (cruise + rate x arm - drag * side force), in the middle of the block."""
    hear(motion.status)
    seconds, world_from_body, state = block.seconds, block.world_from_body, kalman.state
    side = scaled(transform(world_from_body, across(block.body_force, motion.axis)), motion.direction)
    swing = cross(block.rate, three(state, ARM))
    carried = transform(world_from_body, plus(three(state, CRUISE), swing, 1.0))
    velocity = plus(three(state, VELOCITY), block.acceleration, -0.5 * seconds)

    measurement = blank_measurement(kalman)
    negated = vectors.times_columns(world_from_body, (-1.0, -1.0, -1.0))
    measurement.residual = minus(plus(carried, side, -float(state[DRAG])), velocity)
    put(measurement.jacobian, VELOCITY, UNIT_MATRIX)
    put(measurement.jacobian, CRUISE, negated)
    put(measurement.jacobian, ARM, vectors.times_cross(negated, block.rate))
    put(measurement.jacobian, DRAG, side)

    share = seconds / (seconds + SWAY_SECONDS)
    motion.mean_residual = toward(motion.mean_residual, measurement.residual, share)
    quick = minus(measurement.residual, motion.mean_residual)
    noise = tuning.model_noise + tuning.model_noise_by_shake * motion.shake
    noise = (noise + tuning.model_noise_by_residual * dot(quick, quick)) / seconds
    measurement.noise = (noise, noise, tuning.vertical_model_noise * noise)


@kernel
def fuse_motion(motion: Motion, kalman: Kalman, tuning: Tuning, block: Block) -> None:
    measure_motion(motion, kalman, tuning, block)
    fuse(kalman, motion.status)
    spare_yaw(kalman, block, 1.0 - tuning.yaw_share, tuning.showing_rate)
