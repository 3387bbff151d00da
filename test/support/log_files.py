"""A small text log with known values, and a reader that joins a recording's chunks."""

from types import SimpleNamespace

import numpy as np

from qkde_ros.recordings.references import open_reference
from qkde_ros.recordings.source import open_recording

ROWS = 40
STAMP_NS = np.arange(ROWS) * 10_000_000 + 5_000_000_000
GYRO = np.round(np.sin(np.outer(np.arange(ROWS), [0.1, 0.2, 0.3]) + 1), 6)
ACCEL = np.round(GYRO[::-1] + [0, 0, 9.81], 6)
HEADER = "time [s],gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z"


def log_text(header=HEADER, times=None, gyro=GYRO, accel=ACCEL):
    times = [f"{stamp / 1e9:.2f}" for stamp in STAMP_NS] if times is None else times
    rows = [
        ",".join(map(str, [time, *g, *a]))
        for time, g, a in zip(times, gyro.tolist(), accel.tolist(), strict=True)
    ]
    return "\n".join([header] * bool(header) + rows) + "\n"


def read_all(path, columns=None, given=(), with_field=True, **topics):
    recording = open_recording(path, topics, columns, dict(given), with_field)
    chunks = list(recording.chunks())
    joined = {
        name: None if getattr(chunks[0], name) is None else np.concatenate([getattr(c, name) for c in chunks])
        for name in ("stamp_ns", "arrival_ns", "gyro", "accel", "mag")
    }
    return SimpleNamespace(**joined, frame_id=chunks[0].frame_id, notes="\n".join(recording.notes))


def read_reference(path, topic=None):
    chunks, description, _ = open_reference(path, topic)
    stamp_ns, quaternion = map(np.concatenate, zip(*chunks, strict=True))
    return SimpleNamespace(stamp_ns=stamp_ns, quaternion=quaternion, description=description)
