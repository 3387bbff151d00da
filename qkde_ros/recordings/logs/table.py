"""The rows of a text log as arrays. pandas splits them, a block at a time, and reads their numbers."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.logs import layout
from qkde_ros.recordings.logs.clock import Clock, Parsed, text_of
from qkde_ros.recordings.logs.labelled import as_table
from qkde_ros.recordings.logs.text import Blocks, encoding_of, read_blocks

if TYPE_CHECKING:
    from pandas import DataFrame

Check = Callable[[np.ndarray], np.ndarray]  # which of a column's cells are wrong

_THOUSAND_OR_ONE = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_FEW_ROWS = 20
_NO_ROW = re.compile(r'\n[ \t,;"|]*(?:\n|[#%]|//)')  # a line that is blank, or a comment


class Block(NamedTuple):
    """The readable rows of a part of the file. A sample is a row that has the first vector."""

    vectors: list[np.ndarray]  # each (rows, its columns), with NaN for a value that is marked absent
    present: list[np.ndarray]  # each (rows,): whether any cell of that vector is filled
    stamp_ns: list[np.ndarray]  # (samples,) for each clock


class _Lines:
    """The `text` of a block's rows from line `start` on, one to a line, and their `numbers` in the file."""

    def __init__(self, first: int, text: str, start: int) -> None:
        self.text, self.numbers = text, first + np.arange(text.count("\n"))
        if first < start or '"' in text or _NO_ROW.search(f"\n{text}"):
            lines = enumerate(text.split("\n"), first)
            rows = {at: line for at, line in lines if at >= start and not _NO_ROW.match(f"\n{line}\n")}
            # A quotation mark that is not closed would swallow the following rows.
            texts = (line.replace('"', "") if line.count('"') % 2 else line for line in rows.values())
            self.text, self.numbers = "\n".join(texts), np.array(list(rows), int)

    @cached_property
    def each(self) -> list[str]:
        return self.text.split("\n")


