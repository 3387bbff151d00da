"""What a real node process publishes, and its services."""

import math
import time

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, QuaternionStamped, Vector3Stamped
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock

from qkde_ros.messages.imu import decode_imus, imu_vectors
from support.rig import START_NS, imu_message, rotation, rpy, stamp_of, xyz


def test_a_best_effort_driver_reaches_a_reliable_consumer(rig):
    rig.start(aiding="none", gyro_bias=[0.0, 0.0, 0.1])
    sent = rig.messages(101, gyro=(0, 0, 0.6))
    received = rig.exchange(sent)
    assert [message.header for message in received] == [message.header for message in sent]
    assert rpy(received[-1].orientation) == pytest.approx([0, 0, 0.5], abs=1e-5)
    assert xyz(received[-1].angular_velocity) == pytest.approx([0, 0, 0.5])
    assert all(message.orientation_covariance[8] > 0 for message in received)
    for link, message in zip(rig.transforms(101), received, strict=True):
        assert (link.header.frame_id, link.child_frame_id) == ("odom", "imu_attitude")
        assert (stamp_of(link), link.transform.rotation) == (stamp_of(message), message.orientation)

    rig.trigger("zero_yaw")
    assert rpy(rig.feed(10, gyro=(0, 0, 0.6)).orientation)[2] == pytest.approx(0.05, abs=1e-5)
    rig.trigger("reset")
    assert rig.feed(1).orientation.w == 1.0


def test_optional_topics(rig):
    poses = rig.peer.collect(PoseStamped, "imu/pose")
    quaternions = rig.peer.collect(QuaternionStamped, "imu/quaternion")
    angles = rig.peer.collect(Vector3Stamped, "imu/rpy/filtered")
    last = rig.start(aiding="none", initial_rpy=[0.1, -0.2, 0.3], fixed_frame="map").feed(5)
    rig.wait(lambda: len(poses) == len(quaternions) == len(angles) == 5)
    assert poses[-1].pose.orientation == quaternions[-1].quaternion == last.orientation
    assert xyz(angles[-1].vector) == pytest.approx([0.1, -0.2, 0.3])
    assert {(topic[-1].header.frame_id, stamp_of(topic[-1])) for topic in (poses, quaternions, angles)} == {
        ("map", stamp_of(last))
    }


def test_any_frame_id_works(rig):
    rig.start(aiding="none", child_frame="")
    names = ["", "/imu_link", "a", "imü", "x" * 5000, *("f" * length for length in range(2, 10))]
    for name in names:
        assert rig.feed(1, frame_id=name, gyro=(0, 0, 1)).header.frame_id == name.lstrip("/")
    children = [link.child_frame_id for link in rig.transforms(len(names))]
    assert children == [name.lstrip("/") or "imu_attitude" for name in names]
    assert rpy(rig.data[-1].orientation)[2] == pytest.approx(0.01 * (len(names) - 1), abs=1e-5)


def test_units_scale_the_covariances_and_gravity_can_be_removed(rig):
    rig.start(aiding="none", gyro_unit="deg/s", accel_unit="g", remove_gravity=True, orientation_stddev=0.1)
    (message,) = rig.messages(1, gyro=(0, 0, 90), accel=(0.5, 0, 1))
    message.angular_velocity_covariance[0] = message.linear_acceleration_covariance[4] = 4.0
    (out,) = rig.exchange([message])
    assert out.angular_velocity.z == pytest.approx(math.pi / 2)
    assert xyz(out.linear_acceleration) == pytest.approx([0.5 * 9.80665, 0, 0])
    assert out.angular_velocity_covariance[0] == pytest.approx(math.radians(2) ** 2)
    assert out.linear_acceleration_covariance[4] == pytest.approx(4 * 9.80665**2)
    assert out.orientation_covariance == pytest.approx(0.01 * np.eye(3).ravel())


def test_bad_values_are_flagged_and_never_passed_on(rig):
    rig.start(aiding="accel")
    sent = rig.messages(30, gyro=(0, 0, 1))
    sent[10].angular_velocity.x = math.nan
    sent[11].angular_velocity_covariance[0] = -1.0
    sent[12].linear_acceleration.y = math.inf
    sent[13].linear_acceleration_covariance[0] = -1.0
    sent[14].linear_acceleration_covariance[4] = math.nan
    received = rig.exchange(sent)
    assert [row for row, out in enumerate(received) if out.angular_velocity_covariance[0] == -1] == [10, 11]
    assert [row for row, out in enumerate(received) if out.linear_acceleration_covariance[0] == -1] == [
        12,
        13,
    ]
    assert all(np.isfinite(np.frombuffer(serialize_message(out)[-37 * 8 :])).all() for out in received)
    assert rpy(received[-1].orientation)[2] == pytest.approx(0.29, abs=2e-3)


