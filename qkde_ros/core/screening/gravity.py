"""Whether the accelerometer shows gravity, and in which unit. No other code guesses that."""

import math
from dataclasses import dataclass

from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import ZERO, Vector, rotate
from qkde_ros.core.geometry.vectors import norm, scaled, toward
from qkde_ros.core.integration.symplectic_step import exponential
from qkde_ros.core.kernel import kernel

MEMORY_SECONDS = 2.0  # time constant of the running means
SHOCK_RATIO, SHOCK_MARGIN = 3.0, 1.0  # a block counts for at most ratio * recent size + margin, as sent
SMALLEST_FACTOR = 0.7  # a scale from this to its inverse may be a sensor's own error
SIZE_ERROR = 0.07  # the share by which an uncalibrated accelerometer may misread gravity
STILL_RATE = 0.1  # rad/s; a slower turn adds little to the acceleration's size

# What gravity reads in the units that drivers use: m/s^2, g, ft/s^2, mg, mm/s^2 and micro-g.
USUAL_SIZES = (GRAVITY, 1.0, 32.174, 1000.0, 9806.65, 1e6)
SMALLEST_COUNTS = 200.0  # a larger reading of gravity may be a converter's counts, with a power of two to 1 g
UNIT_TOLERANCE = 0.15  # the largest |ln(reading / unit)| at which gravity is taken to be in that unit

SMALLEST_MOVING_G, LARGEST_MOVING_G = 0.4, 3.0  # g that gravity may read in motion
LARGEST_LASTING_G = 16.0  # g that a spinning sensor may read indefinitely
LARGEST_LASTING = LARGEST_LASTING_G * GRAVITY  # the same in m/s^2

# Whether the readings are gravity alone. A spread is the size's mean absolute deviation, over its mean.
SETTLING_BLOCKS = 4  # after which the spread means something
STEADY_SPREAD = 0.15  # the largest of a steady size
STILL_SPREAD = 0.04  # the same, where the acceleration has not been seen to turn as gravity does
LARGEST_LEFTOVER = 2.0  # as sent; what remains after a driver has removed gravity is smaller

# The unit is changed only after readings have contradicted it for longer than they had confirmed it. So free
# fall and a hard turn change nothing, while a wrong first guess is dropped at once.
LONGEST_CONFIRMED_SECONDS = 10.0  # the cap on the confirmed time
SI_CONFIRMING_WEIGHT = 3.0  # s counted for each second that confirms m/s^2, the likeliest unit
RETURN_SECONDS = 1.0  # of further contradiction that it takes to find gravity where there was none


@dataclass(slots=True)
class Gravity:
    scale: float = 0.0  # from the driver's unit to m/s^2; 0 without gravity
    confirmed_seconds: float = 0.0  # for which readings have confirmed it, less those that contradicted it
    believed: float = 0.0  # s since the scale last changed
    newest: float = 0.0  # the last block's size
    # Running means, in the driver's unit.
    blocks: int = 0
    size: float = 0.0
    spread: float = 0.0
    force: Vector = ZERO  # turned along with the gyro, so that only gravity does not average out


@kernel
def is_near(ratio: float) -> bool:
    """Whether two scales in this ratio are of the same unit."""
    return SMALLEST_FACTOR < ratio < 1.0 / SMALLEST_FACTOR


@kernel
def _scale_for(size: float) -> float:
    """The scale at which `size` is gravity: that of a usual unit if one is near."""
    nearest = 2.0 ** round(math.log2(size)) if size > SMALLEST_COUNTS else GRAVITY
    for usual in USUAL_SIZES:
        # 1000 and 1024 are closer than a sensor's own error, and mg is the more common.
        if abs(math.log(size / usual)) < abs(math.log(size / nearest)) + 0.5 * SIZE_ERROR:
            nearest = usual
    return GRAVITY / (nearest if abs(math.log(size / nearest)) < UNIT_TOLERANCE else size)


