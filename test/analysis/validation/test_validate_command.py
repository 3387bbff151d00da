"""`qkde validate` and `qkde demo`, as a user runs them."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros import propagate
from qkde_ros.cli.main import main
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.simulation.sensors import START_NS, Sensor
from qkde_ros.simulation.trajectories import TRAJECTORIES
from support.bag_files import Messages, write_bag
from support.streams import wxyz

CONING_DRIFT_DEG = np.degrees(6.37e-6)  # each second at 100 Hz: 6.37e-3 rad in the paper's 1000 s


def as_scipy(quaternion):
    return Rotation.from_quat(np.roll(quaternion, -1, axis=-1))


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    for name in TRAJECTORIES:
        write_simulated_bag(folder / name, name)
    write_simulated_bag(folder / "late", "tumble", sensor=Sensor(gyro_sampling="averaged", latency=0.02))
    return folder


@pytest.fixture
def validate(capsys):
    """On the gyro alone, unless the words say otherwise."""

    def run(bag, *words, status=0):
        assert main(["validate", str(bag), "--set=aiding=none", *map(str, words), "--json"]) == status
        printed = capsys.readouterr()
        return printed.err if status == 2 else json.loads(printed.out)

    return run


def write_tum(path, t, lag=0.0, yaw_deg=0.0):
    attitude = Rotation.from_rotvec([0, 0, np.radians(yaw_deg)]) * as_scipy(
        TRAJECTORIES["tumble"].attitude(t)
    )
    np.savetxt(
        path, np.column_stack([START_NS / 1e9 + t - lag, np.zeros((len(t), 3)), attitude.as_quat()]), "%.9f"
    )
    return path


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_clean_bag_shows_the_integrators_own_error(bags, validate, name):
    t, motion = np.arange(1001) / 100, TRAJECTORIES[name]
    bare = as_scipy(propagate(t, motion.rate(t), motion.attitude(0)))
    error = np.degrees((bare * as_scipy(motion.attitude(t)).inv()).magnitude())
    result = validate(bags / name)
    assert result["total"]["max_deg"] == pytest.approx(error.max(), rel=1e-6)
    assert result["total"]["rms_deg"] == pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-6)
    assert (result["yaw_offset_deg"], result["compared"]) == (0, 1001)
    assert any("starts from the reference" in note for note in result["notes"])


def test_the_limit_decides_the_exit_status(bags, validate):
    assert validate(bags / "coning", "--max-error-deg", 11 * CONING_DRIFT_DEG)["passed"]
    assert not validate(bags / "coning", "--max-error-deg", 9 * CONING_DRIFT_DEG, status=1)["passed"]


@pytest.mark.parametrize("words", ["--max-error-deg nan", "--max-error-deg -1", "--lag soon", "--lag inf"])
def test_a_limit_or_lag_that_is_no_number_is_refused(bags, words):
    with pytest.raises(SystemExit, match="2"):
        main(["validate", str(bags / "coning"), *words.split()])


def test_a_start_that_the_user_gives_is_kept(bags, validate):
    level = validate(bags / "coning", "--set", "initial_rpy=0,0,0")
    assert level["tilt"]["rms_deg"] == pytest.approx(2.25, abs=0.01)
    turned = ("--set", "initial_rpy=0,0,1", "--set", "integrator=magnus4", "--max-error-deg", 0.01)
    assert validate(bags / "tumble", *turned)["yaw_offset_deg"] == pytest.approx(np.degrees(1))
    kept = validate(bags / "tumble", *turned, "--keep-yaw", status=1)
    assert kept["heading"]["rms_deg"] == pytest.approx(np.degrees(1), abs=0.01)


def test_the_settings_undo_a_late_averaging_sensor(bags, validate):
    right = ["--set=integrator=magnus4", "--set=gyro_sampling=averaged", "--set=latency=0.02"]
    assert validate(bags / "late")["total"]["max_deg"] > 3
    assert validate(bags / "late", *right)["total"]["max_deg"] < 0.15
    assert validate(bags / "late", "--lag", "auto")["lag_s"] == pytest.approx(0.025, abs=2e-4)


@pytest.mark.parametrize("aiding, limit", [("none", 0.05), ("accel", 1), ("accel_mag", 1)])
def test_a_slow_late_turned_reference_file(bags, validate, tmp_path, aiding, limit):
    reference = write_tum(tmp_path / "mocap.txt", np.arange(3.004, 12, 1 / 30), lag=0.137, yaw_deg=40)
    words = ("--reference", reference, "--set", f"aiding={aiding}", "--max-error-deg", limit)
    result = validate(bags / "tumble", *words, "--lag", "auto")
    assert result["lag_s"] == pytest.approx(0.137, abs=1e-4)
    assert result["yaw_offset_deg"] == pytest.approx(0 if aiding == "none" else -40, abs=0.5)
    assert any("covers only" in note for note in result["notes"])
    validate(bags / "tumble", *words, status=1)


def test_no_overlap_and_no_valid_reference_never_pass(bags, validate, tmp_path):
    words = ("--reference", tmp_path / "mocap.tum", "--max-error-deg", 180, "--report", tmp_path / "out.html")
    write_tum(words[1], np.arange(0, 10, 0.1), lag=500)
    assert "overlap" in validate(bags / "tumble", *words, status=2)
    words[1].write_text("".join(f"{START_NS / 1e9 + row} 0 0 0 nan nan nan nan\n" for row in range(9)))
    assert "mocap.tum" in validate(bags / "tumble", *words, status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["mocap.tum"]


def test_the_reference_may_be_a_topic_or_another_bag(bags, validate):
    own = validate(bags / "tumble", "--reference", "/imu/truth")
    other = validate(bags / "tumble", "--reference", bags / "late", "--reference-topic", "/imu/truth")
    assert own["total"] == other["total"]
    assert "/imu/truth" in validate(bags / "tumble", "--reference", "/imu/trth", status=2)
    assert "gone.tum" in validate(bags / "tumble", "--reference", "gone.tum", status=2)


def test_a_real_bag_whose_orientation_is_a_reference(shared_data, validate):
    result = validate(shared_data / "bags" / "jazzy_simulation", "--max-error-deg", 1)
    assert result["compared"] == result["samples"] == 4712


MOUNT = Rotation.from_euler("xyz", (90, 0, -90), degrees=True)
MOUNTED = ("--set", "mount_rpy=1.5707963,0,-1.5707963")


@pytest.fixture(scope="module")
def mounted(tmp_path_factory):
    """An IMU on its side, with the true attitude in its own frame and in the robot's."""
    make, t, motion = Messages(), np.arange(200) / 100, TRAJECTORIES["tumble"]
    own, rate = motion.attitude(t), motion.rate(t)
    robot = wxyz(as_scipy(own) * MOUNT.inv())
    messages = [("/tf_static", START_NS, make.transforms(START_NS, ("base_link", "imu_link", wxyz(MOUNT))))]
    for row, ns in enumerate(range(START_NS, START_NS + 2 * 10**9, 10**7)):
        turned = make.new("geometry_msgs/QuaternionStamped", make.header(ns), make.rotation(own[row]))
        pose = make.new("geometry_msgs/PoseStamped", make.header(ns, "map"), make.pose(robot[row]))
        messages += [("/imu", ns, make.imu(ns, rate[row], wxyz=own[row])), ("/filter", ns, turned)]
        messages += [("/odom", ns, make.odometry(ns, wxyz=robot[row])), ("/pose", ns, pose)]
        messages += [("/tf", ns, make.transforms(ns, ("odom", "base_link", robot[row])))]
    return write_bag(tmp_path_factory.mktemp("mounted") / "bag", messages)


