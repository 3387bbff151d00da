"""Measured velocities, sound and bad, and the smoother."""

import numpy as np
import pytest

from qkde_ros import Estimator, Status, estimate, smooth
from support.cases import CHEAP_BIAS, ramp, score, shaken, simulate
from support.streams import angle

SUBJECTS = {"body": "the odometry", "world": "the GNSS velocity"}


def speed(t):
    return 8.0 * ramp(t, 5, 13) + 3.0 * ramp(t, 15, 25) * np.sin(0.3 * t)


def drive(heading=2.0, delay=0.2, seconds=90):
    """A car in bends, with wheels at 25 Hz that read 3 % high, and fixes at 5 Hz."""

    def yaw(t):
        return heading + ramp(t, 8, 14) * np.sin(0.2 * t)

    s = simulate(seconds, yaw=yaw, speed=speed, bias=CHEAP_BIAS)
    s.body, s.world = np.full((2, len(s.t), 3), np.nan)
    s.body[::2] = 1.03 * np.outer(speed(s.t[::2]), (1, 0, 0))
    then = s.t[::10] - delay
    s.world[::10] = speed(then)[:, None] * np.c_[np.cos(yaw(then)), np.sin(yaw(then)), 0.0 * then]
    s.body[:, 0] += s.rng.normal(0.0, 0.02, len(s.t)) * (s.body[:, 0] > 0.0)
    s.world += s.rng.normal(0.0, 0.05, s.world.shape)
    return s


def aided(s, call=estimate, mag=None, **more):
    result = call(s.t, s.gyro, s.accel, mag, aiding="accel" if mag is None else "accel_mag", **more)
    return result, *score(s, result.quaternion, "world_velocity" in more or mag is not None)


def test_wheels_hold_the_tilt_through_acceleration():
    s = drive()
    result, tilt, _ = aided(s, body_velocity=s.body)
    assert tilt[100:].max() < 0.5 < aided(s)[1].max()
    assert not result.faults and result.status[-1] & Status.VELOCITY_USED


@pytest.mark.parametrize("heading", [0.0, 2.0, np.pi, -1.3])
@pytest.mark.parametrize("delay", [0.0, 0.4])
def test_a_world_velocity_gives_the_heading_from_any_start(heading, delay):
    s = drive(heading, delay)
    result, tilt, yaw = aided(s, world_velocity=s.world)
    found = result.status & Status.GNSS_HEADING != 0
    assert not found[:250].any() and found[1000:].all() and not result.faults
    assert result.covariance[~found, 2, 2].min() > 3.0
    assert np.abs(yaw[2000:]).max() < 2.0 and tilt[2000:].max() < 0.5
    assert np.mean(np.abs(yaw[found]) < 3.0 * np.degrees(np.sqrt(result.covariance[found, 2, 2]))) > 0.95


def test_velocities_follow_the_mount_and_the_world_frame():
    s = drive()
    enu = aided(s, body_velocity=s.body, world_velocity=s.world)[0].quaternion
    swap = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])
    more = {"body_velocity": s.body * (1, -1, -1), "world_velocity": s.world @ swap, "world_frame": "ned"}
    flipped = (s.t, s.gyro * (1, -1, -1), s.accel * (1, -1, -1))
    w, x, y, z = estimate(*flipped, aiding="accel", mount_rpy=(np.pi, 0, 0), **more).quaternion.T
    assert np.degrees(angle(np.sqrt(0.5) * np.c_[-x - y, w + z, w - z, y - x], enu))[1000:].max() < 0.1


def spoil(values, s, kind):
    values, during = values.copy(), (s.t > 40.0) & (s.t < 50.0)
    if kind == "jumps":
        values[1000::246] += 30.0
    elif kind == "stands still":
        values[during] *= 0.0
    elif kind == "wheels slip":
        values[:, 0] += 4.0 * ramp(s.t, 40, 41) * (1.0 - ramp(s.t, 42, 43))
    elif kind == "has stopped":
        values[s.t > 40.0] = np.nan
    else:
        values[:, 0] *= -1.0
    return values


@pytest.mark.parametrize("kind", ["jumps", "stands still", "wheels slip", "has stopped", "its sign"])
@pytest.mark.parametrize(("name", "fault"), [("body", "bad_odometry"), ("world", "bad_gnss")])
def test_a_bad_velocity_is_survived_and_named(kind, name, fault, caplog):
    s = drive()
    result, tilt, _ = aided(s, **{f"{name}_velocity": spoil(getattr(s, name), s, kind)})
    assert set(result.faults) == {fault}
    assert SUBJECTS[name] in caplog.text and kind in caplog.text
    assert np.sqrt(np.mean(tilt[1500:] ** 2)) < max(1.25 * np.sqrt(np.mean(aided(s)[1][1500:] ** 2)), 2.0)
    if kind not in ("has stopped", "its sign"):
        assert result.status[-1] & Status.VELOCITY_USED


