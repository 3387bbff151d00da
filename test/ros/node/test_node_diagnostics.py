"""The node says what is wrong, once, counts it, and says when it is over."""

import math

import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import TransformStamped, TwistStamped, Vector3Stamped
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, MagneticField
from tf2_msgs.msg import TFMessage

from qkde_ros.core.faults import ADVICE, Fault, flag_name
from support.rig import imu_message

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR


def at_level(level):
    return lambda status, values: status.level == level


def test_silence_is_reported_with_its_cause_and_a_remedy_to_type(rig):
    rig.peer.destroy_publisher(rig.driver)
    rig.peer.create_publisher(Imu, "/camera/imu", 1)
    rig.start("-r", "imu/data_raw:=/my/imu", use_sim_time=True)
    status, _ = rig.status(at_level(ERROR))
    assert "no messages on /my/imu: start the driver, or give imu_topic:=/camera/imu" in status.message
    assert all(report.status[0].level != OK for report in rig.diagnostics)
    rig.driver = rig.peer.create_publisher(Imu, "/my/imu", 100)
    rig.status(lambda status, _: "on /my/imu: its publisher is there but silent" in status.message)
    rig.status(at_level(OK), feed=lambda: rig.feed(20))
    status, _ = rig.status(at_level(ERROR))
    assert "any more: its publisher is there but silent" in status.message
    assert rig.node.log.count("no messages on") == 2


@pytest.mark.parametrize(
    ("aiding", "accel", "said", "remedy"),
    [
        ("auto", (0, 0, 0), "only the gyro is used", "publish the acceleration"),
        ("none", (0, 0, -9.81), "tilted by 180 deg", "aiding:=auto"),
    ],
)
def test_a_gyro_alone_is_no_fault_but_its_drift_becomes_a_warning(rig, aiding, accel, said, remedy):
    rig.start(aiding=aiding).feed(200, accel=accel)
    status, values = rig.status(lambda _, values: values["samples"] == "200")
    assert (status.level, values["status"]) == (OK, "tracking")
    rig.feed(1000, accel=accel)
    status, values = rig.status(lambda _, values: values["samples"] == "1200")
    assert (status.level, values["status"]) == (WARN, "tilt_unknown") and remedy in status.message
    assert not values.keys() & {"malformed", "fields", *map(flag_name, Fault)}
    assert rig.node.log.count(said) == rig.node.log.count("[WARN]") == 1


def test_another_publisher_of_the_child_frame_on_tf_is_a_warning(rig):
    odometry = rig.peer.create_publisher(TFMessage, "/tf", 10)

    def drive(parent, child):
        link = TransformStamped(child_frame_id=child)
        link.header.frame_id = parent
        odometry.publish(TFMessage(transforms=[link]))
        rig.feed(5)

    rig.start(child_frame="base_link").feed(200)
    rig.wait(lambda: drive("base_link", "wheel") or odometry.get_subscription_count() == 2)
    rig.status(at_level(OK), lambda: drive("base_link", "wheel"))
    assert "already has" not in rig.node.log
    status, _ = rig.status(lambda status, _: "parent" in status.message, lambda: drive("odom", "base_link"))
    assert status.level == WARN and "base_link already has the parent odom on /tf," in status.message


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


def test_the_figures_and_a_bias_that_can_be_pasted_into_its_setting(rig):
    bias = [0.02, -0.01, 0.005]
    sent = rig.start(mount_rpy=[0.0, 0.0, 1.5708], gyro_matrix="1,0,0,0,2,0,0,0,-1").messages(1000, gyro=bias)
    for late in sent[1::2]:
        late.header.stamp.nanosec += 1_000_000
    rig.exchange(sent[:-40])
    rig.status(lambda _, values: values["samples"] == "960")
    _, values = rig.status(
        lambda _, values: int(values["samples"]) > 970,
        lambda: len(rig.data) < 1000 and rig.exchange(sent[-40:]),
    )
    assert 0 < float(values["input_rate_hz"]) < 80 and float(values["jitter_ms"]) == pytest.approx(1, abs=0.1)
    assert yaml.safe_load(values["gyro_bias_setting"]) == pytest.approx(bias, abs=2e-4)
    assert yaml.safe_load(f"[{values['gyro_bias_rad_s']}]") == pytest.approx([0.02, 0.02, -0.005], abs=4e-4)
    assert values["status"] == "at_rest" and 0 < float(values["tilt_sigma_deg"]) < 5
    assert float(values["yaw_sigma_deg"]) > 0


def test_each_source_shows_its_evidence(rig):
    north, magnet = (2e-5, 0, -4e-5), (1e-5, 3e-5, -9e-5)
    rig.peer.create_publisher(TwistStamped, "/odom", 1)
    rig.start(aiding="accel_mag", odometry_topic="/odom").feed(300, field=north)
    _, values = rig.status(lambda _, values: values["samples"] == "300")
    states = {key: value for key, value in values.items() if key.endswith("_state")}
    assert states.items() >= {"motion_state": "in_use", "wheels_state": "never_heard"}.items()
    assert (values["yaw_source"], values["field_state"]) == ("field", "in_use") and "gnss_state" not in states
    assert (
        float(values["field_test_ratio"]) < 1 and abs(float(values["field_innovation"].split(",")[0])) < 0.01
    )
    rig.feed(200, field=magnet)
    _, values = rig.status(lambda _, values: values["samples"] == "500")
    assert values["field_state"] == "rejected" and float(values["field_test_ratio"]) > 1
    rig.feed(400)
    rig.status(lambda _, values: values["field_state"] == "silent")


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
    for _ in range(3):
        status, _ = rig.status()
        assert (status.level, status.message) == (OK, "simulated time is paused")
    rig.peer.destroy_publisher(clock)
    rig.status(at_level(ERROR))
