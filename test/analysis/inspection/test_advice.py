"""Each piece of `qkde inspect`'s advice is followed, and must make the attitude right."""

import json
import re
import shlex

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros.cli.main import main
from support.cases import CHEAP_BIAS, G, ramp, score, simulate

pytestmark = pytest.mark.population

SWAP = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])


def tried_by_hand(hz=50, **more):
    def angle(size, frequency):
        return lambda t: size * ramp(t, 5, 7) * np.sin(frequency * t)

    return simulate(30, hz, angle(0.4, 1.1), angle(0.3, 0.7), angle(2, 0.4), **{"bias": CHEAP_BIAS, **more})


def mapped(**maps):
    def make():
        s = tried_by_hand()
        for name, matrix in maps.items():
            setattr(s, name, np.dot(getattr(s, name), np.transpose(matrix)))
        return s

    return make


def mounted(*rpy):
    turn = Rotation.from_euler("xyz", rpy, degrees=True).inv().as_matrix()
    return mapped(gyro=turn, accel=turn, mag=turn)


@pytest.fixture
def follow(tmp_path, capsys):
    """Gives the text, and the worst error in degrees on the bare gyro and with the advice."""
    log, out = str(tmp_path / "log.csv"), tmp_path / "out.csv"

    def errors(s, flags):
        assert main(["estimate", log, *flags, "-o", str(out), "--force"]) == 0
        quaternion = np.loadtxt(out, delimiter=",", skiprows=1, usecols=(1, 2, 3, 4))
        tilt, yaw = score(s, quaternion, "aiding=accel_mag" in flags)
        return max(
            tilt[len(tilt) // 10 :].max(), np.abs(yaw[len(tilt) // 10 :]).max()
        ), capsys.readouterr().err

    def call(s, option=None):
        table = np.c_[s.t, s.gyro, s.accel, s.mag]
        np.savetxt(log, table, "%.9g", ",", header="time_s,gx,gy,gz,ax,ay,az,mx,my,mz", comments="")
        assert main(["inspect", log]) == 0
        text = capsys.readouterr().out
        flags = shlex.split(text.splitlines()[-1])[1:]
        flags += ["--set", re.search(rf"add ({option}=[-\d.,]+)", text)[1]] if option else []
        before, (after, said) = errors(s, ["--set", "aiding=none"])[0], errors(s, flags)
        assert "samples)" not in said
        return text, before, after

    return call


CASES = {
    "deg/s and g": (mapped(gyro=180 / np.pi, accel=1 / G), "gyro_unit=deg/s"),
    "mdeg/s and mg": (mapped(gyro=180e3 / np.pi, accel=1e3 / G), "gyro_unit=mdeg/s"),
    "counts": (mapped(gyro=180 / np.pi * 16.384, accel=2048 / G), "accel_matrix="),
    "negated gyro": (mapped(gyro=-1), "against the gyro"),
    "mirrored axis": (mapped(gyro=np.diag([1, -1, 1])), "gyro_matrix=1,0,0,0,-1,0,0,0,1"),
    "doubled rate": (mapped(gyro=2), "at another rate"),
    "deg/s and swapped": (mapped(gyro=np.degrees(SWAP)), "about other axes"),
    "accelerometer turned": (
        mapped(accel=[[0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
        "accel_matrix=0,-1,0,1,0,0,0,0,1",
    ),
    "field upside down": (mapped(mag=np.diag([1, -1, -1])), "does not turn as the gyro says"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_suggested_settings_give_the_right_attitude(follow, case):
    make, words = CASES[case]
    text, before, after = follow(make())
    assert words in text and after < 2.5 and before > 20


@pytest.mark.parametrize(
    ("make", "option"),
    [
        (mapped(accel=-2048 / G), "accel_matrix"),
        (mapped(mag=-1), "mag_soft_iron"),
        (mounted(180, 0, 0), "mount_rpy"),
        (mounted(0, 90, 0), "mount_rpy"),
    ],
)
def test_each_explanation_of_which_way_is_up_works(follow, make, option):
    _, before, after = follow(make(), option)
    assert after < 2.5 and before > 20


def test_the_suggested_integrator_follows_a_fast_spin(follow):
    s = simulate(30, 50, yaw=lambda t: 400 * ramp(t, 3, 30), bias=0)
    s.mag[:] = np.nan
    text, before, after = follow(s)
    assert "integrator=magnus4" in text and after < before / 10


def test_the_suggested_gap_lets_slow_samples_count(follow):
    s = simulate(100, 1.0, yaw=lambda t: 3 * ramp(t, 30, 90), bias=0)
    s.t = s.t + s.rng.uniform(0, 0.02, 100)
    text, before, after = follow(s)
    assert "max_gap=" in text and after < 5 and before > 45


def test_a_field_that_no_turn_has_tested_is_not_recommended(follow):
    s = simulate(20, bias=CHEAP_BIAS)
    s.mag = s.mag @ SWAP
    text, before, after = follow(s)
    assert "accel_mag" not in text and after < 1 < before


@pytest.mark.parametrize(
    ("name", "flags", "roll"),
    [
        ("accel_mg_unnamed.csv", [], 30),
        ("openlog_artemis.TXT", [], 50),
        ("betaflight_decode.csv", [], 50),
        ("mavlink_raw_imu.csv", ["--set", "gyro_unit=mrad/s"], 50),
    ],
)
def test_small_logs_in_odd_units(shared_data, name, flags, roll, capsys):
    path = str(shared_data.parent / "cases" / "files" / name)
    assert main(["inspect", path, *flags]) == 0
    flags = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    assert "aiding=none" not in flags and main(["estimate", path, *flags]) == 0
    assert float(re.search(r"yaw = ([-\d.]+)", capsys.readouterr().out)[1]) == pytest.approx(roll, abs=0.5)


def test_a_sound_gyro_is_not_blamed_where_gravity_is_removed(shared_data, capsys):
    assert main(["inspect", str(shared_data / "bags" / "turtlebot3_gazebo.bag")]) == 0
    text = capsys.readouterr().out
    assert "gravity is removed" in text and "check its axes" not in text and "aiding=none" in text


@pytest.mark.parametrize("maps", [{"gyro": np.diag([1, 2, 1])}, {"accel": np.diag([-1, 1, 1])}])
def test_one_axis_that_is_wrong_by_itself(follow, maps):
    _, before, after = follow(mapped(**maps)())
    assert before > 10 and after < 3


def test_zeros_that_mean_absent_do_not_halve_the_suggested_bias(tmp_path, capsys):
    s = simulate(10, 200, bias=CHEAP_BIAS)
    s.gyro[::2], s.accel[1::2] = 0, 0
    np.savetxt(tmp_path / "log.csv", np.c_[s.t, s.gyro, s.accel], delimiter=",", header="t,gx,gy,gz,ax,ay,az")
    assert main(["inspect", str(tmp_path / "log.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["settings"]["gyro_bias"] == pytest.approx(CHEAP_BIAS, abs=3e-4)


def test_a_small_error_of_scale_is_not_approved(tmp_path, capsys):
    s = mapped(gyro=1.25)()
    assert (
        "gravity turns 0.80 times as far"
        in inspected(tmp_path, capsys, s.t, s.gyro, s.accel)["gyro"]["evidence"]
    )


def test_gazebos_magnetometer_gets_its_own_hint(tmp_path, capsys):
    """It lays north, east and down on a world of east, north and up."""
    s = tried_by_hand()
    table = np.c_[s.t, s.gyro, s.accel, Rotation.from_matrix(s.truth).inv().apply((20, 0, 42))]
    np.savetxt(tmp_path / "log.csv", table, "%.9g", ",", header="t,gx,gy,gz,ax,ay,az,mx,my,mz")
    assert main(["inspect", str(tmp_path / "log.csv")]) == 0
    assert "in Gazebo, set use_earth_frame_ned to false" in capsys.readouterr().out


def inspected(tmp_path, capsys, *columns):
    np.savetxt(tmp_path / "log.csv", np.column_stack(columns), delimiter=",", header="t,gx,gy,gz,ax,ay,az")
    assert main(["inspect", str(tmp_path / "log.csv"), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_large_bias_gets_no_gyro_matrix(tmp_path, capsys):
    """Sound axes, a bias of 0.6 rad/s, and one tip about x."""
    bias = np.array([-0.42, -0.41, 0.045])
    s = simulate(60, 50, lambda t: 1.2 * np.exp(-(((t - 40) / 0.4) ** 2)), bias=bias)
    found = inspected(tmp_path, capsys, s.t, s.gyro, s.accel)
    assert found["gyro"]["unit"] == "rad/s" and "gyro_matrix" not in json.dumps(found)
    assert found["settings"]["gyro_bias"] == pytest.approx(bias, abs=1e-3)
    assert main(["estimate", str(tmp_path / "log.csv"), "--set", "aiding=accel"]) == 0
    assert "gyro_matrix=" not in capsys.readouterr().err


def test_a_log_that_is_too_slow_gets_no_higher_order(tmp_path, capsys):
    """One sample in 20 of a shaking at 7 Hz."""
    s = simulate(20, 200, lambda t: 0.1 * np.sin(44 * t), lambda t: 0.1 * np.sin(39 * t), bias=0)
    found = inspected(tmp_path, capsys, s.t[::20], s.gyro[::20], s.accel[::20])
    assert (
        "integrator" not in found["settings"] and "log faster" in found["faults"]["fast_rotation"]["advice"]
    )


def test_a_sign_that_no_turn_has_shown_is_said_to_be_unknown(tmp_path, capsys):
    s = simulate(40, 50, lambda t: 0.6 * ramp(t, 4, 6) * np.sin(1.1 * t), bias=0)
    found = inspected(tmp_path, capsys, s.t, -s.gyro, s.accel)
    assert found["settings"]["gyro_matrix"][0] == -1
    assert [what for what in found["cannot_tell"] if "sign about y and z" in what]


def test_a_quiet_gyro_that_lies_still_may_be_biased_or_in_degrees(tmp_path, capsys):
    s = simulate(20, 50, bias=0)
    found = inspected(tmp_path, capsys, s.t, 0.1 * s.gyro + (0.7, 0.3, 0), s.accel)
    assert not {"gyro_unit", "gyro_bias"} & found["settings"].keys()
    assert [what for what in found["cannot_tell"] if "gyro_unit=deg/s or gyro_bias=" in what]


def test_advice_is_tried_on_a_log_without_a_clock_too(tmp_path, capsys):
    s = mapped(gyro=np.diag([1, -1, 1]))()
    np.savetxt(tmp_path / "log.csv", np.c_[s.gyro, s.accel], delimiter=",", header="gx,gy,gz,ax,ay,az")
    assert main(["inspect", str(tmp_path / "log.csv"), "--set", "sample_rate=50", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["settings"]["gyro_matrix"] == [1, 0, 0, 0, -1, 0, 0, 0, 1]
