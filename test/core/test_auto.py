"""The default aiding: `accel` where the stream has gravity, and the paper's step where it has none."""

import logging

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros import Estimator, estimate, propagate, smooth
from qkde_ros.core.aiding.aids import HEADING
from qkde_ros.core.geometry.quaternion import yaw_of
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from support.streams import sensed, tilt_deg, turning

COLUMNS = "quaternion", "gyro_bias", "covariance", "status"
WITHOUT_GRAVITY = {
    "none given": lambda accel: None,
    "all zero": lambda accel: 0.0 * accel,
    "marked absent": lambda accel: np.nan * accel,
    "gravity removed": lambda accel: accel - (0.0, 0.0, 9.81),
}


def assert_same(result, expected):
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name))
    assert result.faults == expected.faults


def resting(roll_deg, seconds=2):
    truth = Rotation.from_euler("x", np.full((100 * seconds, 1), roll_deg), degrees=True)
    gyro, accel, _ = sensed(truth, np.zeros(3))
    return np.arange(len(truth)) / 100, gyro, accel, truth


@pytest.mark.parametrize("run", [estimate, smooth])
def test_with_gravity_it_is_accel_and_losing_gravity_is_a_fault(run):
    t, gyro, accel, _ = turning(25.0, np.sin)
    accel[300:310], accel[700:, 2] = 0.0, accel[700:, 2] - 9.81
    result = run(t, gyro, accel)
    assert_same(result, run(t, gyro, accel, aiding="accel"))
    assert {"bad_accel", "no_gravity"} <= result.faults.keys()


@pytest.mark.parametrize("kind", WITHOUT_GRAVITY)
def test_on_a_gyro_alone_it_is_the_papers_step_with_one_line_and_no_fault(kind, caplog):
    caplog.set_level(logging.INFO, "qkde_ros")
    t, gyro, accel, _ = turning(4.0, np.sin)
    accel = WITHOUT_GRAVITY[kind](accel)
    result, estimator = estimate(t, gyro, accel), Estimator()
    streamed = [
        estimator.update(t[row], gyro[row], accel if accel is None else accel[row]) for row in range(401)
    ]
    assert ["only the gyro is used" in line for line in caplog.messages] == [True, True]
    assert result.faults == estimator.faults == {}
    assert_same(result, estimate(t, gyro, accel, aiding="none"))
    np.testing.assert_allclose([result.quaternion, streamed], [propagate(t, gyro)] * 2, rtol=0, atol=1e-14)


def test_an_accelerometer_that_starts_late_is_taken_up(caplog):
    t, gyro, accel, truth = resting(180)
    accel[:20] = 0.0
    result = estimate(t, gyro, accel)
    assert tilt_deg(result.quaternion, truth)[20:].max() < 1.0 and not result.faults and not caplog.messages


@pytest.mark.parametrize(
    ("roll_deg", "settings", "said"),
    [
        (180, {}, "by 180 deg"),
        (90, {"initial_rpy": (np.pi / 3, 0, 1)}, "by 30 deg"),
        (90, {"initial_rpy": (np.pi / 2, 0, 1)}, None),
        (180, {"world_frame": "ned"}, None),
        (90, {"mount_rpy": (np.pi / 2, 0, 0)}, None),
    ],
)
def test_without_aiding_a_start_that_gravity_contradicts_is_named_once(roll_deg, settings, said, caplog):
    t, gyro, accel, _ = resting(roll_deg)
    result, estimator = (
        estimate(t, gyro, accel, aiding="none", **settings),
        Estimator(aiding="none", **settings),
    )
    for row in zip(t, gyro, accel, strict=True):
        estimator.update(*row)
    assert [said in line for line in caplog.messages] == [True, True] * bool(said)
    assert_same(result, estimate(t, gyro, aiding="none", **settings))


def rested(aiding, heading=None, estimator=None, first=0):
    estimator = estimator or StreamingEstimator(Settings(aiding=aiding))
    _, gyro, accel, _ = resting(0, 6)
    for row in range(600):
        estimator.push(10**18 + (first + row) * 10**7, None, tuple(gyro[row] + 0.01), tuple(accel[row]), None)
        if heading is not None and row % 10 == 0:
            estimator.push_aid(HEADING, (heading, 0.0, 0.0), 0.0, 1e-4)
    return estimator


@pytest.mark.parametrize("aiding", ["none", "auto"])
@pytest.mark.parametrize(("variance", "sigma_deg"), [(0.0, 15.0), (np.radians(2.0) ** 2, 2.0)])
def test_a_yaw_that_is_set_has_the_variance_given_and_zero_is_unknown(aiding, variance, sigma_deg):
    estimator = rested(aiding)
    tilt_variance = estimator.output.covariance[0] + estimator.output.covariance[4]
    estimator.set_yaw(1.0, variance)
    covariance = estimator.output.covariance
    assert yaw_of(estimator.output.quaternion) == pytest.approx(1.0)
    assert np.degrees(covariance[8] ** 0.5) == pytest.approx(sigma_deg, rel=0.01)
    assert covariance[0] + covariance[4] == pytest.approx(tilt_variance)


def test_the_true_heading_is_restored_with_all_that_was_learnt():
    estimator, untouched = rested("auto", -0.5), rested("auto", -0.5)
    assert estimator.set_yaw(1.0, 0.01)
    rested("auto", -0.5, estimator, 600).restore_yaw()
    rested("auto", -0.5, untouched, 600)
    for name in COLUMNS:
        assert getattr(estimator.output, name) == pytest.approx(getattr(untouched.output, name), abs=1e-6)
