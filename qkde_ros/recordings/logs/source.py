"""IMU samples from a text log, or from one for each sensor."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.logs.log import Log
from qkde_ros.recordings.logs.sensor_files import files_beside, named_file, rows_by_sensor, sensor_named
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.merging import Held, Newest, marked_bad
from qkde_ros.recordings.samples import Recording, Samples, Topics

_GYRO_ROLE = re.compile(r"(^|,) *g(?:yro)?_?([xyz])[^,=]*")


class TextRecording(Recording):
    """`given` holds the settings that the user gave explicitly."""

    def __init__(
        self, path: Path, topics: Topics, columns: str | None, given: Mapping[str, Any], with_field: bool
    ) -> None:
        self._table, self._given, self._choices = Table(path), given, list[str]()
        self._by_sensor, self._columns = rows_by_sensor(self._table), columns
        names = {"accel": topics.accel} | ({"mag": topics.mag} if with_field else {})
        # A topic's field is read with the gyro's rows. Whatever else the user names is read apart.
        beside = {kind: name for kind, name in names.items() if not name or kind == "mag"}
        beside = {kind: name for kind, name in beside.items() if not named_file(path, name)}
        self._gyro = Log(
            self._by_sensor.get("gyro", self._table),
            {"gyro": topics.gyro} | ({} if self._by_sensor else beside),
            columns,
            given,
            dedicated=bool(self._by_sensor or named_file(path, topics.accel))
            or sensor_named(path.name) == "gyro",
        )
        apart = {
            kind: self._apart(kind, name) for kind, name in names.items() if kind not in self._gyro.sensors
        }
        self._others = {kind: log for kind, log in apart.items() if log}
        if "accel" not in [*self._gyro.sensors, *self._others]:
            self._choices.append(
                "found no three accelerometer columns: name them with --columns if there are, "
                "or their file with --accel-topic"
            )
        logs = [self._gyro, *self._others.values()]
        self.files = list(dict.fromkeys(log.table.path for log in logs))
        self.description = " and ".join(file.name for file in self.files)
        self.count = self._table.row_estimate
        self.files += files_beside(path, "mag")  # a part of the recording, even where it is not read
        self.converted_from = {kind: unit for log in logs for kind, unit in log.converted_from.items()}
        self.defaults = {"gyro_sampling": "averaged"} if "gyro" in self._gyro.increments else {}
        self._unpaired: list[str] = []

    def _apart(self, kind: str, name: str | None) -> Log | None:
        """The log of a sensor that is not in the gyro's rows."""
        given = {setting: value for setting, value in self._given.items() if setting != "sample_rate"}
        if file := named_file(self._table.path, name):
            return Log(Table(file), {kind: None}, None, given, dedicated=True)
        if name:
            return Log(self._table, {kind: name}, None, given)
        files = files_beside(self._table.path, kind)
        try:
            if kind in self._by_sensor:  # its readings stand where the gyro's do
                columns = self._columns and _GYRO_ROLE.sub(rf"\1{kind[0]}\2", self._columns)
                return Log(self._by_sensor[kind], {kind: None}, columns, given, dedicated=True)
            if len(files) > 1:
                raise InputError(f"choose among {', '.join(file.name for file in files)} with --{kind}-topic")
            return Log(Table(files[0]), {kind: None}, None, given, dedicated=True) if files else None
        except InputError as error:
            self._choices.append(f"no {kind} is used: {error}")
            return None

    @property
    def notes(self) -> list[str]:
        others = [f"{log.table.path.name}: {note}" for log in self._others.values() for note in log.notes]
        unpaired = [
            f"no {kind} reading has a time among the gyro's: both must be on the same clock"
            for kind in self._unpaired
        ]
        return self._gyro.notes + others + self._choices + unpaired

    def chunks(self) -> Iterator[Samples]:
        apart = {kind: (own for own, _ in log.batches()) for kind, log in self._others.items()}
        accels = Held(apart["accel"]) if "accel" in apart else None
        fields = Newest(map(marked_bad, apart["mag"])) if "mag" in apart else None
        paired = dict.fromkeys(apart, 0)
        for gyro, beside in self._gyro.batches():
            beside |= {kind: own.rows(gyro) for kind, own in (("accel", accels), ("mag", fields)) if own}
            for kind in paired:  # all that came before the gyro's start goes to its first sample
                paired[kind] += int(np.isfinite(beside[kind][1:]).sum())
            arrival_ns = gyro.record_ns if self._gyro.has_record_time else None
            yield Samples(gyro.stamp_ns, arrival_ns, gyro.values, beside.get("accel"), beside.get("mag"))
        self._unpaired = [kind for kind, count in paired.items() if not count]