@kernel
def first_guess(size: float) -> float:
    """The scale that a single reading suggests, which may be of a sensor in motion."""
    if size > LARGEST_LASTING:
        return _scale_for(size)
    if size > SMALLEST_MOVING_G * GRAVITY:
        return 1.0
    return GRAVITY if SMALLEST_FACTOR < size < 1.0 / SMALLEST_MOVING_G else 0.0


@kernel
def _suggested(gravity: Gravity, size: float, certain: bool) -> float:
    """The scale that the last seconds suggest. `certain` says that the reading is gravity alone."""
    if certain:
        return _scale_for(gravity.size)
    if SMALLEST_FACTOR < size / GRAVITY < LARGEST_MOVING_G:
        return 1.0
    lasting = gravity.size if gravity.spread < STEADY_SPREAD * gravity.size else norm(gravity.force)
    # There is no gravity if less than half of the mean size lasts in one direction.
    return first_guess(lasting) if 0.5 * max(gravity.size, size) < lasting < 2.0 * size else 0.0


@kernel
def _confirms(gravity: Gravity, size: float, suggested: float, certain: bool) -> bool:
    """Whether a block of this size is consistent with the scale in use."""
    if gravity.scale == 0.0 or suggested == gravity.scale:
        return suggested == gravity.scale
    if certain:
        return is_near(gravity.size * gravity.scale / GRAVITY)
    if gravity.scale == 1.0:
        in_range = suggested * gravity.size <= LARGEST_LASTING and gravity.size < LARGEST_LASTING
        return size > SMALLEST_MOVING_G * GRAVITY and in_range
    # Shaking without gravity can read about 1 too, but does not last in one direction.
    lasts = gravity.size > SMALLEST_FACTOR * GRAVITY or norm(gravity.force) > 0.5 * GRAVITY / gravity.scale
    return lasts and SMALLEST_MOVING_G < size * gravity.scale / GRAVITY < LARGEST_MOVING_G


@kernel
def weigh(gravity: Gravity, accel: Vector, size: float, rate: Vector, seconds: float, turns: bool) -> None:
    """Takes a block's mean readings, and the size of the acceleration in it.

    `turns` says that the acceleration has been seen to turn as a vector fixed in the world does.
    """
    gravity.blocks += 1
    share = min(max(1.0 / gravity.blocks, seconds / MEMORY_SECONDS), 1.0)
    # The size is capped so that one shock cannot dominate the means.
    cap = SHOCK_RATIO * max(gravity.size, gravity.newest) + SHOCK_MARGIN
    counted = min(size, cap) if gravity.blocks > 1 else size
    gravity.newest = size
    gravity.size += share * (counted - gravity.size)
    gravity.spread += share * (abs(counted - gravity.size) - gravity.spread)
    turned = rotate(exponential(scaled(rate, -seconds)), gravity.force)
    gravity.force = toward(turned, scaled(accel, counted / size) if size > 0.0 else accel, share)

    largest_spread = (STEADY_SPREAD if turns else STILL_SPREAD) * gravity.size
    steady = gravity.blocks > SETTLING_BLOCKS and gravity.spread < largest_spread
    # What is left after a driver has removed gravity can be steady too, but it is small and does not turn.
    certain = steady and (turns or (norm(rate) < STILL_RATE and gravity.size > LARGEST_LEFTOVER))
    suggested = _suggested(gravity, size, certain)
    gravity.believed += seconds
    if _confirms(gravity, size, suggested, certain):
        confirmed = seconds * (SI_CONFIRMING_WEIGHT if gravity.scale == 1.0 else 1.0)
        gravity.confirmed_seconds = min(gravity.confirmed_seconds + confirmed, LONGEST_CONFIRMED_SECONDS)
        return
    returns_in_si = suggested == 1.0 and gravity.scale == 0.0
    gravity.confirmed_seconds -= seconds * (LONGEST_CONFIRMED_SECONDS if returns_in_si else 1.0)
    # Shaking without gravity looks like another unit for a moment.
    if gravity.confirmed_seconds < (-RETURN_SECONDS if gravity.scale == 0.0 else 0.0):
        gravity.scale, gravity.confirmed_seconds, gravity.believed = suggested, 0.0, 0.0
