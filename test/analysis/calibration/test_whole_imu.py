"""`qkde calibrate` on robots as they are: every error at once, a robot that stays level, broken sensors."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from qkde_ros.cli.main import main
from support.cases import G, ramp, rocking, run, simulate
from support.parameter_files import read_parameters

pytestmark = pytest.mark.population

QUARTER = np.pi / 2
SIDES = [(0, 0, 0), (QUARTER, 0, 0), (np.pi, 0, 1), (-QUARTER, 0, 2), (0, QUARTER, 1), (0, -QUARTER, -1)]
EDGES = [(0.8, 0.7, 0), (2.3, -0.6, 2), (-2.2, 0.7, 3), (-0.8, -0.7, 1), (0.8, -0.7, -1), (0, 0, 0)]
SWAP = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])


def posed(poses, seed=0, arm=(0.05, -0.03, 0.02), turn=3):
    """A pose every 6 s, and `turn` seconds from one to the next, in a hand."""

    def angle(axis):
        steps = np.diff(np.array(poses)[:, axis])
        return lambda t: sum(step * ramp(t, 6 * i + 5, 6 * i + 5 + turn) for i, step in enumerate(steps))

    return simulate(6 * len(poses), 100, angle(0), angle(1), angle(2), arm=arm, seed=seed, bias=0)


def errors(seed, gyro=None, accel=1.0, mag=None):
    """A cheap IMU's errors, as a function that puts them into a simulation."""
    rng = np.random.default_rng(seed)
    skew, iron = rng.normal(0, 0.015, (3, 3)), rng.normal(0, 0.07, (3, 3))
    gyro_map = (np.eye(3) if gyro is None else gyro) @ (np.eye(3) + rng.normal(0, 0.02, (3, 3)))
    crooked = Rotation.from_rotvec(rng.normal(0, 0.05, 3)).as_matrix()
    field_map = (np.eye(3) if mag is None else mag) @ crooked @ expm((iron + iron.T) / 2)
    bias, offset, hard = rng.normal(0, 0.02, 3), rng.normal(0, 0.3, 3), rng.normal(0, 30, 3)

    def spoil(s):
        s.gyro = (s.gyro + bias) @ gyro_map.T
        s.accel = accel * (s.accel @ (np.eye(3) + (skew + skew.T) / 2) + offset)
        s.mag = s.mag @ field_map.T + hard
        return s

    return spoil


@pytest.fixture
def calibrate(tmp_path, capsys):
    def call(s, *flags, columns="time_s,gx,gy,gz,ax,ay,az,mx,my,mz"):
        parts = {"t": s.t[:, None], "g": s.gyro, "a": s.accel, "m": s.mag}
        table = np.hstack([parts[kind] for kind in dict.fromkeys(name[0] for name in columns.split(","))])
        np.savetxt(tmp_path / "imu.csv", table, "%.9g", ",", header=columns, comments="")
        out = tmp_path / "out.yaml"
        out.unlink(missing_ok=True)
        status = main(["calibrate", str(tmp_path / "imu.csv"), "-o", str(out), *flags])
        found = read_parameters(out) if out.exists() else None
        return SimpleNamespace(status=status, found=found, text="".join(capsys.readouterr()))

    return call


def tumbling(seed):
    def angle(size, frequency):
        return lambda t: size * ramp(t, 5, 8) * np.sin(frequency * t)

    return simulate(30, 100, angle(2.5, 0.31), angle(1.2, 0.47), angle(3, 0.2), bias=0, seed=seed)


GROSS = {
    "fine errors only": {},
    "deg/s and mg, magnetometer swapped": {"gyro": np.degrees(np.eye(3)), "accel": 1000 / G, "mag": SWAP},
    "gyro negated, counts, field mirrored": {
        "gyro": -np.eye(3),
        "accel": 2048 / G,
        "mag": np.diag([1, 1, -1]),
    },
    "gyro swapped and doubled, g": {"gyro": 2 * SWAP, "accel": 1 / G},
    "gyro in counts and reordered": {"gyro": 940 * np.eye(3)[[1, 2, 0]]},
}