def test_with_no_settings_the_first_tilt_is_gravitys_and_a_looping_bag_gives_the_same_lap(rig):
    lap = rig.start().messages(150, gyro=(0.5, 0, 0), accel=(-9.81, 0, 0))
    first, second = rig.exchange(lap), rig.exchange(lap)
    assert rotation(first[0].orientation).apply([-1, 0, 0]) == pytest.approx([0, 0, 1])
    assert [message.orientation for message in second] == [message.orientation for message in first]


def test_readings_with_ardupilots_covariances_are_used_and_that_is_said(rig):
    sent = rig.start().messages(30, gyro=(0, 0, -1), accel=(0, 0, -9.81))
    sent[20].linear_acceleration.z = sent[20].angular_velocity.z = 0.0  # this one does mean "absent"
    for message in sent:
        for name in "orientation", "angular_velocity", "linear_acceleration":
            getattr(message, f"{name}_covariance")[0] = -1.0
    received = rig.exchange(sent)
    assert np.abs(rpy(received[-1].orientation)) == pytest.approx([math.pi, 0, 0.29], abs=2e-3)
    assert [out.angular_velocity_covariance[0] for out in received] == [0] * 20 + [-1] + [0] * 9
    rig.wait(lambda: "-1 in all three covariances" in rig.node.log)
    gyro, _ = imu_vectors(decode_imus([serialize_message(message) for message in sent])[1])
    np.testing.assert_array_equal(gyro[:, 2], [-1] * 20 + [np.nan] + [-1] * 9)


def test_tf_can_be_thinned_and_reversed(rig):
    rig.start(tf_rate=10, reverse_tf=True)
    sent = rig.messages(200, gyro=(0.3, 0.2, 0.1))
    for message in sent[1::2]:
        message.header.stamp.nanosec += 3_000_000
    received = {stamp_of(message): message.orientation for message in rig.exchange(sent)}
    assert np.diff([stamp_of(link) for link in rig.transforms(20)]) == pytest.approx(10**8, rel=0.1)
    for link in rig.transforms(20):
        forward, back = received[stamp_of(link)], link.transform.rotation
        assert (link.header.frame_id, link.child_frame_id) == ("imu_attitude", "odom")
        assert (back.w, *xyz(back)) == (forward.w, *-xyz(forward))


def test_simulated_time_stands_in_for_zero_stamps(rig):
    clock = rig.peer.create_publisher(Clock, "/clock", 1)
    rig.start(aiding="none", use_sim_time=True)
    for step in range(41):
        now = Clock(clock=imu_message(5 * 10**9 + step * 10**8).header.stamp)
        clock.publish(now)
        (out,) = rig.exchange([imu_message(0, gyro=(0, 0, 0.5))])
        assert out.header.stamp == now.clock
    assert rpy(out.orientation)[2] == pytest.approx(2.0, rel=1e-3)


def test_a_field_that_does_not_come_is_not_waited_for_again(rig):
    rig.start(aiding="accel_mag")
    assert rpy(rig.feed(50).orientation)[2] == pytest.approx(0, abs=1e-6)
    rig.feed(5, field=(math.nan, 0, 0))
    assert rpy(rig.feed(50, field=(2e-5, 0, -4e-5)).orientation)[2] == pytest.approx(math.pi / 2, abs=0.01)
    _, values = rig.status(lambda _, values: values["samples"] == "105")
    assert (values["fields"], values["bad_field"]) == ("55", "5")


def test_two_namespaces_do_not_cross(make_rig):
    left, right = make_rig("/left"), make_rig("/right")
    left.start(aiding="none", child_frame="left_attitude")
    right.start(aiding="none", child_frame="right_attitude")
    assert rpy(left.feed(51, gyro=(1, 0, 0)).orientation) == pytest.approx([0.5, 0, 0], abs=1e-5)
    assert rpy(right.feed(21, gyro=(0, 0, 1)).orientation) == pytest.approx([0, 0, 0.2], abs=1e-5)
    right.trigger("reset")
    assert rpy(left.feed(1, gyro=(1, 0, 0)).orientation)[0] == pytest.approx(0.51, abs=1e-5)
    assert (len(left.data), len(right.data), stamp_of(right.data[0])) == (52, 21, START_NS)


def test_microseconds_in_nanosec_keep_the_whole_turn_and_are_named(rig):
    rig.start(aiding="none")
    start_ns, began = 1_700_000_000_300_000_000, time.monotonic()
    for index in range(251):
        seconds, fraction = divmod(start_ns + index * 10**7, 10**9)
        time.sleep(max(began + index * 0.01 - time.monotonic(), 0.0))
        rig.driver.publish(imu_message(seconds * 10**9 + fraction // 1000, (0, 0, 0.5)))
    rig.wait(lambda: len(rig.data) == 251)
    assert rpy(rig.data[-1].orientation)[2] == pytest.approx(1.25, abs=0.01)
    assert "fill nanosec with nanoseconds" in rig.node.log and "check the link" not in rig.node.log
