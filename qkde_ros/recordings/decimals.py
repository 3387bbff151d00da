"""Columns of numbers as lines of text, a whole chunk at a time.

Formatting value by value would cost more than reading and estimating together. Each column here is a
matrix of ASCII codes, a row for each line, in which 0 stands for no character.
"""

from collections.abc import Sequence

import numpy as np

_QUADS = np.array([b"%04d" % number for number in range(10_000)]).view(np.uint32)


def scaled(integers: np.ndarray, decimals: int = 0) -> np.ndarray:
    """Integers (N,), exactly, with the point put before their last `decimals` digits."""
    rest = np.abs(integers).astype(np.uint64)
    width = max(len(str(rest.max())), decimals + 1)
    quads = np.empty((len(rest), -(-width // 4)), np.uint32)
    for place in reversed(range(quads.shape[1])):
        higher = rest // np.uint64(10_000)
        quads[:, place] = _QUADS[(rest - higher * np.uint64(10_000)).view(np.int64)]
        rest = higher
    digits = quads.view(np.uint8)[:, -width:]
    whole = width - decimals
    text = np.empty((len(digits), 1 + width + bool(decimals)), np.uint8)
    text[:, 0] = (integers < 0) * ord("-")
    text[:, 1 : 1 + whole] = digits[:, :whole]
    text[:, 1:whole] *= np.logical_or.accumulate(digits[:, : whole - 1] != ord("0"), axis=1)
    if decimals:
        text[:, 1 + whole] = ord(".")
        text[:, 2 + whole :] = digits[:, whole:]
    return text


def fixed(values: np.ndarray, decimals: int) -> np.ndarray:
    """Finite floats (N,), rounded to `decimals` places, and limited to 18 digits in all."""
    return scaled(np.rint(np.clip(values * 10.0**decimals, -1e18, 1e18)).astype(np.int64), decimals)


def lines(columns: Sequence[np.ndarray], separator: str) -> bytes:
    """The columns side by side."""
    gap = np.full((len(columns[0]), 1), ord(separator), np.uint8)
    text = np.hstack([part for column in columns for part in (column, gap)])
    text[:, -1] = ord("\n")
    return text.tobytes().translate(None, b"\0")