@pytest.mark.parametrize("gross", GROSS)
def test_an_imu_with_every_error_is_put_right(calibrate, gross):
    seed = list(GROSS).index(gross)
    spoil = errors(seed, **GROSS[gross])
    done = calibrate(spoil(posed(SIDES + EDGES * (seed == 1), seed)))
    assert "Not determined" not in done.text
    result = run(spoil(tumbling(seed + 100)), mag=True, **done.found)
    assert result.tilt[300:].max() < 0.3 and np.abs(result.yaw[300:]).max() < 2 and not result.faults


def test_turns_too_quick_for_the_checks_still_show_a_doubled_gyro(calibrate):
    spoil = errors(9, gyro=2 * np.eye(3))
    found = calibrate(spoil(posed(SIDES + EDGES, turn=1))).found
    result = run(spoil(tumbling(1)), mag=True, **found)
    assert result.tilt[300:].max() < 0.3 and np.abs(result.yaw[300:]).max() < 2


def test_spikes_do_not_spoil_a_calibration(calibrate):
    spoil = errors(3)
    s = spoil(posed(SIDES + EDGES))
    s.gyro[700::911, 1] += 17
    s.mag[100::613, 2] += 900
    result = run(spoil(tumbling(1)), mag=True, **calibrate(s).found)
    assert result.tilt[300:].max() < 0.3 and np.abs(result.yaw[300:]).max() < 2


# Over x, then over y, and about z only while that is vertical.
FLIPS = [(turn * QUARTER, 0, 0) for turn in range(5)]
FLIPS += [(2 * np.pi, *angles) for angles in ((QUARTER, 0), (-QUARTER, 0), (0, 0), (0, np.pi))]


def test_the_field_shows_the_axis_that_turned_only_while_vertical(calibrate):
    spoil = errors(7, **GROSS["gyro swapped and doubled, g"])
    done = calibrate(spoil(posed(FLIPS)))
    assert "Not determined" not in done.text
    result = run(spoil(tumbling(1)), mag=True, **done.found)
    assert result.tilt[300:].max() < 0.5 and np.abs(result.yaw[300:]).max() < 2 and not result.faults


def test_without_a_field_that_axis_is_named_and_the_others_are_mended(calibrate):
    s = posed(FLIPS, arm=(0, 0, 0))
    s.gyro *= [1.05, 0.96, 1.04]
    done = calibrate(s, columns="time_s,gx,gy,gz,ax,ay,az")
    assert "sign and scale about z" in done.text and "about x" not in done.text
    assert done.found["gyro_matrix"] == pytest.approx(np.diag([1 / 1.05, 1 / 0.96, 1]).ravel(), abs=3e-3)


def test_calibrating_again_with_the_file_changes_little(calibrate, tmp_path):
    s = errors(1, **GROSS["gyro negated, counts, field mirrored"])(posed(SIDES))
    first = calibrate(s).found
    (tmp_path / "out.yaml").rename(tmp_path / "first.yaml")
    second = calibrate(s, "--params", str(tmp_path / "first.yaml")).found
    assert second == {name: pytest.approx(value, rel=0.02, abs=2e-3) for name, value in first.items()}


def circles(turns=2.0, **more):
    return simulate(
        50, yaw=lambda t: 2 * np.pi * turns * ramp(t, 8, 45), speed=lambda t: ramp(t, 8, 9), **more
    )


def with_level_iron(s):
    s.mag = s.mag @ [[1.2, 0.1, 0.05], [0.1, 0.85, -0.04], [0.05, -0.04, 1.0]] + [35, -50, 10]
    return s


