"""Small imitations of real loggers' files, kept beside the checkout, each with its known end."""

import json

import numpy as np
import pytest

from qkde_ros.cli.main import main

AIDED = "--set aiding=accel"
# The file, the flags, the rows, the duration in s, and the last roll, pitch and yaw in degrees.
CASES = [
    ("plotjuggler_sec_nanosec.csv", "", 51, 2.5, 50),
    ("rosbags_flattened.csv", "", 51, 2.5, 50),
    ("xsens_dot.csv", "", 46, 0.75, 15),
    ("gyroflow_tscale.gcsv", "", 51, 0.25, 5),
    ("gyroflow.gcsv", "", 51, 2.5, 50.05),
    ("witmotion_two_devices.txt", "--topic WT901BLE68(A)", 26, 1.25, 25),
    ("witmotion_two_devices.txt", "--topic WT901BLE68(B)", 26, 1.25, 0),
    ("mavlink_raw_imu.csv", "--set gyro_unit=mrad/s --set accel_unit=mg", 51, 2.5, 49.99),
    ("ardupilot_imu.csv", "", 51, 2.5, 50),
    ("kalibr_imu0.csv", AIDED, 51, 2.5, 50),
    ("ros2_echo.txt", "", 3, 0.1, 2),
    ("arduino_labelled.txt", "", 51, 2.5, 50),
    ("bag_realsense_split", "", 51, 2.5, 50),
    ("bag_realsense_split", AIDED, 51, 2.5, 50),
    ("bag_px4_sensor_combined", "", 51, 2.5, 50),
    ("../../data/logs/px4.ulg", "--set gyro_sampling=instant", 1298, 6.5, (1.64, 0.13, 0.39)),
    ("../../data/logs/px4.ulg", "", 1298, 6.5, (1.64, 0.13, 0.39)),
    ("../../data/logs/ardusub.BIN", "", 594, 23.72, (-10.9, -8.13, 3.14)),
]


@pytest.fixture
def files(shared_data):
    folder = shared_data.parent / "cases" / "files"
    return folder if folder.is_dir() else pytest.skip("there is no cases/files beside QKDE_RECORDINGS")


@pytest.mark.parametrize(("name", "flags", "rows", "seconds", "end"), CASES)
def test_each_ends_where_it_should(files, tmp_path, name, flags, rows, seconds, end):
    words = ["--set", "aiding=none", *flags.split()]
    assert main(["estimate", str(files / name), *words, "-o", str(tmp_path / "out.csv")]) == 0
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    assert (len(table), np.ptp(table[:, 0]) / 1e9) == (rows, pytest.approx(seconds, abs=0.005))
    expected = end if isinstance(end, tuple) else (end, 0, 0)
    # The first sample, which sets the tilt, may come before a separate accelerometer's first reading.
    assert np.degrees(table[-1, 5:8]) == pytest.approx(expected, abs=0.2 if flags == AIDED else 0.015)


def test_an_accelerometer_in_mg_that_does_not_say_so(files, tmp_path):
    assert (
        main(
            ["estimate", str(files / "accel_mg_unnamed.csv"), *AIDED.split(), "-o", str(tmp_path / "out.csv")]
        )
        == 0
    )
    assert np.degrees(np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)[-1, 5]) == pytest.approx(
        30, abs=0.1
    )


@pytest.mark.parametrize(
    ("name", "remedy"), [("witmotion_two_devices.txt", "--topic"), ("mavlink_raw_imu.csv", "mrad/s")]
)
def test_what_is_unclear_is_refused(files, capsys, name, remedy):
    assert main(["estimate", str(files / name)]) == 2 and remedy in capsys.readouterr().err


@pytest.mark.parametrize("name", ["kalibr_imu0.csv", "bag_realsense_split", "gyroflow.gcsv"])
def test_the_accelerometer_is_found(files, capsys, name):
    assert main(["inspect", str(files / name), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["accel"]["norm_m_s2"] == pytest.approx(9.81, abs=0.01)
