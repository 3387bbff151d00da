"""Estimated attitudes as CSV, as a TUM trajectory or as a bag."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from qkde_ros.core.batch.estimation import Rows
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.rotations import to_rpy
from qkde_ros.messages import types
from qkde_ros.messages.imu import encode_imus
from qkde_ros.messages.poses import encode_transforms
from qkde_ros.recordings import decimals
from qkde_ros.recordings.bags.writer import STORAGES, BagWriter
from qkde_ros.recordings.output import atomic_output
from qkde_ros.recordings.samples import Samples

Write = Callable[[Samples, Rows], object]

CSV_HEADER = (
    "stamp_ns,qw,qx,qy,qz,roll_rad,pitch_rad,yaw_rad,bias_x_rad_s,bias_y_rad_s,bias_z_rad_s,"
    "tilt_sigma_rad,yaw_sigma_rad,status,faults"
)
_TUM_HEADER = "# timestamp tx ty tz qx qy qz qw"
_SUFFIXES = {".csv": "csv", ".tum": "tum", ".txt": "tum", ".mcap": "mcap", ".db3": "sqlite3", "": "sqlite3"}
_QUATERNION_DECIMALS = 15


def format_for(path: Path) -> str:
    """The format that an output's name asks for."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"cannot tell the format from the name {path.name}: end it with .csv or .tum, "
            "leave the ending off for a ROS 2 bag, or give --format"
        )
    return _SUFFIXES[path.suffix.lower()]


@contextmanager
def attitude_writer(
    path: Path, form: str, force: bool, inputs: Iterable[Path | None], frames: tuple[str, str]
) -> Iterator[Write]:
    """Give a function that takes each chunk and its estimate. `frames` are a bag's TF parent and child."""
    if form in STORAGES:
        with BagWriter(path, form, force, inputs) as bag:
            yield lambda samples, rows: _write_messages(bag, samples, rows, frames)
        return
    header, text = (CSV_HEADER, _csv_lines) if form == "csv" else (_TUM_HEADER, _tum_lines)
    with atomic_output(path, force, inputs) as draft, draft.open("wb") as file:
        file.write(f"{header}\n".encode())
        yield lambda _, rows: file.write(text(rows))


def _csv_lines(rows: Rows) -> bytes:
    variance = np.diagonal(rows.covariance, axis1=1, axis2=2)
    sigmas = np.sqrt([variance[:, 0] + variance[:, 1], variance[:, 2]])
    columns = [decimals.scaled(rows.stamp_ns)]
    columns += [decimals.fixed(part, _QUATERNION_DECIMALS) for part in rows.quaternion.T]
    columns += [decimals.fixed(part, 7) for part in (*to_rpy(rows.quaternion).T, *rows.gyro_bias.T, *sigmas)]
    columns += [decimals.scaled(flags.astype(np.int64)) for flags in (rows.status, rows.faults)]
    return decimals.lines(columns, ",")


def _tum_lines(rows: Rows) -> bytes:
    origin = [decimals.scaled(np.zeros_like(rows.stamp_ns))] * 3
    rotation = [decimals.fixed(rows.quaternion[:, axis], _QUATERNION_DECIMALS) for axis in (1, 2, 3, 0)]
    return decimals.lines([decimals.scaled(rows.stamp_ns, 9), *origin, *rotation], " ")


def _write_messages(bag: BagWriter, samples: Samples, rows: Rows, frames: tuple[str, str]) -> None:
    has_accel = samples.accel is not None and np.isfinite(samples.accel).all(axis=1)
    frame_id, attitude = samples.frame_id or frames[1], (rows.quaternion, rows.covariance)
    imus = encode_imus(rows.stamp_ns, frame_id, rows.rate, rows.accel, has_accel, attitude=attitude)
    transforms = encode_transforms(rows.stamp_ns, *frames, rows.quaternion)
    # With the input's record times, the two bags can be played side by side.
    record_ns = np.maximum(rows.stamp_ns if samples.arrival_ns is None else samples.arrival_ns, 0)
    for time_ns, imu, transform in zip(record_ns.tolist(), imus, transforms, strict=True):
        bag.write("/imu/data", types.IMU, time_ns, imu)
        bag.write("/tf", types.TRANSFORMS, time_ns, transform)
