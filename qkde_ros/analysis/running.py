"""The estimator over a recording's chunks: forward as they come, or smoothed once all have come."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np

from qkde_ros.core.aiding.aids import AIDS
from qkde_ros.core.batch.estimation import BatchEstimator, Readings, Rows
from qkde_ros.core.batch.smoothing import smooth_rows
from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.inputs.aids.source import from_enu
from qkde_ros.recordings.samples import Samples

Output = Iterator[tuple[Samples, Rows]]

_COLUMNS = "stamp_ns", "arrival_ns", "gyro", "accel", "mag"


def _readings(samples: Samples, world_frame: str) -> Readings:
    aids = dict(samples.aids)
    for kind, aid in enumerate(AIDS):
        if aid.name in aids and world_frame != "enu":
            values, rest = np.hsplit(aids[aid.name], [3])
            aids[aid.name] = np.column_stack([*from_enu(kind, cast(Vector, values.T), world_frame), rest])
    return Readings(samples.gyro, samples.accel, samples.mag, aids)


def run_chunk(estimator: BatchEstimator, samples: Samples) -> Rows:
    """The next chunk, with all that it holds."""
    readings = _readings(samples, estimator.settings.world_frame)
    return estimator.run(samples.stamp_ns, samples.arrival_ns, *readings)


def run_chunks(estimator: BatchEstimator, chunks: Iterable[Samples], smooth: bool = False) -> Output:
    """Each chunk with its rows, from a new estimator. `smooth` holds the whole recording in memory."""
    if not smooth or estimator.settings.aiding == "none":
        yield from ((samples, run_chunk(estimator, samples)) for samples in chunks)
        return
    inputs, aids, outputs, parts = _Columns(), _Columns(), _Columns(), []
    for samples in chunks:
        inputs.add({name: getattr(samples, name) for name in _COLUMNS})
        aids.add(samples.aids)
        outputs.add(vars(run_chunk(estimator, samples)))
        parts.append((len(samples), samples.frame_id))
    whole, rows, start = Samples(**inputs[:], aids=aids[:]), Rows(**outputs[:]), 0
    rows.rate += rows.gyro_bias
    smooth_rows(estimator, _readings(whole, estimator.settings.world_frame), rows)
    rows.rate -= rows.gyro_bias
    for count, frame_id in parts:
        part, start = slice(start, start + count), start + count
        yield Samples(**inputs[part], frame_id=frame_id, aids=aids[part]), Rows(**outputs[part])


class _Columns:
    """Named arrays that grow in place, where joining their chunks would need the memory twice."""

    def __init__(self) -> None:
        self._columns: dict[str, Any] = {}  # the bytes and a row's type, or None

    def add(self, columns: Mapping[str, np.ndarray | None]) -> None:
        for name, values in columns.items():
            empty = None if values is None else (bytearray(), np.dtype((values.dtype, values.shape[1:])))
            if (column := self._columns.setdefault(name, empty)) and values is not None:
                column[0].extend(values.tobytes())

    def __getitem__(self, rows: slice) -> dict[str, Any]:
        """Views that can be written to."""
        return {name: column and np.frombuffer(*column)[rows] for name, column in self._columns.items()}
