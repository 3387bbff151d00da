"""The node says what is wrong, once, counts it, and says when it is over."""

import math

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Imu

from qkde_ros.core.faults import ADVICE, Fault
from support.rig import imu_message

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR


def at_level(level):
    return lambda status, values: status.level == level


def test_silence_is_reported_with_the_topics_that_there_are(rig):
    rig.peer.create_publisher(Imu, "/camera/imu", 1)
    status, _ = rig.start(use_sim_time=True).status(at_level(ERROR), seconds=5)
    assert "/camera/imu" in status.message and "no messages on /imu/data_raw" in rig.node.log
    rig.status(at_level(OK), feed=lambda: rig.feed(1))
    status, _ = rig.status(at_level(ERROR), seconds=5)
    assert "any more" in status.message and rig.node.log.count("no messages on") == 2


def test_faults_are_said_once_counted_and_cleared(rig):
    rig.start(aiding="accel").feed(50)
    rig.feed(7, gyro=(math.nan, 0, 0))
    whole = serialize_message(imu_message(1))
    for damaged in whole[:100], whole[:12] + b"\xff\xff\xff\x7f" + whole[16:]:
        rig.driver.publish(damaged)
    rig.feed(50)
    status, values = rig.status(lambda status, values: values["samples"] == "107")
    assert (status.level, values["bad_gyro"], values["malformed"]) == (WARN, "7", "2")
    assert ADVICE[Fault.BAD_GYRO] in status.message and rig.node.log.count(ADVICE[Fault.BAD_GYRO]) == 1
    _, values = rig.status(at_level(OK), feed=lambda: rig.feed(1))
    assert values["bad_gyro"] == "7" and float(values["norm_error"]) < 1e-9
    rig.status(at_level(ERROR), feed=lambda: rig.feed(1, gyro=(math.inf, 0, 0)))


def test_the_figures(rig):
    def feed():
        early, late = rig.messages(2, gyro=(0.02, 0, 0))
        late.header.stamp.nanosec += 1_000_000
        rig.exchange([early, late])

    rig.start(aiding="accel").status(lambda _, values: int(values["samples"]) > 1000, feed)
    _, before = rig.status(feed=feed)
    _, values = rig.status(feed=feed)
    assert float(values["input_rate_hz"]) == pytest.approx(
        int(values["samples"]) - int(before["samples"]), rel=0.3
    )
    assert float(values["jitter_ms"]) == pytest.approx(1.0, abs=0.01)
    assert float(values["gyro_bias_rad_s"].split(",")[0]) == pytest.approx(0.02, abs=1e-3)
    assert values["status"] == "at_rest" and 0 < float(values["tilt_sigma_deg"]) < 5
    assert float(values["yaw_sigma_deg"]) > 0
