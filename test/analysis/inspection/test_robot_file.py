"""`qkde inspect -o` on simulated robots whose mount and faults are known, and on real recordings."""

import json
import re
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from bench.population.robots import draw_robot
from qkde_ros.cli.main import main
from support.bag_files import START_NS, Messages, write_bag
from support.cases import simulate
from support.streams import wxyz

pytestmark = pytest.mark.population

make = Messages()
CAR, SLOW_ROBOT = 43, 38  # seeds
UPRIGHT = (0, 0, 0)
NED_FROM_ENU = Rotation.from_rotvec(np.pi * np.sqrt([0.5, 0.5, 0]))


def degrees(rpy):
    return Rotation.from_euler("xyz", rpy, degrees=True)


@cache
def robot(seed):
    return draw_robot(seed, 80.0)


def twist(stamp_ns, frame, linear, yaw_rate=0.0):
    motion = make.new("geometry_msgs/Twist", make.vector(linear), make.vector((0, 0, yaw_rate)))
    return make.new("geometry_msgs/TwistStamped", make.header(stamp_ns, frame), motion)


def yaw_message(stamp_ns, yaw):
    turn = make.rotation(wxyz(Rotation.from_euler("z", yaw)))
    return make.new("geometry_msgs/QuaternionStamped", make.header(stamp_ns, "map"), turn)


def drive_messages(trial, mount=UPRIGHT, sources=("wheels",), on_tf=None, own_world=None, accel=1, speed=1):
    """`own_world` turns the true attitude into the orientation that the driver publishes."""
    gyro, force = (degrees(mount).inv().apply(values) for values in (trial.gyro, accel * trial.accel))
    attitude = Rotation.from_quat(np.roll(trial.quaternion, -1, axis=1)) * degrees(mount)
    own = np.zeros((len(gyro), 4)) if own_world is None else wxyz(own_world * attitude)
    if on_tf:
        link = make.transforms(START_NS, ("base_link", "imu_link", wxyz(degrees(on_tf))))
        link.transforms[0].transform.translation = make.vector((0, 0, 0))
        yield "/tf_static", START_NS, link
    for row, seconds in enumerate(trial.t):
        ns = START_NS + round(seconds * 1e9)
        if "wheels" in sources and np.isfinite(velocity := speed * trial.body_velocity[row]).all():
            yield "/wheel/twist", ns, twist(ns, "base_link", velocity, trial.wheel_yaw_rate[row])
        if "gnss" in sources and np.isfinite(trial.world_velocity[row]).all():
            yield "/gps/vel", ns, twist(ns, "map", trial.world_velocity[row])
        if "heading" in sources and np.isfinite(trial.heading[row]):
            yield "/gps/heading", ns, yaw_message(ns, trial.heading[row])
        if "echo" in sources and row % 10 == 0:
            yield "/compass_heading", ns, yaw_message(ns, attitude[row].as_euler("xyz")[2] + 0.3)
            yield "/imu/heading", ns, yaw_message(ns, 0.0)
        yield "/imu/data", ns, make.imu(ns, gyro[row], force[row], own[row])


