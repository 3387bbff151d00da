"""base_frame and the robot's static tree."""

import math

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus

from support.rig import rotation, rpy, xyz

OPTICAL = (-math.pi / 2, 0.0, -math.pi / 2)
UP_IN_OPTICAL = (0, -9.81, 0)


def test_an_optical_mount_gives_a_level_robot(rig):
    rig.mount("base_link", "camera_link", (0, 0, 0))
    rig.mount("camera_link", "camera_imu", OPTICAL)
    rig.start(aiding="accel", base_frame="base_link")
    sent = rig.messages(51, gyro=(0, -0.4, 0), accel=UP_IN_OPTICAL, frame_id="/camera_imu")
    for message in sent:
        message.angular_velocity_covariance[:] = np.diag([1.0, 2.0, 3.0]).ravel()
        message.linear_acceleration_covariance[:] = np.diag([4.0, 5.0, 6.0]).ravel()
    out = rig.exchange(sent)[-1]
    assert out.header.frame_id == "base_link"
    assert rpy(out.orientation) == pytest.approx([0, 0, 0.2], abs=1e-3)
    assert xyz(out.angular_velocity) == pytest.approx([0, 0, 0.4], abs=1e-3)
    assert xyz(out.linear_acceleration) == pytest.approx([0, 0, 9.81], abs=1e-9)
    assert out.angular_velocity_covariance == pytest.approx(np.diag([3, 1, 2]).ravel(), abs=1e-9)
    assert out.linear_acceleration_covariance == pytest.approx(np.diag([6, 4, 5]).ravel(), abs=1e-9)

    rig.mount("camera_link", "camera_imu", OPTICAL)
    rig.status()
    out = rig.feed(1, gyro=(0, -0.4, 0), accel=UP_IN_OPTICAL, frame_id="camera_imu")
    assert rpy(out.orientation)[2] == pytest.approx(0.204, abs=1e-3), "the same mount again must not reset"


def test_samples_wait_for_a_late_mount(rig):
    rig.start(aiding="accel", base_frame="base_link")
    for message in rig.messages(10, accel=UP_IN_OPTICAL):
        rig.driver.publish(message)
    assert not rig.peer.wait(lambda: rig.data, 0.3)
    rig.mount("base_link", "imu_link", OPTICAL)
    rig.wait(lambda: len(rig.data) == 10)
    assert all(rotation(out.orientation).magnitude() < 1e-6 for out in rig.data)


def test_a_missing_mount_is_an_error_until_it_comes(rig):
    rig.start(aiding="accel", base_frame="base_link")
    assert rig.feed(10, accel=UP_IN_OPTICAL).header.frame_id == "imu_link"
    status, _ = rig.status(lambda status, _: "base_frame" in status.message)
    assert (status.level, rig.tf) == (DiagnosticStatus.ERROR, [])
    rig.mount("base_link", "imu_link", OPTICAL)
    rig.status(
        lambda status, _: status.level == DiagnosticStatus.OK, lambda: rig.feed(1, accel=UP_IN_OPTICAL)
    )
    assert rig.data[-1].header.frame_id == "base_link"
    assert rotation(rig.transforms(1)[-1].transform.rotation).magnitude() < 1e-6


def test_a_mount_given_by_hand_needs_no_tf(rig):
    out = rig.start(aiding="accel", base_frame="base_link", mount_rpy=OPTICAL).feed(3, accel=UP_IN_OPTICAL)
    assert (out.header.frame_id, rotation(out.orientation).magnitude()) == (
        "base_link",
        pytest.approx(0, abs=1e-6),
    )


def test_a_second_parent_is_warned_of(rig):
    rig.mount("base_link", "imu_link", (0, 0, 0))
    status, _ = rig.start(child_frame="imu_link").status(lambda status, _: "parent" in status.message)
    assert "imu_link already has the parent base_link" in status.message
    assert rig.node.log.count("already has the parent") == 1
