"""What a bag says about the robot around its IMU: the topics, the mount, and the driver's own world."""

import re
from dataclasses import dataclass, field

import numpy as np

from qkde_ros.core.geometry.quaternion import Quaternion
from qkde_ros.core.geometry.rotations import rotate, to_rpy
from qkde_ros.messages.imu import ORIENTATION_COVARIANCE, decode_imus, imu_vectors
from qkde_ros.messages.types import IMU
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.reference_topics import is_rotation, topic_attitudes
from qkde_ros.recordings.bags.topics import frame_of, static_tree, with_messages

_GLANCE = 2000  # messages
_PLAINLY_DOWN = -0.85  # the mean z of the specific force's direction
_INERTIAL = re.compile(r"imu|inertial|ahrs|(^|[/_])(ins|vins|[vl]io|lio_?sam|filter)($|[/_\d])", re.I)
_SAME_YAW = 1e-3  # rad
_FEWEST_COMPARED = 20


@dataclass(frozen=True)
class Layout:
    """Empty for a recording that is no bag."""

    imu_topic: str = ""
    accel_topic: str = ""  # if it is not the gyro's
    mag_topic: str = ""
    all_topics: frozenset[str] = frozenset()
    aid_topics: dict[str, str] = field(default_factory=dict)  # those of `AID_TOPICS` that are in use
    base_frame: str = ""  # the robot's, if /tf_static joins it to the IMU's
    base_from_imu: Quaternion | None = None
    world_is_z_down: bool = False  # by the orientation that the driver publishes


def base_of(bag: Bag, imu_topic: str, base_frame: str = "") -> tuple[str, Quaternion | None]:
    """The robot's frame, unless it is given, and the IMU's orientation in it."""
    tree, frame = static_tree(bag), frame_of(bag, imu_topic)
    base_frame = base_frame or tree.base_frame(frame)
    rotation = tree.rotation(base_frame, frame) if base_frame and frame else None
    return (base_frame, rotation) if rotation else ("", None)


def _own_topics(bag: Bag, imu_topic: str) -> list[str]:
    """The Imu topics of this sensor, such as /imu/data beside /imu/data_raw."""
    return [name for name in with_messages(bag, [IMU]) if frame_of(bag, name) == frame_of(bag, imu_topic)]


def world_is_z_down(bag: Bag, imu_topic: str) -> bool:
    """Whether the driver's orientation turns the specific force, which points up, to the world's -z."""
    for topic in _own_topics(bag, imu_topic):
        values = decode_imus(next(bag.batches(topic, _GLANCE), (None, []))[1])[1]
        attitude, force = np.roll(values[:, :4], 1, axis=1), imu_vectors(values)[1]
        size = np.linalg.norm(force.clip(-1e12, 1e12), axis=1)
        # A driver that has no orientation marks it absent, or leaves it zero or at the identity.
        known = is_rotation(attitude) & attitude[:, 1:].any(axis=1) & (size > 0.0) & (size < 1e12)
        known &= values[:, ORIENTATION_COVARIANCE.start] != -1
        if known.any():
            return bool(np.mean(rotate(attitude[known], force[known])[:, 2] / size[known]) < _PLAINLY_DOWN)
    return False


def made_from_imu(bag: Bag, imu_topic: str, topic: str, is_heading: bool) -> bool:
    """Whether a topic may rest on this IMU, by its name, its frame, or a yaw that copies the driver's."""
    own = _own_topics(bag, imu_topic)
    if _INERTIAL.search(topic) or topic in own:
        return True
    return is_heading and any(_same_yaw(bag, topic, other) for other in own)


def _same_yaw(bag: Bag, topic: str, other: str) -> bool:
    """But for a constant, and over a time in which it changes."""
    (stamps, yaw), (own_stamps, own_yaw) = _first_yaws(bag, topic), _first_yaws(bag, other)
    shared = (stamps >= own_stamps.min(initial=np.inf)) & (stamps <= own_stamps.max(initial=-np.inf))
    if shared.sum() < _FEWEST_COMPARED:
        return False
    yaw, own_yaw = yaw[shared], np.interp(stamps[shared], own_stamps, own_yaw)
    return bool(min(np.std(yaw - own_yaw), np.std(yaw + own_yaw)) < min(_SAME_YAW, 0.1 * np.std(yaw)))


def _first_yaws(bag: Bag, topic: str) -> tuple[np.ndarray, np.ndarray]:
    stamp_ns, attitude = next(topic_attitudes(bag, topic, [])[1], (np.empty(0), np.empty((0, 4))))
    known = is_rotation(attitude)
    return stamp_ns[known].astype(float), np.unwrap(to_rpy(attitude[known])[:, 2])
