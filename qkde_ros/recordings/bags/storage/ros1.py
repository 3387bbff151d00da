"""ROS 1 bags, through rosbags. It keeps their index in memory, and cannot open one without."""

from collections.abc import Collection, Iterator
from functools import lru_cache
from pathlib import Path
from weakref import finalize

from qkde_ros.messages.types import DOUBLES, TRANSFORMS
from qkde_ros.recordings.bags.storage.base import Channel, DamageError, Message, Storage
from qkde_ros.recordings.libraries import library, typestore

MAGIC = b"#ROSBAG V2.0\n"


class Ros1Storage(Storage):
    """Its messages come in the order of their record times, converted to CDR; empty if that fails."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._reader = library("rosbags.rosbag1").Reader(path)
        try:
            self._reader.open()
        except (MemoryError, PermissionError):
            raise
        except Exception as error:  # rosbags fails in many ways on wrong bytes
            raise DamageError("is cut short or damaged: mend a copy with ROS 1's `rosbag reindex`") from error
        finalize(self, self._reader.close)
        for found in self._reader.connections:
            msgtype = TRANSFORMS if found.msgtype == "tf/msg/tfMessage" else found.msgtype
            self.channels[found.id] = Channel(found.topic, msgtype, found.msgcount)

    def messages(self, wanted: Collection[int]) -> Iterator[Message]:
        left = sum(self.channels[number].count for number in wanted)
        connections = [found for found in self._reader.connections if found.id in wanted]
        try:
            for found, record_ns, payload in self._reader.messages(connections):
                yield found.id, record_ns, _as_cdr(payload, self.channels[found.id].msgtype)
                left -= 1
        except MemoryError:
            raise
        except Exception:
            topics = ", ".join(dict.fromkeys(found.topic for found in connections))
            self.notes.append(f"{self.path.name} is damaged: lost the last {left} messages of {topics}")


def _as_cdr(payload: bytes, msgtype: str) -> bytes:
    tail = 8 * DOUBLES.get(msgtype, 0)
    if not tail or len(payload) < 16 + tail:
        return _converted(payload, msgtype)
    # The stamp and the doubles are the same bytes in both formats, so only the rest needs converting, once.
    model = _converted_blank(payload[12:-tail], msgtype)
    return model and model[:4] + payload[4:12] + model[12:-tail] + payload[-tail:]


@lru_cache(maxsize=16)
def _converted_blank(frame: bytes, msgtype: str) -> bytes:
    return _converted(bytes(12) + frame + bytes(8 * DOUBLES[msgtype]), msgtype)


def _converted(payload: bytes, msgtype: str) -> bytes:
    try:
        return bytes(typestore().ros1_to_cdr(payload, msgtype))
    except Exception:  # its generated converters do too
        return b""
