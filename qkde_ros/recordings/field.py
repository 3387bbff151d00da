"""A recording that has only a magnetometer, which is enough to calibrate its iron."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import one_vector
from qkde_ros.messages.types import DOUBLES
from qkde_ros.recordings.bags.files import is_bag
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.topics import field_topic
from qkde_ros.recordings.logs.log import Log
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.samples import CHUNK_ROWS


def read_field(path: Path, mag_topic: str | None, columns: str | None) -> Iterator[np.ndarray]:
    """The readings (N, 3) of a bag or a text log, in order. Their times are not needed."""
    if not is_bag(path):
        table = Table(path)
        if not columns and not table.header and table.width == 3:
            columns = "mx,my,mz"
        log = Log(table, {"mag": mag_topic}, columns, {"sample_rate": 1.0}, dedicated=table.width <= 4)
        yield from (readings.values for readings, _ in log.batches())
        return
    bag = Bag(path)
    topic = field_topic(bag, mag_topic, "", [])
    if topic is None:
        raise InputError(f"{path} has no single magnetometer topic: choose one with --mag-topic")
    msgtype = bag.topics[topic].msgtype
    for _, blobs in bag.batches(topic, CHUNK_ROWS):
        _, values, ok, _ = cdr.decode_many(blobs, DOUBLES[msgtype])
        yield one_vector(values[ok], msgtype)
