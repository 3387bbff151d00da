"""Headings as real sources send them: slow, silent at rest, frozen, jumping, and with a stated variance."""

import numpy as np
import pytest

from qkde_ros import smooth
from qkde_ros.core.aiding.aids import HEADING
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from support.cases import ramp, score
from support.robots import HZ, equipped, every, parked, patrol, robot, run


def still_wheels(s):
    return {"body_velocity": s.wheels, "wheel_yaw_rate": s.rate}


def with_poses(s, poses):
    """The yaw's error and sigma in degrees. `poses` maps a row to a heading, its age and its variance."""
    estimator, rows = StreamingEstimator(Settings()), []
    for row, (gyro, accel) in enumerate(zip(s.gyro.tolist(), s.accel.tolist(), strict=True)):
        output = estimator.push(10**18 + row * 10**9 // HZ, None, tuple(gyro), tuple(accel), None)
        heading, age, variance = poses.get(row, (np.nan, 0.0, 0.0))
        estimator.push_aid(HEADING, (heading, 0.0, 0.0), age, variance)
        rows.append((*output.quaternion, output.covariance[8]))
    rows = np.array(rows)
    return score(s, rows[:, :4], True)[1], np.degrees(np.sqrt(rows[:, 4])), estimator.counts


def test_an_external_heading_is_known_at_rest_and_bridges_an_outage():
    s = robot()
    s.gyro[:, 2] *= 1.02
    s.heading[90 * HZ : 135 * HZ] = np.nan
    result = run(s, heading=s.heading)
    assert np.abs(result.yaw[3 * HZ :]).max() < 1.5 < np.abs(run(s).yaw).max() and result.sigma[3 * HZ] < 2.0
    assert set(result.faults) == {"bad_heading"} and not result.wrong_seconds  # it has stopped
    assert np.abs(run(s, call=smooth, heading=np.roll(s.heading, 5)).yaw).max() < 1.5  # 0.1 s late


def test_a_wild_heading_is_left_out_and_a_lasting_jump_followed(caplog):
    s = robot()
    s.heading[1500::730] += 1.0
    result = run(s, heading=s.heading)
    assert np.abs(result.yaw[3 * HZ :]).max() < 1.0 and "wild values" in caplog.text
    s = robot()
    s.heading[: 60 * HZ] += 0.7
    result = run(s, heading=s.heading)
    assert np.abs(result.yaw[66 * HZ :]).max() < 1.0 and "has jumped by -40 deg" in caplog.text


def test_a_heading_that_turns_the_wrong_way_is_named(caplog):
    s = robot()
    result = run(s, heading=0.5 * np.pi - s.heading)  # a compass bearing
    assert set(result.faults) == {"bad_heading"} and "check its sign" in caplog.text
    assert result.sigma[30 * HZ :].min() > 90.0 and result.tilt[3 * HZ :].max() < 1.0


def test_a_heading_that_gnss_contradicts_is_named(caplog):
    s = robot()
    result = run(s, heading=s.heading + 0.5 * np.pi, body_velocity=s.wheels, world_velocity=s.fixes)
    assert set(result.faults) == {"bad_heading"} and "from the heading that GNSS shows" in caplog.text
    assert np.abs(result.yaw[30 * HZ :]).max() < 5.0


@pytest.mark.parametrize("period", [1.6, 2, 5, 10])
def test_a_slow_heading_is_filtered_and_no_fault(period):
    s = patrol(160, pace=0.15)
    result = run(s, heading=every(round(period * HZ), s.yaw + s.rng.normal(0.0, 0.035, len(s.t))))
    assert not result.faults and np.abs(np.diff(result.yaw[40 * HZ :])).max() < 2.0
    assert np.abs(result.yaw[40 * HZ :]).max() < 3.0


def test_a_localiser_that_is_silent_at_rest_is_no_fault():
    s = equipped(
        120, lambda t: 0.3 * (ramp(t, 5, 6) - ramp(t, 30, 31) + ramp(t, 90, 91)), lambda t: ramp(t, 15, 20)
    )
    s.heading[(s.t < 6) | ((s.t > 31) & (s.t < 91))] = np.nan
    assert not run(s, heading=s.heading).faults and not run(s, heading=s.heading, **still_wheels(s)).faults


@pytest.mark.parametrize("noise", [0.0, 0.003])
def test_a_heading_that_freezes_is_named_and_the_gyro_keeps_the_yaw(noise, caplog):
    s = patrol(140)
    frozen = (s.t >= 50) & (s.t < 110)
    s.heading[frozen] = (0.0 * s.heading + s.yaw[50 * HZ] + s.rng.normal(0.0, noise, len(s.t)))[frozen]
    result = run(s, heading=s.heading)
    assert "stands still while the gyro turns" in caplog.text and not result.wrong_seconds
    assert np.abs(result.yaw[3 * HZ :]).max() < 3.0 and result.sigma[-1] < 2.0


@pytest.mark.parametrize("since", [0, 35])
def test_a_heading_that_is_zero_without_a_solution_is_given_up_at_the_next_turn(since):
    s = patrol(100)
    s.heading[since * HZ :] *= 0.0
    result = run(s, heading=s.heading)
    turned = (since // 20 + 1) * 20 + 4
    assert np.all((np.abs(result.yaw) < 3.0 * result.sigma)[turned * HZ :]) and "bad_heading" in result.faults


def test_a_heading_that_creeps_on_a_parked_robot_is_left_out(caplog):
    s = parked(70)
    result = run(s, heading=s.heading + np.radians(20.0) * ramp(s.t, 30, 50), **still_wheels(s))
    assert "turns while the gyro and the odometry stand still" in caplog.text
    assert np.abs(result.yaw[3 * HZ :]).max() < 3.0


def test_a_false_fix_of_three_seconds_widens_the_sigma_and_is_not_followed():
    s = patrol(60)
    s.heading[30 * HZ : 33 * HZ] += np.radians(69.0)
    result = run(s, heading=s.heading)
    assert np.abs(result.yaw[3 * HZ :]).max() < 1.0
    assert result.sigma[31 * HZ : 33 * HZ].min() > 23.0 and result.sigma[34 * HZ :].max() < 2.0


def test_one_correction_by_hand_is_doubted_at_once_and_then_followed():
    s = parked(40)
    heading = np.full(len(s.t), np.nan)
    heading[5 * HZ], heading[20 * HZ] = 0.0, 1.0
    result = run(s, heading=heading)
    assert result.sigma[21 * HZ] > 19.0 and np.abs(result.yaw[26 * HZ :]).max() < 1.0


def test_a_stated_variance_is_not_averaged_away_and_gives_way_to_a_smaller_one():
    s, vague = parked(70), (1.0 + np.radians(14.0), 0.0, np.radians(15.0) ** 2)
    poses = dict.fromkeys(range(5 * HZ, 60 * HZ, 25), vague) | {62 * HZ: (1.0, 0.0, np.radians(1.0) ** 2)}
    error, sigma, faults = with_poses(s, poses)
    assert sigma[6 * HZ : 60 * HZ].min() > 7.0 and abs(error[-1]) < 1.0 and sigma[-1] < 2.0 and not faults


@pytest.mark.parametrize("row", [0, 25, 200])
def test_one_old_pose_counts_while_the_robot_has_not_turned(row):
    error, sigma, faults = with_poses(parked(8), {row: (1.0, 600.0, 1e-3)})
    assert abs(error[-1]) < 0.5 and 1.0 < sigma[-1] < 3.0 and not faults


@pytest.mark.parametrize("other", ["heading", "world_velocity"])
def test_a_conflict_names_the_two_sources(other, caplog):
    s = patrol(60, pace=2.0)
    run(s, s.mag, declination=1.0, **{other: s.heading if other == "heading" else s.fixes})
    assert (
        f"the magnetometer and {'the external heading' if other == 'heading' else 'GNSS'} give" in caplog.text
    )
