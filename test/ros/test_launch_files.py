"""`ros2 launch` of the installed files, as a user types it."""

import os
import re
import signal

import pytest

from support.rig import PATIENCE, rpy
from support.tools import launched, needs

pytestmark = needs("ros2launch", "qkde_ros")


def test_arguments_override_the_file_only_when_set(make_rig, tmp_path):
    entries = "{initial_rpy: [0, 0, 0.5], child_frame: hull, fixed_frame: map}"
    (tmp_path / "robot.yaml").write_text(f"/**/qkde_node:\n  ros__parameters: {entries}\n")
    rig = make_rig("/rover")
    arguments = f"params_file:={tmp_path}/robot.yaml", "namespace:=rover", "fixed_frame:=world"
    with launched("qkde_ros", "attitude.launch.py", *arguments, "aiding:=accel", "integrater:=a_qkde") as run:
        assert rig.peer.connect("/rover/qkde_node/reset", PATIENCE), run.log
        assert rpy(rig.feed(2, accel=(0, 9.81, 0)).orientation) == pytest.approx([1.5708, 0, 0.5], abs=1e-4)
        link = rig.transforms(2)[0]
        assert (link.header.frame_id, link.child_frame_id) == ("world", "hull")
        assert "did you mean integrator?" in run.log


def test_another_nodes_section_is_not_applied_and_that_is_said(make_rig, tmp_path):
    (tmp_path / "p.yaml").write_text("/right/qkde_node:\n  ros__parameters: {aiding: none}\n")
    rig = make_rig("/left")
    with launched(
        "qkde_ros", "attitude.launch.py", f"params_file:={tmp_path}/p.yaml", "namespace:=left"
    ) as run:
        assert rig.parameters("/left/qkde_node", "aiding") == ["auto"]
        assert "applies to /left/qkde_node: it has /right/qkde_node" in run.log


def test_the_drop_in_on_other_topics_with_madgwicks_own_section(make_rig, tmp_path):
    (tmp_path / "p.yaml").write_text("imu_filter_madgwick:\n  ros__parameters: {use_mag: false}\n")
    rig = make_rig("/camera")
    topics = "imu_topic:=/camera/imu/data_raw", "output_topic:=/camera/imu/data"
    arguments = f"params_file:={tmp_path}/p.yaml", "yaw_offset:=0.25"
    with launched("qkde_ros", "imu_filter.launch.py", *topics, *arguments):
        assert rig.peer.connect("/imu_filter/reset", PATIENCE)
        assert rpy(rig.feed(2).orientation)[2] == pytest.approx(0.25)
        assert rig.transforms(2)[0].child_frame_id == "imu_link"
        assert rig.parameters("/imu_filter", "use_mag") == [False]


def test_a_calibration_is_layered_over_a_preset_and_the_log_has_only_warnings(rig, tmp_path):
    entries = "{mag_hard_iron: [1.0, 0.0, 0.0], integrator: magnus6}"
    (tmp_path / "calibration.yaml").write_text(f"/**:\n  ros__parameters: {entries}\n")
    files = f"params_file:=six_axis.yaml,{tmp_path}/calibration.yaml"
    with launched("qkde_ros", "attitude.launch.py", files, "log_level:=warn") as run:
        assert rig.parameters("/qkde_node", "aiding", "integrator") == ["accel", "magnus6"]
        rig.wait(lambda: "no use for mag_hard_iron: give aiding:=accel_mag" in run.log)
        assert "]: ready" not in run.log


def test_a_robots_own_tf_topics_give_the_mount_and_take_the_attitude(make_rig):
    rig = make_rig("/robot1")
    rig.static = rig.peer.create_publisher(rig.static.msg_type, "/robot1/tf_static", rig.static.qos_profile)
    rig.mount("robot1/base_link", "imu_link", (1.0, 0, 0))
    own_tf = rig.peer.collect(rig.static.msg_type, "/robot1/tf")
    arguments = "namespace:=robot1", "tf_namespace:=/robot1", "base_frame:=robot1/base_link"
    with launched("qkde_ros", "attitude.launch.py", *arguments):
        assert rig.peer.connect("/robot1/qkde_node/reset", PATIENCE)
        assert rpy(rig.feed(5).orientation)[0] == pytest.approx(-1.0, abs=1e-4)
        rig.wait(lambda: own_tf)
    assert not rig.tf


def test_a_killed_node_is_respawned(rig):
    with launched("qkde_ros", "attitude.launch.py", "respawn:=true") as run:
        rig.wait(lambda: "]: ready" in run.log)
        os.kill(int(re.search(r"started with pid \[(\d+)", run.log)[1]), signal.SIGKILL)
        rig.wait(lambda: run.log.count("]: ready") == 2)
        assert rig.peer.connect("/qkde_node/reset", PATIENCE) and rig.feed(1).orientation.w == 1.0
        assert run.stop() == 0 and run.log.count("process started") == 2


def test_the_demo_ends_by_itself_and_never_enters_the_callers_graph(rig):
    with launched("qkde_ros", "demo.launch.py", "duration:=1", "rviz:=false") as demo:
        rig.wait(lambda: demo.ended() or rig.peer.get_node_names() != ["qkde_peer"], 2 * PATIENCE)
        assert demo.finish() == 0 and len(re.findall("finished cleanly", demo.log)) == 2, demo.log
        assert "the bag has ended" in demo.log and not (rig.data or rig.tf or rig.diagnostics)


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        ("aiding:=acel", "did you mean accel"),
        ("log_level:=quiet", "use one of debug"),
        ("respawn:=always", "true or false"),
        ("params_file:=none.yaml", "does not exist"),
    ],
)
def test_a_bad_argument_is_named(rig, argument, expected):
    with launched("qkde_ros", "attitude.launch.py", argument) as run:
        assert run.finish() and expected in run.log


@pytest.mark.parametrize("file", ["attitude", "demo"])
def test_show_args_gives_defaults_choices_and_units(rig, file):
    with launched("qkde_ros", f"{file}.launch.py", "--show-args") as run:
        assert run.finish() == 0
        shown = dict(re.findall(r"'(\w+)':\n((?: {8}.*\n)+)", run.log))
    assert "'accel_mag'" in shown["aiding"] and "(default: 'auto')" in shown["aiding"]
    assert "[s]" in shown["max_gap"] and "(default: '1')" in shown["max_gap"]
    assert f"(default: '{'false' if file == 'attitude' else 'true'}')" in shown["use_sim_time"]
