"""Many drivers send exact zeros at rest. A gyro is dead only where another sensor shows a turn."""

import numpy as np
import pytest

from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import Fault
from qkde_ros.core.settings import Settings
from support.cases import CHEAP_BIAS, ramp, rocking, run, simulate

QUIET = {"bias": 0, "gyro_noise": 5e-5}


def yaw_sigma_deg(result):
    return np.degrees(np.sqrt(result.covariance[:, 2, 2]))


def assert_no_alarm(s, mag=False):
    found = run(s, mag)
    assert not found.faults and abs(found.yaw[-1]) < 3 and yaw_sigma_deg(found.result)[-1] < 6


@pytest.mark.parametrize("hz", [20, 200])
@pytest.mark.parametrize("wait", [4, 30])
def test_a_turtlebot3_that_waits_and_then_turns_at_once(wait, hz):
    s = simulate(
        wait + 14, hz, yaw=lambda t: 0.3 * (np.clip(t - wait, 0, 4) + np.clip(t - wait - 10, 0, 4)), **QUIET
    )
    moving = s.gyro[:, 2] > 0.1
    s.gyro = np.where(moving[:, None], s.gyro + s.rng.normal(0, 0.01, s.gyro.shape), 0.0)
    assert_no_alarm(s)


@pytest.mark.parametrize("mag", [False, True])
@pytest.mark.parametrize("hz", [20, 200])
@pytest.mark.parametrize("wait", [1, 10])
def test_a_dead_band_on_each_axis_of_a_robot_that_drives_and_turns(wait, hz, mag):
    def speed(t):
        return 0.8 * (ramp(t, wait, wait + 0.6) - ramp(t, 30, 30.6))

    s = simulate(40, hz, yaw=lambda t: 2 * ramp(t, 15, 19) - ramp(t, 24, 27), speed=speed, **QUIET)
    s.gyro[:, 1] += s.rng.normal(0, 0.03, len(s.t)) * (speed(s.t) > 0.1)  # it pitches as it rolls along
    s.gyro[np.abs(s.gyro) < 0.004] = 0.0
    assert_no_alarm(s, mag)


def test_a_driver_that_zeroes_only_z_at_rest():
    s = simulate(40, yaw=lambda t: 2 * ramp(t, 15, 19), bias=(0.004, -0.003, 0))
    s.gyro[np.abs(s.gyro[:, 2]) < 0.01, 2] = 0.0
    assert_no_alarm(s)


@pytest.mark.parametrize("noisy_seconds", [0, 2, 10])
def test_zeros_at_rest_are_no_fault_whenever_they_begin(noisy_seconds):
    s = simulate(30, bias=CHEAP_BIAS)
    s.gyro[50 * noisy_seconds :] = 0
    assert not run(s).faults


@pytest.mark.parametrize(
    "motion",
    [{"speed": lambda t: 3 * np.clip(t - 10, 0, 4)}, {"pitch": lambda t: 0.015 * np.clip(t - 5, 0, 20)}],
    ids=["a hard start", "a tilt within the dead band"],
)
def test_what_moves_gravity_and_is_no_missed_turn(motion):
    s = simulate(30, **motion)
    s.gyro[:] = 0
    assert "gyro_stuck" not in run(s).faults


def test_motors_that_disturb_the_field_are_no_missed_turn():
    s = simulate(30)
    s.gyro[:], s.mag[500:] = 0, s.mag[500:] + (25, 0, -10)
    assert "gyro_stuck" not in run(s, mag=True).faults


@pytest.mark.parametrize("witness", ["roll", "yaw"])
def test_zeros_are_a_dead_gyro_once_gravity_or_the_field_turns(witness):
    s = simulate(30, **{witness: lambda t: 1.5 * ramp(t, 10, 13)})
    s.gyro[:1000] = 0
    found = run(s, mag=witness == "yaw")
    assert 300 < found.faults["gyro_stuck"] < 500
    assert abs(found.yaw[-1]) < 3 * yaw_sigma_deg(found.result)[-1]
    assert witness == "yaw" or yaw_sigma_deg(found.result)[-1] > 60


def test_a_gyro_that_freezes_while_the_robot_is_parked_leaves_no_variance():
    s = simulate(30)
    s.gyro[500:750] = s.gyro[500]
    found = run(s)
    sigma = yaw_sigma_deg(found.result)
    assert set(found.faults) == {"gyro_stuck"} and sigma[700] > 90 and abs(found.yaw[-1]) < 3 * sigma[-1] < 15


def test_a_verdict_of_other_axes_that_is_withdrawn_leaves_no_variance():
    s = rocking(80)
    s.accel[:1500] *= (1, -1, 1)
    rows = BatchEstimator(Settings(aiding="accel")).run_seconds(s.t, s.gyro, s.accel)
    assert rows.faults[1400] == Fault.GYRO_MISMATCH and not rows.faults[-1]
    assert yaw_sigma_deg(rows)[1400] > 90 and yaw_sigma_deg(rows)[-1] < 30
