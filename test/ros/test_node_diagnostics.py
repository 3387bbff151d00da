"""The node says what is wrong, once, counts it, and says when it is over."""

import math

import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import TwistStamped, Vector3Stamped
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, MagneticField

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


def test_the_bias_can_be_pasted_into_its_setting(rig):
    bias = [0.02, -0.01, 0.005]
    rig.start(aiding="accel", mount_rpy=[0.0, 0.0, 1.5708], gyro_matrix="1,0,0,0,2,0,0,0,-1")
    rig.feed(1000, gyro=bias)
    _, values = rig.status()
    assert yaml.safe_load(values["gyro_bias_setting"]) == pytest.approx(bias, abs=2e-4)
    assert yaml.safe_load(f"[{values['gyro_bias_rad_s']}]") == pytest.approx([0.02, 0.02, -0.005], abs=4e-4)


def test_each_source_shows_its_evidence(rig):
    north, magnet = (2e-5, 0, -4e-5), (1e-5, 3e-5, -9e-5)
    rig.peer.create_publisher(TwistStamped, "/odom", 1)
    rig.start(aiding="accel_mag", odometry_topic="/odom").feed(300, field=north)
    _, values = rig.status()
    states = {key: value for key, value in values.items() if key.endswith("_state")}
    assert states.items() >= {"motion_state": "in_use", "wheels_state": "never_heard"}.items()
    assert (values["yaw_source"], values["field_state"]) == ("field", "in_use") and "gnss_state" not in states
    assert (
        float(values["field_test_ratio"]) < 1 and abs(float(values["field_innovation"].split(",")[0])) < 0.01
    )
    rig.feed(200, field=magnet)
    _, values = rig.status()
    assert values["field_state"] == "rejected" and float(values["field_test_ratio"]) > 1
    rig.feed(400)
    assert rig.status()[1]["field_state"] == "silent"


def test_a_wrong_type_on_an_input_is_named(rig):
    rig.peer.create_publisher(MagneticField, "/wrong", 1)
    status, _ = rig.start("-r", "imu/data_raw:=/wrong").status(at_level(ERROR))
    assert status.message.startswith(
        "/wrong is a sensor_msgs/msg/MagneticField and not a sensor_msgs/msg/Imu"
    )
    assert "start the driver" not in status.message and "/imu/data_raw" in status.message


def test_so_is_one_on_the_field_or_the_accelerometer(rig):
    for topic in "/old_mag", "/accel":
        rig.peer.create_publisher(Vector3Stamped, topic, 1)
    rig.start("-r", "imu/mag:=/old_mag", aiding="accel_mag", accel_topic="/accel")
    rig.status(lambda status, _: status.message.count("is a geometry_msgs/msg/Vec") == 2, lambda: rig.feed(1))


def test_a_paused_simulator_is_no_error_and_a_dead_one_is(rig):
    clock = rig.peer.create_publisher(Clock, "/clock", 1)
    rig.start(use_sim_time=True)
    clock.publish(Clock(clock=rig.feed(5).header.stamp))
    rig.status(lambda status, _: "paused" in status.message)
    for _ in range(4):
        status, _ = rig.status()
        assert (status.level, status.message) == (OK, "simulated time is paused")
    rig.peer.destroy_publisher(clock)
    rig.status(at_level(ERROR))
