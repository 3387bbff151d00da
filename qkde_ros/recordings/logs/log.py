"""The readings in one table, in SI units as far as its header names them."""

import re
from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import BAD_VECTOR
from qkde_ros.core.settings import SPECS
from qkde_ros.recordings.bags.topics import raw_beside_filtered
from qkde_ros.recordings.logs import preamble
from qkde_ros.recordings.logs.clock import Clock, CountingClock
from qkde_ros.recordings.logs.columns import (
    COLUMNS_HINT,
    Group,
    find_groups,
    holds_increments,
    is_reading,
    name_columns,
    sensor_of,
    topic_of,
    within,
)
from qkde_ros.recordings.logs.devices import OneDevice, device_column
from qkde_ros.recordings.logs.sensor_files import sensor_named
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.logs.time_columns import find_clocks
from qkde_ros.recordings.logs.time_units import UnitConflict
from qkde_ros.recordings.logs.units import factor, unit_in_words, unit_named
from qkde_ros.recordings.merging import Readings

_UNSTATED = {
    "gyro": "taken as rad/s (if not, set gyro_unit)",
    "accel": "judged by its size",
    "mag": "not needed",
}
_FLAGS = {"gyro": "--topic", "accel": "--accel-topic", "mag": "--mag-topic"}
_COUNTS_AT_LEAST = 200  # what an accelerometer at rest reads in counts; in any physical unit it is far less
_COUNTER = re.compile(r"(packet ?|sample ?)?counter|seq|sequence")


