"""Starting, refusing to start, changing parameters, and stopping."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from rcl_interfaces.srv import DescribeParameters, GetParameters

from qkde_ros.core.settings import SPECS
from qkde_ros.parameters.options import OPTIONS
from support.rig import rotation, stamp_of

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["-p", "integrater:=magnus4"], ["integrater", "did you mean integrator"]),
        (["-p", "max_gap:=-1"], ["max_gap", "-1"]),
        (["-p", "gyro_bias:=[0, 0, 0.1]"], ["gyro_bias", "decimal point"]),
        (["-p", "child_frame:=/odom"], ["fixed_frame", "child_frame"]),
        (["-p", "qos_overrides./imu/data.publisher.reliability:=sure"], ["reliability"]),
        (["-r", "imu/data:=imu/data_raw"], ["its own output", "output_topic:="]),
        (["--params-file", "/no/such.yaml"], ["such.yaml"]),
        (["--", "aiding:=accel"], ["-p aiding:=accel"]),
    ],
)
def test_a_mistake_stops_start_up_and_is_named(rig, arguments, expected):
    log = rig.refusal(*arguments)
    assert all(words in log for words in expected), log


def test_parameters_are_described_and_only_tuning_can_change(rig):
    rig.start("-p", "max_gap:=2", "-p", "initial_rpy:=[0, 0, 1]", "-p", "events_executor:=true")
    assert (
        "ignored 'events_executor'" in rig.node.log and "yaw counts from the start and drifts" in rig.node.log
    )
    specs = SPECS | OPTIONS
    described = rig.call(
        DescribeParameters, "describe_parameters", DescribeParameters.Request(names=list(specs))
    )
    for spec, descriptor in zip(specs.values(), described.descriptors, strict=True):
        assert descriptor.description.startswith(spec.description) and descriptor.read_only != spec.tunable
    gap, start = rig.call(
        GetParameters, "get_parameters", GetParameters.Request(names=["max_gap", "initial_rpy"])
    ).values
    assert (gap.double_value, list(start.double_array_value)) == (2.0, [0.0, 0.0, 1.0])

    rig.feed(100, gyro=(0, 0, 1))
    before = rig.feed(100)
    assert rig.set("accel_noise", 1).successful and rig.set("publish_tf", False).successful
    after = rig.feed(1)
    assert (rotation(before.orientation).inv() * rotation(after.orientation)).magnitude() < 1e-3
    assert "read-only" in rig.set("aiding", "none").reason
    assert "gyro_noise must be" in rig.set("gyro_noise", -1.0).reason
    assert rig.set("publish_tf", True).successful
    last = rig.feed(1)
    assert stamp_of(rig.transforms(201)[200]) == stamp_of(last)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_even_twice_and_under_load(rig, number):
    rig.start()
    for message in rig.messages(300):
        rig.driver.publish(message)
    rig.node.process.send_signal(number)
    assert rig.node.stop(number) == 0, rig.node.log
    rig.wait(lambda: "qkde_node" not in rig.peer.get_node_names(), seconds=5)  # well within a ghost's lease


def test_the_node_imports_nothing_heavy():
    code = "import sys, qkde_ros.ros.main, qkde_ros.ros.imu_filter; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert not {"numba", "scipy", "matplotlib", "rosbags", "rich"} & set(loaded.stdout.split())


def test_without_tf2_msgs_it_runs_and_says_how_to_get_it(rig, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['tf2_msgs'] = None")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    assert rig.start().feed(3).orientation.w == 1.0
    assert "qkde setup-tf" in rig.node.log and not rig.tf


def test_it_says_what_it_does_with_the_shipped_files_as_ros_layers_them(rig):
    files = [
        ROOT / "config" / f"{name}.yaml" for name in ("attitude", "six_axis", "nine_axis", "wheeled", "gnss")
    ]
    rig.start(*(f"{word}" for file in files for word in ("--params-file", file)), "-r", "imu/mag:=/compass")
    said = [line.partition("]: ")[2] for line in rig.node.log.splitlines()]
    assert said[:4] == [
        "integrator na_qkde, aiding accel_mag",
        "reads IMU on /imu/data_raw, magnetometer on /compass, odometry on /odom, GNSS on /fix",
        "publishes the attitude of the IMU's frame in ENU on /imu/data, and odom -> imu_attitude on /tf",
        f"parameters come from {', '.join(map(str, files))}",
    ]
    assert said[4] == "gravity holds the tilt, and the yaw comes from: magnetometer, GNSS"


def test_the_manual_lists_the_nodes_own_parameters():
    manual = (ROOT / "docs" / "node.md").read_text()
    assert [name for name in OPTIONS if f"\n| `{name}` |" not in manual] == []
