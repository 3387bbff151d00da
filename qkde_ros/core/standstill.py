"""What a steady stretch teaches: the gyro's bias unless it is a turn, and the tilt unless it is a push."""

import math
from dataclasses import dataclass

from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.kalman import GYRO_BIAS, Kalman, forget, measure, variance_along
from qkde_ros.core.kernel import kernel
from qkde_ros.core.quaternion import Vector, cross, dot, minus, norm, scaled
from qkde_ros.core.rest import MEAN_SECONDS, QUICK_SECONDS, Steadiness, tilt_rate

GATE_SIGMAS = 4.0
SLOWEST_TURN = 0.003  # rad/s; slower cannot be told from a bias that drifts with temperature
SLOWEST_TILT = 0.01  # rad/s; gravity moving faster than this is not rest
TURN_ON_BIAS = 0.2  # rad/s on each axis
DOUBT_SECONDS = 4.9
# Below this angle a push changes the size of the acceleration too little to be told from a tilt error.
CLEAR_ANGLE = 0.1
# No vehicle keeps up a straight, steady push for this long.
LONGEST_PUSH = 24.9
PUSH_ANGLE = 0.02


@dataclass(slots=True)
class Standstill:
    at_rest: bool = False
    gravity: float = GRAVITY  # as this accelerometer reads it at rest
    doubt: float = 0.0  # seconds for which the bias has looked like a turn learnt by mistake


@kernel
def _agrees(kalman: Kalman, residual: Vector, axis: Vector, noise: float) -> bool:
    spread = math.sqrt(variance_along(kalman, GYRO_BIAS, axis) + noise)
    return abs(dot(residual, axis)) < GATE_SIGMAS * spread + SLOWEST_TURN


@kernel
def learn_bias(
    still: Standstill, steady: Steadiness, kalman: Kalman, config: Config, rate: Vector, duration: float
) -> None:
    """Decides whether a steady stretch is rest, and if so reads the bias from the block's mean `rate`."""
    was_at_rest, still.at_rest = still.at_rest, False
    offset = minus(steady.rate, config.gyro_bias)
    tilting = tilt_rate(steady)
    if max(abs(offset[0]), abs(offset[1]), abs(offset[2])) > TURN_ON_BIAS or tilting > SLOWEST_TILT:
        return
    up = scaled(steady.accel, 1.0 / norm(steady.accel))
    side = cross(up, (1.0, 0.0, 0.0) if abs(up[0]) < 0.7 else (0.0, 1.0, 0.0))
    side = scaled(side, 1.0 / norm(side))
    ahead = cross(side, up)
    density = max(steady.rate_noise, config.gyro_noise * config.gyro_noise, 1e-12)
    mean_noise = density / min(steady.seconds, MEAN_SECONDS)
    residual = minus(steady.rate, kalman.gyro_bias)

    turning = not _agrees(kalman, residual, up, mean_noise)
    # A start in a steady turn is learnt as bias. It shows later, as a "turn" that cancels the bias.
    learnt = abs(dot(minus(kalman.gyro_bias, config.gyro_bias), up))
    mistaken = turning and learnt > 0.02 and abs(dot(offset, up)) < 0.25 * learnt
    still.doubt = still.doubt + duration if mistaken else 0.0
    if still.doubt > DOUBT_SECONDS:
        forget(kalman, GYRO_BIAS, 3, learnt * learnt)
    if turning:
        return
    if not _agrees(kalman, minus(steady.quick_rate, kalman.gyro_bias), up, 0.5 * density / QUICK_SECONDS):
        return
    still.at_rest = True
    level_noise = mean_noise + tilting * tilting
    if was_at_rest:
        measure(kalman, GYRO_BIAS, up, dot(minus(rate, kalman.gyro_bias), up), density / duration)
        return
    # Gravity shows a slow tilt better than a steady gyro does, so the level axes are read only once.
    measure(kalman, GYRO_BIAS, up, dot(residual, up), mean_noise)
    if not (_agrees(kalman, residual, side, level_noise) and _agrees(kalman, residual, ahead, level_noise)):
        forget(kalman, GYRO_BIAS, 3, dot(residual, residual))
    measure(kalman, GYRO_BIAS, side, dot(residual, side), level_noise)
    measure(kalman, GYRO_BIAS, ahead, dot(residual, ahead), level_noise)


@kernel
def tilt_is_wrong(still: Standstill, steady: Steadiness, force: Vector) -> bool:
    """Whether the steady world-frame `force` leans because the tilt is wrong, and not because of a push.

    A tilt error leaves its size at gravity's. A level push makes it larger.
    """
    size = norm(force)
    angle = math.atan2(math.hypot(force[0], force[1]), force[2])
    if angle < PUSH_ANGLE:
        if still.at_rest:
            still.gravity = size
        return False
    if still.at_rest and steady.seconds > LONGEST_PUSH:
        return True
    if angle > 1.0:
        return abs(size - still.gravity) < 0.15 * still.gravity
    pushed = still.gravity / math.cos(angle)
    return (
        angle > CLEAR_ANGLE and still.at_rest and 0.9 * still.gravity < size < 0.5 * (still.gravity + pushed)
    )
