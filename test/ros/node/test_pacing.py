"""`output_rate`: fewer outputs, each with the attitude of the full rate and the means of its interval."""

import math
import time

import numpy as np
import pytest
from rosgraph_msgs.msg import Clock

from qkde_ros import estimate
from qkde_ros.core.faults import BAD_GYRO
from qkde_ros.core.output import Output
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.timing.pacing import Decimator
from support.drives import assert_ends_on_course
from support.rig import PATIENCE, START_NS, STEP_NS, field_message, imu_message, rpy, stamp_of, xyz
from support.tools import launched, needs


def decimated(stamps_ns, output_rate, sample_rate=0.0):
    decimator = Decimator(output_rate, sample_rate)
    return [row for row, stamp in enumerate(stamps_ns) if decimator.add(Output(stamp_ns=int(stamp)))]


def test_jitter_leaves_the_intervals_equal():
    stamps = START_NS + np.arange(1000) * 10**6 + np.random.default_rng(0).integers(0, 200_000, 1000)
    assert decimated(stamps, 100) == list(range(0, 1000, 10))
    assert decimated(stamps, 1000) == decimated(stamps, 5000) == list(range(1000))
    assert len(decimated(stamps, 30)) == 30


def test_outputs_go_on_after_a_wild_stamp_a_loop_and_frozen_stamps():
    lap = START_NS + np.arange(100) * 10**6
    assert decimated([*lap[:15], 2 * START_NS, *lap[16:40]], 100) == [0, 10, 15, 16, 26, 36]
    assert decimated([*lap, *lap], 40) == list(range(0, 200, 25))
    assert decimated([START_NS] * 25, 10, sample_rate=100) == [0, 10, 20]


def test_unusable_readings_are_left_out_of_the_means():
    decimator = Decimator(1.0, 3.0)
    good, bad = (
        Output(rate=(1, 0, 0), accel=(0, 0, 9), accel_ok=True),
        Output(rate=(7, 7, 7), faults=BAD_GYRO),
    )
    _, some, none = filter(None, map(decimator.add, [good, good, bad, bad, bad, bad, bad]))
    assert (some.rate, some.accel, some.accel_ok, some.faults) == ((1, 0, 0), (0, 0, 9), True, 0)
    assert (none.accel_ok, none.faults) == (False, BAD_GYRO)


def send(rig, messages, every=10, before_each=lambda message: None):
    """Waits for each output, of which one in `every` is due."""
    for row, message in enumerate(messages):
        before_each(message)
        rig.driver.publish(message)
        if row % every == 0:
            rig.wait(lambda row=row: len(rig.data) > row // every)


def test_the_attitude_is_that_of_the_full_rate_and_vibration_does_not_alias(rig):
    t = np.arange(301) * 0.01
    shake = np.cos(2 * np.pi * 10 * t)[:, None]  # every tenth sample would show it as a constant
    gyro, accel = (0.0, 0.0, 0.5) + shake * (0.3, 0, 0), (0.0, 0.0, 9.81) + shake * (0, 2.0, 0)
    stamps = START_NS + np.arange(301) * STEP_NS
    send(rig.start(aiding="accel", output_rate=10), list(map(imu_message, stamps.tolist(), gyro, accel)))
    full = estimate(t, gyro, accel, aiding="accel")
    assert list(map(stamp_of, rig.data)) == list(map(stamp_of, rig.transforms(31))) == stamps[::10].tolist()
    for row, out in list(enumerate(rig.data))[1:]:
        assert [out.orientation.w, *xyz(out.orientation)] == pytest.approx(
            full.quaternion[10 * row], abs=1e-9
        )
        unbiased = (0, 0, 0.5) - full.gyro_bias[10 * row - 9 : 10 * row + 1].mean(axis=0)
        assert xyz(out.angular_velocity) == pytest.approx(unbiased, abs=1e-6)
        assert xyz(out.linear_acceleration) == pytest.approx([0, 0, 9.81])


def test_a_field_and_a_separate_accelerometer_are_used(rig):
    accel = rig.peer.create_publisher(rig.driver.msg_type, "/accel", 100)

    def others(message):
        rig.field.publish(field_message((2e-5, -4e-5, 0)))
        accel.publish(imu_message(stamp_of(message), accel=(0, 9.81, 0)))

    rig.start(aiding="accel_mag", accel_topic="/accel", output_rate=10)
    send(rig, rig.messages(51, accel=(0, 0, 0)), before_each=others)
    assert len(rig.data) == 6
    assert rpy(rig.data[-1].orientation) == pytest.approx([math.pi / 2, 0, math.pi / 2], abs=0.01)


def test_in_simulated_time_the_rate_is_that_of_the_simulation(rig):
    clock = rig.peer.create_publisher(Clock, "/clock", 1)

    def tick(message):
        clock.publish(Clock(clock=message.header.stamp))

    rig.start(aiding="none", use_sim_time=True, output_rate=20)
    send(rig, rig.messages(51, gyro=(0, 0, 1)), 5, tick)
    assert np.diff(list(map(stamp_of, rig.data))).tolist() == [5 * STEP_NS] * 10
    assert rpy(rig.data[-1].orientation)[2] == pytest.approx(0.5, abs=1e-4)


def test_samples_without_stamps_keep_their_own_times_while_the_node_sleeps(rig):
    rig.start(aiding="none", output_rate=5)
    while len(rig.data) < 4:
        rig.driver.publish(imu_message(0, gyro=(0, 0, 1)))
        time.sleep(0.005)
        rig.peer.drain()
    turned = (stamp_of(rig.data[-1]) - stamp_of(rig.data[0])) * 1e-9
    assert turned > 0.55 and rpy(rig.data[-1].orientation)[2] == pytest.approx(turned, abs=0.03)


def test_a_slow_output_is_not_taken_for_jumps_and_held_off_tf(rig):
    send(rig.start(output_rate=0.5), [imu_message(START_NS + row * 10**8) for row in range(61)], 20)
    assert list(map(stamp_of, rig.transforms(4))) == list(map(stamp_of, rig.data))


@needs("ros2launch", "qkde_ros")
def test_a_replayed_drive_finds_its_heading_from_wheels_and_fixes(rig, tmp_path):
    rig.peer.destroy_publisher(rig.driver)
    write_simulated_bag(tmp_path / "bag", "drive", duration=20.0)
    velocities = "params_file:=wheeled,gnss", "odometry_topic:=/odom", "gnss_topic:=/fix"
    arguments = f"bag:={tmp_path}/bag", "speed:=4", "rviz:=false", "output_rate:=10", *velocities
    with launched("qkde_ros", "replay.launch.py", *arguments, "initial_rpy:=0,0,0") as run:
        rig.wait(run.ended, 2 * PATIENCE)
        assert "the heading is found" in run.log
    stamps = list(map(stamp_of, rig.data))
    assert set(np.diff(stamps)) == {10**8}
    assert_ends_on_course(stamps, [(out.orientation.w, *xyz(out.orientation)) for out in rig.data])
