"""A bag's odometry, GNSS or heading topic, as the readings of each IMU sample."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from qkde_ros.core.aiding.aids import AIDS
from qkde_ros.inputs.aids.feedback import feedback_warning
from qkde_ros.inputs.aids.source import AidSource, ImuSample
from qkde_ros.messages.cdr import MalformedMessage
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.merging import Queue, Readings
from qkde_ros.recordings.samples import CHUNK_ROWS, Messages


class AidStream:
    """One reading of a topic, whose messages reach `source` in the order in which they were recorded."""

    def __init__(self, bag: Bag, source: AidSource) -> None:
        self._bag, self._source = bag, source
        self._queue, self._malformed = Queue(self._batches()), 0
        self._paired = self._samples = 0
        self.messages = Messages(bag.topics[source.topic].msgtype, ())  # that the last `columns` took

    def _batches(self) -> Iterator[Readings]:
        for record_ns, blobs in self._bag.batches(self._source.topic, CHUNK_ROWS // 10):
            yield Readings(record_ns, record_ns, np.array(blobs, dtype=object))

    def columns(self, imu: Readings, frame_id: str) -> dict[str, np.ndarray]:
        """Part of `Samples.aids` for the next samples, whose values are gyro and accelerometer."""
        source, stamps, done = self._source, imu.stamp_ns.tolist(), 0
        columns = {kind: np.full((len(stamps), 5), np.nan) for kind in source.kinds}
        received = deque[tuple[int, bytes]](maxlen=10 * CHUNK_ROWS)  # hours of them may precede the IMU

        def pair(start: int, stop: int) -> int:
            for row in range(start, stop):
                if source.idle:
                    break
                if message := source.take(stamps[row]):
                    gyro, accel = map(tuple, imu.values[row].reshape(2, 3).tolist())
                    sample = ImuSample(stamps[row], frame_id, gyro, accel)
                    for kind, value, age, variance in source.readings(message, sample):
                        columns[kind][row] = *value, age, variance
                    self._paired += 1
            return stop

        for slots, due in self._queue.due(imu.record_ns):
            for slot, arrival_ns, blob in zip(slots.tolist(), due.stamp_ns.tolist(), due.values, strict=True):
                done = pair(done, slot)
                received.append((slot, blob))
                try:
                    source.receive(blob, self.messages.msgtype, arrival_ns)
                except MalformedMessage:
                    self._malformed += 1
        self._samples += pair(done, len(stamps))
        self.messages = self.messages._replace(blobs=received)
        return {AIDS[kind].name: values for kind, values in columns.items()}

    @property
    def notes(self) -> list[str]:
        source = self._source
        notes = [f"{trouble} ({count} messages)" for trouble, count in source.troubles.items()]
        if self._malformed:
            notes.append(f"dropped {self._malformed} malformed messages on {source.topic}")
        notes += filter(None, [source.missing_transform, feedback_warning(source)])
        if self._samples and self._paired < (1 if source.latched else 2) and not notes:
            notes.append(f"{source.topic} gives no reading while the IMU runs: record the two together")
        return notes
