"""Any bag, as topics and CDR messages."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.recordings.bags.files import list_files, open_file
from qkde_ros.recordings.bags.storage.base import (
    MAX_RECORD_SIZE,
    ZSTD_MAGIC,
    DamageError,
    Storage,
    decompress,
)


class Topic(NamedTuple):
    """A topic's type, as ROS 2 spells it, and its number of messages."""

    msgtype: str
    message_count: int


class Bag:
    """A ROS 2 or ROS 1 bag: a folder or a bare file, split, compressed or cut short.

    Dropping it removes whatever had to be unpacked.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.topics: dict[str, Topic] = {}
        self._notes: list[str] = []
        self._storages: list[Storage] = []
        files, promised = list_files(self.path, self._notes)
        for file in files:
            try:
                self._storages.append(open_file(file, self._new_scratch))
            except DamageError as error:
                self._notes.append(f"{file.name} {error}")
        for storage in self._storages:
            for channel in storage.channels.values():
                msgtype, known = channel.msgtype, self.topics.get(channel.topic)
                if known is None or known.message_count == 0:
                    self.topics[channel.topic] = Topic(msgtype, channel.count)
                elif known.msgtype == msgtype:
                    self.topics[channel.topic] = Topic(msgtype, known.message_count + channel.count)
        if not self.topics:
            raise InputError(f"{self.path} has no readable topic: {'; '.join(self.notes) or 'it is empty'}")
        found = sum(storage.count for storage in self._storages)
        if promised and found < promised:
            share = f"{100 * found // promised} %"
            self._notes.append(f"{found} of the {promised} messages in metadata.yaml are readable ({share})")

    @property
    def notes(self) -> list[str]:
        """What was assumed or lost. Damage in the middle of a file shows once it has been read."""
        cut = [
            f"{file.path.name} is cut short or damaged: recovered {file.count} messages"
            for file in self._storages
            if file.unfinished
        ]
        return [*cut, *dict.fromkeys(note for file in self._storages for note in file.notes), *self._notes]

    def listing(self) -> str:
        """Every topic with its type and count, a line each, to end an error message with."""
        width = max(len(name) for name in self.topics)
        lines = [
            f"{name:{width}}  {kind}  {count} messages" for name, (kind, count) in sorted(self.topics.items())
        ]
        return "".join(f"\n  {line}" for line in lines + self.notes)

    def messages(self, names: Iterable[str]) -> Iterator[tuple[str, int, bytes]]:
        """Topic, record time in ns and CDR bytes of each message on these topics, as they were recorded."""
        types = {name: self.topics[name].msgtype for name in names}
        for storage in self._storages:
            channels = {
                number: channel.topic
                for number, channel in storage.channels.items()
                if types.get(channel.topic) == channel.msgtype
            }
            for number, record_ns, payload in storage.messages(channels) if channels else ():
                if payload.startswith(ZSTD_MAGIC):  # CDR begins with a zero, so no metadata is needed
                    payload = decompress("zstd", payload, MAX_RECORD_SIZE)
                yield channels[number], record_ns, payload

    def batches(self, name: str, size: int) -> Iterator[tuple[np.ndarray, list[bytes]]]:
        """Record times (N,) in ns and CDR bytes of one topic, `size` messages at a time."""
        messages = self.messages([name])
        while True:
            times, blobs = [], []
            for _, record_ns, blob in islice(messages, size):
                times.append(record_ns)
                blobs.append(blob)
            if not blobs:
                return
            yield np.array(times, np.int64), blobs

    def _new_scratch(self) -> Path:
        folder = tempfile.mkdtemp(prefix="qkde-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)
