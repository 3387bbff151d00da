"""What a simulated vehicle's wheels and GNSS receiver publish."""

from collections.abc import Iterator

import numpy as np

from qkde_ros.core.geometry.rotations import about_axis, rotate
from qkde_ros.inputs.aids.world import metres_per_degree
from qkde_ros.messages.cdr import Encoder
from qkde_ros.messages.navigation import Fix, Twist, encode_fix, encode_odometry
from qkde_ros.messages.types import FIX, ODOMETRY, QUATERNION, TRANSFORMS
from qkde_ros.simulation.drive import Drive

ODOMETRY_TOPIC, FIX_TOPIC, HEADING_TOPIC = "/odom", "/fix", "/heading"
ODOMETRY_PERIOD_NS, FIX_PERIOD_NS = 50_000_000, 200_000_000
ORIGIN = (45.0, -93.5, 100.0)  # latitude, longitude and altitude; a compass there points to true north
_ANTENNA_FRAME = "gps"


def aid_topics(drive: Drive) -> dict[str, str]:
    """The node's parameters that use them all."""
    heading = {"heading_topic": HEADING_TOPIC} if drive.has_heading else {}
    return {"odometry_topic": ODOMETRY_TOPIC, "gnss_topic": FIX_TOPIC, **heading}


def drive_messages(
    drive: Drive, start_ns: int, after_ns: int, until_ns: int, world_frame: str, frame: str
) -> Iterator[tuple[int, str, str, bytes]]:
    """Stamp, topic, type and CDR of each message in this span since `start_ns`, one topic after the other."""

    def ticks(period_ns: int) -> tuple[list[int], np.ndarray]:
        elapsed_ns = np.arange(after_ns // period_ns + 1, until_ns // period_ns + 1) * period_ns
        return (start_ns + elapsed_ns).tolist(), elapsed_ns / 1e9

    antenna_frame = _ANTENNA_FRAME if any(drive.antenna) else frame
    if after_ns < 0 and antenna_frame != frame:
        link = Encoder(7, frame, antenna_frame).one(start_ns, *drive.antenna, 0.0, 0.0, 0.0, 1.0)
        yield start_ns, "/tf_static", TRANSFORMS, link

    stamps, t = ticks(ODOMETRY_PERIOD_NS)
    # As wheels have it: flat, and with the yaw counted from the start.
    first_yaw = drive.yaw(np.zeros(()))
    flat = (drive.position(t) @ (1.0, 1.0j, 0.0)) * np.exp(-1.0j * first_yaw)
    columns = drive.speed(t), drive.motion.rate(t)[:, 2], flat, about_axis(2, drive.yaw(t) - first_yaw)
    for stamp_ns, forward, turn, place, attitude in zip(stamps, *(c.tolist() for c in columns), strict=True):
        twist = Twist(stamp_ns, frame, (forward, 0.0, 0.0), (0.0, 0.0, turn))
        blob = encode_odometry(twist, world_frame, (place.real, place.imag, 0.0), attitude)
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
