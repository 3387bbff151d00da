"""How far to trust "the sensor goes nowhere", and how far the gyro, given how the sensor has been moving.

A hand or a hovering drone stays near one place, so its velocity is nearly all tilt error. A car or a
circling aircraft does not. The filter's own residuals tell the two apart, and set the noise of each reading.
"""

import math
from dataclasses import dataclass

from qkde_ros.core.config import Config
from qkde_ros.core.kalman import ATTITUDE, POSITION, VELOCITY, Kalman, measure, widen
from qkde_ros.core.kernel import kernel
from qkde_ros.core.quaternion import ZERO, Vector, dot, minus, scaled, toward

SPEED_FLOOR = 0.02
SPEED_GAIN = 1.0
SPEED_GAIN4 = 1.0
SPEED_RISE = 0.2
SPEED_FALL = 5.0
RANGE_FLOOR = 0.05
RANGE_GAIN = 1.0
RANGE_GAIN4 = 1.0
RANGE_RISE = 0.2
RANGE_FALL = 5.0
RANGE_SPEED = 0.1
FORCE_SECONDS = 0.3
FORCE_FALL = 3.0
FORCE_GAIN = 0.1
WANDER_SPEED = 0.01
WANDER_RANGE = 0.01
WANDER_POS = 0.01
TURN_NOISE = 3e-4
TILT_TURN_NOISE = 3e-4
JERK_NOISE = 1e-4
JERK4_NOISE = 1e-5
ROUGH_NOISE = 1e-4
ROUGH_SECONDS = 2.0
MOVING_NOISE = 1e-4
START_MOTION = 0.1


@dataclass(slots=True)
class Motion:
    speed: float = 0.0  # recent squares of the residuals
    reach: float = 0.0
    force: Vector = ZERO  # horizontal acceleration, smoothed
    shove: float = 0.0
    rate: Vector = ZERO
    rough: float = 0.0
    seconds: float = 0.0


@kernel
def _follow(level: float, value: float, duration: float, rise: float, fall: float) -> float:
    return level + (value - level) * duration / (duration + (rise if value > level else fall))


@kernel
def gyro_variance(
    motion: Motion, config: Config, rate: Vector, up: Vector, duration: float, moving: bool
) -> float:
    """What a block at the mean `rate` adds to the variance of the attitude."""
    change = scaled(minus(rate, motion.rate), 1.0 / duration)
    if motion.seconds == 0.0:
        change = ZERO
        motion.speed = START_MOTION
        motion.reach = START_MOTION
    motion.seconds += duration
    motion.rate = rate
    jerk = dot(change, change)
    square = dot(rate, rate)
    motion.rough += (jerk / (square + 0.1) - motion.rough) * duration / (duration + ROUGH_SECONDS)
    density = config.gyro_noise * config.gyro_noise + TURN_NOISE * TURN_NOISE * square
    density += TILT_TURN_NOISE * TILT_TURN_NOISE * (square - dot(rate, up) ** 2)
    density += JERK_NOISE * JERK_NOISE * jerk + JERK4_NOISE * JERK4_NOISE * jerk * jerk / (square + 1.0)
    density += ROUGH_NOISE * ROUGH_NOISE * motion.rough * motion.rough * square * 1e-2
    if moving:
        density += MOVING_NOISE * MOVING_NOISE
    return density * duration


@kernel
def hold_in_place(motion: Motion, kalman: Kalman, config: Config, force: Vector, duration: float) -> None:
    """Pulls velocity and position toward zero, as hard as the recent motion allows."""
    velocity, position = kalman.velocity, kalman.position
    motion.force = toward(motion.force, (force[0], force[1], 0.0), duration / (duration + FORCE_SECONDS))
    motion.shove = _follow(motion.shove, dot(motion.force, motion.force), duration, 0.0, FORCE_FALL)
    motion.speed = _follow(motion.speed, dot(velocity, velocity), duration, SPEED_RISE, SPEED_FALL)
    motion.reach = _follow(motion.reach, dot(position, position), duration, RANGE_RISE, RANGE_FALL)
    speed, reach = motion.speed, motion.reach
    wander = config.accel_noise * config.accel_noise + WANDER_SPEED * speed + WANDER_RANGE * reach
    widen(kalman, VELOCITY, 2, wander * duration)
    widen(kalman, POSITION, 2, WANDER_POS * reach * duration)
    speed_noise = (
        SPEED_FLOOR * SPEED_FLOOR + speed * (SPEED_GAIN + SPEED_GAIN4 * speed) + FORCE_GAIN * motion.shove
    )
    reach_noise = RANGE_FLOOR * RANGE_FLOOR + reach * (RANGE_GAIN + RANGE_GAIN4 * reach) + RANGE_SPEED * speed
    measure(kalman, VELOCITY, (1.0, 0.0, 0.0), -velocity[0], speed_noise / duration)
    measure(kalman, VELOCITY, (0.0, 1.0, 0.0), -velocity[1], speed_noise / duration)
    measure(kalman, POSITION, (1.0, 0.0, 0.0), -position[0], reach_noise / duration)
    measure(kalman, POSITION, (0.0, 1.0, 0.0), -position[1], reach_noise / duration)
