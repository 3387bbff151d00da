"""Where a text log's rows begin, what parts their cells, and which line names the columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.logs.units import is_unit

HEAD_LINES = 1000
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
COMMENT = ("#", "//", "%", '"#', '"//')
NUMBER = re.compile(r"[-+]?((\d+([.,]\d+|\.)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I)
ABSENT = {"", "-", "--", "na", "n/a", "#n/a", "null", "none"}


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a single line, without the spaces around them."""
    line = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def count_numbers(cells: Iterable[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def is_data(cells: list[str]) -> bool:
    return count_numbers(cells) >= max(2, sum(cell.lower() not in ABSENT for cell in cells) / 3)


def _has_axes(names: list[str]) -> bool:
    lowered = {name.lower() for name in names}
    return any("z" in name and name.replace("z", "y") in lowered for name in lowered)


def _delimiter(lines: list[str]) -> str:
    """The first that parts a vector's worth of numbers. Commas and spaces also occur inside cells."""
    found = {mark: sum(count_numbers(split(line, mark)) for line in lines) for mark in DELIMITERS}
    return max(found, key=lambda mark: min(found[mark], 3 * len(lines), 0.5 * max(found.values())))


class Layout:
    """A file's `header` (empty without one) and the `preamble` above it, judged by its first lines."""

    def __init__(self, path: Path, first_line: int, text: str) -> None:
        filled = (entry for entry in enumerate(text.split("\n"), first_line) if entry[1].strip(' \t,;"|'))
        head = list(islice(filled, HEAD_LINES))
        live = [(number, line) for number, line in head if not line.lstrip().startswith(COMMENT)]
        self.delimiter = _delimiter([line for _, line in live[-40:]])
        rows = [split(line, self.delimiter) for _, line in live]
        flags = [*map(is_data, rows), True, True]
        # A line of numbers among the titles is not yet the data.
        first = next((at for at in range(len(rows)) if all(flags[at : at + 3])), len(rows))
        rows = [cells for cells, flag in zip(rows[first:], flags[first:], strict=False) if flag]
        if not rows:
            raise InputError(
                f"{path} has no rows of numbers in its first {HEAD_LINES} lines, and is neither a bag "
                "(sqlite3, MCAP or ROS 1) nor a log of PX4 or ArduPilot. Unpack it if it is an archive; "
                "export it as CSV if it is a spreadsheet or another logger's file"
            )
        self.first_line, self.header = live[first][0], list[str]()
        self.width = sorted(len(_trimmed(cells)) for cells in rows)[len(rows) // 2]
        above = [entry for entry in head if entry[0] < self.first_line]
        self.preamble = [line for _, line in above]
        self._find_header(above, max(map(len, rows)))
        self.is_ragged = self.delimiter != " " and sum(len(cells) < self.width for cells in rows) > 2
        numbers = (cell for cells in rows[:99] for cell in cells if not re.search("[a-df-z]", cell, re.I))
        marks = Counter(mark for cell in numbers for mark in ".," if mark in cell)
        self.decimal_mark = "," if marks[","] > marks["."] else "."
        self.line_length = sum(len(line) + 1 for _, line in head) / len(head)

    def _find_header(self, above: list[tuple[int, str]], widest: int) -> None:
        """The header is the nearest line above with a name for each column, axes among them if possible."""
        units: list[str] = []
        fitting = []
        for number, line in reversed(above):
            names = self._names(re.sub(r'^(\s*"?)[#%/]*(?<!^/)\s*', r"\1", line, count=1))
            named = [name for name in names if name]
            if len(named) >= 3 and sum(map(is_unit, named)) > len(named) / 2:
                units = ["" if name == "-" else name.strip("[]()") for name in names]
            elif self.width <= len(names) <= widest and len(set(named)) > len(names) / 2:
                pairs = zip(names, units + [""] * len(names), strict=False)
                header = [f"{name} [{unit}]" if unit else name for name, unit in pairs]
                fitting += [] if is_data(names) else [(number, header)]
        if fitting:
            number, self.header = max(fitting, key=lambda entry: _has_axes(entry[1]))
            self.width, self.first_line = len(self.header), number + 1

    def _names(self, line: str) -> list[str]:
        if self.delimiter != " ":
            return _trimmed(split(line, self.delimiter))
        glued = re.findall(r"\S+?(?:\s*[(\[][^()\[\]]{0,40}[)\]])*(?=\s|$)", line[:20000])
        ways = (split(line, " "), glued, re.split(r"\s\s+|\t", line.strip()), split(line, ","))
        return next((_trimmed(names) for names in ways if len(names) == self.width), [])
