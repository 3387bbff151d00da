"""What RViz is given to draw."""

import math

import pytest
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import Marker, MarkerArray

from support.rig import rotation, xyz
from support.tools import launched, needs

FIN = 4


def drawn(rig, **sample):
    """The airframe's parts and the caption, for a sensor that keeps sending this sample."""
    arrays = rig.peer.collect(MarkerArray, "imu/markers", qos=5)
    rig.feed(1, **sample)
    rig.wait(lambda: rig.feed(1, **sample) and arrays and len(arrays[-1].markers) > FIN)
    *parts, caption, _ = [marker for marker in arrays[-1].markers if marker.ns == "estimate"]
    assert caption.type == Marker.TEXT_VIEW_FACING and all(part.frame_locked for part in parts)
    return parts, caption


@pytest.mark.parametrize("publish_tf", [True, False])
def test_the_airframe_turns_with_or_without_tf(rig, publish_tf):
    angles = [math.radians(angle) for angle in (10, -20, 30)]
    parts, caption = drawn(
        rig.start(aiding="none", initial_rpy=angles, fixed_frame="map", publish_tf=publish_tf)
    )
    attitude = Rotation.identity() if publish_tf else Rotation.from_euler("xyz", angles)
    assert {part.header.frame_id for part in parts} == {"imu_attitude" if publish_tf else "map"}
    assert xyz(parts[FIN].pose.position) == pytest.approx(attitude.apply((-0.38, 0, 0.1)))
    assert (rotation(parts[FIN].pose.orientation) * attitude.inv()).magnitude() < 1e-9
    assert caption.text.split()[:7] == ["roll", "10.0", "pitch", "-20.0", "yaw", "30.0", "deg"]
    assert caption.header.frame_id == "map" and caption.pose.position.z > 0.6


@pytest.mark.parametrize("up", [9.81, -9.81], ids=["z up", "z down"])
def test_in_ned_the_fin_and_the_caption_are_above(rig, up):
    parts, caption = drawn(rig.start(world_frame="ned", aiding="accel", publish_tf=False), accel=(0, 0, up))
    assert parts[FIN].pose.position.z == pytest.approx(-0.1) and caption.pose.position.z < -0.6


def test_a_fault_is_shown_whole_and_in_colour(rig):
    arrays = rig.peer.collect(MarkerArray, "imu/markers", qos=5)
    status, _ = rig.start().status(lambda status, _: status.level == status.ERROR)
    rig.wait(lambda: arrays and arrays[-1].markers[0].text.split() == status.message.split())
    caption = arrays[-1].markers[0]
    assert caption.color.r > 2 * caption.color.g and max(map(len, caption.text.splitlines())) <= 64


@pytest.mark.parametrize(("aiding", "origin"), [("auto", "relative"), ("accel_mag", "from the magnetometer")])
def test_the_yaws_origin_is_shown_and_nothing_outlives_the_node(rig, aiding, origin):
    arrays = rig.peer.collect(MarkerArray, "imu/markers", qos=5)
    rig.start(aiding=aiding)
    rig.wait(lambda: rig.feed(5, field=(0, 2e-5, -4e-5)) and arrays and origin in str(arrays[-1]))
    assert all(1 < marker.lifetime.sec <= 3 for marker in arrays[-1].markers)


@needs("ros2launch", "qkde_ros", "rviz2", "tf2_ros")
@pytest.mark.parametrize(("argument", "roll"), [("publish_tf:=false", 0.0), ("world_frame:=ned", math.pi)])
def test_rviz_gets_a_frame_that_exists_and_has_z_up(rig, argument, roll, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)  # RViz then ends at once, and launch prints its command
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    static = rig.peer.collect(rig.static.msg_type, "/tf_static", qos=rig.static.qos_profile)
    with launched("qkde_ros", "attitude.launch.py", "rviz:=true", argument) as run:
        rig.wait(lambda: static and "-f odom_view" in run.log)
        run.stop()
    (link,) = static[0].transforms
    assert (link.header.frame_id, link.child_frame_id) == ("odom", "odom_view")
    assert rotation(link.transform.rotation).apply((0, 0, 1))[2] == pytest.approx(math.cos(roll))
