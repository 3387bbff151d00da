"""`qkde inspect` on logs whose faults were put there on purpose."""

import json
import shlex

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros.cli.main import main

G = 9.80665
BIAS = np.array([0.01, -0.02, 0.03])
GYRO_NOISE, ACCEL_NOISE = 2e-4, 2e-3


def rocking(mount=(0, 0, 0), amplitude=0.8):
    """100 Hz: at rest for 6 s, then rocking about the world's x for 8 s. Columns: t, gyro, accel, field."""
    random, t = np.random.default_rng(0), np.arange(1400) / 100
    phase = 2.5 * np.maximum(t - 6, 0)
    sensor_from_world = (
        Rotation.from_rotvec(np.outer(amplitude * (1 - np.cos(phase)), (1, 0, 0)))
        * Rotation.from_euler("xyz", mount)
    ).inv()
    gyro = sensor_from_world.apply(np.outer(2.5 * amplitude * np.sin(phase), (1, 0, 0))) + BIAS
    gyro += random.normal(0, GYRO_NOISE * 10, gyro.shape)
    accel = sensor_from_world.apply((0, 0, G)) + random.normal(0, ACCEL_NOISE * 10, gyro.shape)
    return np.column_stack([t + 100, gyro, accel, sensor_from_world.apply((0, 20, -40))])


@pytest.fixture
def inspect(tmp_path, capsys):
    def run(rows, *flags):
        np.savetxt(tmp_path / "log.csv", rows, "%.9f", ",", header="time_s,gx,gy,gz,ax,ay,az,mx,my,mz")
        capsys.readouterr()
        assert main(["inspect", str(tmp_path / "log.csv"), *flags]) == 0
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in flags else printed

    return run


def test_a_sound_recording(inspect):
    found = inspect(rocking(), "--json")
    assert found["timing"]["rate_hz"] == pytest.approx(100) and found["timing"]["jitter_s"] < 1e-9
    assert (found["gyro"]["unit"], found["accel"]["unit"], found["field"]["unit"]) == ("rad/s", "m/s^2", "uT")
    assert found["gyro"]["evidence"] == "gravity turns as the gyro says"
    assert not (
        found["faults"] or found["timing"]["gaps"] or found["gyro"]["clipped"] or found["accel"]["clipped"]
    )
    assert found["rest"]["seconds"] == pytest.approx(6, abs=0.5)
    assert found["rest"]["gyro_noise_rad_s_sqrt_hz"] == pytest.approx([GYRO_NOISE] * 3, rel=0.1)
    assert found["rest"]["accel_noise_m_s2_sqrt_hz"] == pytest.approx([ACCEL_NOISE] * 3, rel=0.1)
    assert found["settings"] == {
        "aiding": "accel_mag",
        "gyro_bias": pytest.approx(BIAS, abs=3e-4),
        "gyro_noise": pytest.approx(GYRO_NOISE, rel=0.1),
        "accel_noise": pytest.approx(ACCEL_NOISE, rel=0.1),
    }


def test_timing_faults_are_measured(inspect):
    rows = rocking()
    rows[:, 0] += np.random.default_rng(1).uniform(-1e-3, 1e-3, len(rows))
    rows[1000:, 0] += 1e8
    timing = inspect(np.delete(rows, [*range(300, 330), 700, 701], axis=0), "--json")["timing"]
    assert (timing["gaps"], timing["samples_missing"], timing["clock_jumps"]) == (2, 32, 1)
    assert timing["longest_gap_s"] == pytest.approx(0.31, abs=0.002)
    assert timing["rate_hz"] == pytest.approx(100, abs=0.1)
    assert timing["jitter_s"] == pytest.approx(1e-3 * np.sqrt(2 / 3), rel=0.1)


def test_bursts_are_no_gaps(inspect):
    rows = rocking()
    rows[:, 0] = rows[::4, 0].repeat(4)
    timing = inspect(rows, "--json")["timing"]
    assert (timing["gaps"], timing["repeated_stamps"]) == (0, 1050)
    assert timing["rate_hz"] == pytest.approx(100, abs=0.5)


def test_unnamed_units_are_found_and_the_suggested_settings_work(inspect, tmp_path):
    rows = rocking() * [1, *[180 / np.pi] * 3, *[1 / G] * 3, 1, 1, 1]
    found = inspect(rows, "--json")
    assert (found["settings"]["gyro_unit"], found["settings"]["accel_unit"]) == ("deg/s", "g")
    assert found["rest"]["gyro_bias_rad_s"] == pytest.approx(BIAS, abs=3e-4)
    flags = shlex.split(inspect(rows).splitlines()[-1])[1:]
    assert main(["estimate", str(tmp_path / "log.csv"), *flags, "-o", str(tmp_path / "out.csv")]) == 0
    roll = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)[-1, 5]
    assert roll == pytest.approx(0.8 * (1 - np.cos(2.5 * 7.99)), abs=0.01)


def test_the_accelerometers_median_and_peak_are_of_one_quantity(inspect):
    accel = inspect(rocking((0.6, 0.6, 0), amplitude=0), "--json")["accel"]
    assert G - 0.01 < accel["norm_m_s2"] < accel["peak_m_s2"] < G + 0.1


@pytest.mark.parametrize(
    ("mount", "axis"),
    [((180, 0, 0), "-z"), ((90, 0, 0), "+y"), ((-90, 0, 0), "-y"), ((0, 90, 0), "-x"), ((0, -90, 0), "+x")],
)
def test_which_way_is_up(inspect, mount, axis):
    (line,) = [
        line for line in inspect(rocking(np.radians(mount))[:300]).splitlines() if line.startswith("Up")
    ]
    assert line.split()[1] == axis
    assert np.array(line.partition("mount_rpy=")[2].split(","), float) == pytest.approx(
        np.radians(mount), abs=1e-4
    )


def test_clipping(inspect):
    rows = rocking(amplitude=2)
    clipped = int((np.abs(rows[:, 1]) >= 4.363).sum())
    rows[:, 1:4] = rows[:, 1:4].clip(-4.363, 4.363)
    found = inspect(rows, "--json")
    assert (found["gyro"]["clipped"], found["settings"]["gyro_range"]) == (clipped, 4.363)


def test_hard_iron_makes_the_field_uneven_until_it_is_set(inspect):
    rows = rocking()
    rows[:, 8] += 25
    found = inspect(rows, "--json")
    assert (found["field"]["health"], found["settings"]["aiding"]) == ("uneven", "accel")
    assert inspect(rows, "--json", "--set", "mag_hard_iron=0,25,0")["field"]["health"] == "good"


@pytest.mark.parametrize(
    ("name", "up", "rate_hz"),
    [
        ("bags/phidgets_upside_down.bag", "-z", 250),
        ("bags/rov_zero_stamps", None, 10),
    ],
)
def test_real_bags(shared_data, name, up, rate_hz, capsys):
    assert main(["inspect", str(shared_data / name), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["up"] and found["up"]["axis"]) == up
    assert found["timing"]["rate_hz"] == pytest.approx(rate_hz, rel=0.01)
    assert ({"no_stamp", "no_gravity"} <= found["faults"].keys()) == (up is None)