class Log:
    """The rows that hold a reading of one sensor, the first of `topics`, with the others' readings beside it.

    `topics` gives for each wanted sensor the topic or device that the user named, if any. A `dedicated`
    table is known to be of the first sensor, so its columns may be called just x, y and z.
    """

    def __init__(
        self,
        table: Table,
        topics: Mapping[str, str | None],
        columns: str | None,
        given: Mapping[str, Any],
        dedicated: bool = False,
    ) -> None:
        self.table, self._kind = table, next(iter(topics))
        self._choices: list[str] = []
        self._other_rows = 0
        self.converted_from: dict[str, str] = {}
        if dedicated and not columns and not table.header and table.width == 4:
            columns = ",".join(["time", *(self._kind[0] + axis for axis in "xyz")])
        self._columns = name_columns(table, columns)
        self._groups = find_groups(self._columns)
        # Among the columns of a ROS export the name is a topic's. Otherwise it picks a device's rows.
        name = topics[self._kind]
        is_topic = bool(name) and (self._kind != "gyro" or bool(within(self._groups, name or "")))
        main = self._main(name if is_topic else None, dedicated)
        beside = {kind: topics[kind] for kind in topics if kind != self._kind}
        groups = {self._kind: main} | {
            kind: group
            for kind, topic in beside.items()
            if (group := self._choose(kind, topic or (topic_of(main) if kind == "accel" else None), topic))
        }
        self._device = self._one_device([*groups.values()][:2], None if is_topic else name)
        self.table = self._device.table if self._device else table
        self._rows = self.table.sample_with(main.indices[0])
        self._clocks = self._find_clocks(topic_of(main), given.get("sample_rate", 0.0))
        self.has_record_time = len(self._clocks) > 1
        self.sensors = {kind: group.indices for kind, group in groups.items()}
        # A scale above the header is taken to turn increments into rates already.
        unscaled = [kind for kind in groups if not preamble.mention(table, f"{kind[0]}scale")]
        self.increments = [kind for kind in unscaled if holds_increments(groups[kind], kind)]
        self._scales = {kind: self._scale(kind, group, given) for kind, group in groups.items()}

    @property
    def notes(self) -> list[str]:
        sparse = f"{self._other_rows} rows have no {self._kind}, so are not samples"
        return self._choices + self.table.notes + ([sparse] if self._other_rows else [])

    def batches(self) -> Iterator[tuple[Readings, dict[str, np.ndarray]]]:
        """The first sensor's readings, and the others' (N, 3) by name."""
        waiting = {kind: np.full(3, np.nan) for kind in self.sensors}
        self._other_rows, last_ns = 0, None
        checks = {self._device.index: copy(self._device).strays} if self._device else {}
        for block in self.table.read([*self.sensors.values()], [*map(copy, self._clocks)], checks):
            stamp_ns, is_sample = block.stamp_ns[0], block.present[0]
            self._other_rows += int(np.count_nonzero(~is_sample))
            # A reading in a row of its own goes to the next sample, which may be in the next block.
            next_sample, values = np.cumsum(is_sample) - is_sample, {}
            for kind, readings, present in zip(self.sensors, block.vectors, block.present, strict=True):
                if kind == "mag" != self._kind:
                    readings[np.isnan(readings).any(axis=1)] = BAD_VECTOR
                rows = np.vstack([waiting[kind], np.full((len(stamp_ns), 3), np.nan)])
                rows[next_sample[present]] = readings[present]
                with np.errstate(over="ignore"):
                    values[kind], waiting[kind] = rows[:-1] * self._scales[kind], rows[-1]
            if len(stamp_ns):
                values |= {kind: values[kind] / _periods(stamp_ns, last_ns) for kind in self.increments}
                last_ns = stamp_ns[-1]
                yield Readings(block.stamp_ns[-1], stamp_ns, values.pop(self._kind)), values
        if last_ns is None:
            raise InputError(f"{self.table.path} has no row with a {self._kind} reading")

    def _one_device(self, vectors: list[Group], label: str | None) -> OneDevice | None:
        column = device_column(self.table, self._columns, self._groups, vectors, self._choices)
        if label and not column:
            raise InputError(f"{self.table.path} has no {self._kind} columns under {label}")
        if not column:
            return None
        self._choices += [f"using the rows whose {column.name} is {label}"] if label else []
        return OneDevice(self.table, column, self.table.sample_with(vectors[0].indices[0]), label)

    def _main(self, topic: str | None, dedicated: bool) -> Group:
        if group := self._choose(self._kind, topic, topic):
            return group
        unnamed = [
            group
            for group in filter(is_reading, self._groups)
            if group.axes in ("xyz", "012", "123") and not sensor_of(group)
        ]
        unnamed = [group for group in unnamed if group.stem == "*"] or unnamed
        if dedicated and len(unnamed) == 1:
            return unnamed[0]
        names = ", ".join(self.table.header[:40])
        found = f"its columns are {names}" if names else "it has no header that fits its rows"
        remedy = (
            f"name them with {COLUMNS_HINT}" if self._kind == "gyro" else "give it the header time_s,x,y,z"
        )
        if self._kind == "gyro" and sensor_named(self.table.path.name) in ("accel", "mag"):
            remedy = f"give the gyro's file or the folder instead, or {remedy}"
        raise InputError(
            f"{self.table.path}: cannot tell which three columns are the {self._kind} ({found}): {remedy}"
        )

    def _choose(self, kind: str, topic: str | None, asked_for: str | None) -> Group | None:
        sureness = {
            group: found[1] for group in self._groups if (found := sensor_of(group)) and found[0] == kind
        }
        groups = [group for group in sureness if group.columns[0].chosen]
        roles = [column for column in self._columns if column.chosen and column.words[:1] == kind[0]]
        if len(roles) != 3 * len(groups):
            raise InputError(
                f"--columns must give all of {', '.join(kind[0] + axis for axis in 'xyz')}, once each"
            )
        groups = groups or (within(list(sureness), topic) if topic else list(sureness))
        if asked_for and not groups:
            raise InputError(f"{self.table.path} has no {kind} columns under {topic}, and that is no file")
        groups = [group for group in groups if sureness[group] == max(map(sureness.__getitem__, groups))]
        if len(groups) > 1 and (raw := raw_beside_filtered([topic_of(group) for group in groups])):
            groups = [group for group in groups if topic_of(group) == raw]
        if len(groups) > 1:
            roles_hint = ",".join(f"{kind[0]}{axis}=NAME" for axis in "xyz")
            how = _FLAGS[kind] if all(map(topic_of, groups)) else f"--columns {roles_hint}"
            lines = "".join(f"\n  {group.label}" for group in groups)
            raise InputError(
                f"{self.table.path} has several sets of {kind} columns. Choose with {how}:{lines}"
            )
        return groups[0] if groups else None

    def _find_clocks(self, topic: str, sample_rate: float) -> list[Clock]:
        rate, is_gyro = sample_rate or preamble.stated_rate(self.table), self._kind == "gyro"
        try:
            return find_clocks(self.table, self._columns, self._rows, topic, self._choices, is_gyro)
        except InputError as error:
            if not rate or (isinstance(error, UnitConflict) and not sample_rate):
                raise
        origin = "sample_rate" if sample_rate else "the rate stated above the header"
        self._choices.append(f"time from {origin}, {rate:g} Hz")
        counters = [column.index for column in self._columns if _COUNTER.fullmatch(column.words)]
        return [CountingClock(rate, {} if sample_rate else dict.fromkeys(counters[:1], self.table.numbers))]

    def _unit(self, kind: str, group: Group) -> str | None:
        """The unit in the header: None if there is none, the header's own words if they are not known."""
        units = {column.unit for column in group.columns if column.unit}
        if kind in self.increments:
            units = {unit_named(kind, f"{unit}/s") or unit for unit in units}
        stated = {unit_named(kind, unit) or unit for unit in units}
        if stated:
            return " and ".join(sorted(stated))
        if "lsb" in group.stem or "counts" in group.stem:
            return "counts"
        return unit_in_words(kind, group.stem.replace("*", " "))

    def _scale(self, kind: str, group: Group, given: Mapping[str, Any]) -> float:
        """The factor to SI, short of a unit that a setting gives, since the estimator applies that."""
        unit, setting = self._unit(kind, group), given.get(f"{kind}_unit", "auto")
        count, times = 1.0, ""
        if not (unit and unit_named(kind, unit)) and (stated := preamble.stated_scale(self.table, kind)):
            count, unit, times = float(stated[0]), stated[1], f", times {stated[0]:.6g} as stated"
        if kind in self.increments:
            times += ", as increments over each step (if they are rates, put their unit in the header)"
        scale, says = 1.0, f"no unit named: {_UNSTATED[kind]}"
        if setting != "auto":
            says = f"in {setting} as {kind}_unit says"
            says += "" if unit in (None, setting) else f", NOT the header's {unit}"
        elif unit and unit_named(kind, unit) == unit:
            scale, says = factor(kind, unit), f"in {unit}"
            self.converted_from[kind] = unit
        elif unit and kind != "mag":
            raise InputError(
                f"{self.table.path}: cannot tell the unit of {group.label} from {unit!r}: "
                f"{_counts_remedy(kind)}"
            )
        elif kind == "gyro" and self._in_counts():
            raise InputError(
                f"{self.table.path} seems to hold the sensor's raw counts: {_counts_remedy(kind)}"
            )
        elif kind == "gyro" and (found := preamble.mention(self.table, preamble.OTHER_GYRO_UNIT)):
            mentioned = unit_named("gyro", found[0])
            raise InputError(
                f"{self.table.path} mentions {mentioned}, but {group.label} name no unit: "
                f"give --set gyro_unit={mentioned} or gyro_unit=rad/s"
            )
        name = {"accel": "accelerometer", "mag": "magnetometer"}.get(kind, kind)
        self._choices.append(f"{name} from {group.label}{times}, {says}")
        return count * scale

    def _in_counts(self) -> bool:
        """Whole rates beside a scale that was not understood, or beside an accelerometer in counts."""
        gyro, accel = (
            self.table.numbers(self._rows[:20, self.sensors.get(kind, [])])[0] for kind in ("gyro", "accel")
        )
        if _whole(gyro) and preamble.mention(self.table, preamble.COUNTS):
            return True
        return _whole(gyro) and _whole(accel) and bool((np.hypot.reduce(accel, 1) > _COUNTS_AT_LEAST).all())


def _whole(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(len(values) and (values == np.rint(values)).all())


def _periods(stamp_ns: np.ndarray, last_ns: int | None) -> np.ndarray:
    """The seconds (N, 1) that each increment covers. Where the stamps do not tell, it is the usual step."""
    steps = np.diff(stamp_ns, prepend=stamp_ns[0] if last_ns is None else last_ns) * 1e-9
    return np.where(steps > 0, steps, np.median(steps[steps > 0]) if (steps > 0).any() else np.nan)[:, None]


def _counts_remedy(kind: str) -> str:
    units = ", ".join(unit for unit in SPECS[f"{kind}_unit"].choices if unit != "auto")
    return (
        f"give --set {kind}_unit=UNIT if they are in one of {units}; or put the line {kind[0]}scale,NUMBER "
        f"above the header, with the {preamble.GYROFLOW_UNITS[kind]} in one count"
    )
