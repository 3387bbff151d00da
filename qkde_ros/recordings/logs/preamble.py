"""What a log says of itself above its header: a rate, units, scales, or which logger wrote it."""

import re

import numpy as np

from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.logs.units import factor, plain, unit_named

_STATED_RATE = re.compile(
    r"(?:sampl\w*|update|output|data|log\w*)[ _]?(?:rate|freq[a-z]*)|^\W*(?:rate|frequency|fs|odr)(?![a-z])"
    r"|(?:(?:imu|gyr[a-z]*)[ _]?(?:rate|freq[a-z]*|odr)|(?:sampl|record|logg)[a-z]* at)(?=.*hz)"
    r"|^\W*(?=[\d.]+ ?k?hz\W*$)"
)
_STATED_PERIOD = r"(?:sampl[a-z]*[ _]?(?:period|interval)|^\W*dt)"
_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d{1,2})?"
_SENSORS = {"time": r"t|time\w*", "gyro": r"g|gyr\w*", "accel": r"a|acc\w*", "mag": r"m|mag\w*"}
# Gyroflow's tscale, gscale, ascale and mscale turn a count into these.
GYROFLOW_UNITS = {"time": "s", "gyro": "rad/s", "accel": "g", "mag": "gauss"}
_SLOWEST_XSENS_MT_STEP = 5000  # 2 Hz in its ticks; a DOT at its fastest steps by 8333

# Lines that are not understood, but put in doubt what a column without a unit holds.
OTHER_GYRO_UNIT = r"(?:m?deg(?:ree)?s?|°|mrad) ?(?:/|per) ?s|m?dps\b"
COUNTS = (
    r"^(?=.*\d).*(?:(?<!full)(?<!full[ _-])(?<!\b[tam])scal(?:e|ing)|sensitivity|resolution|factor|lsb"
    r"|counts|multipl|divi[ds]|gain|conversion|[ _-]bits?\b|gyr\w*[ _-]?(?:units?|in)\b)"
)
TICKS = r"^(?=.*\d).*(?:\btick|\btimer|\bclock|\bt(?:ime\w*?)?[ _-]?(?:base|scal|resolution|units?\b|in\b))"


def stated_rate(table: Table) -> float | None:
    """The sample rate in Hz, if the lines above the header give exactly one."""
    rates = set()
    for line in map(plain, table.preamble):
        label = _STATED_RATE.search(line)
        form = r"\W*?(?:[\W_](k?hz)\W)?[\s:=,;\"]*(\d+(?:[.,]\d+)?)[\s,;\"]*(k?hz\b|$)"
        if label and (match := re.match(form, line[label.end() :][:60])):
            if re.fullmatch(r"[1-9]\d?,\d{3}", match[2]):  # a thousand, or one?
                return None
            rates.add(float(match[2].replace(",", ".")) * (1000 if "khz" in (match[1], match[3]) else 1))
        elif match := re.search(rf"{_STATED_PERIOD}([^\d.]{{0,20}})({_NUMBER})(.{{0,20}})$", line):
            unit = unit_named("time", re.sub(r"[\W_]", "", match[1] + match[3]) or "s")
            period_ns = float(match[2].replace(",", ".")) * factor("time", unit) if unit else 0
            rates |= {1e9 / period_ns} if 0 < period_ns < 1e9 else set()
    return rates.pop() if len(rates) == 1 and 0.01 <= min(rates) <= 1e6 else None


def stated_scale(table: Table, kind: str) -> tuple[np.longdouble, str] | None:
    """The size and unit of one count of time, gyro, accel or mag, as in `gscale,0.001` or `time in ms`."""
    named = rf"(?:^\W*|[,;] *)(?:{_SENSORS[kind]})[ _-]?(?:units?|in)\b[\s:=,;\"]*([^,;]+)"
    for line in (plain(line[:200]) for line in table.preamble):
        match = re.fullmatch(rf"\W*{kind[0]}scale\W+?({_NUMBER})\W*", line)
        if match and (size := np.longdouble(match[1].replace(",", "."))):
            return size, GYROFLOW_UNITS[kind]
        if (match := re.search(named, line)) and (unit := unit_named(kind, match[1])):
            return np.longdouble(1), unit
    return None


def mention(table: Table, form: str) -> re.Match[str] | None:
    """Where the lines above the header first have this form."""
    return next(filter(None, (re.search(form, plain(line[:500])) for line in table.preamble)), None)


def implied_units(table: Table) -> dict[int, str]:
    """Units that Xsens leaves unsaid, by column. An MT counts 0.1 ms; a DOT counts µs and reads deg/s."""
    names = [re.sub(r"[\W_]", "", plain(name)) for name in table.header]
    if "sampletimefine" not in names:
        return {}
    clock, rate = names.index("sampletimefine"), stated_rate(table)
    ticks = table.numbers(table.sample[:, clock])[0]
    steps = np.diff(ticks[np.isfinite(ticks)])
    step = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    if (step * rate < 1e5) if rate else (step <= _SLOWEST_XSENS_MT_STEP):
        return {clock: "0.1 ms"}
    return {clock: "us"} | {index: "deg/s" for index, name in enumerate(names) if name[:-1] == "gyr"}
