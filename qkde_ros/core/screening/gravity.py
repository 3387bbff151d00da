"""Whether the accelerometer shows gravity, and in which unit. No other code guesses that."""

import math
from dataclasses import dataclass

from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import ZERO, Vector, norm, rotate, scaled, toward
from qkde_ros.core.integration.symplectic_step import exponential
from qkde_ros.core.kernel import kernel

MEMORY_SECONDS = 2.0  # time constant of the running means
SHOCK_RATIO, SHOCK_MARGIN = 3.0, 1.0  # a block counts for at most ratio * recent size + margin, as sent
SIZE_ERROR = 0.07  # the share by which an uncalibrated accelerometer may misread gravity
STILL_RATE = 0.1  # rad/s; a slower turn adds little to the acceleration's size

# What gravity reads in the units that drivers use: m/s^2, g, ft/s^2, mg, mm/s^2 and micro-g.
USUAL_SIZES = (GRAVITY, 1.0, 32.174, 1000.0, 9806.65, 1e6)
SMALLEST_COUNTS = 200.0  # a larger reading of gravity may be a converter's counts, with a power of two to 1 g
UNIT_TOLERANCE = 0.15  # the largest |ln(reading / unit)| at which gravity is taken to be in that unit
USUAL_PREFERENCE = 0.03  # the head start of a usual unit over a power of two, in the same measure

# The sizes of a reading, as sent, that suggest a unit even in motion.
SMALLEST_SI = 4.0  # m/s^2; a smaller reading does not support that unit
SMALLEST_CLEAR_SI, LARGEST_CLEAR_SI = 7.0, 28.0  # m/s^2; one block in this range suggests that unit
LARGEST_LASTING_G = 16.0  # g that a spinning sensor may read indefinitely
LARGEST_LASTING = LARGEST_LASTING_G * GRAVITY  # the same in m/s^2
SMALLEST_IN_G, LARGEST_IN_G = 0.7, 2.5  # g; a reading in this range suggests that unit

# Whether the readings are gravity alone. A spread is the size's mean absolute deviation, over its mean.
SETTLING_BLOCKS = 4  # after which the spread means something
STEADY_SPREAD = 0.15  # the largest of a steady size
STILL_SPREAD = 0.04  # the same, where the acceleration has not been seen to turn as gravity does
LARGEST_LEFTOVER = 2.0  # as sent; what remains after a driver has removed gravity is smaller
LASTING_SHARE = 0.45  # of the mean size; if less of it lasts in one direction, there is no gravity
LASTING_RATIO = 2.0  # a block that differs from the lasting size by this factor suggests no unit

# The readings that confirm the unit in use, in g by that unit.
SMALLEST_STEADY_G, LARGEST_STEADY_G = 0.8, 1.25  # where they are gravity alone
SMALLEST_MOVING_G, LARGEST_MOVING_G = 0.4, 4.0  # in motion
SMALLEST_LASTING_G = 0.55  # of the part that lasts in one direction

# The unit is changed only after readings have contradicted it for longer than they had confirmed it. So free
# fall and a hard turn change nothing, while a wrong first guess is dropped at once.
LONGEST_CONFIRMED_SECONDS = 10.0  # the cap on the confirmed time
SI_CONFIRMING_WEIGHT = 3.0  # s counted for each second that confirms m/s^2, the likeliest unit
SI_RETURNING_WEIGHT = 10.0  # s counted for each second that suggests m/s^2 where there was no gravity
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
def _scale_for(size: float) -> float:
    """The scale at which `size` is gravity: that of a usual unit if one is near."""
    nearest = 2.0 ** round(math.log2(size)) if size > SMALLEST_COUNTS else GRAVITY
    for usual in USUAL_SIZES:
        # 1000 and 1024 are closer than a sensor's own error, and mg is the more common.
        if abs(math.log(size / usual)) < abs(math.log(size / nearest)) + USUAL_PREFERENCE:
            nearest = usual
    return GRAVITY / (nearest if abs(math.log(size / nearest)) < UNIT_TOLERANCE else size)


@kernel
def first_guess(size: float) -> float:
    """The scale that a single reading suggests, which may be of a sensor in motion."""
    if size > LARGEST_LASTING:
        return _scale_for(size)
    return 1.0 if size > SMALLEST_SI else GRAVITY if SMALLEST_IN_G < size < LARGEST_IN_G else 0.0


@kernel
def _suggested(gravity: Gravity, size: float, certain: bool) -> float:
    """The scale that the last seconds suggest. `certain` says that the reading is gravity alone."""
    if certain:
        return _scale_for(gravity.size)
    if SMALLEST_CLEAR_SI < size < LARGEST_CLEAR_SI:
        return 1.0
    lasting = gravity.size if gravity.spread < STEADY_SPREAD * gravity.size else norm(gravity.force)
    typical = lasting / LASTING_RATIO < size < LASTING_RATIO * lasting
    if lasting < LASTING_SHARE * gravity.size or not typical:
        return 0.0
    return first_guess(lasting)


@kernel
def _confirms(gravity: Gravity, size: float, suggested: float, certain: bool) -> bool:
    """Whether a block of this size is consistent with the scale in use."""
    if gravity.scale == 0.0 or suggested == gravity.scale:
        return suggested == gravity.scale
    if certain:
        return SMALLEST_STEADY_G < gravity.size * gravity.scale / GRAVITY < LARGEST_STEADY_G
    if gravity.scale == 1.0:
        in_range = suggested * gravity.size <= LARGEST_LASTING and gravity.size < LARGEST_LASTING
        return size > SMALLEST_SI and in_range
    # Shaking without gravity can read about 1 too, but does not last in one direction.
    lasts = (
        gravity.size > SMALLEST_CLEAR_SI or norm(gravity.force) > SMALLEST_LASTING_G * GRAVITY / gravity.scale
    )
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
    gravity.confirmed_seconds -= seconds * (SI_RETURNING_WEIGHT if returns_in_si else 1.0)
    # Shaking without gravity looks like another unit for a moment.
    if gravity.confirmed_seconds < (-RETURN_SECONDS if gravity.scale == 0.0 else 0.0):
        gravity.scale, gravity.confirmed_seconds, gravity.believed = suggested, 0.0, 0.0
