"""Every name that the last release's docs show is still there. Its folder's names.txt lists them."""

import inspect
import json
import re
import shutil
import subprocess
from importlib.util import find_spec
from operator import attrgetter
from pathlib import Path
from xml.etree import ElementTree

import pytest
from rosbags.highlevel import AnyReader

import qkde_ros
from qkde_ros.cli.main import main
from qkde_ros.core.faults import Fault, Status, flag_name
from qkde_ros.playback.process import NodeProcess, parameter_arguments
from qkde_ros.ros.replay.isolation import private_graph
from support.bag_files import Messages, write_bag

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
BAG = HERE / "4dac41d" / "simulated_sqlite3"
DRIVE = HERE / "9fb1ea5" / "drive_mcap"
INPUT_TOPICS = {"accel_topic": "/accel", "odometry_topic": "/odom", "gnss_topic": "/fix"}
LINES = [line.split() for path in HERE.glob("*/*.txt") for line in path.read_text().splitlines()]
LAUNCH_FILES = sorted({words[1] for words in LINES if words[0] == "launch"})


def released(*start):
    found = [words[len(start) :] for words in LINES if tuple(words[: len(start)]) == start]
    assert found, start
    return found


def printed(capsys, *words):
    with pytest.raises(SystemExit, match="0"):
        main(words)
    return capsys.readouterr().out


def test_the_version_is_that_of_the_package(capsys):
    version = ElementTree.parse(ROOT / "package.xml").findtext("version")
    assert printed(capsys, "--version") == f"qkde {version}\n"
    assert f'version="{version}"' in (ROOT / "setup.py").read_text()


def test_python_names_and_arguments():
    for name, *rest in released("python"):
        if name.startswith("Result."):
            assert name.partition(".")[2] in qkde_ros.Result.__dataclass_fields__
            continue
        found = attrgetter(name)(qkde_ros)
        if rest[:1] == ["="]:
            assert found == int(rest[1])
        elif rest:
            parameters = inspect.signature(found).parameters
            parameter = parameters[rest[1]]
            if rest[0] != "keyword":
                assert list(parameters).index(rest[1]) == int(rest[0])
                assert parameter.kind == parameter.POSITIONAL_OR_KEYWORD
            default = "" if parameter.default is parameter.empty else repr(parameter.default)
            assert default == " ".join(rest[3:])


def test_flags(capsys):
    for command in {command for command, _ in released("qkde")}:
        offered = re.findall(r"--[\w-]+", printed(capsys, command, "--help").partition("example:")[0])
        assert {flag for (flag,) in released("qkde", command)} <= set(offered)


def paths(tree, prefix):
    yield prefix
    for key, branch in tree.items() if isinstance(tree, dict) else ():
        yield from paths(branch, f"{prefix}.{key}")


@pytest.mark.parametrize("command", ["inspect", "validate"])
def test_json_keys(command, capsys):
    assert main([command, str(BAG), "--json"]) == 0
    wanted = {key for (key,) in released("json") if key.startswith(command)}
    assert wanted <= set(paths(json.loads(capsys.readouterr().out), command))


def test_installed_files():
    assert [name for (name,) in released("file") if not (ROOT / name).is_file()] == []


@pytest.mark.parametrize(("word", "kind"), [("fault", Fault), ("status", Status)])
def test_flag_names_and_bits(word, kind):
    assert {(name, int(bit)) for name, bit in released(word)} <= {(flag_name(f), int(f)) for f in kind}


def assert_offers(rig, name, executable):
    """The running node has each topic, service and parameter that a release gave it."""
    from rcl_interfaces.srv import ListParameters

    from support.rig import PATIENCE

    peer, kinds = rig.peer, {"publishes": "publisher", "subscribes": "subscriber", "serves": "service"}
    wanted = {(words[0], *words[2:]) for words in LINES if words[0] in kinds and words[1] == name}

    def offered():
        return {
            (verb, topic, types[0])
            for verb, kind in (kinds.items() if name in peer.get_node_names() else ())
            for topic, types in getattr(peer, f"get_{kind}_names_and_types_by_node")(name, "/")
        }

    assert wanted and peer.wait(lambda: wanted <= offered(), PATIENCE), (wanted - offered(), rig.node.log)
    answer = rig.call(ListParameters, f"/{name}/list_parameters", ListParameters.Request())
    assert {word for (word,) in released(f"qkde_{executable}")} <= set(answer.result.names)


@pytest.mark.parametrize(
    ("executable", "name", "parameters"),
    [
        ("node", "qkde_node", {"aiding": "accel_mag"}),
        ("imu_filter", "imu_filter", {"publish_debug_topics": True}),
    ],
)
def test_topics_services_parameters_and_diagnostics_keys_of_a_node(rig, executable, name, parameters):
    from nav_msgs.msg import Odometry
    from sensor_msgs.msg import NavSatFix

    # The node subscribes to a velocity once a publisher has shown its type.
    rig.peer.create_publisher(Odometry, "/odom", 1)
    rig.peer.create_publisher(NavSatFix, "/fix", 1)
    rig.start(executable=executable, **INPUT_TOPICS, **parameters)
    assert_offers(rig, name, executable)
    rig.feed(5)
    _, values = rig.status(lambda _, values: values["samples"] != "0")
    assert {key for (key,) in released("diagnostics")} <= set(values)


def test_topics_services_and_parameters_of_the_player(rig, tmp_path):
    make = Messages()
    with AnyReader([DRIVE]) as reader:
        drive = [
            (link.topic, at, reader.deserialize(raw, link.msgtype)) for link, at, raw in reader.messages()
        ]
    start_ns = drive[0][1]
    others = [
        ("/accel", start_ns, make.imu(start_ns, (0, 0, 0))),
        ("/tf_static", start_ns, make.transforms(start_ns, ("base_link", "imu_link", (1, 0, 0, 0)))),
    ]
    bag = write_bag(tmp_path / "bag", others + drive)
    parameters = {"bag": str(bag), "paused": True, "topic": "/imu/data_raw", "truth_topic": "/imu/truth"}
    rig.node = NodeProcess(parameter_arguments(parameters | INPUT_TOPICS), "qkde_ros.ros.main:player")
    assert_offers(rig, "qkde_player", "player")


@pytest.mark.parametrize("file", LAUNCH_FILES)
def test_launch_arguments_are_in_the_table_that_the_file_declares(file):
    from qkde_ros.ros import launch_arguments

    source = (ROOT / "launch" / file).read_text()
    (table,) = re.findall(r"\*declare\((\w+)\)", source)
    declared = {*getattr(launch_arguments, table), *re.findall(r'DeclareLaunchArgument\("(\w+)"', source)}
    assert {name for names in released("launch", file) for name in names} <= declared


@pytest.mark.skipif(
    not (shutil.which("ros2") and find_spec("ros2launch")), reason="ros2 launch comes only with a ROS install"
)
@pytest.mark.parametrize("file", LAUNCH_FILES)
def test_ros2_launch_shows_the_arguments(file):
    with private_graph():
        shown = subprocess.check_output(["ros2", "launch", "qkde_ros", file, "--show-args"], text=True)
    wanted = {name for names in released("launch", file) for name in names}
    assert wanted <= set(re.findall(r"^ +'(\w+)':", shown, re.M))
