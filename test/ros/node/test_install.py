"""What a user is told where ROS, or a part of it, is missing."""

import subprocess
import sys
from pathlib import Path

import pytest

from qkde_ros.ros.install import ensure_tf_messages

ROOT = Path(__file__).parents[3]


def run(code, *arguments):
    command = [sys.executable, "-c", f"import sys; {code}", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)


def test_an_installed_tf2_msgs_is_left_alone():
    assert ensure_tf_messages() is False


def test_the_transform_message_has_the_standard_type_hash(rig):
    (endpoint,) = rig.peer.get_subscriptions_info_by_topic("/tf")
    if not hasattr(endpoint, "topic_type_hash"):
        pytest.skip("Humble has no type hashes")
    standard = "RIHS01_e369d0f05a23ae52508854b66f6aa0437f3449d652e8cbf22d5abe85d020f087"
    assert str(endpoint.topic_type_hash) == standard


def test_without_ros_the_node_says_how_to_get_it():
    result = run("sys.modules['rclpy'] = None; from qkde_ros.ros.main import node; sys.exit(node())")
    assert result.returncode == 2 and "source your ROS install" in result.stderr


@pytest.mark.parametrize(
    ("executable", "parameter"), [("node", "base_frame"), ("imu_filter", "use_mag"), ("player", "speed")]
)
def test_help_lists_the_parameters(executable, parameter):
    result = run(f"from qkde_ros.ros import main; sys.exit(main.{executable}())", "--help")
    assert result.returncode == 0 and f"\n{parameter} (" in result.stdout
