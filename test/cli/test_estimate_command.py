"""`qkde estimate`, with its output read back by NumPy and by rosbags."""

import os
import pty
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader

from qkde_ros.cli.main import main
from qkde_ros.core.faults import Fault, flag_name
from qkde_ros.recordings.bags import source as bag_source
from support.bag_files import START_NS, STEP_NS, Messages, imu_messages, write_bag
from support.log_files import log_text

ROOT = Path(__file__).resolve().parents[2]
ROWS = 201
STAMPS = [START_NS + row * STEP_NS for row in range(ROWS)]
HALF_YAW = 0.25 * np.arange(ROWS) / 100
TURN = np.column_stack([np.cos(HALF_YAW), 0 * HALF_YAW, 0 * HALF_YAW, np.sin(HALF_YAW)])


def turning(path, stamps=STAMPS):
    """0.5 rad/s about z."""
    imus = [Messages().imu(stamp, (0, 0, 0.5)) for stamp in stamps]
    return write_bag(path, [("/imu", record, imu) for record, imu in zip(STAMPS, imus, strict=True)])


def estimate(*words):
    return main(["estimate", *map(str, words)])


def read_csv(path):
    stamps = [int(line.partition(",")[0]) for line in path.read_text().splitlines()[1:]]
    return stamps, np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]


@pytest.fixture
def bag(tmp_path):
    return turning(tmp_path / "bag")


def test_the_docs_list_each_faults_bit():
    page = (Path(__file__).resolve().parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\d+) \| `(.+)` \|$", page, re.M)
    listed = {name: 1 << bit for first, row in rows for bit, name in enumerate(row.split("`, `"), int(first))}
    assert listed == {flag_name(fault): int(fault) for fault in Fault}


def test_csv(bag, tmp_path, capsys):
    assert estimate(bag, "-o", tmp_path / "out.csv") == 0
    assert (tmp_path / "out.csv").read_text().startswith("stamp_ns,qw,qx,qy,qz,roll_rad,pitch_rad,yaw_rad,")
    stamps, values = read_csv(tmp_path / "out.csv")
    assert stamps == STAMPS
    np.testing.assert_allclose(values[:, :4], TURN, atol=1e-5)
    np.testing.assert_allclose(values[:, 6], 2 * HALF_YAW, atol=1e-5)
    printed = capsys.readouterr()
    assert "0.00, 0.00, 57.30 deg" in printed.out and "using /imu" in printed.err


def test_tum(bag, tmp_path):
    assert estimate(bag, "-o", tmp_path / "out.tum") == 0
    assert (tmp_path / "out.tum").read_text().splitlines()[1].startswith("1700000000.123456789 0 0 0 ")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.tum")[:, [7, 4, 5, 6]], TURN, atol=1e-5)


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_bag(bag, storage, tmp_path):
    (tmp_path / "p.yaml").write_text("fixed_frame: map\ngyro_bias: [0.0, 0.0, 0.0]\n")
    assert estimate(bag, "-o", tmp_path / "out", "--format", storage, "--params", tmp_path / "p.yaml") == 0
    metadata = yaml.safe_load((tmp_path / "out/metadata.yaml").read_text())["rosbag2_bagfile_information"]
    assert (metadata["version"], metadata["storage_identifier"]) == (8, storage)
    topics = {"/imu/data": [], "/tf": []}
    with AnyReader([tmp_path / "out"]) as reader:
        for connection, _, data in reader.messages():
            topics[connection.topic].append(reader.deserialize(data, connection.msgtype))
    for imu, tf, stamp, turn in zip(*topics.values(), STAMPS, TURN, strict=True):
        (transform,) = tf.transforms
        assert imu.header.stamp.sec * 10**9 + imu.header.stamp.nanosec == stamp
        assert (imu.orientation.w, imu.orientation.z) == pytest.approx(turn[[0, 3]], abs=1e-5)
        assert imu.angular_velocity.z == pytest.approx(0.5, abs=1e-6)  # less the bias estimate
        assert (imu.linear_acceleration.z, imu.header.frame_id) == (9.81, "imu_link")
        assert imu.orientation_covariance[8] > 0 and transform.transform.rotation == imu.orientation
        assert (transform.header.frame_id, transform.child_frame_id) == ("map", "imu_attitude")


