"""From stamps to steps. A time is (whole seconds, fraction), which keeps nanoseconds at any epoch."""

import math
from dataclasses import dataclass

from qkde_ros.core import faults
from qkde_ros.core.kernel import TINY, kernel
from qkde_ros.core.screening.gravity import is_near

NANOSECONDS = 1_000_000_000
Time = tuple[float, float]
NEVER: Time = (math.nan, math.nan)

# A step is a jump when it is longer, forward or back, than both of these.
JUMP_PERIODS = 5.0
JUMP_SECONDS = 0.05
# A jump beyond this is the clock being set. Within it, forward is lost data and back may be a loop.
CLOCK_SET_SECONDS = 600.0
# A loop lands no later than this after the first stamp: the first messages of a lap are often missed.
LOOP_SECONDS = 1.0
# Stamps below this count from the start of a simulation or from boot, not from 1970.
UPTIME_SECONDS = 1e6
# One stamp on more samples than this, for longer than this, is a frozen clock and not a burst.
BURST_SAMPLES = 32
BURST_SECONDS = 0.25
FIRST_BURST_SAMPLES = 128  # the same, before the rate is known and with no arrival time
FROZEN_GAPS = 2.0  # a stamp that repeats for this many times `max_gap` comes from a frozen clock
SHORTEST_STEP = 0.5 / NANOSECONDS  # s; stamps that are closer than this are equal
PERIOD_GAIN = 0.1  # the weight of each step in the running mean of the period
# The seconds after which a counter wraps: a usual number of bits of a usual tick, a day, or a GPS week.
TICKS = (*(10.0**-digits for digits in range(2, 10)), 25e-6, 39.0625e-6)
WRAPS = (*(2.0**bits * tick for bits in (16, 24, 31, 32) for tick in TICKS), 86400.0, 604800.0)
# A second, a minute, an hour, and 16, 24 or 32 bits at 32768 Hz. A looped recording that starts at zero may
# be this long too, so these count as wraps only if the time lands before the first stamp.
ROUND_WRAPS = (1.0, 60.0, 3600.0, 2.0, 512.0, 131072.0)
WRAP_PERIODS = 2.5  # the longest step across a wrap, in sample periods

# The pace is the stamps' seconds for each second of arrival time.
PACE_SAMPLES, PACE_SECONDS = 8, 0.97  # the shortest window over which it is measured
# Stamps are in a wrong unit if both their pace and their period, in s, are below or above these.
SLOWEST_PACE, SHORTEST_PERIOD = 0.05, 1.5e-4
FASTEST_PACE, LONGEST_PERIOD = 200.0, 0.4
ON_TIME_SECONDS = 1.0  # stamps this close to their arrival are the wall clock's
WALL_PACE_ERROR = 0.15  # with a pace that is further from 1, they are drifting away from it
ADRIFT_SECONDS = 6.0  # by which they must have drifted to be reported
SLOWEST_ADRIFT_PACE = 0.2  # slower stamps are not reported as drifting

# A fraction that stays below this many seconds may be in microseconds, and below its square in milliseconds.
MICROSECONDS_REACH = 1e-3
FEWEST_FRACTIONS = 3  # of one second, that it takes to say so


@dataclass(slots=True)
class Clock:
    """Chooses between the stamps, arrival time and a fixed rate."""

    samples: int = 0
    stamp: Time = NEVER
    stamp_arrival: Time = NEVER  # when that stamp first came
    repeats: int = 0
    by_arrival: bool = False
    # Stamps against arrival, since the start of the present window.
    window_stamp: Time = NEVER
    window_arrival: Time = NEVER
    window_start: int = 0  # in samples
    pace_due: int = 0  # the sample at which to look at the window again
    pace: float = 1.0  # the stamps' seconds for each second of arrival, in the last window
    arrival_rate: float = 0.0  # Hz
    was_on_time: bool = False  # whether the stamps have been the wall clock's
    wrong_pace: bool = False
    # Some drivers put microseconds or milliseconds where the nanoseconds belong.
    largest_fraction: float = 0.0  # of a second, in any stamp so far
    fractions: int = 0  # how many stamps in a row have had the same whole second
    fraction_scale: float = 1.0  # what makes seconds of the fraction


@dataclass(slots=True)
class Timeline:
    first: Time = NEVER
    newest: Time = NEVER
    lead: float = 0.0  # how far a burst has been integrated beyond the newest stamp
    owed: float = 0.0  # s that have passed, and were not integrated
    period: float = 0.0  # the mean step; 0 until known
    samples_at_newest: int = 1


@kernel
def between(earlier: Time, later: Time) -> float:
    return (later[0] - earlier[0]) + (later[1] - earlier[1])


