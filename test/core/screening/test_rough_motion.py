"""Broken sensors in motion that is rough, or that hides them, and what the estimate is worth meanwhile."""

import numpy as np
import pytest

from qkde_ros import estimate
from support.cases import CHEAP_BIAS, G, ramp, rocking, run, simulate

CONSEQUENCES = {"tilt_lost", "fast_rotation"}


def sigma_deg(result):
    return np.degrees(np.sqrt(result.covariance[:, 0, 0] + result.covariance[:, 1, 1]))


def swung(seconds=60):
    """After a rest, by an arm at up to 3 rad/s."""
    swings = (0.5, 4), (0.4, 3), (1, 2)
    angles = (lambda t, swing=swing: swing[0] * ramp(t, 4, 5) * np.sin(swing[1] * t) for swing in swings)
    return simulate(seconds, 200, *angles, arm=(0.1, 0.05, 0))


@pytest.mark.parametrize("factor", [2, 4, (1, -1, 1)])
def test_a_wrong_gyro_that_is_swung_quickly(factor):
    s = swung()
    s.gyro *= factor
    result = run(s)
    assert set(result.faults) - CONSEQUENCES == {"gyro_mismatch"}
    assert (result.tilt < 2 * sigma_deg(result.result))[-4000:].all()


@pytest.mark.parametrize(
    "name",
    ["tumvi/room1", "broad/07_undisturbed_fast_rotation_B", "phone/Jakob_NoDist_Swinging", "plane/aerobatic"],
)
def test_a_real_recording_with_its_gyro_negated(shared_data, name):
    data = np.load(shared_data / "truth" / f"{name}.npz")
    assert "gyro_mismatch" in estimate(data["t"], -data["gyro"], data["accel"], aiding="accel").faults


def test_a_gyro_that_goes_wrong_for_a_while_is_named_and_forgiven():
    s = swung(150)
    s.gyro[8000:16000] *= -1
    result = run(s)
    assert sigma_deg(result.result)[15999] > 90
    assert sigma_deg(result.result)[-1] < 3 and result.tilt[-1000:].max() < 2


def test_a_lasting_dive_and_an_accelerometer_that_reads_low_do_not_blame_the_gyro():
    def velocity(t):
        return 4 * np.sin(1.5 * t), 4 * np.cos(1.1 * t), -25 * (ramp(t, 20, 26) - ramp(t, 30, 34))

    s = simulate(90, 100, roll=lambda t: 0.4 * np.sin(t), velocity=velocity)
    s.accel *= 0.95
    assert not set(run(s).faults) - CONSEQUENCES


@pytest.mark.parametrize("axes", [[0], [0, 1], [0, 1, 2]])
def test_the_tilt_follows_gravity_while_gyro_axes_are_dead(axes):
    s = rocking(40)
    s.gyro[800:, axes] = 0
    result = run(s)
    assert "gyro_stuck" in result.faults and result.tilt[1000:].max() < 4


def test_a_gyro_that_stays_nan_makes_the_attitude_unknown():
    s = rocking(20)
    s.gyro[500:] = np.nan
    sigma = sigma_deg(run(s).result)
    assert sigma[510] < 3 and sigma[560:].min() > 90


def test_a_gyro_with_one_axis_is_sound():
    s = simulate(30, yaw=lambda t: 2 * ramp(t, 5, 15))
    s.gyro[:, :2] = 0
    assert not run(s).faults


@pytest.mark.parametrize(("zeros", "every"), [(1, 2), (3, 4), (1, 10)])
def test_regular_zeros_are_known_at_rest_and_spare_the_bias(zeros, every):
    s = rocking(60, hz=200, bias=CHEAP_BIAS)
    s.gyro[np.arange(len(s.t)) % every < zeros] = 0
    result = run(s)
    assert set(result.faults) == {"bad_gyro"} and abs(result.yaw[-1]) < 3
    np.testing.assert_allclose(result.result.gyro_bias[600], CHEAP_BIAS, atol=2e-3)


def test_an_accelerometer_axis_that_leaps_to_its_rail_is_left_out():
    s = simulate(60, yaw=lambda t: ramp(t, 10, 13))
    s.accel[1000:, 0] = 2 * G
    result = run(s)
    assert result.faults["accel_stuck"] > 1900 and "accel_scaled" not in result.faults


@pytest.mark.parametrize("samples", [2, 3])
def test_a_spike_that_is_sent_more_than_once(samples):
    s = rocking(20, hz=100)
    s.gyro[1000 : 1000 + samples] = s.gyro[1000] + (0, 0, 30)
    result = run(s)
    assert result.faults == {"gyro_spike": 1} and abs(result.yaw[-1]) < 2


def test_a_resting_gyro_in_degrees_with_a_small_bias():
    s = simulate(20, 100, roll=0.3)
    s.gyro = np.degrees(s.gyro)
    assert "gyro_in_degrees" in run(s).faults
