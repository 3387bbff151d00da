"""The orientations in messages that are more than a header and doubles, read straight from their CDR."""

from typing import NamedTuple

from qkde_ros.cdr import Cursor
from qkde_ros.inputs.aids.messages import ODOMETRY
from qkde_ros.recordings.bags.message_types import TRANSFORMS

# Each holds a position and then a quaternion. This is how many frame names come before; a stamp precedes any.
NAMES_BEFORE_POSE = {
    ODOMETRY: 2,
    "geometry_msgs/msg/PoseWithCovarianceStamped": 1,
    "geometry_msgs/msg/TransformStamped": 2,
    "geometry_msgs/msg/Pose": 0,
    TRANSFORMS: 2,
}


class Orientation(NamedTuple):
    stamp_ns: int  # 0 where the type has none
    frames: list[str]
    quaternion: tuple[float, float, float, float]  # (w, x, y, z)
    position: tuple[float, float, float]


def orientations(blob: bytes, msgtype: str) -> list[Orientation]:
    """One for each transform of a TFMessage, and one for any other type in NAMES_BEFORE_POSE."""
    cursor, found, names = Cursor(blob, msgtype), [], NAMES_BEFORE_POSE[msgtype]
    for _ in range(cursor.read("I", 4)[0] if msgtype == TRANSFORMS else 1):
        stamp_ns = cursor.stamp_ns() if names else 0
        frames = [cursor.text() for _ in range(names)]
        position, (x, y, z, w) = cursor.read("3d", 8), cursor.read("4d", 8)
        found.append(Orientation(stamp_ns, frames, (w, x, y, z), position))
    return found