@kernel
def _measure_pace(clock: Clock, stamp: Time, arrival: Time) -> None:
    """A simulation or a replay may run at any pace, so a pace is wrong in only two cases.

    Either it makes the sample rate absurd, or stamps that were the wall clock's steadily drift away from it.
    """
    waited, clock.pace_due = between(clock.window_arrival, arrival), clock.samples + PACE_SAMPLES
    if 0.0 <= waited < PACE_SECONDS:
        return
    if waited > 0.0:
        samples, stamped = clock.samples - clock.window_start, between(clock.window_stamp, stamp)
        pace, period, behind = stamped / waited, stamped / samples, between(stamp, arrival)
        steady = is_near(pace / (clock.pace + TINY))
        too_slow = pace < SLOWEST_PACE and period < SHORTEST_PERIOD
        too_fast = pace > FASTEST_PACE and period > LONGEST_PERIOD
        leaving = abs(pace - 1.0) > WALL_PACE_ERROR and behind * (1.0 - pace) > 0.0
        adrift = clock.was_on_time and leaving and abs(behind) > ADRIFT_SECONDS and pace > SLOWEST_ADRIFT_PACE
        if steady:
            clock.wrong_pace = too_slow or too_fast or adrift
        clock.was_on_time = clock.was_on_time or (abs(behind) < ON_TIME_SECONDS and stamp[0] > UPTIME_SECONDS)
        clock.pace, clock.arrival_rate = pace, samples / waited
    clock.window_stamp, clock.window_arrival, clock.window_start = stamp, arrival, clock.samples


@kernel
def _find_fraction_unit(clock: Clock, stamp: Time, arrival: Time) -> None:
    """Takes each new stamp until a fraction has been too large for any unit but nanoseconds."""
    clock.largest_fraction = max(clock.largest_fraction, stamp[1])
    same_second = stamp[0] == clock.stamp[0] and stamp[1] > clock.stamp[1]
    if same_second:
        waited = between(clock.stamp_arrival, arrival)
        shown = stamp[0] > UPTIME_SECONDS and stamp[1] - clock.stamp[1] < SLOWEST_PACE * waited
    else:
        shown = stamp[0] == clock.stamp[0] + 1.0
    clock.fractions += 1 if same_second else 0
    if clock.largest_fraction >= MICROSECONDS_REACH:
        clock.fraction_scale = 1.0
    elif clock.fraction_scale > 1.0 or (shown and clock.fractions >= FEWEST_FRACTIONS):
        clock.fraction_scale = 1e6 if clock.largest_fraction < MICROSECONDS_REACH**2 else 1e3
    clock.fractions = clock.fractions if same_second else 1


@kernel
def read_clock(clock: Clock, stamp: Time, arrival: Time, sample_rate: float) -> tuple[Time, int]:
    """The time of a sample, and its faults. `arrival` is NEVER where it is unknown."""
    clock.samples += 1
    zero = stamp[0] == 0.0 and stamp[1] == 0.0
    has_arrival = arrival[0] == arrival[0]
    clock.by_arrival = zero and has_arrival
    if sample_rate > 0.0:
        return (0.0, clock.samples / sample_rate), 0
    if stamp[0] != clock.stamp[0] or stamp[1] != clock.stamp[1]:
        if clock.largest_fraction < MICROSECONDS_REACH:
            _find_fraction_unit(clock, stamp, arrival)
        clock.stamp, clock.stamp_arrival, clock.repeats = stamp, arrival, 0
    else:
        clock.repeats += 1
    found = 0
    if clock.fraction_scale > 1.0:
        stamp, found = (stamp[0], stamp[1] * clock.fraction_scale), faults.STAMP_UNIT
        clock.by_arrival = has_arrival
    if clock.repeats == 0:
        if has_arrival and clock.samples >= clock.pace_due:
            _measure_pace(clock, stamp, arrival)
        return stamp, faults.STAMP_PACE if clock.wrong_pace else found
    waited = between(clock.stamp_arrival, arrival)
    if has_arrival and (zero or (clock.repeats > BURST_SAMPLES and abs(waited) > BURST_SECONDS)):
        clock.by_arrival = True
        return (stamp[0], stamp[1] + waited), faults.NO_STAMP
    return stamp, found


@kernel
def rescale_fractions(line: Timeline, factor: float) -> None:
    """For when their unit is found. The next steps then make up for those that were wrong."""
    counted = between(line.first, line.newest)
    line.first = (line.first[0], line.first[1] * factor)
    line.newest = (line.newest[0], line.newest[1] * factor)
    missing, line.period = between(line.first, line.newest) - counted, 0.0
    line.owed, line.lead = missing if missing > 0.0 else 0.0, -missing if missing < 0.0 else 0.0


