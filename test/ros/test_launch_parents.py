"""Our launch files inside a robot's own, in Python and XML."""

import re
from pathlib import Path

import pytest

from qkde_ros.simulation.bag import write_simulated_bag
from support.rig import PATIENCE, rpy
from support.tools import launched, needs

pytestmark = needs("ros2launch", "launch_xml", "qkde_ros")

INCLUDE = '<include file="$(find-pkg-share qkde_ros)/launch/attitude.launch.py"/>'
PYTHON_PARENT = """
from launch import LaunchDescription
from launch.actions import *
from launch.substitutions import PathJoinSubstitution
from launch_ros.actions import *
from launch_ros.substitutions import FindPackageShare

def ours(file="attitude", **arguments):
    path = PathJoinSubstitution([FindPackageShare("qkde_ros"), "launch", file + ".launch.py"])
    return IncludeLaunchDescription(path, launch_arguments=arguments.items())

def say_arguments(context):
    return [LogInfo(msg=f"the parent has {sorted(context.launch_configurations.items())}")]

def generate_launch_description():
    return LaunchDescription([%s])
"""
# Nav2's, with a repeated key, a nested section and an anchor; then robot_localization's, also for every node.
OTHERS_FILE = """
amcl:
  ros__parameters: {base_frame_id: base_footprint, tf_broadcast: true, alpha1: 0.2, alpha1: 0.3}
local_costmap:
  local_costmap:
    ros__parameters: {plugins: [voxel_layer], global_frame: &frame odom, voxel_layer: {z_voxels: 16}}
behavior_server:
  ros__parameters: {local_frame: *frame, behavior_plugins: []}
ekf_filter_node:
  ros__parameters: {world_frame: odom, publish_tf: false, imu0_config: [false, true]}
navsat_transform:
  ros__parameters: {yaw_offset: 1.57}
/**:
  ros__parameters: {world_frame: odom, odom_frame: odom, base_link_frame: base_link, frequency: 30.0}
"""


@pytest.fixture
def parent(rig, tmp_path):
    def launch(text, *arguments):
        path = tmp_path / ("robot.launch.xml" if text.startswith("<") else "robot.launch.py")
        path.write_text(f"<launch>{text}</launch>" if text.startswith("<") else PYTHON_PARENT % text)
        return launched(path, *arguments)

    return launch


@pytest.mark.parametrize("file", ["attitude", "demo"])
def test_nothing_of_ours_is_left_in_the_parent(rig, parent, file):
    with parent(f"ours({file!r}), OpaqueFunction(function=say_arguments)", "rviz:=false") as run:
        rig.wait(lambda: "]: ready" in run.log and "the parent has" in run.log)
        assert "the parent has [('rviz', 'false')]" in run.log


def test_the_demo_refuses_a_middleware_that_it_cannot_confine(parent):
    with parent('SetEnvironmentVariable("RMW_IMPLEMENTATION", "rmw_zenoh_cpp"), ours("demo")') as run:
        assert run.finish() and "process started" not in run.log
        assert "RMW_IMPLEMENTATION=rmw_fastrtps_cpp" in run.log


def test_a_parent_that_declares_our_names_afterwards_gets_its_own_defaults(rig, parent):
    own = {"use_sim_time": "true", "base_frame": "hull", "params_file": "nav2.yaml"}
    declared = "".join(f'<arg name="{name}" default="{value}"/>' for name, value in own.items())
    said = '<log message="it has $(var use_sim_time) $(var base_frame) $(var params_file)"/>'
    with parent(INCLUDE + declared + said) as run:
        assert rig.parameters("/qkde_node", "use_sim_time", "base_frame") == [False, ""]
        assert "it has true hull nav2.yaml" in run.log


def test_a_parents_parameter_file_and_arguments_do_not_stop_the_node(rig, parent, tmp_path):
    (tmp_path / "theirs.yaml").write_text(OTHERS_FILE)
    theirs = "map_topic:=map", "world_frame:=map", "rviz:=nav2.rviz"
    with parent(INCLUDE, f"params_file:={tmp_path}/theirs.yaml", *theirs) as run:
        assert rig.parameters("/qkde_node", "world_frame", "yaw_offset", "publish_tf") == ["enu", 0.0, True]
        assert "did you mean" not in run.log


