"""The node mends what /tf_static and frame_id show, and names a broken sensor in /diagnostics."""

import time

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus

from qkde_ros.core.faults import ADVICE, Fault
from support.cases import rocking
from support.rig import START_NS, field_message, imu_message, rpy

QUARTER_TURN = [0.0, -1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0]


@pytest.mark.parametrize("calibration", [{}, {"mag_soft_iron": QUARTER_TURN}], ids=["raw", "turned already"])
def test_the_field_is_turned_into_the_imus_frame_once(rig, calibration):
    rig.field_frame_id = "mag_link"
    rig.mount("imu_link", "mag_link", (0, 0, np.pi / 2))
    rig.start(aiding="accel_mag", mag_hard_iron=[1e-5, 0.0, 0.0], **calibration)
    rig.wait(lambda: abs(rpy(rig.feed(5, field=(3e-5, 0, -4e-5)).orientation)[2]) < 0.01)
    assert rpy(rig.feed(100, field=(3e-5, 0, -4e-5)).orientation) == pytest.approx([0, 0, 0], abs=0.01)


def test_of_two_sensors_on_one_topic_the_first_is_kept(rig):
    rig.start()
    messages = rig.messages(40, gyro=(0, 0, 0.5))
    for message in messages[3::2]:
        message.header.frame_id, message.angular_velocity.z = "other_link", -0.5
    for message in messages:
        rig.driver.publish(message)
    status, values = rig.status(lambda _, values: values["two_sensors"] == "18")
    assert status.level == DiagnosticStatus.WARN and "Only the frame imu_link is used" in status.message
    assert rpy(rig.data[-1].orientation)[2] == pytest.approx(0.18, abs=0.002)


def test_a_negated_gyro_is_a_warning_with_its_setting(rig):
    s = rocking(25, hz=25)
    rows = zip(s.t, -s.gyro, s.accel, strict=True)
    rig.start(aiding="accel").exchange(
        [imu_message(START_NS + round(t * 1e9), *values) for t, *values in rows]
    )
    status, _ = rig.status(lambda _, values: values["gyro_mismatch"] != "0")
    advice = f"{ADVICE[Fault.GYRO_MISMATCH]}. Try gyro_matrix:=-1,0,0,0,-1,0,0,0,-1"
    assert status.level == DiagnosticStatus.WARN and advice in status.message
    assert rig.node.log.count(advice) == 1


def test_stamps_in_another_unit_are_named(rig):
    def feed():
        rig.stamp_ns += 10**4
        rig.exchange([imu_message(rig.stamp_ns, gyro=(0, 0, 0.5))])
        time.sleep(0.01)

    status, values = rig.start().status(lambda _, values: values["stamp_pace"] != "0", feed)
    assert "Try sample_rate:=" in status.message and float(values["yaw_sigma_deg"]) > 90


def test_a_field_with_the_covariance_of_mavros_is_used(rig):
    rig.start(aiding="accel_mag")
    message = field_message((2e-5, 0, -4e-5))
    message.magnetic_field_covariance[0] = -1.0
    rig.field.publish(message)
    assert rpy(rig.feed(5).orientation)[2] == pytest.approx(np.pi / 2, abs=0.01)


def test_nan_between_field_readings_is_no_fault_until_the_readings_stop(rig):
    blank = (np.nan,) * 3
    rig.start(aiding="accel_mag")
    for _ in range(10):
        rig.feed(1, field=(2e-5, 0, -4e-5))
        last = rig.feed(3, field=blank)
    status, values = rig.status(lambda _, values: values["samples"] == "40")
    assert (values["fields"], values["bad_field"]) == ("10", "0") and "field" not in status.message
    assert rpy(last.orientation)[2] == pytest.approx(np.pi / 2, abs=0.01)
    rig.status(lambda status, _: "only NaN on /imu/mag" in status.message, lambda: rig.feed(1, field=blank))
