"""What a release wrote or shipped still opens whole. The truth is read by rosbags, NumPy and PyYAML."""

import argparse
from pathlib import Path

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader

from qkde_ros.cli import options
from qkde_ros.cli.main import main
from qkde_ros.core.faults import Status
from qkde_ros.recordings.source import open_recording
from support.log_files import read_reference

HERE = Path(__file__).parent
DRIVE = HERE / "9fb1ea5" / "drive_mcap"


def messages(bag, topic):
    with AnyReader([bag]) as reader:
        wanted = [connection for connection in reader.connections if connection.topic == topic]
        return [reader.deserialize(raw, link.msgtype) for link, _, raw in reader.messages(wanted)]


def vectors(found, name):
    return [[getattr(getattr(message, name), axis) for axis in "xyz"] for message in found]


@pytest.mark.parametrize(
    "name", ["4dac41d/simulated_sqlite3", "4dac41d/simulated_mcap", "9fb1ea5/drive_mcap", "2adcf4c/rover_bag"]
)
def test_a_simulated_bag(name):
    (samples,) = open_recording(HERE / name).chunks()
    imus, fields = messages(HERE / name, "/imu/data_raw"), messages(HERE / name, "/imu/mag")
    assert samples.stamp_ns.tolist() == [m.header.stamp.sec * 10**9 + m.header.stamp.nanosec for m in imus]
    assert samples.gyro.tolist() == vectors(imus, "angular_velocity")
    assert samples.accel.tolist() == vectors(imus, "linear_acceleration")
    assert samples.mag.tolist() == vectors(fields, "magnetic_field")
    assert read_reference(HERE / name).stamp_ns.tolist() == samples.stamp_ns.tolist()


@pytest.mark.parametrize(
    ("name", "topic"),
    [
        ("4dac41d/attitude.csv", None),
        ("4dac41d/attitude.tum", None),
        ("4dac41d/attitude_bag", "/imu/data"),
        ("4dac41d/attitude_bag", "/tf"),
        ("9fb1ea5/attitude.csv", None),
        ("9fb1ea5/attitude.mcap", "/imu/data"),
        ("9fb1ea5/attitude.mcap", "/tf"),
        ("2adcf4c/attitude.csv", None),
    ],
)
def test_an_estimate(name, topic):
    table = np.loadtxt((HERE / name).with_name("attitude.csv"), str, delimiter=",", skiprows=1)
    reference = read_reference(HERE / name, topic)
    assert reference.stamp_ns.tolist() == table[:, 0].astype(np.int64).tolist()
    np.testing.assert_allclose(reference.quaternion, table[:, 1:5].astype(float), atol=1e-14, rtol=0)


@pytest.mark.parametrize("path", sorted(HERE.glob("*/*.yaml")), ids=lambda path: str(path.relative_to(HERE)))
def test_a_parameter_file(path, capsys):
    (section,) = yaml.safe_load(path.read_text()).values()
    parser = argparse.ArgumentParser()
    options.add_settings(parser)
    settings = options.settings_from(parser.parse_args(["--params", str(path)])).as_dict()
    stored = {name: value for name, value in section["ros__parameters"].items() if name in settings}
    assert stored and capsys.readouterr().err == ""
    for name, value in stored.items():
        assert settings[name] == (tuple(value) if isinstance(value, list) else value)


@pytest.mark.parametrize("path", sorted(HERE.glob("*/attitude.csv")), ids=lambda path: path.parent.name)
def test_the_columns_of_an_estimate_keep_their_names_and_places(path, tmp_path):
    assert main(["estimate", str(DRIVE), "--set", "aiding=accel", "-o", str(tmp_path / "out.csv")]) == 0
    stored, written = (
        file.read_text().partition("\n")[0].split(",") for file in (path, tmp_path / "out.csv")
    )
    assert written[: len(stored)] == stored


def test_the_velocities_of_a_drive():
    (samples,) = open_recording(DRIVE, {"odometry_topic": "/odom", "gnss_topic": "/fix"}).chunks()
    twists = [message.twist.twist for message in messages(DRIVE, "/odom")]
    body, world = (
        rows[~np.isnan(rows[:, 0])]
        for rows in (samples.values_of("body_velocity"), samples.values_of("world_velocity"))
    )
    np.testing.assert_allclose(body, vectors(twists, "linear"), atol=1e-12)
    receiver_speed, wheel_speed = (np.median(np.hypot(*rows[-10:, :2].T)) for rows in (world, body[::4]))
    assert wheel_speed > 1 and receiver_speed == pytest.approx(wheel_speed, rel=0.1)


@pytest.mark.parametrize("preset", ["wheeled.yaml", "gnss.yaml"])
def test_a_preset_still_turns_its_velocity_on(preset, tmp_path):
    out = tmp_path / "out.csv"
    assert main(["estimate", str(DRIVE), "--params", str(DRIVE.with_name(preset)), "-o", str(out)]) == 0
    status = np.genfromtxt(out, delimiter=",", names=True)["status"].astype(int)
    assert (status & Status.VELOCITY_USED).any()


def test_the_file_that_inspect_wrote_still_gives_its_rover_the_same_attitude(tmp_path):
    folder, out = HERE / "2adcf4c", tmp_path / "out.csv"
    assert (
        main(["estimate", str(folder / "rover_bag"), "--params", str(folder / "robot.yaml"), "-o", str(out)])
        == 0
    )
    stored, written = (np.loadtxt(path, delimiter=",", skiprows=1) for path in (folder / "attitude.csv", out))
    assert len(stored) == len(written) and abs(stored[-1, 1:5] @ written[-1, 1:5]) > np.cos(
        np.radians(2.0) / 2
    )
