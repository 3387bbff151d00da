"""Rows kept in a temporary file, so that memory does not grow with a recording."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from qkde_ros.core.errors import InputError

_BLOCK = 32768  # rows worked on at once


class Spool:
    """A growing array. The file has no name, so a killed process leaves nothing."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._count = np.dtype(dtype), 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._count

    def append(self, rows: np.ndarray) -> None:
        try:
            self._file.write(rows.tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the attitudes in {tempfile.gettempdir()} ({error.strerror}): "
                "set TMPDIR to a folder on a larger disk"
            ) from error
        self._count += len(rows)

    def array(self) -> np.ndarray:
        """Mapped anew each time, so that only the rows in use take memory."""
        return np.asarray(np.memmap(self._file, self._dtype, "r+")) if self else np.empty(0, self._dtype)

    def blocks(self) -> Iterator[np.ndarray]:
        return (self.array()[start : start + _BLOCK].copy() for start in range(0, self._count, _BLOCK))
