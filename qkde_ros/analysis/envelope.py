"""Long series in bounded memory."""

import numpy as np

BINS = 32768  # an hour can then be zoomed to about a sixth of a second


def wrapped(angle: np.ndarray, turn: float = 2 * np.pi) -> np.ndarray:
    """To within half a turn of zero."""
    return angle - turn * np.rint(angle / turn)


class Thinned:
    """Evenly spaced rows from a stream, enough for medians and percentiles."""

    def __init__(self, width: int, most_rows: int = 20_000) -> None:
        self.rows = np.empty((0, width))
        self.count = 0
        self._stride, self._most_rows = 1, most_rows

    def add(self, rows: np.ndarray) -> None:
        self.rows = np.concatenate([self.rows, rows[-self.count % self._stride :: self._stride]])
        self.count += len(rows)
        while len(self.rows) > self._most_rows:
            self.rows, self._stride = self.rows[::2], 2 * self._stride


class Envelope:
    """The least and greatest value of each named array, in bins of consecutive rows that double as needed."""

    def __init__(self, bins: int = BINS) -> None:
        self._bins, self.rows, self.rows_per_bin = bins, 0, 1
        self.low: dict[str, np.ndarray] = {}  # each (bins,) or (bins, columns); NaN where all rows were
        self.high: dict[str, np.ndarray] = {}
        self.flags = np.empty((0, 0), dtype=np.int64)  # the union of each bin's bits, column by column

    def add(self, flags: np.ndarray, **columns: np.ndarray) -> None:
        """Append N rows: their bit masks (N, K), and the same named arrays each time."""
        first_row = np.append(
            np.arange(len(self.flags)) * self.rows_per_bin, self.rows + np.arange(len(flags))
        )
        settled = self.rows // self.rows_per_bin  # the full bins, which only a doubling changes
        self.rows += len(flags)
        while self.rows > self._bins * self.rows_per_bin:
            self.rows_per_bin, settled = 2 * self.rows_per_bin, 0
        edges = np.flatnonzero(np.diff(first_row[settled:] // self.rows_per_bin, prepend=-1))

        def merged(join: np.ufunc, kept: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [kept[:settled], join.reduceat(np.concatenate([kept[settled:], new]), edges)]
            )

        self.flags = merged(np.bitwise_or, self.flags if len(self.flags) else flags[:0], flags)
        for name, values in columns.items():
            for kept, extreme in (self.low, np.fmin), (self.high, np.fmax):
                kept[name] = merged(extreme, kept.get(name, values[:0]), values)

    def in_time(self) -> np.ndarray:
        """The bins, in the order of their `seconds`."""
        return np.argsort(self.low["seconds"], kind="stable")
