"""A simple airframe for RViz, which has no display of its own for an attitude."""

from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

TOPIC = "imu/markers"

_GREY, _RED, _GREEN, _ORANGE = (0.8, 0.8, 0.85), (0.9, 0.2, 0.2), (0.2, 0.8, 0.3), (1.0, 0.6, 0.1)
# Shape, centre and size in metres with x forward, y left and z up, and colour. Red is port, as on aircraft.
_PARTS = [
    (Marker.SPHERE, (0.0, 0.0, 0.0), (0.9, 0.14, 0.14), _GREY),
    (Marker.CUBE, (0.08, 0.25, 0.0), (0.18, 0.5, 0.02), _RED),
    (Marker.CUBE, (0.08, -0.25, 0.0), (0.18, 0.5, 0.02), _GREEN),
    (Marker.CUBE, (-0.38, 0.0, 0.0), (0.1, 0.34, 0.02), _GREY),
    (Marker.CUBE, (-0.38, 0.0, 0.1), (0.1, 0.02, 0.2), _ORANGE),
]


def airframe(frame: str, name: str, opacity: float = 1.0) -> MarkerArray:
    """Markers locked to `frame`: RViz turns them by /tf, so they cost nothing a sample."""
    markers = []
    for number, (shape, (x, y, z), (length, width, height), (red, green, blue)) in enumerate(_PARTS):
        marker = Marker(ns=name, id=number, type=shape, action=Marker.ADD, frame_locked=True)
        marker.header.frame_id = frame
        marker.pose.position = Point(x=x, y=y, z=z)
        marker.scale = Vector3(x=length, y=width, z=height)
        marker.color = ColorRGBA(r=red, g=green, b=blue, a=opacity)
        markers.append(marker)
    return MarkerArray(markers=markers)
