"""Slow robots: a sound source never makes the estimate worse, and a bad one is the one that gets named."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from bench import robots
from bench.population.robots import draw_robot
from qkde_ros import Estimator, Status, estimate
from qkde_ros.analysis.diagnosis import evidence_of
from qkde_ros.core.aiding.aids import HEADING
from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import SourceState, YawSource
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from support.cases import SMALL_BIAS, ramp, score, simulate
from support.robots import HZ, during, every, patrol, robot, run

SUBJECTS = {"body": "the odometry", "world": "the GNSS velocity"}


@pytest.mark.population
@pytest.mark.parametrize("seed", range(24))
def test_a_sound_source_never_makes_the_estimate_worse(seed):
    trial = draw_robot(seed, 200.0)
    alone = robots.score(trial, "")
    for sensors in robots.SENSORS:
        if robots.having([trial], sensors):
            aided = robots.score(trial, sensors)
            assert aided.tilt < 1.5 * alone.tilt + 0.5, sensors
            assert sensors != "wheels" or aided.yaw < 1.5 * alone.yaw + 3.0
            assert "field" in sensors or aided.false_heading < 1.0, sensors


SPOILT = {
    "negated": lambda v: -v,
    "turned": lambda v: v[:, [1, 0, 2]] * (-1.0, 1.0, 1.0),
    "mirrored": lambda v: v[:, [1, 0, 2]],
    "doubled": lambda v: 2.0 * v,
    "halved": lambda v: 0.5 * v,
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [("body", kind) for kind in ("negated", "turned", "doubled", "halved")]
    + [("world", kind) for kind in ("mirrored", "doubled")],
)
def test_of_three_sources_the_bad_one_is_named(name, kind, caplog):
    s = robot(pace=1.2)
    given = {"body_velocity": s.wheels, "world_velocity": s.fixes}
    given[f"{name}_velocity"] = SPOILT[kind](given[f"{name}_velocity"])
    result = run(s, wheel_yaw_rate=s.rate, **given)
    named, other = ("bad_odometry", "bad_gnss") if name == "body" else ("bad_gnss", "bad_odometry")
    assert result.faults[named] > 5 * result.faults.get(other, 0)
    assert result.tilt[500:].max() < 2.0 and result.wrong_seconds < (10.0 if name == "body" else 25.0)
    if kind in ("doubled", "halved"):
        factor = float(caplog.text.split(f"{SUBJECTS[name]} is ")[1].split()[0])
        assert factor == pytest.approx(2.0 if kind == "doubled" else 0.5, rel=0.15)


@pytest.mark.parametrize("factor", [-1.0, 0.4, 2.0])
@pytest.mark.parametrize("third", ["", "world_velocity", "heading"])
def test_the_wheels_rate_shows_a_wrong_gyro(factor, third, caplog):
    s = robot()
    s.gyro[:, 2] *= factor
    more = {third: s.heading if third == "heading" else s.fixes} if third else {}
    result = run(s, body_velocity=s.wheels, wheel_yaw_rate=s.rate, **more)
    assert "gyro_mismatch" in result.faults and result.wrong_seconds < 5.0
    assert float(caplog.text.split("yaw rate is ")[1].split()[0]) == pytest.approx(1.0 / factor, rel=0.1)


@pytest.mark.parametrize("third", ["world_velocity", "heading"])
def test_a_third_source_clears_the_gyro_of_a_wrong_wheel_rate(third):
    s = robot()
    more = {third: s.heading if third == "heading" else s.fixes}
    result = run(s, body_velocity=s.wheels, wheel_yaw_rate=-s.rate, **more)
    assert set(result.faults) == {"bad_odometry"} and abs(result.yaw[-1]) < 4.0 and result.sigma[-1] < 10.0


def test_the_wheels_rate_shows_a_gyro_that_has_died_to_zeros():
    s = robot()
    s.gyro[40 * HZ : 60 * HZ] = 0.0
    result = run(s, body_velocity=s.wheels, wheel_yaw_rate=s.rate)
    assert "gyro_stuck" in result.faults and result.wrong_seconds < 3.0


def test_wheels_and_gnss_show_a_negated_gyro_without_the_wheels_rate(caplog):
    s = patrol(120, pace=1.5)
    s.gyro[:, 2] *= -1.0
    result = run(s, body_velocity=s.wheels, world_velocity=s.fixes)
    assert "gyro_mismatch" in result.faults and "turns the other way" in caplog.text
    assert result.sigma[-1] > 90.0


def test_a_legged_robot_that_poses_on_planted_feet():
    """Its odometry is zero, but gravity shows that the body moves."""
    swings = ((0.15, 0.1), (0.15, 0.2), (0.15, 0.15))
    angles = (lambda t, s=s: s[0] * ramp(t, 10, 12) * np.sin(s[1] * (t - 10)) for s in swings)
    s = simulate(90, HZ, *angles, arm=(0, 0, 0.25))
    assert np.abs(run(s, body_velocity=0.0 * s.gyro, wheel_yaw_rate=0.0 * s.t).yaw).max() < 3.0


def test_a_skid_steer_is_no_wrong_gyro():
    s = robot()
    assert not run(s, body_velocity=s.wheels, wheel_yaw_rate=1.6 * s.rate).faults


def test_still_wheels_hold_the_yaw_of_a_warming_gyro():
    s = robot(200, stop=20)
    s.gyro[:, 2] += 0.008 * (ramp(s.t, 40, 120) + (s.t > 150))
    assert np.ptp(run(s, body_velocity=s.wheels, wheel_yaw_rate=s.rate).yaw[30 * HZ :]) < 0.5
    assert np.ptp(run(s, body_velocity=s.wheels).yaw[30 * HZ :]) > 10.0


def test_still_wheels_on_a_turntable_do_not_hold_it():
    s = simulate(60, HZ, yaw=lambda t: 2.0 * ramp(t, 10, 25), bias=SMALL_BIAS)
    result = run(s, body_velocity=0.0 * s.gyro, wheel_yaw_rate=0.0 * s.t)
    assert np.abs(result.yaw).max() < 3.0 and not result.faults


def test_a_wandering_receiver_does_not_turn_a_parked_robot():
    s = robot(240, pace=1.0, stop=40)
    wander = lfilter([0.035], [1.0, -0.993], s.rng.normal(size=s.fixes.shape), axis=0)
    result = run(s, world_velocity=s.fixes + wander * ramp(s.t, 55, 60)[:, None])
    assert np.ptp(result.yaw[55 * HZ :]) < 2.0 and result.status[-1] & Status.GNSS_HEADING


@pytest.mark.parametrize("climb", [np.nan, 0.0])
def test_a_receiver_without_a_vertical_velocity_on_a_climb(climb):
    def velocity(t):
        return ramp(t, 5, 9) * np.array([3.0 + np.sin(0.5 * t), 2.0 * np.sin(0.3 * t), 2.5 + 0.0 * t])

    s = simulate(80, HZ, velocity=velocity, bias=SMALL_BIAS)
    fixes = every(10, velocity(s.t).T * (1.0, 1.0, climb))
    result = run(s, world_velocity=fixes)
    assert not result.faults and result.tilt[20 * HZ :].max() < min(0.5, run(s).tilt[20 * HZ :].max())


@pytest.mark.parametrize("lag", [0.1, 0.25])
def test_wheels_that_lag_in_brisk_starts(lag):
    s = robot(pace=1.5)
    result = run(s, body_velocity=np.roll(s.wheels, round(lag * HZ), axis=0))
    assert (
        not result.faults and result.tilt[60 * HZ :].max() < run(s, body_velocity=s.wheels).tilt.max() + 0.05
    )


def test_a_current_beside_gnss():
    s = robot()
    result = run(s, body_velocity=s.wheels, world_velocity=s.fixes + (0.4, -0.3, 0.0))
    assert not result.faults and np.abs(result.yaw[60 * HZ :]).max() < 3.0


@pytest.mark.parametrize("frame", ["enu", "ned"])
def test_the_antennas_offset_is_used_from_the_start(frame):
    s = simulate(
        60, HZ, yaw=lambda t: 0.3 * np.logaddexp(0, t - 10), speed=lambda t: ramp(t, 6, 8), bias=SMALL_BIAS
    )
    yaw, speed, offset = 0.3 * np.logaddexp(0, s.t - 10), ramp(s.t, 6, 8), np.array([1.5, 0.0, 0.5])
    wheels, rate = np.outer(speed, (1.0, 0.0, 0.0)), np.outer(np.gradient(yaw, s.t), (0.0, 0.0, 1.0))
    fixes = every(10, Rotation.from_euler("z", yaw[:, None]).apply(wheels + np.cross(rate, offset)))
    fixes[: 20 * HZ] = np.nan  # only the circle is seen, on which the offset looks like a heading
    flip = np.array([1.0, -1.0, -1.0] if frame == "ned" else [1.0, 1.0, 1.0])
    arguments = {"body_velocity": wheels * flip, "world_velocity": fixes * flip, "world_frame": frame}
    errors = []
    for antenna in (offset * flip, (0.0, 0.0, 0.0)):
        result = estimate(
            s.t, s.gyro * flip, s.accel * flip, aiding="accel", antenna_offset=antenna, **arguments
        )
        errors.append(abs(score(s, result.quaternion * (1.0, *flip), True)[1][-1]))
    assert errors[0] < 3.0 and errors[1] > 10.0


def test_the_heading_is_found_again_after_a_gap():
    trial = robots.with_gap(draw_robot(3))
    found = robots.score(trial, "gnss")
    assert found.yaw < 3.0 and found.false_heading < 1.0


def test_streaming_equals_the_batch_with_every_source():
    s, estimator = robot(30), Estimator(aiding="accel_mag")
    given = {
        "body_velocity": s.wheels,
        "world_velocity": s.fixes,
        "wheel_yaw_rate": s.rate,
        "heading": s.heading,
    }
    rows = [
        estimator.update(s.t[k], s.gyro[k], s.accel[k], s.mag[k], **{name: v[k] for name, v in given.items()})
        for k in range(len(s.t))
    ]
    np.testing.assert_allclose(rows, run(s, s.mag, **given).quaternion, atol=1e-7)


@pytest.mark.parametrize("name", ["heading", "wheel_yaw_rate"])
def test_a_wrong_shape_is_refused(name):
    s = robot(10)
    with pytest.raises(InputError, match=f"{name} must have shape"):
        run(s, **{name: s.gyro})
    with pytest.raises(InputError, match=f"{name} must be one number"):
        Estimator(aiding="accel").update(0.0, s.gyro[0], s.accel[0], **{name: "north"})


def test_a_yaw_that_the_user_sets_gives_way_to_a_true_one():
    s, estimator = robot(10), StreamingEstimator(Settings(aiding="accel"))

    def yaw_after(rows, heading=np.nan):
        for k in rows:
            estimator.push(round(s.t[k] * 1e9) + 1, None, tuple(s.gyro[k]), tuple(s.accel[k]), None)
            estimator.push_aid(HEADING, (heading, 0.0, 0.0))
        return Rotation.from_quat(np.roll(estimator.output.quaternion, -1)).as_euler("xyz")[2]

    yaw_after(range(100))
    assert evidence_of(estimator)["heading"].state == SourceState.NEVER_HEARD
    assert estimator.output.covariance[8] > 3.0 and not estimator.set_yaw(2.0, 0.01)
    assert yaw_after(range(100, 150)) == pytest.approx(2.0, abs=0.01)
    assert estimator.output.covariance[8] == pytest.approx(0.01, rel=0.2)
    assert yaw_after(range(150, 250), -1.0) == pytest.approx(-1.0, abs=0.01)
    assert estimator.yaw_source == YawSource.HEADING and not estimator.output.status & Status.YAW_OFFSET
    assert estimator.zero_yaw() and yaw_after(range(250, 300), -1.0) == pytest.approx(0.0, abs=0.01)
    assert estimator.output.status & Status.YAW_OFFSET


@pytest.mark.parametrize("direction", [0.0, 1.5, 3.0, 4.5])
@pytest.mark.parametrize("share", [0.2, 1.0])
def test_hard_iron_is_learnt_from_ordinary_turns(direction, share):
    s = robot()
    level = np.hypot(*s.mag[:100].mean(axis=0)[:2])
    result = run(s, s.mag + share * level * np.array([np.cos(direction), np.sin(direction), 0.3]))
    assert np.abs(result.yaw[75 * HZ :]).max() < 1.0 + 7.0 * share and result.sigma[-1] < 10.0
    assert result.wrong_seconds < 5.0 and not result.faults
    np.testing.assert_allclose(result.tilt, run(s).tilt, atol=1e-6)


def test_a_passing_magnet_is_not_learnt():
    s = robot()
    magnet = np.outer(during(s.t, 60, 75), (0.4, -0.3, 0.2)) * np.linalg.norm(s.mag[0])
    assert np.abs(run(s, s.mag + magnet).yaw[30 * HZ :]).max() < 2.0


def test_a_distorted_field_widens_the_sigma_and_leaves_another_heading_alone():
    s = robot(240)
    place = np.cumsum(s.velocity, axis=0) / HZ
    around = (
        0.1 * np.sin(place @ [[0.9, 0.3, 0.5], [0.4, -1.1, 0.7], [0, 0, 0]] + 1.0) * np.linalg.norm(s.mag[0])
    )
    indoors = s.mag + Rotation.from_euler("z", -s.yaw[:, None]).apply(around)
    result = run(s, indoors)
    assert result.sigma[-1] > 2.0 * run(s, s.mag).sigma[-1] and not result.wrong_seconds
    upside_down = run(s, s.mag * (1.0, -1.0, -1.0), heading=s.heading)
    assert "field_mismatch" in upside_down.faults and upside_down.sigma[3 * HZ :].max() < 2.0


def test_the_field_shows_a_new_bias():
    s = simulate(150, HZ, yaw=lambda t: 0.008 * np.maximum(t - 100, 0.0), bias=SMALL_BIAS)
    s.gyro[30 * HZ :, 2] -= 0.009
    result = run(s, s.mag)
    assert np.abs(result.yaw[5 * HZ : 100 * HZ]).max() < 3.0
    assert not result.wrong_seconds  # the turn then cancels the step, and passes for rest
