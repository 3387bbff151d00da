"""The wheels' own rate of turn. It is never fused, because its errors last and follow the motion.

It tells a standstill from a turn on the spot, and it checks the gyro.
"""

from dataclasses import dataclass, field

from qkde_ros.core.aiding.block import Block
from qkde_ros.core.aiding.filter import SourceStatus, hear, pass_time
from qkde_ros.core.aiding.inbox import Inbox
from qkde_ros.core.aiding.turning import Turning, disagrees, follow_turning
from qkde_ros.core.aiding.velocity import Velocity
from qkde_ros.core.geometry.quaternion import dot, norm
from qkde_ros.core.kernel import kernel

STILL_SPEED, STILL_RATE = 0.002, 0.002  # m/s, rad/s
STANDSTILL_SECONDS = 0.27  # without either, before the wheels vouch for rest
LONGEST_PERIOD = 0.6  # s between readings that can still vouch for it
# Of the wheels' rate to the gyro's. A skid-steer's wheels claim up to nearly twice its turns.
SMALLEST_RATIO, LARGEST_RATIO = 0.7, 1.9


@dataclass(slots=True)
class WheelRate:
    status: SourceStatus = field(default_factory=SourceStatus)
    inbox: Inbox = field(default_factory=Inbox)
    turning: Turning = field(default_factory=Turning)
    apart: float = 0.0  # rad by which the wheels have turned further than the gyro
    unfelt: float = 0.0  # rad by which they have turned while the gyro has sent only zeros
    still: float = 0.0  # seconds for which they have neither rolled nor turned


@kernel
def read_wheel_rate(rate: WheelRate, wheels: Velocity, block: Block) -> None:
    pass_time(rate.status, block.seconds)
    if rate.inbox.fresh:
        hear(rate.status)
    reading = rate.inbox.reading
    if rate.status.since_heard > LONGEST_PERIOD:
        rate.still = 0.0
        return
    by_gyro, by_wheels = dot(block.rate, block.up), dot(reading, block.up)
    follow_turning(rate.turning, by_gyro, by_wheels, block.seconds)
    rate.apart += (by_wheels - by_gyro) * block.seconds
    rate.unfelt = rate.unfelt + abs(by_wheels) * block.seconds if block.silent else 0.0
    known = wheels.status.since_heard < LONGEST_PERIOD and not wheels.suspect
    still = known and norm(wheels.inbox.reading) < STILL_SPEED and norm(reading) < STILL_RATE
    rate.still = rate.still + block.seconds if still else 0.0


@kernel
def stands_still(rate: WheelRate) -> bool:
    return rate.still > STANDSTILL_SECONDS


@kernel
def contradicts_the_gyro(rate: WheelRate) -> bool:
    return disagrees(rate.turning, SMALLEST_RATIO, LARGEST_RATIO)
