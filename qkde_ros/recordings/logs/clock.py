"""Nanoseconds from the time columns of a text log.

Times are long doubles, since a double loses the nanoseconds of a date.
"""

import re
from collections.abc import Callable, Mapping

import numpy as np

Parsed = tuple[np.ndarray, np.ndarray]  # values, and which cells are unreadable
Parser = Callable[[np.ndarray], Parsed]

SECOND_NS, _DAY_NS = 10**9, 86400 * 10**9
LIMIT_NS = 2**62
_DAY_FIRST = re.compile(r"^(\d\d?)\.(\d\d?)\.(\d{4})")  # with slashes nobody can tell, so those are not read
_DATE_TIME = re.compile(
    r"(?:(\d{4})[-/.](\d\d?)[-/.](\d\d?)[T _]+)?"
    r"(\d\d?:\d\d?:\d\d?)(?:(?:[.,]|:(?=\d{3}))(\d+))? ?(?:Z|UTC|([-+]\d\d:?\d\d))?",
    re.I,
)


def text_of(cell: object) -> str:
    """pandas gives a time as bytes, which is faster, and an empty cell as NaN."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) if cell == cell else ""
    return text.strip()


def date_time(cell: object) -> re.Match[str] | None:
    """The year, month, day, time of day, decimals and zone in a cell, of which only the time is needed."""
    return _DATE_TIME.fullmatch(_DAY_FIRST.sub(r"\3-\2-\1", text_of(cell)))


def read_dates(cells: np.ndarray, decimals: int = 0) -> Parsed:
    """Nanoseconds since 1970, or since midnight. A fraction is first padded with zeros to `decimals`."""
    import pandas as pd

    def in_full(match: re.Match[str]) -> str:
        year, month, day, time, fraction, zone = match.groups("")
        fraction = fraction.zfill(decimals).ljust(9, "0")[:9]
        return f"{year or 1970}-{month or 1}-{day or 1} {time}.{fraction}{zone or '+00:00'}"

    texts = [in_full(match) if match else "" for match in map(date_time, cells)]
    dates = pd.to_datetime(texts, format="%Y-%m-%d %H:%M:%S.%f%z", errors="coerce", utc=True)
    time_ns = dates.tz_localize(None).to_numpy("datetime64[ns]").view(np.int64)
    return np.where(dates.isna(), np.nan, time_ns.astype(np.longdouble)), dates.isna()


class Clock:
    """The sum of a clock's parts, each a column with its parser and the nanoseconds in one count."""

    def __init__(self, parts: Mapping[int, tuple[Parser, np.longdouble]], wraps_daily: bool = False) -> None:
        self._parts, self._wraps_daily, self.columns = parts, wraps_daily, list(parts)
        self._last = np.longdouble(np.nan)

    def parse(self, column: int, cells: np.ndarray) -> Parsed:
        """A time may be NaN, but not empty."""
        values, unreadable = self._parts[column][0](cells)
        for row in np.flatnonzero(np.isnan(values)):
            unreadable[row] = "nan" not in text_of(cells[row]).lower()
        return values, unreadable

    def stamps(self, parts: list[np.ndarray], count: int) -> np.ndarray:
        """The stamps of the next `count` samples. A time that no clock can show becomes 0: no stamp."""
        with np.errstate(invalid="ignore", over="ignore"):
            ticks = (tick for _, tick in self._parts.values())
            time_ns = np.sum([np.rint(part * tick) for part, tick in zip(parts, ticks, strict=True)], axis=0)
            known = np.abs(time_ns) < LIMIT_NS
        if self._wraps_daily and known.any():
            steps = np.nan_to_num(np.diff(time_ns[known], prepend=self._last))
            time_ns[known] -= np.cumsum(np.rint(steps / _DAY_NS)).clip(max=0) * _DAY_NS
            self._last = time_ns[known][-1]
        return np.where(known, time_ns, 0).astype(np.int64)


class CountingClock(Clock):
    """Time at a known rate. A counter column, if there is one, shows where samples were lost."""

    def __init__(self, rate_hz: float, counter: Mapping[int, Parser]) -> None:
        super().__init__({})
        self._counter, self.columns = counter, list(counter)
        self._period_ns, self._steps = SECOND_NS / rate_hz, -1

    def parse(self, column: int, cells: np.ndarray) -> Parsed:
        return self._counter[column](cells)[0], np.zeros(len(cells), bool)

    def stamps(self, parts: list[np.ndarray], count: int) -> np.ndarray:
        counts = np.append(self._last, parts[0] if parts else np.full(count, np.nan))
        with np.errstate(invalid="ignore"):
            steps = np.diff(counts) % 65536
        steps = np.cumsum([self._steps, *np.where((steps >= 1) & (steps < 32768), steps, 1).astype(int)])
        self._last, self._steps = counts[-1], steps[-1]
        return np.minimum(np.rint(steps[1:] * self._period_ns), LIMIT_NS).astype(np.int64)
