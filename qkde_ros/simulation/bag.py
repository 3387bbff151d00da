"""A simulated run as a rosbag2: the IMU, its truth, and what a vehicle's wheels and GNSS receiver publish."""

import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.geometry.rotations import about_axis, rotate
from qkde_ros.inputs.aids.world import metres_per_degree
from qkde_ros.messages.cdr import Encoder
from qkde_ros.messages.imu import encode_fields, encode_imus
from qkde_ros.messages.navigation import Fix, Twist, encode_fix, encode_odometry
from qkde_ros.messages.poses import encode_poses
from qkde_ros.messages.types import FIELD, FIX, IMU, ODOMETRY, POSE, QUATERNION, TRANSFORMS
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.simulation.drive import DRIVES, MOTIONS, Drive
from qkde_ros.simulation.sensors import PERFECT_SENSOR, START_NS, Sensor, Simulated, sample_count, simulate

IMU_TOPIC, FIELD_TOPIC, TRUTH_TOPIC = "/imu/data_raw", "/imu/mag", "/imu/truth"
ODOMETRY_TOPIC, FIX_TOPIC, HEADING_TOPIC = "/odom", "/fix", "/heading"
ODOMETRY_PERIOD_NS, FIX_PERIOD_NS = 50_000_000, 200_000_000
ORIGIN = (45.0, -93.5, 100.0)  # latitude, longitude and altitude; a compass there points to true north
IMU_FRAME, WORLD_FRAME, _ANTENNA_FRAME = "imu_link", "odom", "gps"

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
    if trajectory not in MOTIONS:
        hint = f" Did you mean {close}?" if (close := nearest(trajectory, MOTIONS)) else ""
        raise InputError(f"There is no trajectory {trajectory!r}.{hint} Choose from {', '.join(MOTIONS)}.")
    motion, count, drive = MOTIONS[trajectory], sample_count(duration, rate), DRIVES.get(trajectory)
    _require_room(Path(path), count * _BYTES_PER_SAMPLE + duration * _DRIVE_BYTES_PER_SECOND * bool(drive))
    variances = sensor.gyro_noise**2 * rate, sensor.accel_noise**2 * rate
    written_ns = -1  # since the start
    with BagWriter(Path(path), storage=storage, force=force) as bag:
        for chunk in watch(simulate(motion, duration, rate, sensor)):
            imus = encode_imus(chunk.stamp_ns, IMU_FRAME, chunk.gyro, chunk.accel, variances=variances)
            fields = encode_fields(chunk.stamp_ns, IMU_FRAME, chunk.mag, sensor.mag_noise**2)
            poses = encode_poses(chunk.stamp_ns, WORLD_FRAME, chunk.truth)
            after_ns, written_ns = written_ns, int(chunk.stamp_ns[-1]) - START_NS
            others = deque(sorted(_drive_messages(drive, after_ns, written_ns)) if drive else ())
            for stamp_ns, imu, field, pose in zip(chunk.stamp_ns.tolist(), imus, fields, poses, strict=True):
                # The others go first, so that a node has them when the Imu message of the same instant comes.
                while others and others[0][0] <= stamp_ns:
                    own_ns, topic, msgtype, blob = others.popleft()
                    bag.write(topic, msgtype, own_ns, blob)
                bag.write(FIELD_TOPIC, FIELD, stamp_ns, field)
                bag.write(IMU_TOPIC, IMU, stamp_ns, imu)
                bag.write(TRUTH_TOPIC, POSE, stamp_ns, pose)
    return count


def _require_room(path: Path, size: float) -> None:
    folder = next(folder for folder in (path.absolute() / "bag").parents if folder.exists())
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The bag would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Shorten the duration."
        )


def aid_topics(drive: Drive) -> dict[str, str]:
    """The node's parameters that use them all."""
    heading = {"heading_topic": HEADING_TOPIC} if drive.has_heading else {}
    return {"odometry_topic": ODOMETRY_TOPIC, "gnss_topic": FIX_TOPIC, **heading}


def _drive_messages(drive: Drive, after_ns: int, until_ns: int) -> Iterator[tuple[int, str, str, bytes]]:
    """Stamp, topic, type and CDR of each message in this span since the start, one topic after the other."""

    def ticks(period_ns: int) -> tuple[list[int], np.ndarray]:
        elapsed_ns = np.arange(after_ns // period_ns + 1, until_ns // period_ns + 1) * period_ns
        return (START_NS + elapsed_ns).tolist(), elapsed_ns / 1e9

    antenna_frame = _ANTENNA_FRAME if any(drive.antenna) else IMU_FRAME
    if after_ns < 0 and antenna_frame != IMU_FRAME:
        link = Encoder(7, IMU_FRAME, antenna_frame).one(START_NS, *drive.antenna, 0.0, 0.0, 0.0, 1.0)
        yield START_NS, "/tf_static", TRANSFORMS, link

    stamps, t = ticks(ODOMETRY_PERIOD_NS)
    # As wheels have it: flat, and with the yaw counted from the start.
    first_yaw = drive.yaw(np.zeros(()))
    flat = (drive.position(t) @ (1.0, 1.0j, 0.0)) * np.exp(-1.0j * first_yaw)
    columns = drive.speed(t), drive.motion.rate(t)[:, 2], flat, about_axis(2, drive.yaw(t) - first_yaw)
    for stamp_ns, forward, turn, place, attitude in zip(stamps, *(c.tolist() for c in columns), strict=True):
        twist = Twist(stamp_ns, IMU_FRAME, (forward, 0.0, 0.0), (0.0, 0.0, turn))
        blob = encode_odometry(twist, WORLD_FRAME, (place.real, place.imag, 0.0), attitude)
        yield stamp_ns, ODOMETRY_TOPIC, ODOMETRY, blob

    stamps, t = ticks(FIX_PERIOD_NS)
    t -= drive.fix_delay
    metres = drive.position(t) + rotate(drive.motion.attitude(t), np.array(drive.antenna))
    places = ORIGIN + (metres / (*metres_per_degree(ORIGIN[0]), 1.0))[:, [1, 0, 2]]
    for stamp_ns, place in zip(stamps, places.tolist(), strict=True):
        yield stamp_ns, FIX_TOPIC, FIX, encode_fix(Fix(stamp_ns, antenna_frame, 0, place))
    if drive.has_heading:
        for stamp_ns, (w, x, y, z) in zip(stamps, about_axis(2, drive.yaw(t)).tolist(), strict=True):
            yield stamp_ns, HEADING_TOPIC, QUATERNION, Encoder(4, antenna_frame).one(stamp_ns, x, y, z, w)
