"""Sound input on which an attitude filter is easily wrong, and a sample of the random population."""

import numpy as np
import pytest

from bench import tails
from bench.cases import cases
from qkde_ros import Status, estimate
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from support.cases import CHEAP_BIAS, ramp, run, score, simulate


@pytest.mark.parametrize("case", cases(), ids=lambda case: case.name)
def test_scripted_case(case):
    assert case.share_of_limit(run(case.motion, case.with_field).result.quaternion) < 1.0


@pytest.mark.population
def test_a_sample_of_the_population():
    pytest.importorskip("vqf")
    scores = tails.measure(range(42))
    errors, sigmas = np.median(scores[:, :, :2], axis=0).transpose(1, 0, 2)
    blown, wrong = np.sum(scores[:, :, 2:].max(axis=3) > 1.0, axis=(0, 1))
    assert errors.max() < 0.7 and sigmas.max() < 4.0 and blown <= 2 and wrong <= 4, tails.summary(scores)


def test_an_accelerometer_offset_is_not_lost_tilt():
    s = simulate(120, yaw=lambda t: np.pi * (ramp(t, 10, 14) + ramp(t, 70, 74)))
    s.accel[:, 0] += 0.5
    result = run(s)
    assert not result.faults


def test_a_good_gyro_keeps_a_slow_turn_from_the_start():
    s = simulate(120, yaw=lambda t: 0.01 * t, bias=(2e-5, -3e-5, 2e-5), gyro_noise=2e-5)
    result = run(s, gyro_bias_sigma=1e-4, gyro_bias_walk=1e-6, gyro_noise=2e-5)
    assert np.abs(result.yaw).max() < 1.0
    assert not (result.result.status & Status.AT_REST).any()


@pytest.mark.parametrize("gap", [0.6, 5.0])
def test_a_restart_with_a_new_bias(gap):
    s = simulate(90, bias=CHEAP_BIAS)
    s.gyro[1500:] += (-0.02, 0.01, -0.025)
    result = run(s, stamps=s.t + gap * (s.t >= 30.0))
    assert result.tilt.max() < 3.0 and np.abs(result.yaw).max() < 5.0


def test_being_told_of_rest_reads_the_bias_afresh_and_keeps_the_yaw():
    s = simulate(60, bias=CHEAP_BIAS)
    s.gyro[500:, 2] += 0.02  # nothing can tell this from a turn
    estimator, rows = StreamingEstimator(Settings(aiding="accel")), []
    for row, (gyro, accel) in enumerate(zip(s.gyro.tolist(), s.accel.tolist(), strict=True)):
        if row == 1000:
            estimator.assume_rest()
        rows.append(
            estimator.push(10**18 + row * 20_000_000, None, tuple(gyro), tuple(accel), None).quaternion
        )
    tilt, yaw = score(s, np.array(rows), False)
    assert yaw[999] > 10.0 and np.ptp(yaw[999:]) < 0.3 and tilt[100:].max() < 0.3
    assert estimator.output.gyro_bias[2] == pytest.approx(CHEAP_BIAS[2] + 0.02, abs=2e-4)


def test_the_yaw_is_unknown_until_a_field_has_come():
    s = simulate(4)
    s.mag[:100] = np.nan
    variance = estimate(s.t, s.gyro, s.accel, s.mag, aiding="accel_mag").covariance[:, 2, 2]
    assert variance[:100].min() > 3.0 > 1.0 > variance[100:].max()


def _yaw_error_in_sigmas(result):
    return np.abs(result.yaw) / np.degrees(np.sqrt(result.result.covariance[:, 2, 2]))


@pytest.mark.parametrize("silence", [1.0, 2.5])
def test_the_covariance_covers_a_turn_that_a_silent_gyro_missed(silence):
    s = simulate(40, yaw=lambda t: 0.5 * np.minimum(t, 6.0), bias=CHEAP_BIAS)
    s.gyro[s.t < silence] = 0.0
    result = run(s)
    assert abs(result.yaw[-1]) > 25.0 * silence
    assert 0.5 < _yaw_error_in_sigmas(result)[-1] < 3.0


def test_a_silent_gyro_at_rest_adds_little_variance():
    s = simulate(40, bias=CHEAP_BIAS)
    s.gyro[s.t < 2.0] = 0.0
    assert np.degrees(np.sqrt(run(s).result.covariance[-1, 2, 2])) < 8.0


@pytest.mark.parametrize("rate", [0.05, 0.08])
def test_the_covariance_covers_a_turn_that_was_first_taken_for_bias(rate):
    result = run(simulate(60, yaw=lambda t: rate * np.minimum(t, 12.0), bias=CHEAP_BIAS))
    assert abs(result.yaw[-1]) > 5.0
    assert _yaw_error_in_sigmas(result)[-1] < 3.0


@pytest.mark.parametrize("step", [0.003, 0.01, -0.01])
def test_the_yaw_sigma_covers_a_new_bias_that_passes_for_a_slow_turn(step):
    s = simulate(120, bias=CHEAP_BIAS)
    s.gyro[1500:, 2] += step
    result = run(s)
    sigma = np.degrees(np.sqrt(result.result.covariance[:, 2, 2]))
    assert np.all(np.abs(result.yaw) < 3.0 * sigma + 3.0)


@pytest.mark.parametrize("rate", [0.12, -0.2, 1.5])
def test_a_start_in_a_spin_is_no_bias(rate):
    assert np.abs(run(simulate(60, yaw=lambda t: rate * t, bias=(0.001, -0.001, 0.0))).yaw).max() < 3.0
