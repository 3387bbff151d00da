"""A simulated run as a rosbag2, with its truth."""

import shutil
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from qkde_ros import cdr
from qkde_ros.core.errors import InputError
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
    written_ns = -1  # since the start
    with BagWriter(Path(path), storage=storage, force=force) as bag:
        for chunk in watch(simulate(motion, duration, rate, sensor)):
            imus = cdr.encode_imus(chunk.stamp_ns, IMU_FRAME, _imu_values(chunk, sensor, rate))
            fields = cdr.encode_fields(chunk.stamp_ns, IMU_FRAME, _measured(chunk.mag, sensor.mag_noise**2))
            poses = cdr.encode_poses(chunk.stamp_ns, WORLD_FRAME, chunk.truth)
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
                bag.write(FIELD_TOPIC, "sensor_msgs/msg/MagneticField", stamp_ns, field)
                bag.write(IMU_TOPIC, "sensor_msgs/msg/Imu", stamp_ns, imu)
                bag.write(TRUTH_TOPIC, "geometry_msgs/msg/PoseStamped", stamp_ns, pose)
    return count


def _require_room(path: Path, size: int) -> None:
    free = shutil.disk_usage(
        next(folder for folder in (path.absolute() / "bag").parents if folder.exists())
    ).free
    if size > free:
        raise InputError(
            f"The bag would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Shorten the duration."
        )


def _measured(vectors: np.ndarray, variance: float) -> np.ndarray:
    """Each vector followed by its covariance, as the messages lay them out: (N, 12)."""
    return np.hstack([vectors, np.tile(variance * np.eye(3).ravel(), (len(vectors), 1))])


def _imu_values(chunk: Simulated, sensor: Sensor, rate: float) -> np.ndarray:
    no_orientation = np.zeros((len(chunk.gyro), 13))
    no_orientation[:, 3:5] = 1.0, -1.0  # w, then the covariance's mark for an absent field
    gyro = _measured(chunk.gyro, sensor.gyro_noise**2 * rate)
    return np.hstack([no_orientation, gyro, _measured(chunk.accel, sensor.accel_noise**2 * rate)])
