"""Each trajectory's bag through replay.launch.py, held to the analytic attitude. test_live.py is its twin."""

import contextlib
import tempfile
import unittest
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip(
    "launch_testing", reason="launch_testing comes only with a ROS install; test_live.py runs the same"
)

import launch_testing
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription, OpaqueFunction, RegisterEventHandler
from launch.event_handlers import OnShutdown
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_testing.actions import ReadyToTest
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from qkde_ros.messages.imu import encode_imus
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.ros.launching import shared
from qkde_ros.ros.replay.isolation import private_graph
from qkde_ros.ros.replay.peer import Peer
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.simulation.drive import DRIVES, MOTIONS
from qkde_ros.simulation.sensors import START_NS
from qkde_ros.simulation.trajectories import TRAJECTORIES
from support import drives, scenarios
from support.rig import PATIENCE, resume_player, stamp_of

DEPTH = 100_000  # so that the first lap is kept, however long this process stalls
TILTED = "tilted and biased"
TILT, BIAS = Rotation.from_euler("xyz", (2.5, -0.6, 0.0)), (0.01, -0.02, 0.005)


def count_of(trajectory):
    return round((scenarios.DURATION if trajectory in TRAJECTORIES else 8.0) * scenarios.RATE) + 1


def write_tilted_bag(path):
    """A sensor at rest, with no truth in the bag that could give the start."""
    stamps = START_NS + np.arange(count_of(TILTED)) * round(1e9 / scenarios.RATE)
    gyro, accel = np.random.default_rng(0).normal(size=(2, len(stamps), 3)) * [[[2e-3]], [[2e-2]]]
    blobs = encode_imus(stamps, "imu_link", gyro + BIAS, accel + TILT.inv().apply((0, 0, 9.81)))
    with BagWriter(path) as bag:
        for stamp_ns, blob in zip(stamps.tolist(), blobs, strict=True):
            bag.write("/imu", "sensor_msgs/msg/Imu", stamp_ns, blob)


@pytest.mark.launch_test
@launch_testing.parametrize("trajectory", [*MOTIONS, TILTED])
def generate_test_description(trajectory):
    cleanup = contextlib.ExitStack()
    bag = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "bag")
    # It loops, because a launch that ends with its bag would stop under a test that is still at work.
    arguments = {"bag": str(bag), "speed": "5", "paused": "true", "loop": "true", "rviz": "false"}
    if trajectory in DRIVES:
        arguments |= {"params_file": "gnss.yaml", "odometry_topic": "/odom", "initial_rpy": "0,0,0"}
        arguments |= {"heading_topic": "/heading"} if DRIVES[trajectory].has_heading else {}
    elif trajectory != TILTED:
        arguments["aiding"] = "none"

    def prepare(context):
        """Runs with the launch: descriptions are also made beforehand, only to be inspected."""
        cleanup.enter_context(private_graph())
        if trajectory == TILTED:
            write_tilted_bag(bag)
        else:
            write_simulated_bag(bag, trajectory, (count_of(trajectory) - 1) / scenarios.RATE, scenarios.RATE)

    replay = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(shared("launch", "replay.launch.py")),
        launch_arguments=arguments.items(),
    )
    release = RegisterEventHandler(OnShutdown(on_shutdown=lambda event, context: cleanup.close()))
    return LaunchDescription([OpaqueFunction(function=prepare), release, replay, ReadyToTest()])


def first_lap(trajectory, frames):
    """The stamps and quaternions of imu/data, and of each of these frames on /tf."""
    peer, count = Peer(), count_of(trajectory)
    with contextlib.closing(peer):
        data, tf = peer.collect(Imu, "imu/data", qos=DEPTH), peer.collect(TFMessage, "/tf", qos=DEPTH)

        def links(frame):
            return [link for message in tf for link in message.transforms if link.child_frame_id == frame]

        assert peer.connect("qkde_node/reset", PATIENCE) and resume_player(peer)
        assert peer.wait(lambda: len(data) >= count and all(len(links(f)) >= count for f in frames), PATIENCE)
    assert {link.header.frame_id for frame in frames for link in links(frame)} == {"odom"}
    tracks = [[(stamp_of(message), message.orientation) for message in data]]
    tracks += [[(stamp_of(link), link.transform.rotation) for link in links(frame)] for frame in frames]
    return [zip(*((ns, (q.w, q.x, q.y, q.z)) for ns, q in track[:count]), strict=True) for track in tracks]


class TestReplay(unittest.TestCase):
    def test_attitude_and_tf_follow_the_trajectory(self, trajectory):
        frames = ["imu_attitude"] if trajectory == TILTED else ["imu_attitude", "imu_truth"]
        for source, (stamps, quaternions) in zip(
            ["imu/data", *frames], first_lap(trajectory, frames), strict=True
        ):
            assert set(np.diff(stamps)) == {round(1e9 / scenarios.RATE)}, f"{source} has lost messages"
            if trajectory == TILTED:
                errors = (Rotation.from_quat(np.roll(quaternions, -1, axis=1)) * TILT.inv()).as_rotvec(
                    degrees=True
                )
                assert np.hypot(*errors.T[:2]).max() < 1.0 and np.ptp(errors[-400:, 2]) < 0.1
            elif trajectory in DRIVES:
                drives.assert_ends_on_course(stamps, quaternions, DRIVES[trajectory].motion)
            else:
                scenarios.assert_follows(trajectory, stamps, quaternions)
                if source != "imu_truth":
                    scenarios.assert_is_algorithm_2(trajectory, quaternions)


@launch_testing.post_shutdown_test()
class TestExit(unittest.TestCase):
    def test_every_process_exits_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
