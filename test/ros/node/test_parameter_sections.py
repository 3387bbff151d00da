"""A parameter file means to the launch files and the commands what it means to ROS."""

import random

import pytest
from rclpy.node import Node

from support.parameter_files import read_parameters

NAMESPACES = ["", "/a", "/b", "/a/b", "/b/a", "/a/b/a", "/ab"]
NAMES = ["qkde_node", "a"]


def random_file(chance):
    """Sections with wildcards anywhere, some relative, nested or repeated."""
    text = ""
    for number in range(chance.randint(1, 6)):
        parts = chance.choices(["a", "b", "ab", "A", "*", "**"], k=chance.randint(0, 3))
        parts.append(chance.choice([*NAMES, "*", "**"]))
        cut = chance.randrange(len(parts))
        keys = ["/".join(keys) for keys in (parts[:cut], parts[cut:]) if keys]
        keys[0] = chance.choice(["/", "/", ""]) + keys[0]
        lines = [f'"{key}":' for key in keys] + ["ros__parameters:"]
        text += "".join(f"{'  ' * depth}{line}\n" for depth, line in enumerate(lines))
        indent = "  " * len(lines)
        text += f"{indent}only_{number}: 1e-3\n{indent}last: {number}\n{indent}x: {{y: {number}}}\n"
    return text


def test_random_files_give_what_rclpy_gives(rig, tmp_path):
    chance, applied = random.Random(1), 0
    for _ in range(150):
        (tmp_path / "p.yaml").write_text(text := random_file(chance))
        namespace, name = chance.choice(NAMESPACES), chance.choice(NAMES)
        node = Node(
            name,
            namespace=namespace,
            context=rig.peer.context,
            cli_args=["--ros-args", "--params-file", str(tmp_path / "p.yaml")],
            automatically_declare_parameters_from_overrides=True,
            start_parameter_services=False,
            enable_rosout=False,
        )
        expected = {key: found.value for key, found in node.get_parameters_by_prefix("").items()}
        node.destroy_node()
        for own in "use_sim_time", "start_type_description_service":
            expected.pop(own, None)
        assert read_parameters(tmp_path / "p.yaml", f"{namespace}/{name}") == expected, (
            text,
            namespace,
            name,
        )
        applied += bool(expected)
    assert 30 < applied < 120


def with_file(tmp_path, **sections):
    text = "".join(f"{name}:\n  ros__parameters: {{{entries}}}\n" for name, entries in sections.items())
    (tmp_path / "p.yaml").write_text(text)
    return "--params-file", str(tmp_path / "p.yaml")


def test_other_nodes_names_in_a_shared_section_get_only_a_warning(rig, tmp_path):
    theirs = "odom_frame: odom, base_frame_id: hull, publish_rate: 5, world_frame: odom, max_gaps: 1"
    rig.start(*with_file(tmp_path, **{"/**": f"{theirs}, aiding: accel", "navsat": "yaw_offset: 1.57"}))
    assert rig.parameters(rig.name, "aiding", "yaw_offset", "world_frame") == ["accel", 0.0, "enu"]
    assert rig.node.log.count("did you mean") == 1 and "did you mean max_gap?" in rig.node.log


@pytest.mark.parametrize(
    ("section", "entry", "expected"),
    [("qkde_node", "aidng: accel", "did you mean aiding"), ("/**", "world_frame: nde", "did you mean ned")],
)
def test_a_slip_that_is_meant_for_this_node_stops_it(rig, tmp_path, section, entry, expected):
    assert expected in rig.refusal(*with_file(tmp_path, **{section: entry}))


def test_a_file_whose_sections_miss_the_node_is_named(make_rig, tmp_path):
    (tmp_path / "right.yaml").write_text("/right/qkde_node:\n  ros__parameters: {aiding: none}\n")
    bare = with_file(tmp_path, **{"/**": "max_gap: 2", "qkde_node": "aiding: none"})
    log = make_rig("/left").start("--params-file", str(tmp_path / "right.yaml"), *bare).node.log
    assert "aiding auto" in log and "right.yaml applies to /left/qkde_node" in log
    assert "qkde_node is a node without a namespace" in log and "name it /**/qkde_node" in log


@pytest.mark.parametrize(
    ("section", "name"),
    [
        ("imu_filter", "imu_filter_madgwick"),
        ("imu_filter_madgwick", "imu_filter"),
        ("imu_filter_madgwick", "left_filter"),
    ],
)
def test_the_drop_in_reads_either_of_madgwicks_names(rig, tmp_path, section, name):
    sections = {"/**": "use_mag: true", section: "use_mag: false, use_sim_time: true, max_gap: 2"}
    rig.spawn(*with_file(tmp_path, **sections), "-r", f"__node:={name}", executable="imu_filter", max_gap=3)
    renamed = name == "left_filter"
    assert rig.parameters(f"/{name}", "use_mag", "use_sim_time", "max_gap") == [renamed, not renamed, 3.0]
