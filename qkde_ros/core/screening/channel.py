"""One three-axis sensor on its own, in its own axes: its mean, its noise, and which axes hold still.

A sample costs a sum and a comparison. The rest is done once a block, on the three newest readings.
"""

import math
from dataclasses import dataclass

from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import minus, norm, scaled
from qkde_ros.core.kernel import kernel

ALL_AXES, X_AND_Y = 0b111, 0b011  # masks with a bit for each axis
FULL_HISTORY = 3  # readings that it takes to fill `last`, `before` and `earlier`

# Noise and resolution. The gain is the weight of each new block in a running mean.
NOISE_GAIN = 0.25
NOISY_SHARE = 0.65  # of blocks that must end in a reversal for the sensor to count as noisy
RESOLUTION_GROWTH = 1.01  # a factor for each block, so that one unusually small step is forgotten
ROUNDING_SHARE = 0.01  # of the smallest real noise; a smaller step is rounding, not a count
MEAN_TOLERANCE = 1e-12  # the relative rounding error in the mean of a block of equal values

# A sensor or an axis is stuck once it has held one value for this long, and for this many readings.
STUCK_SECONDS, STUCK_READINGS = 0.9, 20.0
# A coarse or quiet sensor holds values even when it works, so each hold that ends raises the limit.
HOLD_SAMPLES = 8.0  # a hold must be longer than this to count
LONGEST_STUCK_SECONDS = 300.0  # the cap on the limit, which is `STUCK_READINGS` times the longest such hold
# A sensor is lively while its steps are larger than the flicker of its converter's last digit.
LIVELY_COUNTS = 2.5  # the size of such a step, in counts
LIVELY_SHARE = 0.15  # of the time; noise of one count makes such steps more often

# A rail is a value at which an axis clips. The evidence for one is the negative natural logarithm of the
# probability that chance repeats the largest value as often.
CLIPPING_EVIDENCE = 12.0  # that it takes to report clipping
LARGEST_REPEAT_EVIDENCE = 3.0  # from one repeat, so that it takes four
MISS_EVIDENCE = 0.5  # taken off for each large reading that is not at the rail
SMALLEST_RAIL_COUNTS = 2.0  # the least that the step onto a rail is taken to be
RAIL_SHARE = 0.85  # of the highest reading; each axis may have a rail of its own, but none is lower


@dataclass(slots=True)
class Channel:
    # The three newest readings that differ: a driver may publish each several times.
    last: Vector = ZERO
    before: Vector = ZERO
    earlier: Vector = ZERO
    # Of the open block.
    total: Vector = ZERO
    samples: int = 0
    changes: int = 0
    # As of the last block.
    mean: Vector = ZERO
    closing: Vector = ZERO  # its last reading
    readings: int = 0  # how many have differed from the one before
    interval: float = 0.0  # s between such readings
    resolution: float = math.inf  # the smallest recent step of an axis
    noise: float = 0.0  # the mean size of reversals: steps whose sign is opposite to the step before
    reversals: float = 0.0  # the share of blocks that end in such a step
    noisy: bool = False  # whether that has ever been most of them, as it never is in a noise-free simulation
    has_three: bool = False  # whether a block has ended with no axis at zero
    unchanged: float = 0.0  # s for which all three axes have held their values
    held_seconds: Vector = ZERO  # for which each axis has held its value
    held_samples: Vector = ZERO
    held_readings: Vector = ZERO  # of the other axes meanwhile, counted while they were lively
    stuck_seconds: float = STUCK_SECONDS
    rests_at_zero: bool = False  # whether an axis has held zero and left it again, as with a dead band
    # The largest value that an axis may be clipping at.
    rail: float = 0.0
    rail_step: float = 0.0  # by which it was last reached
    rail_evidence: float = 0.0
    highest: float = 0.0  # the most that two readings in a row have reached, which leaves out spikes


@kernel
def add(channel: Channel, reading: Vector) -> None:
    x, y, z = channel.total
    channel.total = (x + reading[0], y + reading[1], z + reading[2])
    channel.samples += 1
    if reading != channel.last:
        channel.earlier, channel.before, channel.last = channel.before, channel.last, reading
        channel.changes += 1


@kernel
def largest(vector: Vector) -> float:
    return max(abs(vector[0]), abs(vector[1]), abs(vector[2]))


@kernel
def _measure_noise(channel: Channel, smallest: float) -> None:
    newer, older = minus(channel.last, channel.before), minus(channel.before, channel.earlier)
    reversal = 0.0
    channel.resolution *= RESOLUTION_GROWTH
    for axis in range(3):
        if abs(newer[axis]) > ROUNDING_SHARE * smallest:
            channel.resolution = min(channel.resolution, abs(newer[axis]))
        if newer[axis] * older[axis] < 0.0:
            reversal = max(reversal, min(abs(newer[axis]), abs(older[axis])))
    channel.noise += NOISE_GAIN * (reversal - channel.noise)
    channel.reversals += NOISE_GAIN * ((1.0 if reversal > smallest else 0.0) - channel.reversals)
    channel.noisy = channel.noisy or channel.reversals > NOISY_SHARE


@kernel
def _lively(channel: Channel, smallest: float) -> bool:
    """Whether the newest steps are noise or motion, and not the flicker of a last digit."""
    step = max(largest(minus(channel.last, channel.before)), largest(minus(channel.before, channel.earlier)))
    return channel.noisy and step > max(LIVELY_COUNTS * channel.resolution, smallest)


@kernel
def _held(channel: Channel, axis: int, so_far: Vector, more: float) -> float:
    value = channel.last[axis]
    same = value == channel.closing[axis] and abs(channel.mean[axis] - value) <= MEAN_TOLERANCE * abs(value)
    return so_far[axis] + more if same else 0.0


