"""ROS gives velocities and headings in east, north and up, and the core takes them in `world_frame`."""

import math

from qkde_ros.core.aiding.aids import HEADING, WORLD_VELOCITY
from qkde_ros.core.geometry.quaternion import Vector


def from_enu(kind: int, value: Vector, world_frame: str) -> Vector:
    """A reading of this kind. Its three parts may be arrays."""
    if world_frame != "enu" and kind == WORLD_VELOCITY:
        east, north, up = value
        return (north, -east, up) if world_frame == "nwu" else (north, east, -up)
    if world_frame != "enu" and kind == HEADING:
        angle, azimuth, elevation = value
        return (angle - math.pi / 2 if world_frame == "nwu" else math.pi / 2 - angle), azimuth, elevation
    return value
