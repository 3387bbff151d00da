"""Each trajectory's bag through replay.launch.py, held to the analytic attitude. test_live.py is its twin."""

import contextlib
import tempfile
import unittest
from pathlib import Path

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
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from qkde_ros.ros.launching import shared
from qkde_ros.ros.replay.isolation import private_graph
from qkde_ros.ros.replay.peer import Peer
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.simulation.drive import DRIVES, MOTIONS
from support import drives, scenarios
from support.rig import PATIENCE, stamp_of


def duration_of(trajectory):
    return 8.0 if trajectory in DRIVES else scenarios.DURATION


@pytest.mark.launch_test
@launch_testing.parametrize("trajectory", list(MOTIONS))
def generate_test_description(trajectory):
    cleanup = contextlib.ExitStack()
    bag = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "bag")
    write_simulated_bag(bag, trajectory, duration_of(trajectory), scenarios.RATE)
    arguments = {"bag": str(bag), "speed": "3", "paused": "true", "rviz": "false"}
    if trajectory in DRIVES:
        arguments |= {"params_file": "gnss.yaml", "odometry_topic": "/odom", "initial_rpy": "0,0,0"}
        arguments |= {"heading_topic": "/heading"} if DRIVES[trajectory].has_heading else {}
    else:
        arguments["aiding"] = "none"
    replay = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(shared("launch", "replay.launch.py")),
        launch_arguments=arguments.items(),
    )
    # Entered when the launch runs: descriptions are also made beforehand, only to be inspected.
    isolate = OpaqueFunction(function=lambda context: cleanup.enter_context(private_graph()) and None)
    release = RegisterEventHandler(OnShutdown(on_shutdown=lambda event, context: cleanup.close()))
    return LaunchDescription([isolate, release, replay, ReadyToTest()])


class TestReplay(unittest.TestCase):
    def test_attitude_and_tf_follow_the_trajectory(self, trajectory):
        peer = Peer()
        self.addCleanup(peer.close)
        data, tf = peer.collect(Imu, "imu/data"), peer.collect(TFMessage, "/tf")
        assert peer.connect("qkde_node/reset", PATIENCE) and peer.connect("qkde_player/resume", PATIENCE)
        count = round(duration_of(trajectory) * scenarios.RATE) + 1
        assert peer.wait(lambda: len(data) == count and len(tf) == 2 * count, PATIENCE)
        links = [message.transforms[0] for message in tf]
        tracks = [[(stamp_of(message), message.orientation) for message in data]] + [
            [(stamp_of(link), link.transform.rotation) for link in links if link.child_frame_id == frame]
            for frame in ("imu_attitude", "imu_truth")
        ]
        assert {link.header.frame_id for link in links} == {"odom"}
        for track in tracks:
            stamps, messages = zip(*track, strict=True)
            quaternions = [(q.w, q.x, q.y, q.z) for q in messages]
            if trajectory in DRIVES:
                drives.assert_ends_on_course(stamps, quaternions, DRIVES[trajectory].motion)
                continue
            scenarios.assert_follows(trajectory, stamps, quaternions)
            if track is not tracks[-1]:
                scenarios.assert_is_algorithm_2(trajectory, quaternions)


@launch_testing.post_shutdown_test()
class TestExit(unittest.TestCase):
    def test_every_process_exits_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
