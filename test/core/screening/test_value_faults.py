"""What real sensors send."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bench.vehicles import VEHICLES, simulate
from qkde_ros import Estimator, Status, estimate
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.settings import Settings
from support.streams import (
    AIDINGS,
    BAD_VALUES,
    INTEGRATORS,
    aided,
    angle,
    assert_sound,
    damage,
    every_aiding,
    every_integrator,
    rotation,
    sensed,
    tilt_deg,
    turning,
    yaw,
)


@every_integrator
@every_aiding
@pytest.mark.parametrize("value", BAD_VALUES)
def test_a_bad_gyro_sample_is_held_and_bridged(integrator, aiding, value):
    t, gyro, accel, mag = turning(4.0, 0.5)
    gyro[[0, 200, 201], 1] = value
    result = estimate(t, gyro, accel, mag, integrator=integrator, aiding=aiding)
    assert_sound(result)
    np.testing.assert_array_equal(result.quaternion[201], result.quaternion[199])
    assert yaw(result.quaternion)[-1] == pytest.approx(2.0, rel=0.01)
    assert result.faults == {"bad_gyro": 3}


@every_integrator
@pytest.mark.parametrize("value", [*BAD_VALUES, 0.0])
def test_a_bad_accelerometer_or_field_is_skipped_and_the_gyro_used(integrator, value):
    t, gyro, accel, mag = turning(4.0, 0.5)
    accel[:3] = accel[100:200] = value
    mag[150:300, slice(None) if value == 0.0 else 0] = value
    result = estimate(t, gyro, accel, mag, integrator=integrator, aiding="accel_mag")
    assert_sound(result)
    assert np.abs(yaw(result.quaternion) - 0.5 * t).max() < 0.04
    assert tilt_deg(result.quaternion).max() < 0.7
    assert result.status[150] & Status.ACCEL_REJECTED
    assert result.faults == {"bad_accel": 103, "bad_field": 150}


@every_aiding
@pytest.mark.parametrize("gravity", [1.0, 0.88, 1.1])
def test_an_accelerometer_in_g_is_detected(aiding, gravity):
    trial = simulate("handheld", 2, seconds=12.0, rest=0.0)
    in_g, stamps = trial.accel * gravity / 9.81, np.arange(1, 1201) * 10**7
    estimators = [BatchEstimator(Settings(aiding=aiding)) for _ in range(2)]
    found, given = (
        e.run(stamps, None, trial.gyro, a, trial.mag)
        for e, a in zip(estimators, (in_g, in_g * 9.80665), strict=True)
    )
    np.testing.assert_allclose(found.quaternion, given.quaternion, atol=1e-9)
    np.testing.assert_allclose(found.accel, in_g * 9.80665)
    assert [[fault.name for fault in estimator.counts] for estimator in estimators] == [["ACCEL_IN_G"], []]


@aided
@pytest.mark.parametrize("size", [0.0, 1.0, 3.0])
@pytest.mark.parametrize("phase", [0.0, np.pi / 2])
def test_with_gravity_removed_only_the_gyro_is_used(aiding, size, phase):
    t, gyro, accel, mag = turning(10.0, 0.5)
    accel += np.outer(size * np.sin(4.0 * t + phase), (1, 0, 0)) - (0, 0, 9.81)
    result = estimate(t, gyro, accel, mag, aiding=aiding)
    assert angle(result.quaternion[200:], estimate(t, gyro).quaternion[200:]).max() < 0.01
    assert result.faults["no_gravity"] > 650 and len(set(result.faults) - {"accel_in_g"}) == 1


def test_free_fall_is_no_change_of_unit():
    t, gyro, accel, _ = turning(20.0)
    accel[1000:1400] *= 0.1
    result = estimate(t, gyro, accel, aiding="accel")
    assert "accel_in_g" not in result.faults
    assert tilt_deg(result.quaternion).max() < 0.5


@every_aiding
@pytest.mark.parametrize("motion", ["turn", "handheld"])
def test_a_gyro_in_degrees_is_named_and_not_rescaled(aiding, motion, caplog):
    trial = simulate("handheld", 3, seconds=6.0, rest=0.0)
    t, gyro, accel, mag = (
        turning(6.0, 0.5) if motion == "turn" else (trial.t, trial.gyro, trial.accel, trial.mag)
    )
    wrong = estimate(t, np.degrees(gyro), accel, mag, aiding=aiding)
    assert_sound(wrong)
    assert caplog.text.count("set gyro_unit") == 1
    right = estimate(t, np.degrees(gyro), accel, mag, aiding=aiding, gyro_unit="deg/s")
    np.testing.assert_allclose(
        right.quaternion, estimate(t, gyro, accel, mag, aiding=aiding).quaternion, atol=1e-9
    )
    assert angle(wrong.quaternion, right.quaternion).max() > 1.0


@pytest.mark.parametrize("vehicle", VEHICLES)
def test_a_healthy_sensor_has_no_fault(vehicle):
    for seed in range(3):
        trial = simulate(vehicle, seed, seconds=60.0)
        assert estimate(trial.t, trial.gyro, trial.accel, trial.mag, aiding="accel_mag").faults == {}


@aided
@every_integrator
@pytest.mark.parametrize("gyro_range", [4.4, 8.7, 11.5, 12.3])
def test_tilt_is_regained_after_the_gyro_clips(aiding, integrator, gyro_range):
    t = np.arange(1500) * 0.01
    phase = np.clip(t - 10.0, 0.0, 1.0) * 2.0 * np.pi
    truth = Rotation.from_rotvec(np.outer(phase - np.sin(phase), (1, 0, 0)))
    gyro, accel, mag = sensed(truth, np.outer(2.0 * np.pi * (1.0 - np.cos(phase)), (1, 0, 0)))
    result = estimate(t, gyro.clip(-gyro_range, gyro_range), accel, mag, aiding=aiding, integrator=integrator)
    assert tilt_deg(result.quaternion, truth)[1400:].max() < 2.0
    assert "gyro_clipped" in result.faults


@aided
@pytest.mark.parametrize("degrees", [10, 30, 60, 90, 180])
def test_tilt_is_regained_after_a_step_that_the_gyro_missed(aiding, degrees):
    t = np.arange(2000) * 0.01
    truth = Rotation.from_rotvec(np.outer(np.radians(degrees) * (t > 10.0), (0.6, 0.8, 0)))
    result = estimate(t, *sensed(truth, np.zeros(3)), aiding=aiding)
    assert tilt_deg(result.quaternion, truth)[1300:].max() < 2.0


def test_a_rate_above_the_papers_limit_is_integrated_and_names_magnus4(caplog):
    t, gyro, *_ = turning(1.0, 22.0)
    estimator = Estimator()
    assert yaw([estimator.update(*row) for row in zip(t, gyro, strict=True)])[-1] == pytest.approx(
        22.0, rel=2e-3
    )
    assert (estimator.faults, caplog.text.count("magnus4")) == ({"fast_rotation": 100}, 1)
    assert estimate(t, gyro, integrator="magnus4").faults == {}


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from(INTEGRATORS), st.sampled_from(AIDINGS), st.booleans())
def test_any_mix_of_faults_leaves_the_output_sound_and_is_recovered_from(seed, integrator, aiding, averaged):
    rng = np.random.default_rng(seed)
    inputs = turning(30.0, lambda t: 0.5 * ((t < 8.0) | (t > 28.0)), seed=seed)
    for _ in range(rng.integers(1, 15)):
        with np.errstate(invalid="ignore"):
            damage(rng, *inputs)
    sampling = "averaged" if averaged else "instant"
    result = estimate(*inputs, integrator=integrator, aiding=aiding, gyro_sampling=sampling)
    assert_sound(result)
    last_second = rotation(result.quaternion[-101]).inv() * rotation(result.quaternion[-1])
    np.testing.assert_allclose(last_second.as_rotvec()[:2], 0.0, atol=0.03)
    # The turn lets a compass mend the iron that it has learnt from damaged fields.
    mended = 2.0 * result.covariance[-101, 2, 2] ** 0.5 * (aiding == "accel_mag")
    assert last_second.as_rotvec()[2] == pytest.approx(0.5, abs=0.03 + mended)
    if aiding != "none":
        assert tilt_deg(result.quaternion[-1]) < 2.0
