"""What the three bag formats have in common."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qkde_ros.recordings.libraries import library

MAX_RECORD_SIZE = 512 << 20
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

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


def zstd() -> Any:
    return library("compression.zstd", "backports.zstd")


def decompress(method: str, data: bytes, limit: int) -> bytes:
    """As much of a frame as decompresses, up to `limit` bytes. Nothing, if it is damaged."""
    if method not in ("zstd", "lz4"):
        return b"" if method else data
    unpacker = zstd().ZstdDecompressor() if method == "zstd" else library("lz4.frame").LZ4FrameDecompressor()
    try:
        return bytes(unpacker.decompress(data, max_length=limit))
    except (zstd().ZstdError, RuntimeError):
        return b""
