"""An airframe and captions for RViz, which has no display of its own for an attitude."""

import math
import textwrap
import time
from typing import Any

from geometry_msgs.msg import Point, Vector3
from geometry_msgs.msg import Quaternion as QuaternionMessage
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from qkde_ros.core.faults import YawSource
from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion, multiply, rotate
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.ros.health import ERROR, OK, WARN, Health, status_text
from qkde_ros.ros.parameters import SpecifiedNode

TOPIC = "imu/markers"
QUEUE_DEPTH = 5
_CAPTION_SECONDS = 0.2  # faster figures cannot be read
_CAPTION_WIDTH = 64  # characters that fit the view
_LIFETIME = 3  # s. Without input the node draws once a second, so only a dead one lets its markers expire
_MOTION_SECONDS = 0.035  # for an airframe that /tf does not turn

_GREY, _RED, _GREEN, _ORANGE = (0.8, 0.8, 0.85), (0.9, 0.2, 0.2), (0.2, 0.8, 0.3), (1.0, 0.6, 0.1)
WHITE, BLUE = (1.0, 1.0, 1.0), (0.45, 0.75, 1.0)
_LEVEL_COLOURS = {OK: WHITE, WARN: (1.0, 0.75, 0.15), ERROR: (1.0, 0.35, 0.3)}
_YAW_ORIGINS = {
    YawSource.GYRO: "relative to the start, and drifts",
    YawSource.USER: "relative to what was set, and drifts",
    YawSource.FIELD: "from the magnetometer",
    YawSource.GNSS: "from GNSS",
    YawSource.HEADING: "from the heading",
}
# Shape, centre and size in metres with x forward, y left and z up, and colour. Red is port, as on aircraft.
_PARTS = [
    (Marker.SPHERE, (0.0, 0.0, 0.0), (0.9, 0.14, 0.14), _GREY),
    (Marker.CUBE, (0.08, 0.25, 0.0), (0.18, 0.5, 0.02), _RED),
    (Marker.CUBE, (0.08, -0.25, 0.0), (0.18, 0.5, 0.02), _GREEN),
    (Marker.CUBE, (-0.38, 0.0, 0.0), (0.1, 0.34, 0.02), _GREY),
    (Marker.CUBE, (-0.38, 0.0, 0.1), (0.1, 0.02, 0.2), _ORANGE),
]
_SHELL = 0.04  # m by which the truth's parts are larger, so that they enclose an estimate that is right
_ROLLED_OVER: Quaternion = (0.0, 1.0, 0.0, 0.0)


def upright(world_frame: str, first_attitude: Quaternion) -> Quaternion:
    """body_from_airframe. In a world with z down, a body's z is as often down as up: its start tells."""
    z_down = world_frame == "ned" and rotate(first_attitude, (0.0, 0.0, 1.0))[2] > 0.0
    return _ROLLED_OVER if z_down else IDENTITY


def airframe(frame: str, name: str, attitude: Quaternion, shell: bool = False) -> list[Marker]:
    """An airframe at `attitude` in `frame`, which it follows. A `shell` is pale and a little larger."""
    markers, (w, x, y, z) = [], attitude
    for number, (shape, centre, size, colour) in enumerate(_PARTS):
        marker = _marker(frame, name, number, shape, rotate(attitude, centre))
        marker.pose.orientation = QuaternionMessage(x=x, y=y, z=z, w=w)
        length, width, height = (side + shell * _SHELL for side in size)
        marker.scale = Vector3(x=length, y=width, z=height)
        marker.color = _colour(BLUE, 0.25) if shell else _colour(colour)
        markers.append(marker)
    return markers


def caption(
    frame: str, name: str, number: int, text: str, height: float, colour: tuple[float, ...]
) -> Marker:
    """Text that is centred at `height` along the z axis of `frame`."""
    marker = _marker(frame, name, len(_PARTS) + number, Marker.TEXT_VIEW_FACING, (0.0, 0.0, height))
    marker.text, marker.color = text, _colour(colour)
    marker.scale = Vector3(x=0.035, z=0.075)  # the width of a space, and the height of a line
    return marker


