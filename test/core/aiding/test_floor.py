"""Never much worse than a simpler filter, and seldom confidently wrong, with gyros whose bias changes."""

import numpy as np
import pytest

from bench import floor
from bench.population.robots import EVERY_KIND, GYROS, draw_any
from support.cases import G
from support.robots import HZ, parked, patrol, run


@pytest.mark.population
def test_every_kind_of_vehicle_with_every_kind_of_gyro():
    pytest.importorskip("vqf")
    found = list(floor.outcomes(draw_any(seed, 150.0) for seed in range(len(EVERY_KIND) * len(GYROS))))
    below, wrong = np.mean([(one.floor_ratio > 1.0, one.wrong_ratio > 1.0) for one in found], axis=0)
    assert below <= 0.025 and wrong <= 0.04, floor.summary(found)


def warmed(s, gyro_deg, accel_g=(0.0, 0.0, 0.0)):
    """From 20 s on, both offsets settle to new values in two minutes."""
    share = -np.expm1(-np.maximum(s.t - 20.0, 0.0) / 120.0)[:, None]
    s.gyro += share * np.radians(gyro_deg)
    s.accel += share * G * np.array(accel_g)
    return s


@pytest.mark.parametrize("seed", range(8))
def test_a_parked_robot_keeps_its_attitude_while_it_warms(seed):
    change = np.random.default_rng(seed).normal(0.0, 1.0, 3)
    result = run(s := warmed(parked(300), change), s.mag)
    assert result.tilt[5 * HZ :].max() < 1.0 and np.abs(result.yaw[5 * HZ :]).max() < 5.0


def test_in_the_cold_the_tilt_is_no_further_off_than_the_accelerometer():
    """Its offset leans by 3.1 degrees in the end."""
    assert run(warmed(parked(300), (-2, 4, -2), (0.05, 0.03, 0.1))).tilt.max() < 4.0


def test_a_clean_field_holds_the_yaw_of_a_moving_robot_in_the_cold():
    s = warmed(patrol(300), (-2, 4, -2), (0.05, 0.03, 0.1))
    assert np.abs(run(s, s.mag).yaw).max() < 20.0


@pytest.mark.parametrize("seed", range(8))
def test_the_sigma_of_a_free_yaw_covers_a_gyro_that_warms_under_way(seed):
    change = np.random.default_rng(seed).choice([-0.7, 0.7], 3)
    assert run(warmed(patrol(200), change)).wrong_seconds < 10.0