@pytest.mark.parametrize("reference", ["/imu", "/filter", "/odom", "/tf", "/tf:odom:imu_link", "/pose"])
def test_a_reference_is_turned_to_the_body_that_is_estimated(mounted, validate, reference):
    words = ("--set", "aiding=none", "--reference", reference, "--max-error-deg", 0.1)
    validate(mounted, *words, *MOUNTED)
    validate(mounted, *words, status=1 if reference == "/pose" else 0)  # a pose does not name its body


def test_a_wrong_mount_still_fails_against_the_robots_attitude(mounted, validate):
    words = ("--set", "aiding=none", "--set", "mount_rpy=1.5708,0,0", "--max-error-deg", 5)
    validate(mounted, *words, "--reference", "/odom", status=1)


def test_a_logs_own_orientation_is_turned_by_the_mount(validate, tmp_path):
    t, motion, log = np.arange(200) / 100, TRAJECTORIES["tumble"], tmp_path / "log.csv"
    np.savetxt(
        log, np.c_[t, motion.rate(t), motion.attitude(t)], "%.9f", ",", header="t,gx,gy,gz,qw,qx,qy,qz"
    )
    validate(log, *MOUNTED, "--max-error-deg", 0.1)


def in_a_process(*words):
    pytest.importorskip("rclpy")
    return subprocess.run(
        [sys.executable, "-m", "qkde_ros", *map(str, words)], capture_output=True, text=True
    )


def test_a_live_run_is_judged_like_the_offline_one(bags, validate):
    done = in_a_process("validate", bags / "tumble", "--live", "--json", "--max-error-deg", 1e-3)
    assert done.returncode == 1, done.stderr
    result = json.loads(done.stdout)
    assert [result["live"][name] for name in ("sent", "imu_received", "tf_received")] == [1001] * 3
    assert result["total"] == pytest.approx(validate(bags / "tumble", "--set=aiding=auto")["total"])


def test_the_demo_prints_the_papers_drift_and_writes_a_report(tmp_path):
    done = in_a_process("demo", "--report", tmp_path / "demo.html")
    assert done.returncode == 0 and "PASS" in done.stdout, done.stderr
    (total,) = (line.split() for line in done.stdout.splitlines() if line.startswith("total"))
    assert float(total[3]) == pytest.approx(10 * CONING_DRIFT_DEG, rel=0.01)
    assert "1001 on /tf" in (tmp_path / "demo.html").read_text()
