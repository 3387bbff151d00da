"""What one run has learnt helps the next, and does no lasting harm where it is wrong."""

import math

import numpy as np
import pytest

from qkde_ros.core.geometry.quaternion import yaw_of
from qkde_ros.core.memory import REMEMBERED, Learnt, Memory
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from support.restarts import AFTER, BEFORE, BIAS, RATE, drift_deg, drive, resting, rows_of


def started(memory=None, seconds=3.0, **settings):
    estimator = StreamingEstimator(Settings(**{"aiding": "accel", **settings}))
    if memory:
        estimator.recall(memory, seconds)
    return estimator


def yaws(estimator, rows, field=None):
    found = []
    for stamp_ns, gyro, accel in rows:
        found.append(yaw_of(estimator.push(stamp_ns, None, gyro, accel, field).quaternion))
    return found


def with_bias(bias):
    return Memory({"gyro_bias": Learnt(tuple(bias), (1e-4,) * 3)}, 1.0, 0.01)


def test_a_restart_in_mid_drive_hardly_drifts():
    (rows, truth), first = drive(), started()
    yaws(first, rows[BEFORE])
    assert set(first.memory().parts) == set(REMEMBERED)
    warm, cold = (drift_deg(yaws(started(m), rows[AFTER]), truth[AFTER]) for m in (first.memory(), None))
    assert warm < 3 and cold > 15


@pytest.mark.parametrize(
    "error", [(0, 0, 0.002), (0, 0, 0.01), (0, 0, -0.008), (0.02, 0, 0), (0.1, -0.1, 0.1)]
)
def test_a_wrong_bias_is_unlearnt_at_the_first_rest(error):
    estimator = started(with_bias(np.add(BIAS, error)))
    yaws(estimator, rows_of(*resting(10)))
    assert estimator.output.gyro_bias == pytest.approx(BIAS, abs=5e-4)


def test_once_rest_has_confirmed_the_bias_a_slow_turn_is_a_turn():
    gyro, accel = resting(40)
    gyro[10 * RATE :, 2] += 0.02
    found = yaws(started(with_bias(BIAS)), rows_of(gyro, accel))
    assert found[-1] - found[0] == pytest.approx(0.6, abs=0.03)


def test_each_variance_widens_with_age_up_to_its_prior():
    rows, sigmas = rows_of(*resting(3)), []
    memory = Memory({"wheel_scale": Learnt((0.02,), (1e-3,))}, 0.0, 0.0)
    for estimator in [*(started(memory, seconds) for seconds in (0, 3600, 86400, 1e9)), started()]:
        yaws(estimator, rows)
        sigmas += estimator.memory().parts["wheel_scale"].sigma
    assert 1e-3 < sigmas[0] < sigmas[1] < sigmas[2] < sigmas[3] == pytest.approx(sigmas[4])


@pytest.mark.parametrize(
    "settings", [{}, {"yaw_offset": 0.3, "initial_rpy": (0, 0, -2)}, {"world_frame": "ned"}]
)
@pytest.mark.parametrize(("seconds", "least_sigma_deg"), [(0, 5), (60, 90)])
def test_the_yaw_carries_on_and_is_never_certain(settings, seconds, least_sigma_deg):
    estimator = started(with_bias(BIAS), seconds, **settings)
    assert yaws(estimator, rows_of(*resting(5))) == pytest.approx([1.0] * 5 * RATE, abs=0.01)
    assert math.degrees(estimator.output.covariance[8] ** 0.5) > least_sigma_deg


def test_a_compass_overrules_the_old_yaw():
    estimator = started(with_bias(BIAS), 60, aiding="accel_mag")
    assert yaws(estimator, rows_of(*resting(5)), (0, 2e-5, -4e-5))[-1] == pytest.approx(0, abs=0.01)
    assert estimator.output.covariance[8] < 0.25


def test_the_memory_outlasts_the_discovery_of_the_accelerometers_unit():
    gyro, accel = resting(5)
    assert yaws(started(with_bias(BIAS)), rows_of(gyro, accel / 9.81))[-1] == pytest.approx(1.0, abs=0.01)


def test_there_is_no_memory_of_a_start():
    estimator = started()
    assert estimator.memory() is None
    yaws(estimator, rows_of(*resting(1)))
    assert estimator.memory() is None
