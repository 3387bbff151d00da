"""The unit of a text log's clock: what the log says of it, checked against the rate that it gives."""

from typing import NamedTuple

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.logs.clock import SECOND_NS
from qkde_ros.recordings.logs.columns import Column
from qkde_ros.recordings.logs.preamble import TICKS, mention, stated_rate, stated_scale
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.logs.units import factor

_UNITS = ("s", "ms", "us", "ns")
_USUAL_HZ, _POSSIBLE_HZ = (8, 2500), (0.1, 50_000)
_UNREMARKABLE_HZ, _CREDIBLE_HZ = (4, 4500), (0.9, 9500)  # for a gyro whose clock names its unit
_SAME_RATE = 1.5  # as a ratio
_OTHER_UNIT = 30  # a stated rate may be the sensor's inner one, but is not this far from the log's


class UnitConflict(InputError):
    """What a log says of its clock contradicts its rate, so neither can stand in for the other."""


class Pace(NamedTuple):
    """How a time column runs, in its own unit."""

    middle: float
    periods: list[float]  # the median and the mean step, which differ where stamps come in bursts
    whole: bool  # whether it holds only whole numbers

    def gives(self, tick: float, low_hz: float, high_hz: float) -> bool:
        """Whether a tick of so many ns puts the rate within these limits."""
        return any(low_hz <= SECOND_NS / (period * tick) <= high_hz for period in self.periods)

    def is_date(self, tick: float) -> bool:
        """Whether it makes the times a date of these decades, and the rate a possible one."""
        return 0.9e18 < self.middle * tick < 2.2e18 and (not self.periods or self.gives(tick, *_POSSIBLE_HZ))


def tick_ns(unit: str) -> int:
    return int(factor("time", unit))


def likely_unit(pace: Pace) -> str | None:
    """The one unit that makes the times a date, or else the rate that of an IMU."""
    dated = [unit for unit in _UNITS if pace.is_date(tick_ns(unit))]
    if dated or not pace.periods:
        return dated[0] if dated else "s"
    if 1 / _USUAL_HZ[0] < pace.periods[0] <= 1:  # a slow log in s, a fast one in ms, or a count of the rows
        return None
    usual = pace._replace(periods=pace.periods[:1])
    for limits in _USUAL_HZ, _POSSIBLE_HZ:
        if fitting := [unit for unit in _UNITS if usual.gives(tick_ns(unit), *limits)]:
            return fitting[0] if len(fitting) == 1 else None
    return None


def choose_tick(
    table: Table, column: Column, unit: str | None, pace: Pace, gyro: bool
) -> tuple[np.longdouble, str]:
    """The nanoseconds in one count of this column, and how that is known. `unit` is the one it names."""
    remedy = (
        f"give --columns time_s={column.index + 1}, or time_ms, time_us or time_ns likewise, "
        "or --set sample_rate=HZ" + ("" if unit else "; for other ticks, put tscale,SECONDS above the header")
        if gyro
        else "put the true unit in its name, as in time_s or time_ms"
    )
    rate, scale = stated_rate(table), None if unit else stated_scale(table, "time")
    named = bool(unit or scale)
    is_count = pace.whole and not any(pace.is_date(tick_ns(unit)) for unit in _UNITS)
    fitting = [unit for unit in _UNITS if rate and pace.gives(tick_ns(unit), *_near(rate, _SAME_RATE))]
    if scale:
        tick, how = scale[0] * tick_ns(scale[1]), f"in ticks of {scale[0]:g} {scale[1]}"
    elif unit:
        tick, how = np.longdouble(tick_ns(unit)), f"in {unit}"
    elif fitting:
        tick, how = np.longdouble(tick_ns(fitting[0])), f"in {fitting[0]} (judged by the stated rate)"
    elif is_count and (doubt := mention(table, TICKS)):
        raise UnitConflict(
            f"{table.path}: the line {doubt.string[:80]!r} may give the unit of time: {remedy}"
        )
    elif likely := likely_unit(pace):
        tick, how = np.longdouble(tick_ns(likely)), f"in {likely} (judged by its size and steps)"
    else:
        raise InputError(
            f"{table.path}: the unit of {column.name} is unclear (it steps by {pace.periods[0]:g}): {remedy}"
        )
    size = float(tick)
    if not pace.periods or (unit and column.chosen) or pace.is_date(size):
        return tick, how
    gives = f"{SECOND_NS / (pace.periods[0] * size):.4g} Hz"
    if rate and not pace.gives(size, *_near(rate, _SAME_RATE)):
        oddity = f"but the file states {rate:g} Hz"
        # Whole numbers of no named unit may be the ticks of any oscillator.
        refuse = (pace.whole and not named) or not pace.gives(size, *_near(rate, _OTHER_UNIT))
    elif gyro and named and not rate and not pace.gives(size, *_UNREMARKABLE_HZ):
        oddity = "which is unusual for a gyro"
        refuse = not pace.gives(size, *_CREDIBLE_HZ)
    else:
        return tick, how
    if refuse:
        raise UnitConflict(f"{table.path}: {column.name} {how} gives {gives}, {oddity}: {remedy}")
    return tick, f"{how}; that gives {gives}, {oddity}. If that is wrong, {remedy}"


def _near(rate_hz: float, ratio: float) -> tuple[float, float]:
    return rate_hz / ratio, rate_hz * ratio
