"""The sqlite3 files of rosbag2, whole or not. The file itself is never written to."""

import shutil
import sqlite3
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from qkde_ros.recordings.bags.storage.base import Channel, DamageError, Message, Storage

MAGIC = b"SQLite format 3\0"
_MESSAGE = "topic_id, timestamp, data"
# Damage can leave any type in any column.
_SOUND = "FROM messages WHERE typeof(data) = 'blob' AND typeof(timestamp) = 'integer'"
_FAILURES = (sqlite3.DatabaseError, UnicodeDecodeError)


class SqliteStorage(Storage):
    """A damaged file gives the rows that SQLite can still reach."""

    def __init__(self, path: Path, scratch: Callable[[], Path]) -> None:
        super().__init__(_with_journal_applied(path, scratch))
        try:
            topics = list(self._query("SELECT id, name, type FROM topics WHERE typeof(id) = 'integer'"))
            ((self._page_size,),) = self._query("PRAGMA page_size")
        except _FAILURES as error:
            raise DamageError(f"is damaged ({error}): mend it with `sqlite3 FILE .recover`") from error
        counts: dict[int, int] = {}
        with suppress(*_FAILURES):
            counts = dict(self._query("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
            self.unfinished = bool(self.size % self._page_size)
        if self.unfinished or not counts:
            counts = Counter(number for number, _, _ in self._reachable())
        for number, topic, msgtype in topics:
            self.channels[number] = Channel(str(topic), str(msgtype), counts.get(number, 0))

    def messages(self, wanted: Collection[int]) -> Iterator[Message]:
        done, listed = 0, ",".join(map(str, wanted))
        if not self.unfinished:
            with suppress(*_FAILURES):
                rows = self._query(f"SELECT {_MESSAGE} {_SOUND} AND topic_id IN ({listed}) ORDER BY id")
                while batch := list(islice(rows, 256)):
                    done += len(batch)
                    yield from batch
                return
        yield from islice((row for row in self._reachable() if row[0] in wanted), done, None)

    def _reachable(self) -> Iterator[Message]:
        """SQLite stops at a hole, so it is asked again for ever later rows.

        It fills a page that is cut short with zeros, so the last page's worth of each run is left out.
        """
        last, leap = 0, 1
        while last + leap < 2**40:
            held, size = deque[Message](), 0
            try:
                query = f"SELECT {_MESSAGE}, id {_SOUND} AND id >= {last + leap} ORDER BY id"
                for number, record_ns, blob, row in self._query(query):
                    held.append((number, record_ns, blob))
                    size, last, leap = size + len(blob), max(row, last + leap), 1
                    while size - len(held[0][2]) >= self._page_size:
                        size -= len(held[0][2])
                        yield held.popleft()
                return
            except _FAILURES:
                self.unfinished, leap = True, 2 * leap

    def _query(self, query: str) -> Iterator[Any]:
        with closing(sqlite3.connect(f"{self.path.resolve().as_uri()}?immutable=1", uri=True)) as database:
            database.execute("PRAGMA writable_schema=on")  # or it refuses a file that is cut short
            yield from database.execute(query)


def _with_journal_applied(path: Path, scratch: Callable[[], Path]) -> Path:
    """A recorder that dies leaves its newest rows in a write-ahead log: fold that into a copy."""
    log = path.with_name(path.name + "-wal")
    if not log.is_file() or not log.stat().st_size:
        return path
    copy = scratch() / path.name
    shutil.copyfile(path, copy)
    shutil.copyfile(log, copy.with_name(log.name))
    with suppress(*_FAILURES), closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return copy