@pytest.fixture
def inspect(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(recording, *flags):
        path = recording if isinstance(recording, type(tmp_path)) else write_bag(tmp_path / "bag", recording)
        assert main(["inspect", str(path), "-o", "robot.yaml", *flags]) == 0
        text, written = capsys.readouterr().out, (tmp_path / "robot.yaml").read_text()
        ((section, body),) = yaml.safe_load(written).items()
        assert section == "/**"
        assert main(["estimate", str(path), "--params", "robot.yaml", "-o", "out.csv"]) == 0
        rows = np.genfromtxt("out.csv", delimiter=",", names=True)
        attitude = Rotation.from_quat(np.column_stack([rows[name] for name in ("qx", "qy", "qz", "qw")]))
        said, values = capsys.readouterr().err, body["ros__parameters"]
        return SimpleNamespace(text=text, file=written, values=values, attitude=attitude, said=said)

    return run


def mount_error(found, mount):
    written = Rotation.from_euler("xyz", found.values.get("mount_rpy", UPRIGHT))
    return np.degrees((written.inv() * degrees(mount)).magnitude())


def robot_error(found, trial):
    """The median angle in degrees from the robot's true attitude, over the second half."""
    truth = Rotation.from_quat(np.roll(trial.quaternion, -1, axis=1))
    return np.degrees(np.median((found.attitude.inv() * truth).magnitude()[len(truth) // 2 :]))


@pytest.mark.parametrize(
    ("seed", "mount"),
    [
        (SLOW_ROBOT, (90, 0, -90)),
        (SLOW_ROBOT, (0, 0, 180)),
        (SLOW_ROBOT, (180, 0, 35)),
        (CAR, (0, -90, 90)),
        (CAR, (25, -30, 130)),
    ],
)
def test_the_whole_mount_is_found_from_a_drive(inspect, seed, mount):
    found = inspect(drive_messages(robot(seed), mount))
    assert mount_error(found, mount) < 5 and "odometry_topic" in found.values


@pytest.mark.parametrize("yaw", [180, 45])
def test_a_yaw_from_gnss_alone_is_only_offered(inspect, yaw):
    """An IMU that is turned so gives the same readings as a drive in reverse, or crabwise."""
    found = inspect(drive_messages(robot(CAR), (0, 0, yaw), ["gnss"]))
    assert "mount_rpy" not in found.values and "gnss_topic" in found.values
    offered = re.search(
        r"forward, add mount_rpy=0,0,(\S+)\. To decide", " ".join(found.file.replace("#", "").split())
    )
    assert np.degrees(abs(float(offered[1]))) == pytest.approx(yaw, abs=5)


def test_a_drive_in_reverse_does_not_contradict_tf_static(inspect):
    found = inspect(drive_messages(robot(CAR), (0, 0, 180), ["gnss"], on_tf=UPRIGHT))
    assert "contradicts" not in found.text and found.values["base_frame"] == "base_link"


def test_the_file_gives_the_robots_attitude_and_a_reason_for_each_value(inspect):
    found = inspect(drive_messages(robot(CAR), (90, 0, -90), ["wheels", "gnss", "heading"]))
    assert found.values["heading_topic"] == "/gps/heading" and robot_error(found, robot(CAR)) < 3
    assert all("  # " in line for line in found.file.partition("ros__parameters:\n")[2].splitlines())
    words = found.text.splitlines()[-1].split()
    assert words[:4] == ["ros2", "launch", "qkde_ros", "attitude.launch.py"]
    assert words[5:] == ["imu_topic:=/imu/data", "output_topic:=/imu/attitude"]


def test_tf_static_gives_base_frame_which_the_commands_follow_too(inspect):
    found = inspect(drive_messages(robot(CAR), (90, 0, -90), ["wheels", "gnss"], on_tf=(90, 0, -90)))
    assert found.values["base_frame"] == "base_link" and "mount_rpy" not in found.values
    assert "the drive confirms" in found.text and robot_error(found, robot(CAR)) < 3


def test_a_transform_that_the_drive_contradicts(inspect):
    found = inspect(drive_messages(robot(CAR), (90, 0, -90), on_tf=(90, 0, 0)))
    assert "the drive contradicts" in found.file and "mount_rpy=1.5708,0,-1.5708" in found.text
    assert found.values["base_frame"] == "base_link" and "odometry_topic" not in found.values


def test_base_frame_without_its_transform_is_reported(tmp_path, capsys):
    (tmp_path / "robot.yaml").write_text("base_frame: base_link")
    path = write_bag(tmp_path / "bag", drive_messages(robot(CAR).rows(slice(100))))
    assert main(["estimate", str(path), "--params", str(tmp_path / "robot.yaml")]) == 0
    assert "no /tf_static that joins base_frame base_link" in capsys.readouterr().err


def test_a_parked_robot_on_its_side_gets_no_guess(inspect):
    s = simulate(20)
    s.quaternion, s.body_velocity, s.wheel_yaw_rate = np.tile((1.0, 0, 0, 0), (1000, 1)), 0 * s.gyro, 0 * s.t
    found = inspect(drive_messages(s, (90, 0, -90)))
    assert not {"mount_rpy", "odometry_topic"} & found.values.keys()
    assert "Cannot tell the mount" in found.text and "Cannot tell the mount" in found.file


def test_the_wheels_tell_a_negated_accelerometer_from_an_imu_upside_down(inspect):
    found = inspect(drive_messages(robot(CAR), sources=["wheels", "gnss"], accel=-1))
    assert found.values["accel_matrix"] == (-np.eye(3)).ravel().tolist() and "mount_rpy" not in found.values
    assert robot_error(found, robot(CAR)) < 3


@pytest.mark.parametrize(("own_world", "chosen"), [(NED_FROM_ENU, "ned"), (Rotation.identity(), None)])
def test_the_drivers_own_orientation_chooses_the_world(inspect, own_world, chosen):
    found = inspect(drive_messages(robot(CAR).rows(slice(500)), (180, 0, 0), [], own_world=own_world))
    assert found.values.get("world_frame") == chosen and "mount_rpy" not in found.values


def test_inspect_offers_ned_for_a_z_down_imu(inspect):
    """A constant identity is what a driver without an orientation sends, so it decides nothing."""
    s, stamps = simulate(3), range(START_NS, START_NS + 3 * 10**9, 2 * 10**7)
    messages = (make.imu(ns, w, -a, (1, 0, 0, 0)) for ns, w, a in zip(stamps, s.gyro, s.accel, strict=True))
    found = inspect(("/imu/data", ns, message) for ns, message in zip(stamps, messages, strict=True))
    assert (
        "world_frame=ned" in found.text and "Cannot tell" in found.text and "world_frame" not in found.values
    )


def test_odometry_in_another_unit_is_left_out_unless_it_is_asked_for(inspect, tmp_path, capsys):
    found = inspect(drive_messages(robot(CAR), speed=3.6))
    assert "odometry_topic" not in found.values and "Left out /wheel/twist" in found.file
    assert "samples)" not in found.said
    assert main(["inspect", "bag", "--odometry-topic", "/wheel/twist", "--json"]) == 0
    given = json.loads(capsys.readouterr().out)["parameters"]["odometry_topic"]
    assert given["value"] == "/wheel/twist" and given["reason"].startswith("as given, but")


def test_a_heading_that_comes_from_this_imu_is_not_proposed(inspect):
    found = inspect(drive_messages(robot(CAR), sources=["echo"], own_world=Rotation.identity()))
    assert "heading_topic" not in found.values and found.text.count("made from this IMU") == 2


def test_what_was_given_is_kept_and_no_file_is_lost(inspect, tmp_path, capsys):
    (tmp_path / "old.yaml").write_text("publish_tf: false\nlatency: 0.01\ngyro_noise: 0.001\n")
    messages = drive_messages(robot(CAR).rows(slice(500)))
    found = inspect(messages, "--params", "old.yaml", "--odometry-topic", "none")
    assert {"publish_tf": False, "latency": 0.01, "gyro_noise": 0.001}.items() <= found.values.items()
    assert "odometry_topic" not in found.values
    assert main(["inspect", "bag", "-o", "robot.yaml"]) == 2 and "--force" in capsys.readouterr().err
    assert main(["inspect", "bag", "--params", "robot.yaml", "-o", "robot.yaml", "--force"]) == 2
    assert (tmp_path / "robot.yaml").read_text() == found.file


@pytest.mark.parametrize(
    ("latitude", "longitude", "degrees_east"), [(47.6, -122.3, 15.0), (-33.9, 18.4, -26.7)]
)
def test_the_declination_comes_from_the_fixes(inspect, latitude, longitude, degrees_east):
    """Seattle and Cape Town, where it changes by under 1.5 degrees within the model's five years."""
    fix = make.fix(START_NS, latitude)
    fix.longitude = longitude
    found = inspect([("/fix", START_NS, fix), *drive_messages(robot(CAR).rows(slice(100)), sources=[])])
    assert np.degrees(found.values["declination"]) == pytest.approx(degrees_east, abs=1.5)
    assert "declination" not in found.said


def test_the_launch_line_names_the_namespace_of_tf_static(inspect):
    messages = drive_messages(robot(CAR).rows(slice(100)), sources=[], on_tf=UPRIGHT)
    found = inspect((f"/robot1{topic}", *rest) for topic, *rest in messages)
    assert found.text.split()[-2:] == ["imu_topic:=/robot1/imu/data", "tf_namespace:=/robot1"]


def test_a_px4_log_gets_px4s_topics_and_leaves_the_axes_to_the_node(inspect, shared_data):
    found = inspect(shared_data / "logs" / "px4.ulg")
    topics = ["imu_topic:=/fmu/out/sensor_combined", "gnss_topic:=/fmu/out/vehicle_gps_position"]
    assert found.text.split()[-2:] == topics and "world_frame" not in found.values
    assert "declination" in found.values


def test_the_husky_on_its_side_validates_with_its_own_file(inspect, shared_data, capsys):
    found = inspect(bag := shared_data / "bags" / "husky_on_its_side.bag")
    assert mount_error(found, (90, 0, -90)) < 10 and {"odometry_topic", "gnss_topic"} <= found.values.keys()
    assert main(["validate", str(bag), "--params", "robot.yaml", "--reference", "/imu/data", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["tilt"]["rms_deg"] < 1.5
