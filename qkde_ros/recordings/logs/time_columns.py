"""Which columns of a text log are its clock, and in what unit, judged by their names and their values."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cached_property, partial
from itertools import permutations, product

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.logs.clock import LIMIT_NS, SECOND_NS, Clock, Parser, date_time, read_dates
from qkde_ros.recordings.logs.columns import COLUMNS_HINT, Column
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.logs.time_units import Pace, choose_tick, likely_unit, tick_ns
from qkde_ros.recordings.logs.units import split_unit, unit_in_words, unit_named

_UNIT = r"(?:n|u|m|nano|micro|milli)?(?:s|secs?|seconds?)|nanos|micros|millis"
_PLAIN_TIME = re.compile(rf"(?:t|ts|time|time ?stamp|stamp|date ?time)(?: ?(?:in )?({_UNIT}))?|({_UNIT})")
_ANY_TIME = re.compile(r"time|stamp|elapsed|epoch|clock|^t ")
_NOT_TIME = re.compile(
    r"relative|delta|diff|integra|offset|period|interval|step|zone|timeout|sub ?sec|frac|(^| )dt( |$)"
)
_GLUED_UNIT = re.compile(
    r"(?<=\w)((?:n|u|m|nano|micro|milli)?sec(?:ond)?s?)$|(?:(?<=time)|(?<=stamp))([num]s)$"
)
_MERELY_TIME = re.compile(r"\b(?:t|ts|tv|in|of|part|whole|int)\b|date|time|stamp|unix|epoch|utc| ")
_HALF_A_DAY = 43_200  # s: a longer step back in a time of day is midnight
_BOTH_PARTS = "name both parts, as in --columns time_s=NAME,time_ms=NAME, or give --set sample_rate=HZ"
_OTHER_CLOCK = "choose another column with --columns time=NAME, or give --set sample_rate=HZ"


def _mostly(answers: np.ndarray) -> bool:
    """True of nine rows in ten, since a few may be damaged."""
    return bool(answers.sum() >= 0.9 * len(answers) > 0)


def _stem_and_unit(words: str) -> tuple[str, str | None]:
    """What tells a clock from others, as `imu` in imu_stamp_nsec does, and the unit of this part of it."""
    parts, unit = words.split(), None
    if parts and not unit_named("time", parts[-1]):
        parts[-1:] = _GLUED_UNIT.sub(r" \1\2", parts[-1]).split()
    for end, length in product(range(len(parts), 0, -1), (2, 1)):  # two words, as in nano_sec
        if end >= length and (unit := unit_named("time", "".join(parts[end - length : end]))):
            del parts[end - length : end]
            break
    return _MERELY_TIME.sub("", " ".join(parts)), unit


class _Time:
    """A column that may be a clock, with the finer `parts` that go with it, as nanosec does with sec."""

    def __init__(self, table: Table, column: Column, rows: np.ndarray) -> None:
        self.table, self.column, self.parts = table, column, list[_Time]()
        self.cells = rows[:, column.index]
        plain = _PLAIN_TIME.fullmatch(column.words)
        named = (
            unit_named("time", plain[1] or plain[2] or "") if plain else unit_in_words("time", column.words)
        )
        self.unit = unit_named("time", column.unit) or named or ("s" if column.name == "__time" else None)
        stem, part_unit = _stem_and_unit(column.words)
        self.stems = {stem, _stem_and_unit(split_unit(column.name)[0])[0]} if column.chosen else {stem}
        self.part_unit = unit_named("time", column.unit) or part_unit or self.unit
        self.part_ns = tick_ns(self.part_unit or "s")
        if plain:
            self.rank = 2 + 2 * column.chosen + bool(re.match("t|stamp", column.words))
        else:
            self.rank = int(bool(_ANY_TIME.search(column.words)) and not _NOT_TIME.search(column.words))

    @cached_property
    def is_calendar(self) -> bool:
        return sum(map(bool, map(date_time, self.cells))) > len(self.cells) / 2

    @cached_property
    def parser(self) -> Parser:
        """Some loggers drop leading zeros, so that 12:0:1.50 is 50 ms past. Decimals would then run back."""
        if not self.is_calendar:
            return partial(self.table.numbers, dtype=np.longdouble)
        parsers = [partial(read_dates, decimals=decimals) for decimals in (0, 3, 6, 9)]
        return min(parsers, key=lambda parser: np.count_nonzero(np.diff(parser(self.cells)[0]) < 0))

    @cached_property
    def values(self) -> np.ndarray:
        """The readable cells, dates in seconds. None of them, if most are not."""
        values = self.parser(self.cells)[0] / (SECOND_NS if self.is_calendar else 1)
        values = values[np.abs(values) < 1e30]
        return values if len(values) > len(self.cells) / 2 else values[:0]

    @cached_property
    def steps(self) -> np.ndarray:
        steps = np.diff(self.values).astype(float)
        return steps[steps > -_HALF_A_DAY] if self.is_calendar else steps

    @cached_property
    def pace(self) -> Pace:
        forward = self.steps[self.steps > 0]
        periods = [np.median(forward), self.steps.mean()] if len(forward) else []
        return Pace(float(np.median(self.values)), [step for step in periods if step > 0], self.is_whole)

    @property
    def is_whole(self) -> bool:
        return _mostly(self.values == np.rint(self.values))

    @property
    def wanders(self) -> bool:
        """Whether it goes up and down, as a temperature does."""
        return bool((self.steps < 0).sum() > max(2, (self.steps > 0).sum() / 2))

    @property
    def advances(self) -> bool:
        return bool(self.parts) or (self.steps.sum() != 0 and not self.wanders)

    def has_fraction(self, part: _Time) -> bool:
        """Whether `part` is named and sized as the next finer part of this clock."""
        last = (self.parts or [self])[-1]
        if not (part.part_unit and part.part_ns < last.part_ns and part.stems & self.stems):
            return False
        if last.part_ns > SECOND_NS and (self.part_unit != "h" or last.part_ns != 60 * part.part_ns):
            return False  # minutes count only between hours and seconds
        if not self.part_unit and (not self.rank or (self.column.words == "t" and part.rank > 2)):
            return False
        if not last.steps.any() and part.steps.min(initial=0) * part.part_ns < -last.part_ns / 2:
            return False  # the part starts over, and this does not follow
        within = _mostly((part.values >= 0) & (part.values * part.part_ns < last.part_ns))
        return (
            within and len(self.values) > 0 and not self.wanders and self.column.chosen >= part.column.chosen
        )

    @property
    def stands(self) -> bool:
        return 2 * int(np.count_nonzero(self.steps)) <= len(self.steps)

    @property
    def needs_fraction(self) -> bool:
        """Whole numbers with no unit named are seconds only if they stand still for most rows."""
        last = (self.parts or [self])[-1]
        return last.is_whole and (bool(last.part_unit) or last.is_calendar or last.stands)


def find_clocks(
    table: Table, columns: list[Column], rows: np.ndarray, topic: str, notes: list[str], gyro: bool = False
) -> list[Clock]:
    """The clock of the stamps, and that of the record times if the log has both.

    `rows` are some that hold a sample. With `gyro`, a unit that gives a rate which no gyro has is refused.
    """
    times = _joined([_Time(table, column, rows) for column in columns])
    headers = [time for time in times if "header stamp" in time.column.words and len(time.values)]
    own = re.compile(rf"(field )?{f'{split_unit(topic)[0]} header stamp'.strip()}( |$)")
    stamps = [time for time in headers if own.match(time.column.words) or (not topic and len(headers) == 1)]
    best = _best([time for time in times if time.rank and "header stamp" not in time.column.words])
    if stamps and not (best and best[0].column.chosen):
        clock = _clock(max(stamps, key=lambda time: len(time.parts)), notes, gyro)
        with suppress(InputError):
            return [clock, _clock(best[0], [], gyro)] if len(best) == 1 else [clock]
        return [clock]
    if len(best) > 1:
        names = ", ".join(time.column.name for time in best)
        raise InputError(
            f"{table.path} has several time columns ({names}): choose with --columns time=NAME, "
            "or name the parts of one clock, as in --columns time_s=NAME,time_ns=NAME"
        )
    if best:
        return [_clock(best[0], notes, gyro)]
    remedy = f"give --set sample_rate=HZ, or name it with {COLUMNS_HINT}"
    raise InputError(
        f"{table.path} has no time column: {remedy if gyro else 'give it the header time_s,x,y,z'}"
    )


def _joined(columns: list[_Time]) -> list[_Time]:
    """The clocks among these columns, each with its fractions, in whatever order they stand."""
    times = [
        time for time in columns if time.rank or (time.part_unit and not _NOT_TIME.search(time.column.words))
    ]
    # The first to need a fraction gets it, so those that are surely seconds go first.
    times.sort(key=lambda time: (-time.part_ns, not time.part_unit, -time.values.max(initial=0)))
    fractions, taken = set(), set()
    for whole, part in permutations(times, 2):
        if whole not in fractions and part not in taken and whole.has_fraction(part):
            fractions.add(part)
            if whole.needs_fraction:
                taken.add(part)
                whole.parts.append(part)
                whole.rank = max(whole.rank, part.rank, 2)
    times.sort(key=lambda time: time.column.index)
    return [time for time in times if time not in fractions]


def _best(times: list[_Time]) -> list[_Time]:
    """The likeliest clocks. Of several that tell the same time, the finest that names its unit will do."""
    chosen = [time for time in times if time.column.chosen]
    times = chosen or [time for time in times if time.advances] or times
    fine = [time for time in times if time.parts or not (time.stands and time.is_whole)]
    if not chosen and any(time.unit for time in fine):  # as millis is beside a calendar's whole seconds
        times = fine
    times = [time for time in times if time.rank == max(time.rank for time in times)]
    named = [time for time in times if time.unit and time.advances]
    if len(times) < 2 or chosen or not named:
        return times
    finest = min(named, key=lambda time: time.part_ns)
    spans = [time.steps.sum() * tick_ns(time.unit or likely_unit(time.pace) or "h") for time in times]
    slack = max((float(time.part_ns) for time in named if time.is_whole), default=0)
    return [finest] if max(spans) - min(spans) <= 0.05 * max(spans) + slack else times


def _clock(time: _Time, notes: list[str], gyro: bool) -> Clock:
    table, column, first = time.table, time.column, next(iter(time.cells), "")
    if not len(time.values):
        raise InputError(
            f"{table.path}: cannot read {first!r} in {column.name} as a time. "
            f"Use plain numbers or 2024-01-31 12:00:00.000, {_OTHER_CLOCK}"
        )
    if time.parts and abs(time.pace.middle) * float(time.part_ns) > LIMIT_NS:
        raise InputError(f"{table.path}: {column.name} is too large for seconds ({first}): {_OTHER_CLOCK}")
    if not (time.parts or column.chosen):
        _require_clock(time, first)
    tick = np.longdouble(1 if time.is_calendar else time.part_ns)
    if time.parts:
        notes.append(f"time from {' and '.join(part.column.name for part in [time, *time.parts])}")
    elif time.is_calendar:
        notes.append(f"time from {column.name}, as a time of day (UTC unless it says otherwise)")
    else:
        tick, described = choose_tick(table, column, time.unit, time.pace, gyro)
        notes.append(f"time from {column.name}, {described}")
    parts = {part.column.index: (part.parser, np.longdouble(part.part_ns)) for part in time.parts}
    is_time_of_day = (
        time.pace.middle < 2 * _HALF_A_DAY if time.is_calendar else bool(parts) and time.part_unit == "h"
    )
    return Clock({column.index: (time.parser, tick)} | parts, wraps_daily=is_time_of_day)


def _require_clock(time: _Time, first: str) -> None:
    path, name, values = time.table.path, time.column.name, time.values
    if "e+" in first.lower() and (time.steps > 0).sum() < len(values) / 10 > 0.2 and values[0]:
        raise InputError(
            f"{path}: the times in {name} have lost their digits ({first}), as happens in a "
            "spreadsheet: use the original file, or give --set sample_rate=HZ"
        )
    if time.part_ns == SECOND_NS and time.is_whole and time.stands and 1 in time.steps:
        raise InputError(f"{path}: {name} holds only whole seconds: {_BOTH_PARTS}")
    if time.wanders:
        raise InputError(f"{path}: {name} goes up and down, so it is no clock: {_OTHER_CLOCK}")
    second = SECOND_NS / float(time.part_ns)
    if second > 1 and values.max() < second and time.steps.min(initial=0) < -second / 2:
        raise InputError(f"{path}: {name} holds only the fraction of a second: {_BOTH_PARTS}")