@kernel
def _count_held(channel: Channel, so_far: Vector, more: float) -> Vector:
    return (_held(channel, 0, so_far, more), _held(channel, 1, so_far, more), _held(channel, 2, so_far, more))


@kernel
def _follow_holds(channel: Channel, seconds: float, smallest: float) -> None:
    lively = channel.changes if _lively(channel, smallest) else 0
    held = _count_held(channel, channel.held_seconds, seconds)
    for axis in range(3):
        so_far = channel.held_seconds[axis]
        ends = held[axis] == 0.0 and channel.held_samples[axis] > HOLD_SAMPLES
        channel.rests_at_zero |= ends and channel.closing[axis] == 0.0
        if ends and not _is_stuck(channel, axis):
            limit = min(STUCK_READINGS * so_far, LONGEST_STUCK_SECONDS)
            channel.stuck_seconds = max(channel.stuck_seconds, limit)
    channel.held_seconds = held
    channel.held_samples = _count_held(channel, channel.held_samples, float(channel.samples))
    channel.held_readings = _count_held(channel, channel.held_readings, float(lively))


@kernel
def _is_stuck(channel: Channel, axis: int) -> bool:
    """Whether it has held for long enough, and beside lively axes for a good share of that time."""
    seconds, readings = channel.held_seconds[axis], channel.held_readings[axis]
    beside_lively = readings > STUCK_READINGS and readings * channel.interval > LIVELY_SHARE * seconds
    return seconds > channel.stuck_seconds and beside_lively


@kernel
def close_block(channel: Channel, seconds: float, smallest: float) -> bool:
    """Gives whether the block had a sample. Steps below `smallest` are a simulator's rounding, not noise."""
    if channel.samples == 0:
        return False
    channel.mean = scaled(channel.total, 1.0 / channel.samples)
    channel.unchanged += seconds
    if channel.changes > 0:
        channel.readings += channel.changes
        interval = channel.unchanged / channel.changes
        channel.interval = max(interval, channel.interval + NOISE_GAIN * (interval - channel.interval))
        channel.unchanged = 0.0
        if channel.readings >= FULL_HISTORY:
            _measure_noise(channel, smallest)
    channel.has_three = channel.has_three or channel.last[0] * channel.last[1] * channel.last[2] != 0.0
    x, y, z = minus(channel.last, channel.closing)
    if x == 0.0 or y == 0.0 or z == 0.0 or channel.held_seconds != ZERO:
        _follow_holds(channel, seconds, smallest)
    channel.closing, channel.total, channel.samples, channel.changes = channel.last, ZERO, 0, 0
    return True


@kernel
def frozen(channel: Channel, smallest: float) -> bool:
    """Whether a sensor that was lively stopped abruptly, and did not just settle on one count."""
    limit = max(channel.stuck_seconds, STUCK_READINGS * channel.interval)
    return channel.unchanged > limit and _lively(channel, smallest)


@kernel
def zero_axes(channel: Channel) -> int:
    """A bit for each axis whose newest reading is exactly zero."""
    x, y, z = channel.last
    return (0b001 if x == 0.0 else 0) | (0b010 if y == 0.0 else 0) | (0b100 if z == 0.0 else 0)


@kernel
def stuck_axes(channel: Channel) -> int:
    """A bit for each axis that holds one value beside lively ones."""
    if channel.held_seconds == ZERO:
        return 0
    axes = 0
    for axis in range(3):
        if _is_stuck(channel, axis):
            axes |= 1 << axis
    # Some ground robots have one axis only, and send zeros for the others.
    return 0 if axes == zero_axes(channel) == X_AND_Y and not channel.has_three else axes


@kernel
def alternation(channel: Channel) -> float:
    """Far below 1 where the newest reading is like the last but one, and unlike the last."""
    apart = norm(minus(channel.last, channel.before))
    return norm(minus(channel.last, channel.earlier)) / apart if apart > 0.0 else 1.0


@kernel
def _step_to_top(reading: Vector, before: Vector) -> float:
    """By how much the axis that is now the largest has changed."""
    top = largest(reading)
    axis = 0 if abs(reading[0]) == top else 1 if abs(reading[1]) == top else 2
    return abs(reading[axis] - before[axis])


@kernel
def clips(channel: Channel, smallest_range: float) -> bool:
    """Whether the newest reading is at the end of the range. Call it for each large one.

    An axis that clips reaches exactly the same value again and again, in steps of many counts and while the
    other axes move by many. One that merely spins steadily repeats a value only within its noise.
    """
    top, before = largest(channel.last), largest(channel.before)
    if top < smallest_range:
        return False
    channel.highest = max(channel.highest, min(top, before))
    if top > channel.rail or (top == before != channel.rail and top > RAIL_SHARE * channel.highest):
        channel.rail, channel.rail_evidence = top, 0.0
        channel.rail_step = _step_to_top(channel.last, channel.earlier if top == before else channel.before)
        return False
    if channel.rail_evidence < CLIPPING_EVIDENCE:
        if top != channel.rail:
            channel.rail_evidence = max(channel.rail_evidence - MISS_EVIDENCE, 0.0)
        elif channel.resolution < math.inf:
            if top != before:
                channel.rail_step = _step_to_top(channel.last, channel.before)
            others = max(largest(minus(channel.last, channel.before)), channel.resolution)
            step = min(max(channel.rail_step, SMALLEST_RAIL_COUNTS * channel.resolution), others)
            channel.rail_evidence += min(math.log(step / channel.resolution), LARGEST_REPEAT_EVIDENCE)
    return top == channel.rail and channel.rail_evidence >= CLIPPING_EVIDENCE and channel.noisy
