"""--odometry-topic, --gnss-topic, --heading-topic and --smooth, on the simulated drives."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import qkde_ros
from qkde_ros.cli.main import main
from qkde_ros.core.geometry.rotations import rotate
from qkde_ros.messages.cdr import Encoder
from qkde_ros.messages.navigation import encode_twist
from qkde_ros.messages.types import IMU, IMU_DOUBLES, ODOMETRY, TWIST
from qkde_ros.recordings.bags import source as bag_source
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.recordings.source import open_recording
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.simulation.drive import CAR
from qkde_ros.simulation.sensors import START_NS, Sensor
from support import flight_logs as flight
from support.log_files import log_text

CONFIG = Path(__file__).resolve().parents[2] / "config"
AIDED, WHEELS, FIXES = ("--set", "aiding=accel"), ("--odometry-topic", "odom"), ("--gnss-topic", "fix")
HEADING = "--heading-topic", "heading"


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    path = tmp_path_factory.mktemp("drive") / "bag"
    write_simulated_bag(path, "drive", 40.0, 50.0, Sensor(2e-4, 2e-3, gyro_bias=(0.01, -0.02, 0.005)))
    return path


@pytest.fixture(scope="module")
def rover(tmp_path_factory):
    path = tmp_path_factory.mktemp("rover") / "bag"
    write_simulated_bag(path, "rover", 60.0, 100.0, Sensor(2e-4, 2e-3, gyro_bias=(0.01, -0.02, 0.005)))
    return path


def qkde(*words):
    return main(list(map(str, words)))


def as_json(capsys, *words):
    capsys.readouterr()
    assert qkde(*words, "--json") == 0
    return json.loads(capsys.readouterr().out)


def estimated(folder, *words):
    assert qkde("estimate", *words, "-o", folder / "out.csv", "--force") == 0
    return np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1)


def with_topics(bag, path, *added):
    """A copy with more messages, each a topic, a type, a time and CDR."""
    old = Bag(bag)
    with BagWriter(path) as new:
        kept = [(name, old.topics[name].msgtype, *rest) for name, *rest in old.messages(old.topics)]
        for message in sorted([*kept, *added], key=lambda message: message[2]):
            new.write(*message)
    return path


def test_each_velocity_lowers_the_tilt_error_and_smoothing_lowers_it_again(bag, capsys):
    alone, wheels, fixes, smoothed = (
        as_json(capsys, "validate", bag, *AIDED, *flags)
        for flags in ((), WHEELS, (*FIXES, "--keep-yaw"), (*FIXES, "--keep-yaw", "--smooth"))
    )
    assert max(wheels["tilt"]["rms_deg"], fixes["tilt"]["rms_deg"]) < 0.5 * alone["tilt"]["rms_deg"]
    assert smoothed["tilt"]["rms_deg"] < 0.5 * fixes["tilt"]["rms_deg"] and smoothed["smoothed"]
    assert fixes["heading"]["rms_deg"] < 3 and 0 < fixes["without_heading"] < 0.3 * fixes["compared"]
    assert smoothed["heading"]["max_deg"] < 1 and not smoothed["without_heading"]
    assert not (wheels["faults"] or fixes["faults"])


@pytest.mark.parametrize("flags", [(), ("--smooth",)])
def test_the_size_of_the_chunks_does_not_matter(bag, tmp_path, monkeypatch, flags):
    words = bag, *AIDED, *WHEELS, *FIXES, "--set", "world_frame=ned", *flags
    whole = estimated(tmp_path, *words)
    monkeypatch.setattr(bag_source, "CHUNK_ROWS", 333)
    np.testing.assert_allclose(estimated(tmp_path, *words), whole, atol=1e-8)


@pytest.mark.parametrize(("function", "flags"), [(qkde_ros.estimate, ()), (qkde_ros.smooth, ("--smooth",))])
def test_the_command_equals_the_api(rover, tmp_path, function, flags):
    (whole,) = open_recording(rover, {"odometry_topic": "odom", "heading_topic": "heading"}).chunks()
    aids = {
        "body_velocity": whole.values_of("body_velocity"),
        "wheel_yaw_rate": whole.aids["wheel_rate"][:, 2],
        "heading": whole.aids["heading"][:, 0] - np.pi / 2,
    }
    t = (whole.stamp_ns - START_NS) * 1e-9
    expected = function(t, whole.gyro, whole.accel, **aids, aiding="accel", world_frame="nwu")
    rows = estimated(tmp_path, rover, *AIDED, *WHEELS, *HEADING, "--set", "world_frame=nwu", *flags)
    np.testing.assert_allclose(rows[:, 1:5], expected.quaternion, atol=1e-8)
    np.testing.assert_array_equal(rows[:, 13], expected.status)


@pytest.mark.parametrize(
    ("flags", "bound_deg"), [(HEADING, 0.5), ((*WHEELS, *FIXES), 2), ((*WHEELS, *FIXES, *HEADING), 0.5)]
)
def test_a_slow_robot_gets_its_true_heading(rover, capsys, flags, bound_deg):
    found = as_json(capsys, "validate", rover, *AIDED, *flags, "--keep-yaw")
    assert found["heading"]["final_deg"] < bound_deg and not found["faults"]


def test_inspect_finds_the_heading_and_an_imu_message_of_two_antennas_is_not_the_imu(rover, tmp_path, capsys):
    navheading = Encoder(IMU_DOUBLES, "gps").one(START_NS, 0.0, 0.0, 0.0, 1.0, *[0.0] * 33)
    path = with_topics(rover, tmp_path / "bag", ("/navheading", IMU, START_NS, navheading))
    assert as_json(capsys, "inspect", path)["velocity_topics"]["heading"] == ["/heading", "/navheading"]
    assert qkde("inspect", path) == 0
    assert capsys.readouterr().out.endswith("--heading-topic /heading\n")


def test_a_blank_course_at_rest_raises_no_alarm(bag, tmp_path, capsys):
    t = np.arange(200) / 5
    velocity = rotate(CAR.motion.attitude(t), np.outer(CAR.speed(t), (1, 0, 0))) * (1, 1, 0)
    velocity[CAR.speed(t) < 0.1, :2] = np.nan
    stamps = (START_NS + np.arange(200) * 2 * 10**8).tolist()
    twists = [("/vel", TWIST, ns, encode_twist(ns, "gps", v)) for ns, v in zip(stamps, velocity, strict=True)]
    path = with_topics(bag, tmp_path / "bag", *twists)
    found = as_json(capsys, "validate", path, *AIDED, "--gnss-topic", "vel", "--keep-yaw")
    assert not found["faults"] and "NaN" not in "".join(found["notes"]) and found["heading"]["final_deg"] < 2


def test_a_parameter_file_names_the_topic_and_none_turns_it_off(bag, tmp_path):
    plain, preset = AIDED, ("--params", CONFIG / "wheeled.yaml")
    without, with_wheels = estimated(tmp_path, bag, *plain), estimated(tmp_path, bag, *plain, *WHEELS)
    assert not np.array_equal(without, with_wheels)
    np.testing.assert_array_equal(estimated(tmp_path, bag, *preset), with_wheels)
    np.testing.assert_array_equal(estimated(tmp_path, bag, *preset, "--odometry-topic", "none"), without)


@pytest.mark.parametrize(("flags", "yaw_is_unknown"), [((), True), (("--gnss-topic", "none"), False)])
def test_an_autopilots_receiver_is_used_unless_it_is_turned_off(tmp_path, flags, yaw_is_unknown):
    (tmp_path / "flight.ulg").write_bytes(flight.ulog())
    assert (estimated(tmp_path, tmp_path / "flight.ulg", *AIDED, *flags)[0, 12] > 1.5) == yaw_is_unknown


def test_inspect_suggests_measured_velocities_only_and_its_line_runs(bag, tmp_path, capsys):
    twist, odometry = encode_twist(START_NS, "", (0, 0, 0)), next(Bag(bag).messages(["/odom"]))[2]
    others = [
        (name, TWIST, START_NS, twist) for name in ("/wheel_controller/cmd_vel", "/gps/vel", "/arm/twist")
    ]
    others += [(name, ODOMETRY, START_NS, odometry) for name in ("/odometry/filtered", "/ground_truth")]
    path = with_topics(bag, tmp_path / "bag", *others)
    found = as_json(capsys, "inspect", path)["velocity_topics"]
    assert found == {"odometry": ["/odom"], "gnss": ["/gps/vel", "/fix"]}
    assert qkde("inspect", path, *FIXES) == 0
    line = capsys.readouterr().out.splitlines()[-1].removeprefix("Settings")
    assert line.endswith("--odometry-topic /odom --gnss-topic /fix")
    assert qkde("estimate", path, *shlex.split(line)) == 0
    assert (
        qkde("estimate", path, *AIDED, "--odometry-topic", "/odometry/filtered", "--gnss-topic", "/gps/vel")
        == 0
    )
    said = capsys.readouterr().err
    assert "looks like a filter's output" in said and "/gps/vel gives no reading" in said


def test_the_kind_of_trouble_reaches_the_terminal_and_the_report(bag, tmp_path, capsys):
    stamps = range(START_NS, START_NS + 10**10, 10**8)
    stopping = [("/wheels", TWIST, ns, encode_twist(ns, "imu_link", (0, 0, 0))) for ns in stamps[:20]]
    path = with_topics(bag, tmp_path / "bag", *stopping, ("/wheels", TWIST, START_NS, b"\0\1\0\0"))
    assert qkde("validate", path, *AIDED, "--odometry-topic", "wheels", "--report", tmp_path / "r.html") == 0
    for text in capsys.readouterr().err, (tmp_path / "r.html").read_text():
        assert "the odometry has stopped" in text and "1 malformed messages on /wheels" in text
    assert "odometry (m/s)" in text


def test_a_reference_from_wheels_alone_is_warned_of(bag, capsys):
    for reference, warned in ("/odom", True), ("/imu/truth", False):
        notes = as_json(capsys, "validate", bag, *AIDED, "--reference", reference)["notes"]
        assert any("wheel odometry only" in note for note in notes) == warned


@pytest.mark.parametrize(
    ("words", "status", "expected"),
    [
        (("estimate", "--odometry-topic", "odmo"), 2, "has no topic odmo"),
        (("estimate", "--gnss-topic", "odom"), 2, "not NavSatFix or TwistStamped"),
        (("estimate", "--set", "gnss_topic=fix"), 2, "give --gnss-topic"),
        (("estimate", "--heading-topic", "fix"), 2, "not Imu or QuaternionStamped"),
        (
            ("estimate", "--heading-topic", "odom", "--set", "aiding=none"),
            0,
            "aiding is none, so the heading is not used",
        ),
        (("validate", *AIDED, "--heading-topic", "imu/truth"), 0, "also gives the estimate its heading"),
        (("validate", "--smooth", "--live"), 2, "leave out --smooth or --live"),
        (("estimate", "--smooth", "--set", "aiding=none"), 0, "aiding is none, so --smooth changes nothing"),
        (("validate", *WHEELS, "--set", "aiding=none"), 0, "aiding is none, so odometry is not used"),
    ],
)
def test_a_flag_that_cannot_work_is_explained(bag, capsys, words, status, expected):
    assert qkde(words[0], bag, *words[1:]) == status and expected in capsys.readouterr().err


def test_a_text_log_has_no_velocity_topic(tmp_path, capsys):
    (tmp_path / "imu.csv").write_text(log_text())
    assert qkde("estimate", tmp_path / "imu.csv", *WHEELS) == 2
    assert "leave out --odometry-topic" in capsys.readouterr().err