def test_a_carried_robot_has_still_wheels():
    s = simulate(
        60, velocity=lambda t: ramp(t, 10, 12) * np.array([1.0 + 0 * t, np.sin(t), 0.3 * np.sin(2 * t)])
    )
    result, tilt, _ = aided(s, body_velocity=np.zeros_like(s.gyro))
    assert set(result.faults) == {"bad_odometry"}
    assert tilt[1500:].max() < 1.0 + aided(s)[1][1500:].max()


def test_moving_wheels_rule_rest_out():
    s = simulate(30, yaw=lambda t: 0.02 * t, speed=1.0)
    assert aided(s)[0].status[-1] & Status.AT_REST
    result, _, yaw = aided(s, body_velocity=np.tile((1.0, 0.0, 0.0), (len(s.t), 1)))
    assert not (result.status[100:] & Status.AT_REST).any() and not result.faults


@pytest.mark.parametrize(("declination", "faults"), [(0.0, set()), (0.8, {"heading_conflict"})])
def test_a_field_that_disagrees_with_the_world_velocity_is_named(declination, faults):
    s = drive()
    result, _, yaw = aided(s, mag=s.mag, world_velocity=s.world, declination=declination)
    assert set(result.faults) == faults and np.abs(yaw[2000:]).max() < 2.0


def test_streaming_equals_the_batch():
    s, estimator = drive(seconds=25), Estimator(aiding="accel")
    rows = [
        estimator.update(t, gyro, accel, body_velocity=body, world_velocity=world)
        for t, gyro, accel, body, world in zip(s.t, s.gyro, s.accel, s.body, s.world, strict=True)
    ]
    result = aided(s, body_velocity=s.body, world_velocity=s.world)[0]
    np.testing.assert_allclose(rows, result.quaternion, atol=1e-7)
    assert (
        estimator.status == result.status[-1] == Status.VELOCITY_USED | Status.GNSS_HEADING | estimator.status
    )


def test_smoothing_is_right_from_the_first_sample_in_motion():
    s = shaken(1.0, 15, 30)
    result, tilt, _ = aided(s, smooth)
    assert tilt.max() < 2.0 < 30.0 < aided(s)[1].max()
    assert np.all(np.linalg.eigvalsh(result.covariance) > 0.0)
    np.testing.assert_allclose(result.gyro_bias[:, :2], np.tile((0.004, -0.003), (len(s.t), 1)), atol=2e-3)


@pytest.mark.parametrize("source", ["field", "fixes"])
def test_smoothing_gives_the_heading_from_the_first_sample(source):
    s = drive()
    s.mag[:1000] = np.nan
    _, tilt, yaw = aided(s, smooth, **({"mag": s.mag} if source == "field" else {"world_velocity": s.world}))
    assert np.abs(yaw).max() < 3.0 and tilt.max() < (2.0 if source == "field" else 1.5)


def test_smoothing_without_aiding_changes_nothing():
    s = drive(seconds=10)
    np.testing.assert_array_equal(smooth(s.t, s.gyro).quaternion, estimate(s.t, s.gyro).quaternion)


@pytest.mark.parametrize(
    "settings", [{}, {"gyro_sampling": "averaged"}, {"gyro_bias": CHEAP_BIAS, "latency": 0.01}]
)
def test_smoothing_copes_with_faults_and_a_loop(settings):
    s = simulate(
        30, roll=lambda t: 0.5 * ramp(t, 3, 5) * np.sin(t), yaw=lambda t: ramp(t, 3, 9), bias=CHEAP_BIAS
    )
    t, gyro, accel = np.tile(s.t + 100.0, 2), np.tile(s.gyro, (2, 1)), np.tile(s.accel, (2, 1))
    gyro[400], accel[600:620], t[800] = np.nan, np.nan, 5e6
    ours, forward = (call(t, gyro, accel, aiding="accel", **settings) for call in (smooth, estimate))
    assert ours.faults == forward.faults and "loop" in ours.faults
    for half in np.split(ours.quaternion, 2):
        tilt, yaw = score(s, half, False)
        assert tilt.max() < 1.5 and np.abs(yaw).max() < 1.5
