"""The tree of /tf_static: where each frame is, and how it is turned."""

import math
from typing import NamedTuple

import numpy as np

from qkde_ros.core.geometry.frames import Link, ancestors, find_chain, frame_name
from qkde_ros.core.geometry.quaternion import (
    IDENTITY,
    ZERO,
    Quaternion,
    Vector,
    conjugate,
    multiply,
    rotate,
    to_matrix,
)
from qkde_ros.core.geometry.vectors import minus, plus

_BASE_NAMES = ("base_link", "base_footprint", "base", "chassis", "body")  # the first two are REP 105 and 120


class Placement(NamedTuple):
    """A frame's axes and origin (m), as seen from another."""

    rotation: Quaternion
    origin: Vector


class StaticTree:
    """Frames are named as in tf2. `version` changes with every transform that is added."""

    def __init__(self) -> None:
        self.version = 0
        self._parents: dict[str, str] = {}
        self._links: dict[Link, Placement] = {}

    def add(self, parent: str, child: str, rotation: Quaternion, origin: Vector) -> None:
        """Take the child's placement in its parent, unless tf2 would refuse it."""
        parent, child, length = frame_name(parent), frame_name(child), math.hypot(*rotation)
        if parent and child and parent != child and abs(length - 1.0) < 0.01 and math.isfinite(sum(origin)):
            w, x, y, z = (part / length for part in rotation)
            self._parents[child], self._links[parent, child] = parent, Placement((w, x, y, z), origin)
            self.version += 1

    def root(self, frame: str) -> str:
        """The topmost frame above this one; empty if there is none."""
        return ["", *ancestors(self._parents, frame_name(frame))[1:]][-1]

    def base_frame(self, frame: str) -> str:
        """The robot's frame, by its name, among those that are joined to this one; empty if there is none.

        A namespace may come before the name. A prefix, as in camera_base_link, makes it another part's.
        """
        frames = sorted({*self._parents, *self._parents.values()})
        named = (base for name in _BASE_NAMES for base in frames if base.rpartition("/")[2] == name)
        return next((base for base in named if self.placement(base, frame)), "")

    def parent(self, frame: str) -> str | None:
        return self._parents.get(frame_name(frame))

    def rotation(self, target: str, source: str) -> Quaternion | None:
        """target_from_source, or None if no chain of links joins the frames."""
        placement = self.placement(target, source)
        return placement.rotation if placement else None

    def placement(self, target: str, source: str) -> Placement | None:
        """The source frame as seen from the target, or None if no chain of links joins them."""
        chain = find_chain(self._parents, frame_name(target), frame_name(source))
        if chain is None:
            return None
        rotation, origin = IDENTITY, ZERO
        for link in map(self._links.__getitem__, chain.up):
            rotation = multiply(rotation, conjugate(link.rotation))
            origin = minus(origin, rotate(rotation, link.origin))
        for link in map(self._links.__getitem__, chain.down):
            origin = plus(origin, rotate(rotation, link.origin), 1.0)
            rotation = multiply(rotation, link.rotation)
        return Placement(rotation, origin)


def turned_soft_iron(soft_iron: tuple[float, ...], imu_from_field: Quaternion) -> tuple[float, ...]:
    """`mag_soft_iron`, followed by the turn from the magnetometer's frame into the IMU's.

    One from `qkde calibrate` may hold that turn already. It is then nearer to it than to no turn.
    """
    if imu_from_field == IDENTITY:
        return soft_iron
    turn, matrix = np.reshape(to_matrix(imu_from_field), (3, 3)), np.reshape(soft_iron, (3, 3))
    if np.trace(turn.T @ matrix) > np.trace(matrix) - 1e-9:
        return soft_iron
    # A change restarts the node's estimator, so rounding in a transform that is sent again must not count.
    return tuple((turn.round(7) @ matrix + 0.0).ravel().tolist())
