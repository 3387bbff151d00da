"""`qkde inspect -o` takes no turn for a bias, and keeps what the user set."""

import json

import numpy as np
import pytest
import yaml

from qkde_ros.cli.main import main
from qkde_ros.recordings.source import open_recording
from support.cases import ramp, rocking, simulate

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
    assert found["mount"]["rpy"] == [0, 0, 0] and "by odometry" in found["mount"]["evidence"]


def test_the_imu_alone_shows_the_rest_before_setting_off(rover, inspect, tmp_path):
    written, _ = inspect(imu_log(rover, tmp_path))
    assert written["gyro_bias"] == pytest.approx(BIAS, abs=5e-4)


def test_steady_turns_alone_give_no_bias(rover, inspect, tmp_path):
    written, found = inspect(imu_log(rover, tmp_path, first_row=1000))
    assert "gyro_bias" not in written
    assert any(what.startswith("the gyro's bias") for what in found["cannot_tell"])


def log_of(folder, t, gyro, accel):
    np.savetxt(folder / "imu.csv", np.c_[t, gyro, accel], "%.9g", ",", header="time_s,gx,gy,gz,ax,ay,az")
    return folder / "imu.csv"


@pytest.mark.parametrize("deg_per_s", [1, -1, 2.5, -6, 15])
def test_a_steady_turn_throughout_is_only_offered_as_a_bias(inspect, tmp_path, deg_per_s):
    s = simulate(20, 50, yaw=lambda t: np.radians(deg_per_s) * t)
    written, found = inspect(log_of(tmp_path, s.t, s.gyro, s.accel))
    assert (
        "gyro_bias" not in written and "if the sensor stood still, add gyro_bias=" in found["cannot_tell"][-1]
    )
    assert not found["faults"] and "add gyro_bias=" in (tmp_path / "robot.yaml").read_text().replace(
        "\n#  ", ""
    )


def test_a_later_tilt_shows_that_a_large_steady_rate_is_a_bias(inspect, tmp_path):
    s = simulate(30, 50, lambda t: ramp(t, 5, 7) * np.sin(0.7 * t), bias=(0, 0, 0.09))
    written, _ = inspect(log_of(tmp_path, s.t, s.gyro, s.accel))
    assert written["gyro_bias"] == pytest.approx((0, 0, 0.09), abs=5e-4)


@pytest.mark.parametrize("stamps_repeat", [False, True])
@pytest.mark.parametrize("hz", [0.5, 2])
def test_a_boat_whose_log_repeats_each_row_is_not_at_rest(inspect, tmp_path, hz, stamps_repeat):
    s = simulate(80, hz, lambda t: 0.03 * np.sin(0.9 * t), yaw=lambda t: -0.034 * t + 0.3 * np.sin(0.1 * t))
    t = s.t.repeat(25) if stamps_repeat else np.arange(25 * len(s.t)) / (25 * hz)
    written, found = inspect(log_of(tmp_path, t, s.gyro.repeat(25, axis=0), s.accel.repeat(25, axis=0)))
    assert "gyro_bias" not in written and not found["rest"]


@pytest.mark.parametrize(("axis", "rate"), [(0, 0.54), (1, -0.2), (2, 0.54)])
def test_an_axis_that_ignores_motion_is_named(inspect, tmp_path, axis, rate):
    s = rocking(30)
    s.gyro[:, axis] = rate + s.rng.normal(0, 1e-3, len(s.t))
    written, found = inspect(log_of(tmp_path, s.t, s.gyro, s.accel))
    assert f"{'xyz'[axis]} axis reads a steady {rate:.2f} rad/s" in found["faults"]["gyro_stuck"]["advice"]
    assert not {"gyro_bias", "gyro_matrix"} & written.keys()


@pytest.mark.parametrize(
    ("setting", "value"),
    [("aiding=none", "none"), ("gyro_bias=0.01,0,0", [0.01, 0, 0])],
)
def test_a_given_setting_is_kept_and_the_advice_listed(rover, inspect, setting, value):
    written, found = inspect(rover, "--set", setting)
    name = setting.partition("=")[0]
    assert written[name] == value
    assert any(advice.startswith(f"{name}=") for advice in found["left_out"])


def test_a_given_unit_is_kept_against_a_mend(rover, inspect, tmp_path):
    written, found = inspect(imu_log(rover, tmp_path, gyro_scale=300.0), "--set", "gyro_unit=rad/s")
    assert written["gyro_unit"] == "rad/s" and "gyro_unit=deg/s" in found["left_out"]
