"""The wheels' own rate of turn. It is never fused, because its errors last and follow the motion.

It tells a standstill from a turn on the spot, and it checks the gyro.
"""

import math
from dataclasses import dataclass, field

from qkde_ros.core.aiding.consistency.turning import PLAIN_ANGLE, Turning, follow_turning, turn_ratio
from qkde_ros.core.aiding.consistency.velocity import COHERENT, Velocity, is_trusted
from qkde_ros.core.aiding.filter.block import Block
from qkde_ros.core.aiding.filter.inbox import Inbox
from qkde_ros.core.aiding.filter.status import SourceStatus, hear, is_heard, pass_time
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import dot, norm, plus
from qkde_ros.core.kernel import kernel

STILL = 0.002  # m/s and rad/s
STANDSTILL_SECONDS = 0.27  # for which the wheels must be still before that means rest
LARGEST_WHEEL_RATIO = 1.9  # of their turns to the gyro's: a skid-steer's wheels claim nearly twice too much
WHEEL_MEMORY = 2.0 * math.pi  # rad


@dataclass(slots=True)
class WheelRate:
    status: SourceStatus = field(default_factory=SourceStatus)
    inbox: Inbox = field(default_factory=Inbox)
    turning: Turning = field(default_factory=Turning)
    recent: Vector = ZERO  # the gyro's angle, the wheels' angle and the seconds that are not yet in `turning`
    apart: float = 0.0  # rad by which the wheels have turned further than the gyro
    ratio: float = 1.0  # of their turns to the gyro's, when the two last moved together
    missed: float = 0.0  # rad by which they have turned while the gyro has sent only zeros
    still: float = 0.0  # seconds for which they have neither rolled nor turned


@kernel
def read_wheel_rate(rate: WheelRate, wheels: Velocity, block: Block) -> None:
    pass_time(rate.status, block.seconds)
    if rate.inbox.fresh:
        hear(rate.status)
    if not is_heard(rate.status):
        rate.still = 0.0
        return
    reading, turning, speed = rate.inbox.reading, rate.turning, norm(wheels.inbox.reading)
    by_gyro, by_wheels = dot(block.rate, block.up) * block.seconds, dot(reading, block.up) * block.seconds
    if speed + norm(reading) > STILL:  # a body may turn above planted feet, or be carried
        rate.recent = plus(rate.recent, (by_gyro, by_wheels, block.seconds), 1.0)
    if rate.recent[2] > 0.5:  # long enough for a gait's sway to cancel
        # Unequal wheels claim a turn that grows with the speed, so it then takes a faster turn to judge them.
        gyro_angle, wheel_angle, seconds = rate.recent
        follow_turning(turning, gyro_angle, wheel_angle, seconds * (1.0 + speed / 3.0), WHEEL_MEMORY)
        rate.recent = ZERO
        if turning.gyro > PLAIN_ANGLE and turning.other**2 > COHERENT * turning.gyro * turning.squares:
            # The regressions of each on the other bound the ratio, and the wheels get the doubt.
            rate.ratio = min(max(turn_ratio(turning), 1.0), turning.squares / turning.other)
    rate.apart += by_wheels - by_gyro
    rate.missed = rate.missed + abs(by_wheels) if block.silent else 0.0
    still = is_trusted(wheels) and speed + norm(reading) < STILL
    rate.still = rate.still + block.seconds if still else 0.0