def test_the_size_of_a_chunk_changes_nothing(tmp_path, monkeypatch):
    bag = write_bag(tmp_path / "bag", imu_messages(range(100)))
    for rows in (1000, 7):
        monkeypatch.setattr(bag_source, "CHUNK_ROWS", rows)
        assert (
            estimate(
                bag, "--set", "aiding=accel", "--set", "integrator=magnus6", "-o", tmp_path / f"{rows}.csv"
            )
            == 0
        )
    assert (tmp_path / "7.csv").read_text() == (tmp_path / "1000.csv").read_text()


def test_a_fault_is_said_once_with_its_count(tmp_path, capsys):
    assert estimate(turning(tmp_path / "bag", [0] * ROWS), "-o", tmp_path / "out.csv") == 0
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "stamps are zero" in line]
    assert f"of {ROWS} samples)" in line
    stamps, values = read_csv(tmp_path / "out.csv")
    assert stamps == STAMPS and values[-1, 6] == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize(
    "flags", [[], ["--set", "gyro_unit=deg/s"], ["--params", ROOT / "config/attitude.yaml"]]
)
def test_degrees_are_converted_exactly_once(flags, tmp_path):
    gyro = np.tile([0, 0, 90.0], (40, 1))
    (tmp_path / "log.csv").write_text(log_text("t,gx [deg/s],gy [deg/s],gz [deg/s],ax,ay,az", gyro=gyro))
    assert estimate(tmp_path / "log.csv", *flags, "--set", "aiding=none", "-o", tmp_path / "out.csv") == 0
    assert np.degrees(read_csv(tmp_path / "out.csv")[1][-1, 6]) == pytest.approx(90 * 0.39, abs=0.01)


def test_a_name_from_the_bag_stays_text(tmp_path, capsys):
    bag = write_bag(tmp_path / "bag", imu_messages(range(30), topic="/<script>x</script>\x1b[2J"))
    assert estimate(bag, "--report", tmp_path / "report.html") == 0
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;x" in page and "<script>x" not in page
    assert "\x1b" not in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["-o", "bag", "--force"], "would overwrite"),
        (["-o", "out.xlsx"], "--format"),
        (["-o", "out.csv", "--report", "out.csv"], "--report"),
        (["-o", "out.csv", "--report", "bag/metadata.yaml", "--force"], "would overwrite"),
        (["-o", "out.csv", "--columns", "t,gx,gy,gz"], "is a bag"),
    ],
)
def test_refusals_leave_nothing(bag, flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert estimate(bag, *flags) == 2
    assert cause in capsys.readouterr().err and os.listdir(tmp_path) == ["bag"]


def start(*words, **streams):
    return subprocess.Popen([sys.executable, "-m", "qkde_ros", "estimate", *words], cwd=ROOT, **streams)


def test_termination_leaves_nothing(tmp_path):
    (tmp_path / "log.csv").write_text("t,gx,gy,gz\n" + "".join(f"{row}e-3,0,0,1\n" for row in range(400_000)))
    process = start(tmp_path / "log.csv", "-o", tmp_path / "out.csv")
    while process.poll() is None and not list(tmp_path.glob("*/out.csv")):
        time.sleep(0.01)
    process.terminate()
    assert process.wait(60) == 128 + signal.SIGTERM and os.listdir(tmp_path) == ["log.csv"]


def test_progress_shows_on_a_terminal(bag):
    screen, terminal = pty.openpty()
    process = start(bag, stderr=terminal, env={**os.environ, "TERM": "xterm"})
    assert process.wait(60) == 0 and b"Estimating" in os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)


def test_the_real_tumbling_bag_ends_where_it_should(shared_data, tmp_path):
    assert (
        estimate(
            shared_data / "bags/microstrain_tumbling", "--set", "aiding=none", "-o", tmp_path / "out.csv"
        )
        == 0
    )
    stamps, values = read_csv(tmp_path / "out.csv")
    assert len(stamps) == 882
    np.testing.assert_allclose(
        values[-1, :4], (0.999362657, 0.001961457, 0.000083404, 0.035643016), atol=1e-8
    )


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("bags/jazzy_simulation", 4712),
        ("bags/rov_zero_stamps", 1041),
        ("bags/phidgets_upside_down.bag", 13964),
        ("bags/husky_on_its_side.bag", 11865),
        ("logs/xio_fusion.csv", 13514),
        ("logs/euroc_imu.csv", 17100),
        ("logs/xsens.txt", 953),
        ("logs/px4_sensor_combined.csv", 2000),
    ],
)
def test_real_recordings_run_with_no_flags(shared_data, name, rows, tmp_path):
    assert estimate(shared_data / name, "-o", tmp_path / "out.csv") == 0
    _, values = read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(np.linalg.norm(values[:, :4], axis=1), np.ones(rows), atol=1e-9)
