"""What the three bag formats have in common."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qkde_ros.recordings.libraries import library

MAX_RECORD_SIZE = 512 << 20
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_PIECE = 1 << 16

Message = tuple[int, int, bytes]  # channel number, record time in ns, payload


class DamageError(Exception):
    """The bytes at hand are not what the format says."""


@dataclass
class Channel:
    """The messages of one topic, or of one of its publishers, in one file."""

    topic: str
    msgtype: str
    count: int = 0


class Storage:
    """One file of a bag. Subclasses fill `channels` on opening, and report losses as they meet them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size
        self.channels: dict[int, Channel] = {}
        self.notes: list[str] = []  # on losses; one may come again with each reading
        self.unfinished = False

    @property
    def count(self) -> int:
        return sum(channel.count for channel in self.channels.values())

    def messages(self, wanted: Collection[int]) -> Iterator[Message]:
        """The messages of these channels, in file order."""
        raise NotImplementedError


def _decompressor(method: str) -> Any:
    if method == "zstd":
        return library("compression.zstd", "backports.zstd").ZstdDecompressor()
    if method == "lz4":
        return library("lz4.frame").LZ4FrameDecompressor()
    raise DamageError(f"unknown compression {method!r}")


def expand(method: str, packed: Iterator[bytes]) -> Iterator[bytes]:
    """Decompress a piece at a time. Raises DamageError after the last piece that could be had."""
    decompressor = _decompressor(method)
    for data in packed:
        while data or not (decompressor.needs_input or decompressor.eof):
            if decompressor.eof:
                decompressor = _decompressor(method)
            try:
                piece = decompressor.decompress(data, max_length=16 * _PIECE)
            except Exception as error:  # each library has a class of its own
                raise DamageError(str(error)) from error
            data = (decompressor.unused_data or b"") if decompressor.eof else b""
            yield piece
    if not decompressor.eof:
        raise DamageError("the compressed data ends early")


def decompress(method: str, data: bytes, limit: int) -> tuple[bytes, bool]:
    """As much of `data` as decompresses, to about `limit` bytes at most, and whether that was all of it."""
    if not method:
        return data, True
    pieces, size = [], 0
    try:
        for piece in expand(method, (data[at : at + _PIECE] for at in range(0, len(data), _PIECE))):
            pieces.append(piece)
            size += len(piece)
            if size > limit:
                raise DamageError("more data than declared")
    except DamageError:
        return b"".join(pieces), False
    return b"".join(pieces), True
