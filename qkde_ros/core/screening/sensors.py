"""What is known of the three sensors, and the little that is done for each sample."""

import math
from dataclasses import dataclass, field

from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.core.geometry.vectors import minus, norm, plus, transform
from qkde_ros.core.kernel import kernel
from qkde_ros.core.screening.agreement import Agreement
from qkde_ros.core.screening.channel import Channel, add, clips, largest
from qkde_ros.core.screening.glitches import Zeros
from qkde_ros.core.screening.gravity import (
    LARGEST_LASTING_G,
    SMALLEST_MOVING_G,
    Gravity,
    first_guess,
    is_near,
)
from qkde_ros.core.screening.witness import Witness

# Beyond any real sensor, in any unit that a driver may use by mistake.
LARGEST_RATE = 1e4
LARGEST_ACCEL = 1e7
LARGEST_FIELD = 1e12
# No sensor's range is smaller, in rad/s and m/s^2.
SMALLEST_RANGE, SMALLEST_ACCEL_RANGE = 2.0, 1.4 * GRAVITY
LARGEST_FORCE = 1e4  # m/s^2, once the unit is known
RIGHTING_SECONDS = 15.0  # for the filter to right itself in motion, at the start or after a known fault
CLIPPING_SHARE = 0.99  # of the `gyro_range` setting, from which a reading counts as clipped


@dataclass(slots=True)
class Sensors:
    verdict: int = 0  # the faults that stand at present
    accel_scale: float = 1.0  # to m/s^2
    has_gravity: bool = True  # whether the accelerometer shows gravity, in the unit given if there is one
    accel_seen: bool = False
    large_accel: float = math.inf  # the squared size, as sent, above which it may clip
    stuck_rates: int = 0  # a bit for each of the gyro's axes
    speed: float = 0.0  # rad/s, of the last sample
    # Of the open block.
    seconds: float = 0.0
    turned: float = 0.0  # rad
    lost_rotation: bool = False  # to clipping or a gap
    zeros: Zeros = field(default_factory=Zeros)
    gyro: Channel = field(default_factory=Channel)  # in rad/s
    accel: Channel = field(default_factory=Channel)  # as sent
    mag: Channel = field(default_factory=Channel)
    gravity: Gravity = field(default_factory=Gravity)
    gravity_check: Agreement = field(default_factory=Agreement)
    field_check: Agreement = field(default_factory=Agreement)
    # How far the gyro has turned, in rad, since each of these last changed.
    accel_missed: float = 0.0
    field_missed: float = 0.0
    gravity_witness: Witness = field(default_factory=Witness)
    field_witness: Witness = field(default_factory=Witness)
    turn_missed: bool = False  # whether the robot turns while the gyro is stuck, for all that is known
    # Counts of `verdict.tally`, in s.
    alternating: float = 0.0  # the readings alternate between two sensors
    implausible: float = 0.0  # the rates are too fast to be in rad/s
    rejected: float = 0.0  # the aiding rejects the field
    falling: float = 0.0  # m/s: the force along the estimated vertical falls short of gravity
    upright_soon: float = RIGHTING_SECONDS  # s for which a wrong tilt still has another cause
    wrong_tilt: bool = False  # and the gyro is blamed for it
    clipped: float = 0.0  # s for which the accelerometer has lately clipped
    iron_learnt: bool = False  # the compass has a heading in spite of any iron
    field_age: float = 0.0  # s since a block had one


@kernel
def usable(vector: Vector, limit: float) -> bool:
    """Neither zero, NaN nor absurd."""
    x, y, z = vector
    return 0.0 < x * x + y * y + z * z < limit * limit


@kernel
def absent(vector: Vector) -> bool:
    return vector[0] != vector[0] and vector[1] != vector[1] and vector[2] != vector[2]


@kernel
def adopt_scale(sensors: Sensors, config: Config) -> None:
    found, given = sensors.gravity.scale, config.accel_scale
    sensors.accel_scale = given if given > 0.0 else found if found > 0.0 else 1.0
    sensors.has_gravity = is_near(found / sensors.accel_scale)
    gain = norm(config.body_from_accel[:3]) * sensors.accel_scale
    sensors.large_accel = (SMALLEST_ACCEL_RANGE / gain) ** 2


@kernel
def calibrated_accel(sensors: Sensors, config: Config, accel: Vector) -> Vector:
    """In the body frame and without its offset, but still in the driver's unit."""
    return plus(transform(config.body_from_accel, accel), config.accel_offset, -1.0 / sensors.accel_scale)


@kernel
def calibrated_field(config: Config, field: Vector) -> Vector:
    return transform(config.body_from_field, minus(field, config.mag_hard_iron))


@kernel
def _first_accel(sensors: Sensors, config: Config, accel: Vector) -> None:
    """Guesses the unit from the first usable reading, unless it fits the one given."""
    size = norm(transform(config.body_from_accel, accel))
    if config.accel_scale > 0.0:
        sensors.accel_scale = config.accel_scale
        size = norm(calibrated_accel(sensors, config, accel))
    fits = SMALLEST_MOVING_G < size * config.accel_scale / GRAVITY < LARGEST_LASTING_G
    sensors.gravity.scale, sensors.accel_seen = config.accel_scale if fits else first_guess(size), True
    adopt_scale(sensors, config)


@kernel
def watch_accel(sensors: Sensors, config: Config, accel: Vector, step: float) -> bool:
    """Takes a reading as the driver sent it. Gives whether it is usable."""
    x, y, z = accel
    squared = x * x + y * y + z * z
    if not 0.0 < squared < LARGEST_ACCEL * LARGEST_ACCEL:
        return False
    if not sensors.accel_seen:
        _first_accel(sensors, config, accel)
    new = squared > sensors.large_accel and accel != sensors.accel.last
    add(sensors.accel, accel)
    if new and clips(sensors.accel, math.sqrt(sensors.large_accel)):
        sensors.clipped += step
    return squared < sensors.large_accel or math.sqrt(squared) * sensors.accel_scale < LARGEST_FORCE


@kernel
def watch_gyro(sensors: Sensors, config: Config, gyro: Vector, speed: float, step: float) -> bool:
    """Takes a reading in rad/s, in the sensor's axes, and its norm. Gives whether it clips."""
    sensors.seconds += step
    sensors.turned += speed * step
    sensors.speed = speed
    new = speed > SMALLEST_RANGE and gyro != sensors.gyro.last
    add(sensors.gyro, gyro)
    if config.gyro_range > 0.0:
        return largest(gyro) >= CLIPPING_SHARE * config.gyro_range
    return new and clips(sensors.gyro, SMALLEST_RANGE) and sensors.stuck_rates == 0


@kernel
def without_stuck_axes(sensors: Sensors, gyro: Vector) -> Vector:
    axes, (x, y, z) = sensors.stuck_rates, gyro
    return (0.0 if axes & 0b001 else x, 0.0 if axes & 0b010 else y, 0.0 if axes & 0b100 else z)
