"""Calibration recovers errors that were put in, and refuses what the motion does not show."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros import estimate
from qkde_ros.analysis.calibration.procedure import calibrate
from qkde_ros.cli.main import main
from qkde_ros.core.settings import Settings
from qkde_ros.messages.imu import encode_fields
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.recordings.samples import Samples
from qkde_ros.simulation.trajectories import TRAJECTORIES
from support.parameter_files import read_parameters

RATE, GYRO_NOISE, ACCEL_NOISE = 100, 3e-4, 4e-3
BIAS = np.array([0.012, -0.02, 0.007])
FIELD, HARD = np.array([0, 0.45, -0.89]), np.array([0.7, -1.4, 0.3])  # in units of the field's strength
SOFT = np.array([[1.15, 0.06, -0.04], [0.06, 0.9, 0.05], [-0.04, 0.05, 1.0]])
SOFT /= np.cbrt(np.linalg.det(SOFT))
AT_REST, IRON = {"gyro_bias", "gyro_noise", "accel_noise"}, {"mag_hard_iron", "mag_soft_iron"}
FROM_POSES = {"gyro_matrix", "accel_offset", "accel_matrix"}


def steady(seconds, rate=(0, 0, 0)):
    return np.tile(rate, (round(seconds * RATE), 1)).astype(float)


def tumble(seconds=40):
    return TRAJECTORIES["tumble"].rate(np.arange(seconds * RATE) / RATE)


def attitudes(rates):
    matrices = [np.eye(3)]
    for step in Rotation.from_rotvec((rates[1:] + rates[:-1]) / (2 * RATE)).as_matrix():
        matrices.append(matrices[-1] @ step)
    return Rotation.from_matrix(matrices)


def record(*parts, unit=5e-5, mag_noise=0.005, soft=SOFT):
    rates = np.vstack(parts)
    imu_from_world = attitudes(rates).inv()
    noise = np.random.default_rng(3).normal(size=(3, len(rates), 3))
    return Samples(
        stamp_ns=10**18 + np.arange(len(rates)) * (10**9 // RATE),
        arrival_ns=None,
        gyro=rates + BIAS + GYRO_NOISE * np.sqrt(RATE) * noise[0],
        accel=imu_from_world.apply([0, 0, 9.81]) + ACCEL_NOISE * np.sqrt(RATE) * noise[1],
        mag=unit * (imu_from_world.apply(FIELD) @ np.linalg.inv(soft) + HARD + mag_noise * noise[2]),
    )


def fitted(*chunks, **settings):
    result = calibrate(chunks, Settings(**settings))
    assert set(result.parameters) - {"accel_unit"} == (AT_REST | IRON | FROM_POSES) - set(result.refused)
    return result


@pytest.mark.parametrize("unit", [5e-5, 5e5])
def test_known_errors_are_recovered_in_any_field_unit(unit):
    found = fitted(record(steady(10), tumble(), unit=unit)).parameters
    np.testing.assert_allclose(found["gyro_bias"], BIAS, atol=3e-4)
    assert [found["gyro_noise"], found["accel_noise"]] == pytest.approx([GYRO_NOISE, ACCEL_NOISE], rel=0.05)
    np.testing.assert_allclose(np.divide(found["mag_hard_iron"], unit), HARD, atol=2e-3)
    np.testing.assert_allclose(found["mag_soft_iron"], SOFT.ravel(), atol=2e-3)


def test_other_units_give_si_results():
    si = record(steady(10))
    found = fitted(
        replace(si, gyro=np.degrees(si.gyro), accel=si.accel / 9.80665), gyro_unit="deg/s"
    ).parameters
    for name, value in fitted(si).parameters.items():
        assert found[name] == pytest.approx(value, rel=1e-4)


def test_glitches_and_missing_readings_do_not_move_the_fit():
    samples = record(steady(5), tumble())
    samples.mag[1::2], samples.mag[::202], samples.mag[50::314] = np.nan, 0.0, np.inf
    samples.mag[::62] += np.random.default_rng(0).normal(0, 1e-4, samples.mag[::62].shape)
    samples.gyro[123], samples.accel[2000] = np.nan, 1e300
    found = fitted(samples).parameters
    np.testing.assert_allclose(np.divide(found["mag_hard_iron"], 5e-5), HARD, atol=4e-3)
    np.testing.assert_allclose(found["gyro_bias"], BIAS, atol=5e-4)


def from_field_alone(field, folder, as_bag=False):
    """What the command finds in a recording that has only a magnetometer."""
    if as_bag:
        stamp_ns = 10**18 + np.arange(len(field)) * (10**9 // RATE)
        with BagWriter(folder / "field") as bag:
            for record_ns, blob in zip(stamp_ns, encode_fields(stamp_ns, "imu", field), strict=True):
                bag.write("/mag", "sensor_msgs/msg/MagneticField", record_ns, blob)
    else:
        np.savetxt(folder / "field", field, delimiter=",")
    assert main(["calibrate", str(folder / "field"), "-o", str(folder / "out.yaml")]) == 0
    return read_parameters(folder / "out.yaml")


def test_a_long_rest_does_not_drown_the_tumble(tmp_path):
    found = from_field_alone(np.vstack([record(steady(1000)).mag, record(tumble()).mag]), tmp_path)
    np.testing.assert_allclose(found["mag_soft_iron"], SOFT.ravel(), atol=4e-3)


WOBBLE = steady(30, (0, 0, 0.6)) + 0.08 * np.sin(np.arange(30 * RATE)[:, None] / RATE * [2.1, 1.7, 0])


@pytest.mark.parametrize("motion, mag_noise", [(steady(30, (0, 0, 0.5)), 0), (WOBBLE, 0.005), (WOBBLE, 0.05)])
def test_level_turns_give_the_level_part_of_the_field(motion, mag_noise):
    rates = np.vstack([steady(10), motion])
    found = fitted(record(rates, mag_noise=mag_noise)).parameters
    assert set(found) == AT_REST | IRON
    turned = record(steady(13, (0, 0, 0.5)), mag_noise=0)
    x, y, _ = np.reshape(found["mag_soft_iron"], (3, 3)) @ (turned.mag - found["mag_hard_iron"]).T
    error = np.angle((y + 1j * x) * np.exp(-0.5j * np.arange(len(x)) / RATE), deg=True)
    assert np.abs(error).max() < 2 + 40 * mag_noise


@pytest.mark.parametrize(
    "motion, mag_noise", [(steady(5), 0.05), (steady(3, (0, 0, 0.5)), 0), (steady(15, (0.5, 0, 0)), 0.005)]
)
def test_rest_an_arc_and_a_roll_give_no_iron_but_still_a_bias(motion, mag_noise):
    assert set(fitted(record(steady(10), motion, mag_noise=mag_noise)).parameters) == AT_REST


@pytest.mark.parametrize("mag_noise", [0, 0.005])
def test_two_circles_give_hard_iron_and_with_a_gyro_soft_iron(mag_noise, tmp_path):
    circles = steady(4 * np.pi, (0, 0, 0.5)), steady(4 * np.pi, (0.5, 0, 0))
    found = fitted(record(steady(3), *circles, mag_noise=mag_noise)).parameters
    np.testing.assert_allclose(found["mag_soft_iron"], SOFT.ravel(), atol=0.01)
    found = from_field_alone(record(*circles, mag_noise=mag_noise, soft=np.eye(3)).mag, tmp_path, as_bag=True)
    assert set(found) == {"mag_hard_iron"}
    np.testing.assert_allclose(np.divide(found["mag_hard_iron"], 5e-5), HARD, atol=3e-3)


def test_a_field_that_changes_during_the_tumble_is_refused():
    samples = record(tumble())
    samples.mag[2000:, 0] += 3e-5
    assert not fitted(samples).parameters


def test_no_still_part_gives_iron_alone():
    assert set(fitted(record(tumble())).parameters) == IRON


@pytest.mark.parametrize(
    "seconds, rate", [(30, (0, 0, 0.005)), (5, (0, 0, 0.02)), (20, (0.01, 0, 0)), (20, (0, 0, 1))]
)
def test_a_steady_turn_is_not_a_bias(seconds, rate):
    assert "gyro_bias" in fitted(record(steady(seconds, rate))).refused


@pytest.mark.parametrize("rate", [0.02, 0.15])
def test_without_a_field_a_turn_beside_a_rest_never_enters_the_bias(rate):
    rest, turn = steady(10), steady(20, (0, 0, rate))
    np.testing.assert_allclose(
        fitted(replace(record(rest, turn), mag=None)).parameters["gyro_bias"], BIAS, atol=3e-4
    )
    assert "gyro_bias" in fitted(replace(record(turn, rest), mag=None)).refused


def test_swapped_magnetometer_axes_are_put_in_order():
    samples = record(steady(3), tumble())
    found = fitted(replace(samples, mag=samples.mag[:, [1, 0, 2]])).parameters
    np.testing.assert_allclose(found["mag_soft_iron"], SOFT[:, [1, 0, 2]].ravel(), atol=4e-3)


def save(samples, path):
    table = np.column_stack([np.arange(len(samples)) / RATE, samples.gyro, samples.accel, samples.mag])
    np.savetxt(path, table, delimiter=",", header="time_s,gx,gy,gz,ax,ay,az,mx,my,mz", comments="")
    return str(path)


def test_the_file_keeps_the_given_parameters_and_puts_the_heading_right(tmp_path):
    rates = np.vstack([steady(5), tumble()])
    samples, out = record(rates), tmp_path / "out.yaml"
    (tmp_path / "robot.yaml").write_text("/**:\n  ros__parameters:\n    publish_tf: false\n")
    words = ["--params", str(tmp_path / "robot.yaml"), "--set", "aiding=accel_mag", "-o", str(out)]
    assert main(["calibrate", save(samples, tmp_path / "imu.csv"), *words]) == 0
    parameters = read_parameters(out)
    assert parameters.pop("publish_tf") is False and set(parameters) == AT_REST | IRON | {"aiding"}
    result = estimate(np.arange(len(rates)) / RATE, samples.gyro, samples.accel, samples.mag, **parameters)
    error = Rotation.from_quat(np.roll(result.quaternion, -1, axis=1)) * attitudes(rates).inv()
    assert np.degrees(error.magnitude()[RATE:].max()) < 1


def test_when_nothing_is_determined_nothing_is_written(tmp_path, capsys):
    log = save(record(steady(8, (0, 0, 0.5))), tmp_path / "imu.csv")
    assert main(["calibrate", log, "-o", str(tmp_path / "out.yaml")]) == 2
    error = capsys.readouterr().err
    assert "not still" in error and "too few headings" in error and not (tmp_path / "out.yaml").exists()


def test_a_real_tumble_gets_a_steadier_field(shared_data, tmp_path):
    from qkde_ros.recordings.source import open_recording

    bag = shared_data / "bags" / "microstrain_tumbling"
    assert main(["calibrate", str(bag), "-o", str(tmp_path / "out.yaml")]) == 0
    found = Settings(**read_parameters(tmp_path / "out.yaml"))
    raw = np.vstack([chunk.mag for chunk in open_recording(bag).chunks()])
    strength = np.linalg.norm((raw - found.mag_hard_iron) @ np.reshape(found.mag_soft_iron, (3, 3)).T, axis=1)
    assert np.nanstd(strength) / np.nanmean(strength) < 0.05
