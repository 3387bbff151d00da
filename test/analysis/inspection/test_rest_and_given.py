"""`qkde inspect -o` takes no turn for a bias, and keeps what the user set."""

import json

import numpy as np
import pytest
import yaml

from qkde_ros.cli.main import main
from qkde_ros.recordings.source import open_recording

BIAS = (0.01, -0.02, 0.005)


@pytest.fixture(scope="module")
def rover(tmp_path_factory):
    path = tmp_path_factory.mktemp("rover") / "bag"
    flags = "--duration 60 --gyro-noise 2e-4 --accel-noise 2e-3 --gyro-bias 0.01,-0.02,0.005"
    assert main(["simulate", "rover", "-o", str(path), *flags.split()]) == 0
    return path


@pytest.fixture
def inspect(tmp_path, capsys):
    def run(path, *flags):
        capsys.readouterr()
        assert main(["inspect", str(path), "-o", str(tmp_path / "robot.yaml"), "--json", *flags]) == 0
        written = yaml.safe_load((tmp_path / "robot.yaml").read_text())["/**"]["ros__parameters"]
        return written, json.loads(capsys.readouterr().out)

    return run


def imu_log(bag, folder, first_row=0, gyro_scale=1.0):
    (samples,) = open_recording(bag).chunks()
    table = np.column_stack([np.arange(len(samples)) / 100, gyro_scale * samples.gyro, samples.accel])
    header = "t,gx,gy,gz,ax,ay,az"
    np.savetxt(folder / "imu.csv", table[first_row:], delimiter=",", header=header, comments="")
    return folder / "imu.csv"


def test_the_noisy_rover_gets_its_bias_and_mount(rover, inspect):
    written, found = inspect(rover)
    assert written["gyro_bias"] == pytest.approx(BIAS, abs=5e-4)
    assert found["mount"]["rpy"] == [0, 0, 0] and "by the wheels" in found["mount"]["evidence"]


def test_the_imu_alone_shows_the_rest_before_setting_off(rover, inspect, tmp_path):
    written, _ = inspect(imu_log(rover, tmp_path))
    assert written["gyro_bias"] == pytest.approx(BIAS, abs=5e-4)


def test_steady_turns_alone_give_no_bias(rover, inspect, tmp_path):
    written, found = inspect(imu_log(rover, tmp_path, first_row=1000))
    assert "gyro_bias" not in written
    assert any(what.startswith("the gyro's bias") for what in found["cannot_tell"])


@pytest.mark.parametrize(
    ("setting", "value"),
    [("aiding=accel", "accel"), ("aiding=none", "none"), ("gyro_bias=0.01,0,0", [0.01, 0, 0])],
)
def test_a_given_setting_is_kept_and_the_advice_listed(rover, inspect, setting, value):
    written, found = inspect(rover, "--set", setting)
    name = setting.partition("=")[0]
    assert written[name] == value
    assert any(advice.startswith(f"{name}=") for advice in found["left_out"])


def test_a_given_unit_is_kept_against_a_mend(rover, inspect, tmp_path):
    written, found = inspect(imu_log(rover, tmp_path, gyro_scale=300.0), "--set", "gyro_unit=rad/s")
    assert written["gyro_unit"] == "rad/s" and "gyro_unit=deg/s" in found["left_out"]