class Table(layout.Layout):
    """A file's layout, and a `sample` (rows, columns) of the cells of its first rows."""

    def __init__(self, path: Path) -> None:
        self.path, self._encoding, self._skipped = path, encoding_of(path), list[str]()
        self._kept: dict[int, str] = {}  # only rows with these labels in these columns count
        super().__init__(path, *next(self._blocks()))
        self.row_estimate = int(path.stat().st_size / self.line_length)
        self.sample = self._first_cells()

    @property
    def notes(self) -> list[str]:
        """What was assumed about the layout, and what the last reading of the rows left out."""
        commas = f"read with decimal commas, and {layout.DELIMITERS[self.delimiter]} between columns"
        return [commas] * (self.decimal_mark == ",") + self._skipped

    def only(self, column: int, label: str) -> Table:
        """The table of the rows that have this label in this column."""
        table = copy(self)
        table._kept = self._kept | {column: label.strip()}
        table.sample = table._first_cells()
        return table

    def sample_with(self, column: int) -> np.ndarray:
        """The rows of the sample that have something in this column, or failing that, later rows that do."""
        rows = self.sample[self.sample[:, column] != ""]
        return self._first_cells(column) if len(rows) < min(len(self.sample), _FEW_ROWS) else rows

    def numbers(self, cells: np.ndarray, dtype: type = float) -> Parsed:
        """The values of cells, NaN where they are absent, and which cells are no numbers."""
        unreadable = np.zeros(cells.shape, bool)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a number like 1e5000, which becomes infinite
            with suppress(ValueError, OverflowError):
                if cells.dtype.kind in "fiu" or self.decimal_mark == ".":
                    return cells.astype(dtype), unreadable
            values: np.ndarray = np.full(cells.shape, np.nan, dtype)
            for place, cell in np.ndenumerate(cells):
                try:
                    values[place] = dtype(self._plain(text_of(cell)))
                except ValueError:
                    unreadable[place] = True
        return values, unreadable

    def _is_unclear(self, text: str) -> bool:
        return self.decimal_mark not in text and bool(_THOUSAND_OR_ONE.fullmatch(text))

    def _plain(self, text: str) -> str:
        """A number as Python writes it. ValueError if it could be a thousand times as much."""
        if text.lower() in layout.ABSENT:
            return "nan"
        if self._is_unclear(text):
            raise ValueError(text)
        if (grouped := _GROUPED.fullmatch(text)) and not layout.NUMBER.fullmatch(text):
            text = text.replace(grouped[1], "")
        return text.replace(",", ".")

    def read(
        self, vectors: Sequence[Sequence[int]], clocks: Sequence[Clock], checks: Mapping[int, Check]
    ) -> Iterator[Block]:
        """A few rows may be unreadable; more mean that the layout is wrong. Clocks and checks are used up."""
        # As bytes, an empty last cell would not show that its row was cut short.
        texts = {at: "O" if at == self.width - 1 else "S64" for clock in clocks for at in clock.columns}
        texts |= dict.fromkeys(checks, "O")
        good = bad = wordy = 0
        complaint = ""
        for frame, lines, misshapen in self._frames([*chain(*vectors)], texts):
            cells = {column: frame[column].to_numpy() for column in frame}
            present = [frame[list(vector)].notna().to_numpy().any(axis=1) for vector in vectors]
            parsed = {column: self.numbers(cells[column]) for column in chain(*vectors)}
            times = [{at: clock.parse(at, cells[at]) for at in clock.columns} for clock in clocks]
            wrong = {column: unreadable for column, (_, unreadable) in parsed.items()}
            wrong |= {column: part[1] & present[0] for parts in times for column, part in parts.items()}
            sound = present[0] & ~np.any([misshapen, *wrong.values()], axis=0)
            wrong |= {at: check(np.where(sound, cells[at], np.nan)) for at, check in checks.items()}
            kept = ~np.any([misshapen, *wrong.values()], axis=0)
            for row in np.flatnonzero(~kept).tolist():
                number = int(lines.numbers[frame.index[row]])
                found = layout.split(lines.each[frame.index[row]], self.delimiter)
                if not layout.count_numbers(found):  # units, a repeated header, a footer
                    wordy += number > self.first_line
                    continue
                bad += 1
                culprits = [] if misshapen[row] else [column for column in wrong if wrong[column][row]]
                complaint = complaint or f"line {number}: {self._problem(found, culprits)}"
            good += int(kept.sum())
            if bad > 100 + good // 100:
                break
            samples = kept & present[0]
            yield Block(
                [np.column_stack([parsed[column][0] for column in vector])[kept] for vector in vectors],
                [filled[kept] for filled in present],
                [
                    clock.stamps([part[0][samples] for part in parts.values()], int(samples.sum()))
                    for clock, parts in zip(clocks, times, strict=True)
                ],
            )
        if bad > 2 + good // 100 or (bad and not good):
            raise InputError(
                f"{self.path}, {complaint}; {bad} rows like it. Save it with one delimiter, one decimal mark "
                "and plain numbers, or choose other columns with --columns"
            )
        self._skipped += [f"skipped {bad} unreadable rows, the first at {complaint}"] if bad else []
        self._skipped += [f"skipped {wordy} lines of text among the rows"] if wordy else []

    def _problem(self, cells: list[str], culprits: list[int]) -> str:
        if not culprits:
            return f"{len(cells)} cells where there are {self.width} columns"
        text = "".join(cells[culprits[0] : culprits[0] + 1])[:40]
        if self._is_unclear(text):
            return f"{text!r} is unclear, since the file's decimal mark is {self.decimal_mark!r}"
        return f"{text!r} does not belong in column {culprits[0] + 1}"

    def _first_cells(self, filled: int | None = None) -> np.ndarray:
        rows: list[list[str]] = []
        for frame, _, misshapen in self._frames([], dict.fromkeys(range(self.width), "O")):
            frame = frame[~misshapen] if filled is None else frame[~misshapen & frame[filled].notna()]
            cells = ([cell.strip() for cell in row] for row in frame.to_numpy(object, na_value="")[:, :-1])
            rows += islice(filter(layout.is_data, cells), layout.HEAD_LINES)
            if len(rows) >= _FEW_ROWS or (filled is None and not self._kept):
                break
        return np.array(rows, object).reshape(-1, self.width)

    def _blocks(self) -> Blocks:
        self._skipped = []
        return as_table(read_blocks(self.path, self._encoding, self._skipped))

    def _frames(
        self, numbers: Collection[int], texts: Mapping[int, str]
    ) -> Iterator[tuple[DataFrame, _Lines, np.ndarray]]:
        """Rows with NaN for an empty cell, their lines, and which of them have the wrong width.

        `texts` are the columns that pandas must not read as numbers, each with its NumPy type.
        """
        import pandas as pd

        names, last = range(self.width + 1), self.width - 1  # the extra column shows rows that are too long
        for first, text in self._blocks():
            lines = _Lines(first, text, self.first_line)
            try:
                frame = pd.read_csv(
                    io.BytesIO(f"{self.delimiter.join(map(str, names))}\n{lines.text}".encode()),
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    decimal=self.decimal_mark,
                    header=0,
                    names=names,
                    usecols={*numbers, *texts, *self._kept, last, self.width},
                    dtype={**texts, **dict.fromkeys(self._kept, "O")},
                    index_col=False,
                    skipinitialspace=True,
                    keep_default_na=False,
                    na_values=[""],
                    low_memory=False,
                ).set_axis(range(len(lines.numbers)))
            except ValueError:
                raise InputError(
                    f"{self.path} has a quotation mark that its line does not close, from line {first} on: "
                    "remove it"
                ) from None
            for column, label in self._kept.items():
                frame = frame[frame[column].fillna("").map(str.strip) == label]
            misshapen = frame[self.width].notna().to_numpy(copy=True)
            # pandas pads a row that was cut short, which then looks as if its last cells were empty.
            for row in np.flatnonzero(frame[last].isna()) if not self.is_ragged else ():
                cut = self.delimiter == " " or lines.each[frame.index[row]].count(self.delimiter) < last
                misshapen[row] |= cut
            yield frame, lines, misshapen
