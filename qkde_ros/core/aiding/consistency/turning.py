"""Whether another sensor turns as the gyro does about the vertical, which gravity cannot show."""

import math
from dataclasses import dataclass

from qkde_ros.core.kernel import kernel

SLOWEST_TURN = 0.05  # rad/s; a slower one may be the gyro's bias
PLAIN_ANGLE = 0.3  # rad of turning that it takes to speak of a ratio
SMALLEST_RATIO = 0.7  # of a sound sensor's turns to the gyro's


@dataclass(slots=True)
class Turning:
    """Fading sums in rad, over the gyro's turns."""

    gyro: float = 0.0
    other: float = 0.0  # in the gyro's direction
    squares: float = 0.0  # of the other's turns over the gyro's, which show how well they follow it


@kernel
def follow_turning(turning: Turning, gyro: float, other: float, seconds: float, memory: float) -> None:
    """Takes the two sensors' angles in these seconds. The sums fade in `memory` rad."""
    if abs(gyro) > SLOWEST_TURN * seconds:
        kept = 1.0 / (1.0 + abs(gyro) / memory)
        turning.gyro = kept * turning.gyro + abs(gyro)
        turning.other = kept * turning.other + other * math.copysign(1.0, gyro)
        turning.squares = kept * turning.squares + other * other / abs(gyro)


@kernel
def turn_ratio(turning: Turning) -> float:
    """Of the other sensor's turns to the gyro's. NaN until the gyro has plainly turned."""
    return turning.other / turning.gyro if turning.gyro > PLAIN_ANGLE else math.nan
