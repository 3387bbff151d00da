"""Columns of numbers as lines of text, a whole chunk at a time.

Formatting value by value would cost more than reading and estimating together. A column here is a list
with an array (N,) of ASCII codes for each place in its text, in which 0 stands for no character.
"""

from collections.abc import Sequence

import numpy as np

Places = list[np.ndarray]

_DIGITS_IN_32_BITS = 9  # which divide faster


def scaled(integers: np.ndarray, decimals: int = 0) -> Places:
    """Integers (N,), exactly, with the point put before their last `decimals` digits."""
    rest, places = np.abs(integers).astype(np.uint64), []
    width = max(len(str(rest.max())), decimals + 1)
    for place in range(width):
        if width - place <= _DIGITS_IN_32_BITS:
            rest = rest.astype(np.uint32, copy=False)
        higher = rest // 10
        digit = (rest - higher * 10).astype(np.uint8) + ord("0")
        places.append(digit if place <= decimals else digit * (rest > 0))
        if place == decimals - 1:
            places.append(np.full(len(rest), ord("."), np.uint8))
        rest = higher
    if (negative := integers < 0).any():
        places.append(negative * np.uint8(ord("-")))
    return places[::-1]


def fixed(values: np.ndarray, decimals: int) -> Places:
    """Finite floats (N,), rounded to `decimals` places, and limited to 18 digits in all."""
    return scaled(np.rint(np.clip(values * 10.0**decimals, -1e18, 1e18)).astype(np.int64), decimals)


def lines(columns: Sequence[Places], separator: str) -> bytes:
    """The columns side by side."""
    gap = np.full(len(columns[0][0]), ord(separator), np.uint8)
    text = np.array([place for column in columns for place in (*column, gap)])
    text[-1] = ord("\n")
    return np.ascontiguousarray(text.T).tobytes().replace(b"\0", b"")
