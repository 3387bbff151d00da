"""Tilt, bias, heading and covariance."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bench.scores import coverage, rms_error, vqf_estimate
from bench.vehicles import VEHICLES, pushed, simulate
from qkde_ros import Status, estimate
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.settings import Settings
from support.streams import (
    FIELD,
    aided,
    angle,
    every_aiding,
    every_integrator,
    rotation,
    sensed,
    tilt_deg,
    turning,
    wxyz,
    yaw,
)


def still(accel, mag=None, **settings):
    rows = 300
    mag = None if mag is None else np.tile(mag, (rows, 1))
    return estimate(np.arange(rows) * 0.01, np.zeros((rows, 3)), np.tile(accel, (rows, 1)), mag, **settings)


@every_integrator
@pytest.mark.parametrize("bias_deg", [(5, 0, 0), (0, 0, 5), (3, -3, 2.6), (10, -10, 10)])
def test_a_turn_on_bias_is_learnt_at_rest(integrator, bias_deg):
    t, gyro, accel, _ = turning(605.0)
    result = estimate(
        t, gyro + np.radians(bias_deg), accel * 9.7 / 9.81, aiding="accel", integrator=integrator
    )
    np.testing.assert_allclose(np.degrees(result.gyro_bias[500]), bias_deg, atol=0.03)
    assert np.degrees(np.ptp(yaw(result.quaternion[500:]))) < 0.5
    assert np.degrees(angle(result.quaternion[150:], (1, 0, 0, 0))).max() < 0.2
    assert result.status[0] & Status.STARTING
    assert result.status[500] == Status.AT_REST


@pytest.mark.parametrize("rate", [10.0, 50.0, 400.0, 4000.0])
@pytest.mark.parametrize("uneven", [False, True])
def test_one_tuning_serves_every_rate(rate, uneven):
    trial = simulate("multirotor", 0, rate, seconds=40.0)
    rows = np.random.default_rng(0).random(len(trial.t)) > (0.2 if uneven else -1.0)
    result = estimate(trial.t[rows], trial.gyro[rows], trial.accel[rows], aiding="accel")
    assert np.sqrt(np.mean(tilt_deg(result.quaternion, rotation(trial.quaternion[rows])) ** 2)) < 2.0


def test_a_large_bias_is_learnt_without_ever_resting():
    trial = simulate("handheld", 0, seconds=90.0, rest=-5.0)
    result = estimate(trial.t, trial.gyro + np.radians((6, -6, 5)), trial.accel, aiding="accel")
    assert tilt_deg(result.quaternion, rotation(trial.quaternion))[6000:].max() < 2.0


@aided
@pytest.mark.parametrize("speed", [0.02, 0.05, -0.15])
@pytest.mark.parametrize("ramp", [1e-3, 5.0])
def test_a_slow_turn_is_not_a_bias(aiding, speed, ramp):
    t, gyro, accel, mag = turning(70.0, lambda t: speed * np.clip((t - 10.0) / ramp, 0.0, 1.0))
    result = estimate(t, gyro + (0.01, -0.02, 0.005), accel, mag, aiding=aiding)
    assert yaw(result.quaternion)[-1] == pytest.approx(speed * (60.0 - ramp / 2.0), rel=0.02)
    assert not result.status[-1] & Status.AT_REST


@pytest.mark.parametrize("speed", [0.003, 0.02, 0.1])
@pytest.mark.parametrize("rest", [0.0, 10.0])
def test_a_slow_tilt_is_not_a_bias(speed, rest):
    t = np.arange(6000) * 0.01
    truth = Rotation.from_rotvec(np.outer(speed * np.maximum(t - rest, 0.0), (1, 0, 0)))
    gyro, accel, _ = sensed(truth, np.outer(speed * (t > rest), (1, 0, 0)))
    result = estimate(t, gyro, accel, aiding="accel")
    assert tilt_deg(result.quaternion, truth).max() < 1.0
    assert np.abs(result.gyro_bias[-1]).max() < 1e-3


def test_a_start_in_a_steady_turn_is_unlearnt_at_the_first_real_rest():
    t, gyro, accel, _ = turning(40.0, lambda t: 0.1 * (t < 10.0))
    assert np.degrees(np.ptp(yaw(estimate(t, gyro, accel, aiding="accel").quaternion[2000:]))) < 0.5


@pytest.mark.parametrize("rpy", [(np.pi, 0, 0.7), (-2.0, 1.2, 0.7), (0.3, -1.5, 0.7), (np.pi / 2, 0, 0.7)])
def test_tilt_is_right_from_the_first_good_sample(rpy):
    truth = Rotation.from_euler("xyz", np.tile(rpy, (200, 1)))
    gyro, accel, _ = sensed(truth, np.zeros(3), noise=0.0)
    accel[:5] = np.nan
    result = estimate(np.arange(200) * 0.01, gyro, accel, aiding="accel", initial_rpy=(0.2, 0.1, 0.7))
    assert angle(result.quaternion[5:], wxyz(truth)[5:]).max() < 1e-6


@pytest.mark.parametrize(
    ("settings", "accel", "mag", "rpy_deg"),
    [
        ({}, (0, 0, 9.81), (2e-5, 0, -4e-5), (0, 0, 90)),
        ({"world_frame": "nwu"}, (0, 0, 9.81), (2e-5, 0, -4e-5), (0, 0, 0)),
        ({"world_frame": "ned"}, (0, 0, -9.81), (0, -2e-5, 4e-5), (0, 0, 90)),
        ({}, (0, 0, -9.81), None, (180, 0, 0)),
        ({"world_frame": "ned"}, (0, 0, -9.81), None, (0, 0, 0)),
        ({"declination": np.radians(10)}, (0, 0, 9.81), (2e-5, 0, -4e-5), (0, 0, 80)),
        ({"declination": np.radians(10), "world_frame": "ned"}, (0, 0, -9.81), (2e-5, 0, 4e-5), (0, 0, 10)),
        ({"yaw_offset": np.radians(10), "stateless": True}, (0, 0, 9.81), (2e-5, 0, -4e-5), (0, 0, 100)),
        ({"mount_rpy": np.radians((-90, 0, -90))}, (0, -9.81, 0), (0, 4e-5, 2e-5), (0, 0, 90)),
        (
            {"mag_hard_iron": (1, 2, 3), "mag_soft_iron": np.diag([1, 2, 1])},
            (0, 0, 9.81),
            (3, 3, 0),
            (0, 0, 45),
        ),
    ],
)
def test_frames_and_calibration(settings, accel, mag, rpy_deg):
    result = still(accel, mag, aiding="accel_mag", **settings)
    assert angle(result.quaternion, wxyz(Rotation.from_euler("xyz", rpy_deg, degrees=True))).max() < 1e-6


@pytest.mark.parametrize("world_frame", ["enu", "ned"])
def test_gravity_removal_leaves_the_true_acceleration(world_frame):
    trial = simulate("handheld", 0, seconds=20.0)
    truth = rotation(trial.quaternion)
    estimator = BatchEstimator(Settings(aiding="accel", remove_gravity=True, world_frame=world_frame))
    rows = estimator.run(np.arange(1, 2001) * 10**7, None, trial.gyro, trial.accel, None)
    assert np.abs(rows.accel - (trial.accel - truth.inv().apply((0, 0, 9.81)))).max() < 0.4


def test_the_fields_unit_does_not_matter():
    t, gyro, accel, mag = turning(10.0, np.sin)
    results = [
        estimate(t, gyro, accel, mag * unit, aiding="accel_mag").quaternion for unit in (1, 1e4, 1e6, 1e10)
    ]
    np.testing.assert_allclose(results[1:], [results[0]] * 3, atol=1e-10)


@pytest.mark.parametrize("kind", ["slow", "absent", "half NaN", "stopping"])
def test_the_output_never_waits_for_the_field(kind):
    t, gyro, accel, mag = turning(20.0, 0.5, rate=200.0)
    row = np.arange(len(t))
    missing = {"slow": False, "absent": True, "half NaN": row % 20 == 10, "stopping": (t > 8) & (t < 13)}[
        kind
    ]
    mag[(row % 10 != 0) | missing] = np.nan
    heading = yaw(estimate(t, gyro, accel, mag, aiding="accel_mag").quaternion)
    assert np.abs(heading - 0.5 * t)[200:].max() < 0.04
    assert np.diff(heading[200:]).min() > 0.0 or np.median(np.diff(heading)) == pytest.approx(
        0.0025, rel=0.01
    )


@pytest.mark.parametrize("direction", [(1, 0, 0), (-0.7, -0.7, 0), (0.66, -0.75, 0)])
@pytest.mark.parametrize("speed", [0.0, 0.3])
def test_a_magnet_moves_neither_heading_nor_tilt(direction, speed):
    t, gyro, accel, mag = turning(40.0, lambda t: speed * (t > 5.0))
    clean = estimate(t, gyro, accel, mag, aiding="accel_mag")
    mag[2000:3000] += rotation(clean.quaternion[2000:3000]).inv().apply(3e-5 * np.array(direction))
    result = estimate(t, gyro, accel, mag, aiding="accel_mag")
    assert np.degrees(angle(result.quaternion, clean.quaternion)).max() < 2.0
    assert result.status[2500] & Status.FIELD_REJECTED
    assert not result.status[-1] & Status.FIELD_REJECTED
    six_axes = rotation(estimate(t, gyro, accel, aiding="accel").quaternion)
    assert tilt_deg(result.quaternion, six_axes).max() < 1e-10


def test_a_lasting_new_field_is_adopted():
    t, gyro, accel, mag = turning(80.0, 0.5)
    mag[:1000] = Rotation.from_rotvec(np.outer(-0.5 * t[:1000], (0, 0, 1))).apply(FIELD + (3e-5, 0, 0))
    error = yaw(estimate(t, gyro, accel, mag, aiding="accel_mag").quaternion) - 0.5 * t
    assert abs(error[-1]) < 0.02 < 0.9 < abs(error[900])


def test_the_field_holds_the_heading_against_a_bias_that_is_never_seen_at_rest():
    t, gyro, accel, mag = turning(90.0, 0.5)
    result = estimate(t, gyro + (0, 0, np.radians(5)), accel, mag, aiding="accel_mag")
    assert np.degrees(np.abs(yaw(result.quaternion) - 0.5 * t))[2000:].max() < 2.0


@pytest.mark.parametrize("circle", [False, True])
@pytest.mark.parametrize("rest", [5.0, 30.0])
def test_a_lasting_push_tilts_half_as_much_as_in_vqf(circle, rest):
    pytest.importorskip("vqf")
    trial = pushed(circle, rest=rest)
    result = estimate(trial.t, trial.gyro, trial.accel, aiding="accel")
    assert rms_error(trial, result.quaternion) < 0.5 * rms_error(trial, vqf_estimate(trial, False, {}))
    assert result.status[round(rest * 100) + 300] & Status.ACCEL_REJECTED


def test_the_95_percent_region_holds_at_least_90_percent_and_not_all_tilt_errors():
    shares = []
    for trial in (simulate(vehicle, seed) for vehicle in VEHICLES for seed in range(10)):
        result = estimate(trial.t, trial.gyro, trial.accel, aiding="accel")
        shares.append(coverage(trial, result.quaternion, result.covariance))
    assert 0.90 <= np.mean(shares) <= 0.998


@every_aiding
@pytest.mark.parametrize("speed", [0.0, 0.5])
def test_yaw_variance_grows_unless_the_field_is_used(aiding, speed):
    t, gyro, accel, mag = turning(120.0, speed)
    iron = (1e-6, 0.0, 0.0)  # without a calibration, only a turn makes the heading certain
    variance = estimate(t, gyro, accel, mag + iron, aiding=aiding, mag_hard_iron=iron).covariance[:, 2, 2]
    assert variance.min() > 0.0
    if aiding == "accel_mag":
        assert variance[-1] < 1.2 * variance[3000] < np.radians(10.0) ** 2
    else:
        assert (np.diff(variance[::100]) > 0.0).all()


def test_a_turn_that_happens_to_cancel_a_real_bias_stays_a_turn():
    t, gyro, accel, _ = turning(70.0, lambda t: 0.05 * (t > 10.0))
    result = estimate(t, gyro + (0.03, 0.02, -0.05), accel, aiding="accel")
    assert yaw(result.quaternion)[-1] == pytest.approx(3.0, rel=0.02)


def test_a_shaking_sensor_finds_rest_once_its_noise_is_set():
    t, gyro, accel, _ = turning(30.0, noise=40.0)
    noise = {"gyro_noise": 4e-3, "accel_noise": 0.08}
    result = estimate(t, gyro + (0.0, 0.0, 0.08), accel, aiding="accel", **noise)
    assert result.gyro_bias[-1, 2] == pytest.approx(0.08, abs=0.003)


@pytest.mark.parametrize(("radius", "turn_rate"), [(2.0, 2.0), (50.0, 0.3)])
def test_a_multirotor_that_starts_in_a_circle_is_no_fault(radius, turn_rate):
    t = np.arange(12_000) * 0.01
    outward = np.c_[np.cos(turn_rate * t), np.sin(turn_rate * t), 0.0 * t]
    pull = radius * turn_rate**2
    truth = Rotation.from_rotvec(np.cross(outward, (0, 0, 1)) * np.arctan2(pull, 9.81))
    gyro = (truth[:-1].inv() * truth[1:]).as_rotvec() / 0.01
    result = estimate(t[1:], gyro, truth.inv().apply((0, 0, 9.81) - pull * outward)[1:], aiding="accel")
    assert result.faults == {}
    assert tilt_deg(result.quaternion[-1], truth[-1]) < 10.0
