"""The robot's static frames, as far as the node needs them: who has a parent, and how the IMU is mounted."""

import math
from collections.abc import Iterable
from typing import Any

from qkde_ros.core.quaternion import Quaternion, conjugate, multiply


def frame_name(name: str) -> str:
    """The name as tf2 takes it: ROS 1 drivers still send a leading slash."""
    return name.strip().lstrip("/")


class StaticTree:
    """The rotations of the transforms seen on /tf_static."""

    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Quaternion]] = {}  # child: parent, parent_from_child

    def add(self, transforms: Iterable[Any]) -> None:
        """Take TransformStamped messages, leaving out those that tf2 would refuse."""
        for link in transforms:
            parent, child = frame_name(link.header.frame_id), frame_name(link.child_frame_id)
            q = link.transform.rotation
            length = math.hypot(q.w, q.x, q.y, q.z)
            if parent and child and parent != child and abs(length - 1.0) < 0.01:
                self._links[child] = parent, (q.w / length, q.x / length, q.y / length, q.z / length)

    def parent(self, frame: str) -> str | None:
        return self._links[frame][0] if frame in self._links else None

    def rotation(self, target: str, source: str) -> Quaternion | None:
        """target_from_source through any chain of links, or None if the frames are not connected."""
        above_target = self._ancestors(target)
        for ancestor, ancestor_from_source in self._ancestors(source).items():
            if ancestor in above_target:
                return multiply(conjugate(above_target[ancestor]), ancestor_from_source)
        return None

    def _ancestors(self, frame: str) -> dict[str, Quaternion]:
        """ancestor_from_frame for the frame itself and each one above it, nearest first."""
        found: dict[str, Quaternion] = {frame: (1.0, 0.0, 0.0, 0.0)}
        while frame in self._links and self._links[frame][0] not in found:
            parent, parent_from_frame = self._links[frame]
            found[parent] = multiply(parent_from_frame, found[frame])
            frame = parent
        return found
