"""Where a sensor is from the IMU: by /tf_static, or else by `mount_rpy`."""

import math

from qkde_ros.core.geometry.euler import from_rpy
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.core.geometry.quaternion import IDENTITY, ZERO, Vector, conjugate, rotate
from qkde_ros.core.geometry.vectors import plus
from qkde_ros.core.screening.sensors import LARGEST_ACCEL, usable
from qkde_ros.core.settings import Settings
from qkde_ros.inputs.static_tree import Placement, StaticTree


class Mounting:
    """Without a transform, a sensor is taken to have the axes that `mount_rpy` turns the IMU's into.

    With neither, those are the IMU's own, unless it lies on its side: then they cannot be the robot's.
    """

    def __init__(self, tree: StaticTree, settings: Settings) -> None:
        self._tree, self.trust_axes = tree, any(settings.mount_rpy)  # whichever way up the IMU lies
        self.unjoined: tuple[str, str] | None = None  # the sensor's frame and the IMU's, while that lasts
        self._force = ZERO  # the sum of the accelerometer's readings meanwhile
        self.retune(settings)

    def retune(self, settings: Settings) -> None:
        """For the node, whose `base_frame` brings a mount later."""
        self.settings = settings
        self._robot_from_imu = from_rpy(settings.mount_rpy) if any(settings.mount_rpy) else IDENTITY
        self._found: dict[tuple[str, str, int], Placement | None] = {}
        self._robot = ("", -1), ""

    def joined(self, imu_frame: str, frame: str) -> Placement | None:
        """The frame as seen from the IMU's, if /tf_static tells."""
        if (key := (imu_frame, frame, self._tree.version)) not in self._found:
            if len(self._found) > 8:
                self._found.clear()
            named = frame_name(imu_frame) and frame_name(frame)
            self._found[key] = self._tree.placement(imu_frame, frame) if named else None
        return self._found[key]

    def robot_frame(self, imu_frame: str) -> str:
        """The frame that a localiser's pose describes. Unless a mount is set, the tree's root will do."""
        if (key := (imu_frame, self._tree.version)) != self._robot[0]:
            root = "" if any(self.settings.mount_rpy) else self._tree.root(imu_frame)
            self._robot = key, self._tree.base_frame(imu_frame) or root
        return self._robot[1]

    def place(self, imu_frame: str, frame: str, accel: Vector) -> Placement | None:
        """The same, or else the robot's axes. None while the accelerometer shows that those are unknown."""
        placement = self.joined(imu_frame, frame)
        known = placement or self.trust_axes
        self.unjoined = None if known else (frame_name(frame), frame_name(imu_frame))
        if self.unjoined:
            self._force = plus(self._force, accel, 1.0) if usable(accel, LARGEST_ACCEL) else self._force
            if self.on_its_side():
                return None
        return placement or Placement(conjugate(self._robot_from_imu), ZERO)

    def on_its_side(self) -> bool:
        x, y, z = self._force
        return math.hypot(x, y) > abs(z) and not any(self.settings.mount_rpy)

    def in_robot_axes(self, placement: Placement, vector: Vector) -> Vector:
        """A vector of the sensor that has this placement."""
        return rotate(self._robot_from_imu, rotate(placement.rotation, vector))
