"""Several devices whose rows take turns in one text log, and picking one of them."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.logs.columns import Column, Group, topic_of
from qkde_ros.recordings.logs.table import Table

_DEVICE = r"device|dev|sensor|imu|node|module|board|tracker|mac"
_NAMES_A_DEVICE = re.compile(
    rf"(.* )?({_DEVICE}) ?(name|id|no|nr|num|number|index|idx|tag|address|addr|serial)"
    rf"|{_DEVICE}|instance|(.* )?frame id"
)
_MAY_NAME_ONE = re.compile(r"i|id|name|address|addr|source|src|unit|channel|ch|tag|serial")
_MOST_DEVICES, _MOST_ON_A_BOARD = 32, 8
_STRAY_ROWS = 2  # with another label, which may just be damaged


class OneDevice:
    """The `table` of the rows that have `label` in `column`. Without a label there must be no choice."""

    def __init__(self, table: Table, column: Column, rows: np.ndarray, label: str | None) -> None:
        self.table, self._column, self.index = table, column, column.index
        counts = Counter(filter(None, rows[:, column.index]))
        self._label = label.strip() if label else counts.most_common(1)[0][0]
        self._strays: list[str] = []
        if label:
            self.table = table.only(column.index, label)
            if not len(self.table.sample):
                raise self._refusal(f"has no rows whose {column.name} is {label!r}", counts)
        elif counts.total() - counts[self._label] > min(_STRAY_ROWS, len(rows) // 10):
            raise self._refusal("holds the rows of several sensors", counts)

    def strays(self, cells: np.ndarray) -> np.ndarray:
        """Which of the next samples have another label. A second device may begin far down the file."""
        others = [cell for cell in set(cells) if isinstance(cell, str) and cell.strip() != self._label]
        strays = np.isin(cells, np.array(others, object))
        self._strays = [*self._strays, *cells[strays]]
        if len(self._strays) > _STRAY_ROWS:
            raise self._refusal("holds the rows of several sensors", [self._label, *self._strays])
        return strays

    def _refusal(self, problem: str, labels: Iterable[str]) -> InputError:
        lines = "".join(f"\n  {label}" for label in [*dict.fromkeys(labels)][:_MOST_DEVICES])
        return InputError(f"{self.table.path} {problem}. Choose one {self._column.name} with --topic:{lines}")


def device_column(
    table: Table, columns: list[Column], groups: list[Group], vectors: list[Group], notes: list[str]
) -> Column | None:
    """The column, if any, that says which device each row of these `vectors` is from."""
    rows = table.sample_with(vectors[0].indices[0])
    values = table.numbers(rows[:, [index for group in vectors for index in group.indices]])[0]
    values = np.clip(np.nan_to_num(values), -1e12, 1e12)
    taken, topic = {index for group in groups for index in group.indices}, topic_of(vectors[0])
    found = {
        column: len(labels)
        for column in columns
        if not (column.index in taken or (column.chosen and column.words))
        and column.name.lower().startswith(topic)
        and (labels := set(rows[:, column.index]) - {""})
        and _tells_devices_apart(column, rows[:, column.index], labels, values)
    }
    if max(found.values(), default=1) == 1 and len(rows) > 20:
        turns = (np.arange(len(rows)) % count for count in (2, 3, 4))
        if any(_smoothing(values, labels) > 4 for labels in turns):
            notes.append(
                "the rows alternate as if they were from several sensors, and no column says which: "
                "if they are, save each sensor's rows in a file of its own"
            )
    return max(found, key=found.__getitem__, default=None)


def _tells_devices_apart(column: Column, cells: np.ndarray, labels: set[str], values: np.ndarray) -> bool:
    if len(labels) > min(_MOST_DEVICES, max(len(cells) // 2, 1)):
        return False
    if _NAMES_A_DEVICE.fullmatch(column.words):
        return True
    if np.count_nonzero(cells[1:] != cells[:-1]) < max(3 * len(labels), len(cells) // 20):
        return False
    if _MAY_NAME_ONE.fullmatch(column.words) and len(labels) <= _MOST_ON_A_BOARD:
        return True
    measured = any(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*", label) for label in labels)
    return not measured and _smoothing(values, cells) > 2


def _smoothing(values: np.ndarray, labels: np.ndarray) -> float:
    """How many times smaller the changes from row to row become, once the rows are sorted out by label."""
    apart = np.vstack([np.diff(values[labels == label], axis=0) for label in set(labels)])
    return np.abs(np.diff(values, axis=0)).mean() / max(np.abs(apart).mean(), 1e-100)