def _world_axes(frame: str) -> Marker:
    """x red, y green and z blue, as RViz draws any frame."""
    marker = _marker(frame, "world", 0, Marker.LINE_LIST, (0.0, 0.0, 0.0))
    marker.scale.x, marker.color = 0.006, _colour(WHITE)
    for x, y, z in (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0):
        marker.points += [Point(), Point(x=0.6 * x, y=0.6 * y, z=0.6 * z)]
        marker.colors += [_colour((0.25 + 0.75 * x, 0.25 + 0.75 * y, 0.25 + 0.75 * z))] * 2
    return marker


def _marker(frame: str, name: str, number: int, shape: int, position: tuple[float, ...]) -> Marker:
    marker = Marker(ns=name, id=number, type=shape, action=Marker.ADD, frame_locked=True)
    marker.header.frame_id = frame
    marker.pose.position = Point(x=position[0], y=position[1], z=position[2])
    return marker


def _colour(colour: tuple[float, ...], opacity: float = 1.0) -> ColorRGBA:
    return ColorRGBA(r=colour[0], g=colour[1], b=colour[2], a=opacity)


class View:
    """The estimate on imu/markers, sent again and again because RViz forgets it whenever time goes back."""

    def __init__(
        self, node: SpecifiedNode, estimator: StreamingEstimator, health: Health, frame: str
    ) -> None:
        self._publisher = node.advertise(MarkerArray, TOPIC, QUEUE_DEPTH)
        self._clock: Any = node.get_clock()
        self._estimator, self._health, self._fixed_frame = estimator, health, frame_name(frame)
        self._upright: Quaternion | None = None
        self._axes = _world_axes(self._fixed_frame)
        self._due, self._drawn_ns = 0.0, 0

    def update(self, turning_frame: str) -> None:
        """Draw, if it is time to and someone is looking. /tf turns `turning_frame`, if there is one."""
        if self._health.samples and self._upright is None:
            self._upright = upright(self._estimator.settings.world_frame, self._estimator.output.quaternion)
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _CAPTION_SECONDS
            if self._publisher.get_subscription_count():
                self._send([*self._airframe(turning_frame), *self._captions(), self._axes])

    def _airframe(self, turning_frame: str) -> list[Marker]:
        if self._upright is None:
            return []
        if turning_frame:
            return airframe(turning_frame, "estimate", self._upright)
        self._due = time.monotonic() + _MOTION_SECONDS
        return airframe(
            self._fixed_frame, "estimate", multiply(self._estimator.output.quaternion, self._upright)
        )

    def _captions(self) -> list[Marker]:
        """The angles above the airframe, and below it the worst trouble, whole and in its level's colour."""
        health, out, frame = self._health, self._estimator.output, self._fixed_frame
        height = -0.85 if self._estimator.settings.world_frame == "ned" else 0.85
        state = health.worst or (status_text(out) if health.samples else "waiting for input")
        state = textwrap.fill(state, _CAPTION_WIDTH, break_on_hyphens=False)
        below = caption(frame, "estimate", 1, state, -height, _LEVEL_COLOURS[health.level])
        if not health.samples:
            return [below]
        roll, pitch, yaw = (round(math.degrees(angle), 1) + 0.0 for angle in to_rpy(out.quaternion))
        angles = f"roll {roll:.1f}   pitch {pitch:.1f}   yaw {yaw:.1f} deg\n"
        angles += f"the yaw is {_YAW_ORIGINS[self._estimator.yaw_source]}"
        return [caption(frame, "estimate", 0, angles, height, WHITE), below]

    def _send(self, markers: list[Marker]) -> None:
        """RViz counts a lifetime in ROS time, which in a fast replay runs ahead of the pace of drawing."""
        before_ns, self._drawn_ns = self._drawn_ns, self._clock.now().nanoseconds
        pause = (self._drawn_ns - before_ns) * 1e-9 if before_ns and self._clock.ros_time_is_active else 0.0
        for marker in markers:
            marker.lifetime.sec = round(_LIFETIME * min(max(pause, 1.0), 1e3))
        self._publisher.publish(MarkerArray(markers=markers))
