"""Each block of the filter's state, declared once. A block's constant is the index of its first state.

Vectors are in the robot's axes unless a comment says otherwise. The blocks that only one source needs come
last, so the filter leaves them out of its arithmetic until that source is given.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter

from qkde_ros.core.config import Config

LANES = 8  # states in a vector register. The filter works on whole registers.
UNKNOWN_VARIANCE = math.pi**2 / 3.0  # of an angle that could be anything
CURRENT_SIGMA, CURRENT_WALK = 0.07, 1e-3  # m/s, m/s/sqrt(s)
LEVER_SIGMA = 0.5  # m
LARGEST_BIAS = (0.35, 0.35)  # rad/s

Figure = Callable[[Config], float | tuple[float, ...]]  # one for the whole block, or one for each state


def _zero(_: Config) -> float:
    return 0.0


@dataclass(frozen=True)
class Part:
    name: str
    size: int
    sigma: Figure = _zero  # of the prior
    start: Figure = _zero  # the prior's mean
    walk: Figure = _zero  # the density of the process noise, in the state's unit over sqrt(s)
    # How far the estimate may go below and above its start. More is motion that the model has mistaken.
    reach: tuple[float, float] = (math.inf, math.inf)
    odd: bool = False  # it changes its sign when time runs backward


@dataclass
class Layout:
    parts: dict[int, Part] = field(default_factory=dict)  # by the index of the first state
    size: int = 0

    def add(self, part: Part) -> int:
        first, self.size = self.size, self.size + part.size
        self.parts[first] = part
        return first


def in_registers(count: int) -> int:
    return -(-count // LANES) * LANES


MAIN = Layout()
# The integrator holds the attitude, so the tilt's estimate stays zero. The yaw's is the turn about z from the
# filter's own world to the true one: the sum of the yaw's corrections.
TILT = ATTITUDE = MAIN.add(Part("tilt", 2, lambda _: math.sqrt(UNKNOWN_VARIANCE), reach=(0.0, 0.0)))
YAW = MAIN.add(Part("yaw", 1))
# m/s, in the filter's world.
VELOCITY = MAIN.add(Part("velocity", 3, walk=lambda c: c.accel_noise, odd=True))
MOVING = MAIN.size  # the states so far change with the others; the rest change only by their noise
# m/s: the velocity of the point that the vehicle turns about.
CRUISE = MAIN.add(Part("cruise", 3, lambda c: c.tuning.cruise_sigma, odd=True))
_SETTINGS = (attrgetter("gyro_bias_sigma"), attrgetter("gyro_bias"), attrgetter("gyro_bias_walk"))
GYRO_BIAS = MAIN.add(Part("gyro_bias", 3, *_SETTINGS, reach=LARGEST_BIAS, odd=True))
CALIBRATION = MAIN.size  # the states from here on are learnt from the motion, so bad input spoils them
ACCEL_BIAS = MAIN.add(Part("accel_bias", 3, lambda _: 0.094, walk=lambda _: 3.2e-4, reach=(1.5, 1.5)))
# The true rate is (1 + this) times the reading less the bias.
GYRO_SCALE = MAIN.add(Part("gyro_scale", 3, lambda c: c.tuning.gyro_scale_sigma, reach=(0.05, 0.05)))
# m, from the point that the vehicle turns about to the IMU.
ARM = MAIN.add(Part("arm", 3, lambda c: c.tuning.arm_sigma))
# s: a multirotor's airspeed for each m/s^2 of drag that it feels.
DRAG = MAIN.add(Part("drag", 1, lambda c: c.tuning.drag_sigma, reach=(0.0, math.inf)))
SIX_AXES = in_registers(MAIN.size)

# The true body velocity is (1 + scale) reading + skew x reading. Skew comes from the mount and from sideslip.
WHEEL_SCALE = MAIN.add(Part("wheel_scale", 1, lambda _: 0.05, reach=(0.3, 0.3)))
WHEEL_SKEW = MAIN.add(Part("wheel_skew", 3, lambda _: 0.03, reach=(0.4, 0.4)))
# s by which a reading is older than its stamp.
WHEEL_LAG = MAIN.add(Part("wheel_lag", 1, lambda _: 0.05, lambda _: 0.05, reach=(0.1, 0.45)))
# m/s, level, in the filter's world: the velocity of what the wheels or the log measure against.
CURRENT = MAIN.add(Part("current", 2, lambda _: CURRENT_SIGMA, walk=lambda _: CURRENT_WALK, odd=True))
WITH_WHEELS = in_registers(MAIN.size)

GNSS_DELAY = MAIN.add(Part("gnss_delay", 1, lambda _: 0.2, lambda _: 0.15, reach=(0.25, 0.95)))
# m, from the IMU to the antenna.
ANTENNA = MAIN.add(
    Part("antenna", 3, lambda _: LEVER_SIGMA, lambda c: tuple(c.up * x for x in c.antenna_offset))
)
# m/s, level, in the filter's world: the receiver's error that lasts for seconds.
GNSS_WANDER = MAIN.add(Part("gnss_wander", 2, lambda _: 0.05, odd=True))
HEADING_DELAY = MAIN.add(Part("heading_delay", 1, lambda _: 0.1, reach=(0.2, 1.0)))
# The error of an external heading that lasts, in its own sigmas.
HEADING_ERROR = MAIN.add(Part("heading_error", 1, lambda _: 1.0))

CAPACITY = in_registers(MAIN.size)

# The compass's filter. Fields are in units of FIELD_UNIT, and all but the iron in the main filter's world.
COMPASS = Layout()
EARTH_FIELD = COMPASS.add(Part("earth_field", 3, lambda _: 1.0, walk=lambda _: 1e-5))
DISTURBANCE = COMPASS.add(Part("disturbance", 3, lambda c: c.tuning.field_first_sigma))
# rad/s at which the main filter's world sees the true one turn.
DRIFT = COMPASS.add(Part("drift", 1, reach=LARGEST_BIAS, odd=True))
# Beyond `mag_hard_iron`.
IRON = COMPASS.add(Part("hard_iron", 3, lambda c: c.tuning.field_iron_sigma, walk=lambda _: 1e-4))
FIELD_UNIT = COMPASS.add(Part("field_unit", 1, lambda _: 1.0))  # the first field's strength, as it was read
