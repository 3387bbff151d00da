"""The drive's closed forms against differences, and its messages against the rosbags library."""

import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from qkde_ros.cli.main import main
from qkde_ros.core.geometry.rotations import conjugate, multiply, rotate, to_rotation_vector
from qkde_ros.simulation import drive

T, STEP = np.linspace(0.5, 90.0, 400), 1e-3


@pytest.mark.parametrize("vehicle", drive.DRIVES.values())
def test_rate_speed_and_acceleration_are_the_derivatives(vehicle):
    attitude = vehicle.motion.attitude
    turn = to_rotation_vector(multiply(conjugate(attitude(T - STEP)), attitude(T + STEP)))
    np.testing.assert_allclose(vehicle.motion.rate(T), turn / (2 * STEP), atol=1e-6)
    before, now, after = (vehicle.position(T + shift) for shift in (-STEP, 0.0, STEP))
    forward = rotate(attitude(T), np.outer(vehicle.speed(T), (1, 0, 0)))
    np.testing.assert_allclose(forward, (after - before) / (2 * STEP), atol=1e-5)
    np.testing.assert_allclose(
        vehicle.motion.acceleration(T), (after - 2 * now + before) / STEP**2, atol=1e-5
    )


def test_the_bag_holds_every_odometry_message_and_fix_across_chunks(tmp_path):
    assert main(["simulate", "drive", "--duration", "17", "--rate", "1000", "-o", str(tmp_path / "bag")]) == 0
    with AnyReader([tmp_path / "bag"]) as reader:
        odometry, fixes = (
            [
                reader.deserialize(blob, on.msgtype)
                for on, _, blob in reader.messages(reader.topics[name].connections)
            ]
            for name in ("/odom", "/fix")
        )
    assert (len(odometry), len(fixes), odometry[0].child_frame_id) == (341, 86, "imu_link")
    speeds = [message.twist.twist.linear.x for message in odometry]
    np.testing.assert_allclose(speeds, drive.CAR.speed(np.arange(341) / 20))
    east, north, up = drive.CAR.position(np.array(17.0 - drive.CAR.fix_delay))
    # The length of a degree at 45 degrees north, from the tables of WGS 84.
    expected = 45.0 + north / 111132.0, -93.5 + east / 78847.0, 100.0 + up
    np.testing.assert_allclose(
        (fixes[-1].latitude, fixes[-1].longitude, fixes[-1].altitude), expected, rtol=0, atol=1e-8
    )
