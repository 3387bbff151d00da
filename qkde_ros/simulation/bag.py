"""A simulated run as a rosbag2, with its truth."""

import shutil
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

from qkde_ros.core.errors import InputError
from qkde_ros.messages import types
from qkde_ros.messages.imu import encode_fields, encode_imus
from qkde_ros.messages.poses import encode_poses
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.simulation.drive import DRIVES, MOTIONS
from qkde_ros.simulation.drive_topics import drive_messages
from qkde_ros.simulation.sensors import PERFECT_SENSOR, START_NS, Sensor, Simulated, sample_count, simulate
from qkde_ros.simulation.trajectories import trajectory_named

IMU_TOPIC, FIELD_TOPIC, TRUTH_TOPIC = "/imu/data_raw", "/imu/mag", "/imu/truth"
IMU_FRAME, WORLD_FRAME = "imu_link", "odom"

_BYTES_PER_SAMPLE = 700  # the three messages and their index, in either storage
_DRIVE_BYTES_PER_SECOND = 20_000


def write_simulated_bag(
    path: str | Path,
    trajectory: str,
    duration: float = 10.0,
    rate: float = 100.0,
    sensor: Sensor = PERFECT_SENSOR,
    storage: str = "sqlite3",
    force: bool = False,
    watch: Callable[[Iterable[Simulated]], Iterable[Simulated]] = iter,
) -> int:
    """Write `duration` s at `rate` Hz, and return the number of samples.

    The chunks pass through `watch`, which may show progress.
    """
    motion, count = trajectory_named(trajectory, MOTIONS), sample_count(duration, rate)
    drive = DRIVES.get(trajectory)
    _require_room(
        Path(path), count * _BYTES_PER_SAMPLE + int(duration * _DRIVE_BYTES_PER_SECOND) * bool(drive)
    )
    variances = sensor.gyro_noise**2 * rate, sensor.accel_noise**2 * rate
    written_ns = -1  # since the start
    with BagWriter(Path(path), storage=storage, force=force) as bag:
        for chunk in watch(simulate(motion, duration, rate, sensor)):
            imus = encode_imus(chunk.stamp_ns, IMU_FRAME, chunk.gyro, chunk.accel, variances=variances)
            fields = encode_fields(chunk.stamp_ns, IMU_FRAME, chunk.mag, sensor.mag_noise**2)
            poses = encode_poses(chunk.stamp_ns, WORLD_FRAME, chunk.truth)
            after_ns, written_ns = written_ns, int(chunk.stamp_ns[-1]) - START_NS
            driven = (
                drive_messages(drive, START_NS, after_ns, written_ns, WORLD_FRAME, IMU_FRAME) if drive else ()
            )
            others = deque(sorted(driven))
            for stamp_ns, imu, field, pose in zip(chunk.stamp_ns.tolist(), imus, fields, poses, strict=True):
                # The others go first, so that a node has them when the Imu message of the same instant comes.
                while others and others[0][0] <= stamp_ns:
                    own_ns, topic, msgtype, blob = others.popleft()
                    bag.write(topic, msgtype, own_ns, blob)
                bag.write(FIELD_TOPIC, types.FIELD, stamp_ns, field)
                bag.write(IMU_TOPIC, types.IMU, stamp_ns, imu)
                bag.write(TRUTH_TOPIC, types.POSE, stamp_ns, pose)
    return count


def _require_room(path: Path, size: int) -> None:
    free = shutil.disk_usage(
        next(folder for folder in (path.absolute() / "bag").parents if folder.exists())
    ).free
    if size > free:
        raise InputError(
            f"The bag would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Shorten the duration."
        )