@kernel
def stalled(clock: Clock) -> bool:
    """Whether stamps that used to advance have stopped."""
    return 0 < clock.repeats < clock.samples - 1 and clock.stamp != (0.0, 0.0)


@kernel
def _jump_limit(line: Timeline) -> float:
    return max(JUMP_PERIODS * line.period, JUMP_SECONDS)


@kernel
def _wraps_at(span: float, line: Timeline, time: Time) -> bool:
    """Whether a counter at its highest value gives `time` next, whether it has a sign or not."""
    before, after, slack = line.newest[0] + line.newest[1], time[0] + time[1], WRAP_PERIODS * line.period
    return 0.0 < after + span - before < slack and (abs(after) < slack or abs(after + 0.5 * span) < slack)


@kernel
def _wraps(line: Timeline, time: Time) -> bool:
    found = False
    for span in WRAPS:
        found = found or _wraps_at(span, line, time)
    if between(time, line.first) > _jump_limit(line):
        for span in ROUND_WRAPS:
            found = found or _wraps_at(span, line, time)
    return found


@kernel
def classify_jump(line: Timeline, time: Time, max_gap: float) -> int:
    """The fault that `time` stands for if later stamps confirm it, or 0 for an ordinary step."""
    advance = between(line.newest, time)
    if 0.0 <= advance <= JUMP_SECONDS and advance <= max_gap:
        return 0
    limit = _jump_limit(line)
    step = advance - line.lead
    if step > max_gap:
        from_boot = time[0] + time[1] < UPTIME_SECONDS  # nothing sets such a clock
        return faults.GAP if step <= CLOCK_SET_SECONDS or from_boot else faults.CLOCK_JUMP
    if step > limit and line.period > 0.0:
        return faults.DROPOUT
    if advance >= -limit:
        return 0
    into_run = between(line.first, time)
    from_uptime = line.first[0] < UPTIME_SECONDS and time[0] + time[1] >= 0.0
    near_start = into_run <= min(LOOP_SECONDS, -advance) and (into_run > -CLOCK_SET_SECONDS or from_uptime)
    return faults.LOOP if near_start and not _wraps(line, time) else faults.CLOCK_JUMP


@kernel
def resumes(old: Timeline, new: Timeline, time: Time, max_gap: float) -> bool:
    """Whether `time` follows the clock from before a jump, and not the clock after it."""
    since_old, since_new = between(old.newest, time), between(new.newest, time)
    follows_new = 0.0 <= since_new <= _jump_limit(old)
    return 0.0 <= since_old <= max_gap and since_old < abs(since_new) and not follows_new


@kernel
def move_to(line: Timeline, time: Time) -> None:
    line.newest, line.lead, line.samples_at_newest = time, 0.0, 1


@kernel
def ordinary_step(line: Timeline, time: Time, max_gap: float) -> float:
    """What `classify_jump` and `take_step` come to for nearly every sample, at less cost. 0 for any other."""
    step = (time[0] - line.newest[0]) + (time[1] - line.newest[1])
    plain = line.samples_at_newest == 1 and line.lead == 0.0 and line.period > 0.0
    if not (plain and SHORTEST_STEP <= step <= JUMP_SECONDS and step <= max_gap):
        return 0.0
    line.newest = time
    line.period += PERIOD_GAIN * (step - line.period)
    return step


@kernel
def take_step(line: Timeline, time: Time, duplicate: bool, max_gap: float) -> tuple[float, int]:
    """Seconds to integrate for a sample at `time`, and its faults. No time is counted twice."""
    advance = between(line.newest, time)
    if advance >= SHORTEST_STEP:
        spacing = advance / line.samples_at_newest
        if line.period > 0.0:
            if spacing > JUMP_SECONDS:
                spacing = min(spacing, _jump_limit(line))
            line.period += PERIOD_GAIN * (spacing - line.period)
        else:
            line.period = spacing
        step = advance - line.lead
        move_to(line, time)
        if step < SHORTEST_STEP:
            line.lead = -step
            return 0.0, 0
        return step, 0
    line.samples_at_newest += 1
    if advance <= -SHORTEST_STEP:
        return 0.0, faults.LATE_STAMP
    frozen = line.samples_at_newest * line.period > FROZEN_GAPS * max_gap
    if frozen or (line.period == 0.0 and line.samples_at_newest > FIRST_BURST_SAMPLES):
        return 0.0, faults.NO_CLOCK
    if duplicate or line.lead + line.period > max_gap:
        return 0.0, faults.REPEATED_STAMP
    line.lead += line.period
    return line.period, faults.REPEATED_STAMP