def test_a_namespace_that_the_parent_has_pushed_is_not_doubled(rig, parent):
    expected = {
        "/r1": ("r1", "r1"),
        "/r1/imu": ("r1/imu", "r1"),
        "/r1/left": ("r1", "left"),
        "/r11/r1": ("r11", "r1"),
    }
    groups = (
        f'GroupAction([PushRosNamespace("{pushed}"), ours(namespace="{asked}")])'
        for pushed, asked in expected.values()
    )
    with parent(", ".join(groups)):
        assert all(rig.peer.connect(f"{namespace}/qkde_node/reset", PATIENCE) for namespace in expected)


def test_a_parents_parameters_get_through_and_arguments_override_them(rig, parent, tmp_path):
    entries = "{child_frame: hull, fixed_frame: theirs}"
    (tmp_path / "p.yaml").write_text(f"qkde_node:\n  ros__parameters: {entries}\n")
    reliability, depth = "qos_overrides./imu/data.publisher.reliability", "qos_overrides./tf.publisher.depth"
    actions = f"""SetParameter("aiding", "accel"), SetParameter("{reliability}", "best_effort"),
        SetParameter("publish_rate", 5), SetParametersFromFile("{tmp_path}/p.yaml"),
        ours(fixed_frame="map")"""
    with parent(actions, f"{depth}:=7"):
        found = rig.parameters("/qkde_node", "aiding", "child_frame", "fixed_frame", reliability, depth)
        assert found == ["accel", "hull", "map", "best_effort", 7]


FOR_OTHER_NODES = 'SetParameter("world_frame", "odom"), SetParameter("tf_rates", [1, 2])'


@pytest.mark.parametrize(("file", "node"), [("attitude", "/qkde_node"), ("imu_filter", "/imu_filter")])
def test_what_a_parent_sets_for_its_other_nodes_does_not_stop_ours(rig, parent, file, node):
    own = """SetParameter("use_sim_time", True), SetParameter("mount_rpy", [0.5, 0.0, 0.0]),
        SetRemap("imu/data_raw", "/raw")"""
    with parent(f"{own}, {FOR_OTHER_NODES}, ours({file!r}), OpaqueFunction(function=say_arguments)") as run:
        found = rig.parameters(node, "world_frame", "use_sim_time", "mount_rpy")
        assert found == ["enu", True, [0.5, 0, 0]] and "did you mean tf_rate?" in run.log
        assert "('world_frame', 'odom')" in run.log.partition("the parent has")[2]
        rig.wait(lambda: rig.peer.count_subscribers("/raw"))


def test_the_player_gets_its_share_of_a_parents_parameters(rig, parent, tmp_path):
    rig.peer.destroy_publisher(rig.driver)
    write_simulated_bag(tmp_path / "bag", "coning", duration=1.0)
    replay = f'ours("replay", bag="{tmp_path}/bag", rviz="false", loop="true")'
    with parent(f'{FOR_OTHER_NODES}, SetParameter("speed", 0.5), {replay}'):
        rig.wait(lambda: rig.data)
        assert rig.parameters("/qkde_player", "speed", "world_frame", ready="resume") == [0.5, "enu"]


def test_the_manuals_two_imus_share_nothing(make_rig, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "launch.md").read_text()
    path = tmp_path / "robot.launch.py"
    path.write_text(re.search("```python\n(.*?)```", manual, re.S)[1])
    front, rear = make_rig("/front"), make_rig("/rear")
    front.driver = front.peer.create_publisher(front.driver.msg_type, "/camera/imu", 10)
    with launched(path) as run:
        for rig, roll in (front, 3.1416), (rear, 0.0):
            assert rig.peer.connect(f"{rig.namespace}/qkde_node/reset", PATIENCE), run.log
            assert abs(rpy(rig.feed(2).orientation)[0]) == pytest.approx(roll, abs=1e-4)
            child = f"{rig.namespace[1:]}_attitude"
            rig.wait(lambda rig=rig, child=child: child in [tf.transforms[0].child_frame_id for tf in rig.tf])