@pytest.mark.parametrize(
    "columns, bumps",
    [("time_s,gx,gy,gz,ax,ay,az,mx,my,mz", 0.01), ("time_s,mx,my,mz", 0), ("mx,my,mz", 0.01)],
)
def test_a_ground_robot_that_drives_in_circles(calibrate, columns, bumps):
    done = calibrate(
        with_level_iron(circles(roll=lambda t: bumps * ramp(t, 8, 9) * np.sin(3 * t))), columns=columns
    )
    drive = with_level_iron(circles(-1.3, seed=1))
    assert np.abs(run(drive, mag=True).yaw).max() > 30
    result = run(drive, mag=True, **done.found)
    assert np.abs(result.yaw[100:]).max() < 2 and not result.faults


def test_the_centripetal_force_of_quick_circles_does_not_tilt_the_fit(calibrate):
    quick = simulate(50, yaw=lambda t: 12 * np.pi * ramp(t, 8, 45), speed=lambda t: 3 * ramp(t, 8, 9))
    found = calibrate(with_level_iron(quick)).found
    assert np.abs(run(with_level_iron(circles(-1.3, seed=1)), mag=True, **found).yaw[100:]).max() < 2


def test_a_file_with_only_a_tumbled_field(calibrate):
    found = calibrate(with_level_iron(tumbling(0)), columns="time_s,mx,my,mz").found
    assert found["mag_hard_iron"] == pytest.approx([35, -50, 10], abs=0.2) and set(found) == {
        "mag_hard_iron",
        "mag_soft_iron",
    }


def test_half_a_circle_and_a_mirrored_ring_are_refused_with_their_reasons(calibrate):
    done = calibrate(with_level_iron(circles(0.5)))
    assert "mag_hard_iron" not in done.found and "too few headings" in done.text
    s = with_level_iron(circles())
    s.mag = s.mag @ SWAP
    done = calibrate(s)
    assert "mag_hard_iron" not in done.found and "does not turn as the gyro says" in done.text
    found = calibrate(s, "--set", "mag_soft_iron=0,1,0,1,0,0,0,0,-1").found
    assert np.abs(run(s, mag=True, **found).yaw[100:]).max() < 2


@pytest.mark.parametrize("axes", [[2], [0, 1, 2]])
@pytest.mark.parametrize("motion", [simulate, rocking])
def test_a_dead_gyro_is_refused(calibrate, motion, axes):
    s = motion(20)
    s.gyro[:, axes] = 0
    done = calibrate(s, columns="time_s,gx,gy,gz,ax,ay,az")
    assert done.status == 2 and done.found is None and "dead" in done.text and "not still" not in done.text


@pytest.mark.parametrize("bias", [(0.001, 0.001, 0.002), (0.02, -0.01, 0.015)])
def test_a_resting_gyro_in_degrees_is_converted_or_named(calibrate, bias):
    s = simulate(20, 100, bias=bias)
    s.gyro = np.degrees(s.gyro)
    done = calibrate(s)
    if done.status == 0:
        assert (done.found["gyro_unit"], done.found["gyro_bias"]) == ("deg/s", pytest.approx(bias, abs=2e-4))
    else:
        assert "if it reads in deg/s, set gyro_unit" in done.text


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_or_wandering_field_does_not_spoil_a_rest(calibrate, seed):
    s = simulate(15, seed=seed)
    s.mag += (
        s.rng.normal(0, 3, (15, 3)).repeat(50, axis=0)
        if seed % 2
        else s.rng.normal(0, 0.1, s.mag.shape).cumsum(0)
    )
    assert calibrate(s).found["gyro_bias"] == pytest.approx((0.004, -0.003, 0.005), abs=2e-4)


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_a_disturbed_field_is_not_blamed_on_the_axes(calibrate, rate):
    """The field swings by four times the Earth's, mostly along z, in a hover or in level turns."""
    s = simulate(60, 25, yaw=lambda t: rate * t)
    swing = np.c_[20 * np.cos(0.4 * s.t), 10 * np.cos(0.4 * s.t), 180 * np.sin(0.4 * s.t)]
    s.mag = (-25, -25, 20) + swing + s.rng.normal(0, 2, swing.shape)
    done = calibrate(s)
    assert "mag_hard_iron" not in (done.found or {}) and "other axes" not in done.text
    assert ("it is disturbed" if rate else "cannot tell") in done.text
