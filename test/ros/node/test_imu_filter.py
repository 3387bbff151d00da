"""The drop-in, with imu_filter_madgwick's names, meanings and defaults."""

import math

import numpy as np
import pytest
from geometry_msgs.msg import Vector3Stamped
from scipy.spatial.transform import Rotation

from support.rig import field_message, imu_message, rotation, rpy, xyz
from support.tools import executable, needs

ITS_FILE = """
imu_filter:
  ros__parameters:
    stateless: false
    use_mag: true
    publish_tf: true
    reverse_tf: false
    fixed_frame: "world"
    constant_dt: 0.0
    publish_debug_topics: true
    world_frame: "nwu"
    remove_gravity_vector: true
    gain: 0.1
    zeta: 0.0
    yaw_offset: 0.3
    declination: 0.1
    mag_bias_x: 0.0
    mag_bias_y: 0.00001
    mag_bias_z: 0.0
    orientation_stddev: 0.05
"""


def test_its_parameter_file(rig, tmp_path):
    (tmp_path / "imu_filter.yaml").write_text(ITS_FILE)
    raw = rig.peer.collect(Vector3Stamped, "imu/rpy/raw")
    filtered = rig.peer.collect(Vector3Stamped, "imu/rpy/filtered")
    rig.start("--params-file", str(tmp_path / "imu_filter.yaml"), executable="imu_filter")
    out = rig.feed(20, field=(2e-5, 1e-5, -4e-5))
    rig.wait(lambda: len(raw) == len(filtered) == 20)
    for angles in rpy(out.orientation), xyz(filtered[-1].vector):
        assert angles == pytest.approx([0, 0, 0.2], abs=1e-6)
    for angles in rpy(rig.transforms(20)[-1].transform.rotation), xyz(raw[-1].vector):
        assert angles == pytest.approx([0, 0, 0], abs=1e-6)
    assert raw[-1].header.frame_id == filtered[-1].header.frame_id == "imu_link"
    assert xyz(out.linear_acceleration) == pytest.approx([0, 0, 9.81 - 9.80665], abs=1e-6)
    assert out.orientation_covariance == pytest.approx(0.0025 * np.eye(3).ravel())
    link = rig.transforms(20)[-1]
    assert (link.header.frame_id, link.child_frame_id) == ("world", "imu_link")
    assert rig.set("gain", 0.3).successful
    assert rig.node.log.count("gain and zeta") == 1 and "no parameter" not in rig.node.log


def test_without_a_magnetometer_it_carries_on_and_says_so(rig):
    rig.start(executable="imu_filter")
    tilted = (0, 9.81 * math.sin(0.4), 9.81 * math.cos(0.4))
    rig.status(lambda status, _: "six axes" in status.message, lambda: rig.feed(1, accel=tilted))
    assert rpy(rig.data[0].orientation) == pytest.approx([0.4, 0, 0], abs=1e-6)
    assert not rig.peer.count_publishers("/imu/rpy/filtered") and "gain" not in rig.node.log


def test_constant_dt_replaces_the_stamps(rig):
    rig.start(executable="imu_filter", use_mag=False, constant_dt=0.02, reverse_tf=True)
    out = rig.exchange([imu_message(7, gyro=(0, 0, 1))] * 51)[-1]
    assert rpy(out.orientation)[2] == pytest.approx(1.0, abs=2e-3)
    assert rig.transforms(1)[0].child_frame_id == "odom" and not rig.peer.count_subscribers("/imu/mag")


def test_stateless_follows_the_present_sample_alone(rig):
    rig.start(executable="imu_filter", stateless=True)
    for angles in [0.0, 0.0, 0.0], [0.5, -0.3, 2.0], [-2.5, 0.2, -1.0]:
        body_from_world = Rotation.from_euler("xyz", angles).inv()
        field, accel = body_from_world.apply([(0, 2e-5, -4e-5), (0, 0, 9.81)])
        assert rpy(rig.feed(1, field, gyro=(1, 1, 1), accel=accel).orientation) == pytest.approx(
            angles, abs=1e-6
        )


@needs("imu_filter_madgwick")
@pytest.mark.parametrize("world_frame", ["enu", "nwu", "ned"])
def test_the_real_filter_gives_the_same_frames_and_attitudes(make_rig, tmp_path, world_frame):
    entries = "stateless: true, publish_debug_topics: true, yaw_offset: 0.7, declination: 0.2"
    text = f"/**/imu_filter_madgwick:\n  ros__parameters: {{{entries}, world_frame: {world_frame}}}\n"
    (tmp_path / "p.yaml").write_text(text)
    file = "--params-file", str(tmp_path / "p.yaml")
    field, accel = Rotation.from_euler("xyz", [0.5, -0.3, 2.0]).inv().apply([(0, 2e-5, -4e-5), (0, 0, 9.81)])

    def outputs(rig):
        angles = [
            rig.peer.collect(Vector3Stamped, f"{rig.namespace}/imu/rpy/{end}") for end in ("raw", "filtered")
        ]

        def heard_all():
            (message,) = rig.messages(1, accel=accel, frame_id=rig.namespace[1:])
            reading = field_message(field)
            reading.header = message.header
            rig.field.publish(reading)
            rig.driver.publish(message)
            return min(map(len, [*angles, rig.data])) > 5 and rig.tf

        rig.wait(heard_all)
        link, newest = rig.tf[-1].transforms[0], [topic[-1] for topic in angles]
        frames = [link.child_frame_id, *(message.header.frame_id for message in (rig.data[-1], *newest))]
        assert link.header.frame_id == "odom" and set(frames) == {rig.namespace[1:]}
        turns = [rotation(rig.data[-1].orientation), rotation(link.transform.rotation)]
        return turns + [Rotation.from_euler("xyz", xyz(message.vector)) for message in newest]

    with executable(
        "imu_filter_madgwick", "imu_filter_madgwick_node", "--ros-args", "-r", "__ns:=/its", *file
    ):
        its = outputs(make_rig("/its"))
    ours = outputs(make_rig("/ours").start(*file, executable="imu_filter"))
    assert [(a.inv() * b).magnitude() for a, b in zip(its, ours, strict=True)] == pytest.approx(
        [0] * 4, abs=1e-4
    )
