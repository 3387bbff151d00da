"""On any input that `estimate` copes with, `smooth` is not much worse, and its variance is no larger."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.motions import ramp
from qkde_ros import estimate, smooth
from qkde_ros.analysis.running import run_chunks
from qkde_ros.core.batch.estimation import BatchEstimator, Readings
from qkde_ros.core.batch.smoothing import smooth_rows
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.samples import Samples
from support.cases import G, rocking, score, simulate
from support.streams import assert_sound, damage

HZ, ROWS = 50, 2000
ROW = np.arange(ROWS)

CLOCKS = {
    "sound": lambda t: t,
    "three zero stamps": lambda t: np.where(abs(ROW - 1000) < 2, 0.0, t),
    "a zero stamp last": lambda t: np.where(ROW == ROWS - 1, 0.0, t),
    "a zero stamp first": lambda t: np.where(ROW == 0, 0.0, t),
    "a wild stamp last": lambda t: t + 40.0 * (ROW == ROWS - 1),
    "wild stamps": lambda t: t + np.select([ROW == 300, ROW == 700, ROW == 900], [0.5, 30.0, -2.9]),
    "stamps that are NaN": lambda t: np.where(ROW % 400 < 2, np.nan, t),
    "frozen at first": lambda t: np.maximum(t, t[300]),
    "frozen for a while": lambda t: np.where(abs(ROW - 1000) < 100, t[900], t),
    "frozen at last": lambda t: np.minimum(t, t[-200]),
    "a 16-bit counter": lambda t: (t - t[0] + 45.0) % 65.536,
    "seconds of a minute": lambda t: (t - t[0] + 45.0) % 60.0,
    "set back near the end": lambda t: t - 3.0 * (ROW > ROWS - 50),
    "set back near the start": lambda t: t - 3600.0 * (ROW > 30),
    "set forward": lambda t: t + 1.9e8 * (ROW > 900),
    "a pause": lambda t: t + 700.0 * (ROW > 900),
    "bursts": lambda t: t[ROW // 4 * 4],
    "out of order": lambda t: np.where(ROW % 4 == 3, t - 1.3 / HZ, t),
}


def _set(name, where, value):
    def spoil(s):
        values = getattr(s, name)
        values[where] = value(values) if callable(value) else value

    return spoil


VALUES = {
    "a gyro that is NaN": _set("gyro", np.s_[[0, 1, 500, 501, -1]], np.nan),
    "a gyro that is NaN for long": _set("gyro", np.s_[800:900], np.nan),
    "a spike": _set("gyro", np.s_[[400, 1200], 0], 30.0),
    "a gyro that clips": _set("gyro", np.s_[:], lambda gyro: gyro.clip(-0.3, 0.3)),
    "a gyro that is frozen for a while": _set("gyro", np.s_[800:1200], lambda gyro: gyro[800]),
    "a gyro that dies": _set("gyro", np.s_[1500:], 0.0),
    "a gyro that starts late": _set("gyro", np.s_[:100], 0.0),
    "a negated gyro": _set("gyro", np.s_[:], lambda gyro: -gyro),
    "an accelerometer that is NaN": _set("accel", np.s_[1800:], np.nan),
    "an accelerometer that freezes": _set("accel", np.s_[1400:], lambda accel: accel[1400]),
    "an accelerometer in mg": _set("accel", np.s_[:], lambda accel: accel * 1000 / G),
    "a field that freezes": _set("mag", np.s_[1200:], lambda mag: mag[1200]),
    "a field with other axes": _set("mag", np.s_[:], lambda mag: mag * [1, -1, -1]),
}


def variances(result):
    return np.diagonal(result.covariance, axis1=1, axis2=2)


def assert_not_much_worse(s, true_yaw, *inputs, margin=(1.5, 0.5), **more):
    filtered, smoothed = (call(*inputs, **more) for call in (estimate, smooth))
    assert_sound(smoothed)
    assert smoothed.faults == filtered.faults
    assert (variances(smoothed) <= variances(filtered)).all()
    errors = (np.square(score(s, result.quaternion, true_yaw)) for result in (filtered, smoothed))
    before, after = (np.sqrt(squares.mean(axis=1)) for squares in errors)
    assert (after < margin[0] * before + margin[1]).all(), (
        f"RMS tilt and yaw in degrees: {before}, smoothed {after}"
    )
    return after


@pytest.mark.parametrize("aiding", ["accel", "accel_mag"])
@pytest.mark.parametrize("start", [100.0, 1.7e9])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_faulty_clock(clock, start, aiding):
    s = rocking()
    stamps = CLOCKS[clock](s.t + start)
    assert_not_much_worse(s, aiding == "accel_mag", stamps, s.gyro, s.accel, s.mag, aiding=aiding)


@pytest.mark.parametrize("aiding", ["accel", "accel_mag"])
@pytest.mark.parametrize("fault", VALUES)
def test_a_faulty_sensor(fault, aiding):
    s = rocking()
    VALUES[fault](s)
    assert_not_much_worse(s, aiding == "accel_mag", s.t, s.gyro, s.accel, s.mag, aiding=aiding)


@settings(max_examples=100)
@given(
    st.integers(0, 2**32), st.sampled_from(["accel", "accel_mag"]), st.sampled_from(["instant", "averaged"])
)
def test_any_mix_of_faults(seed, aiding, sampling):
    s, rng = rocking(seed=seed), np.random.default_rng(seed)
    inputs = (s.t.copy(), s.gyro, s.accel, s.mag)
    for _ in range(rng.integers(1, 8)):
        with np.errstate(invalid="ignore"):
            damage(rng, *inputs)
    # Some of this damage passes for motion, and then a run backward errs as much, but elsewhere.
    assert_not_much_worse(
        s, aiding == "accel_mag", *inputs, margin=(2, 3), aiding=aiding, gyro_sampling=sampling
    )


def test_a_fixed_rate_counts_the_samples_that_were_left_out():
    s = rocking()
    s.gyro[500::7] = np.nan
    errors = assert_not_much_worse(s, False, 0.0 * s.t, s.gyro, s.accel, aiding="accel", sample_rate=HZ)
    assert errors.max() < 1.0


def test_a_gyro_that_the_first_run_blamed_leaves_the_attitude_unknown():
    s = rocking()
    assert np.degrees(np.sqrt(variances(smooth(s.t, -s.gyro, s.accel, aiding="accel"))[-500:])).min() > 90


def driving():
    def speed(t):
        return ramp(t, 3, 8) * (8 + 3 * np.sin(0.5 * t))

    s = simulate(ROWS / HZ, yaw=lambda t: 2 + ramp(t, 8, 12) * np.sin(0.4 * t), speed=speed)
    s.world = s.truth[:, :, 0] * speed(s.t)[:, None]
    return s


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_faulty_clock_with_gnss(clock):
    s = driving()
    world = np.where(ROW[:, None] % 12 == 3, s.world, np.nan)
    inputs = (CLOCKS[clock](s.t + 1.7e9), s.gyro, s.accel)
    _, yaw = assert_not_much_worse(s, True, *inputs, world_velocity=world, aiding="accel")
    assert yaw < 5 or "frozen" in clock


def test_a_reading_with_an_age_belongs_at_its_own_time():
    s, age = driving(), 20
    on_time = np.where(ROW[:, None] % 10 == 0, np.c_[s.world, np.zeros((ROWS, 2))], np.nan)
    on_time[-age:] = np.nan
    tilts = []
    for world in on_time, np.roll(on_time, age, axis=0) + (0, 0, 0, age / HZ, 0):
        estimator = BatchEstimator(Settings(aiding="accel"))
        readings = Readings(s.gyro, s.accel, None, {"world_velocity": world})
        rows = estimator.run_seconds(s.t, *readings)
        smooth_rows(estimator, readings, rows)
        tilt, yaw = score(s, rows.quaternion, True)
        tilts.append(tilt.max())
        assert abs(yaw).max() < 1.5
    assert tilts[1] < tilts[0] + 0.1 < 0.6


@pytest.mark.parametrize("frozen", [300, ROWS])
def test_a_bag_whose_stamps_are_frozen_goes_by_its_record_times(frozen):
    s = rocking()
    arrival = 10**18 + ROW * 10**9 // HZ
    samples = Samples(np.where(frozen > ROW, arrival[0], arrival), arrival, s.gyro, s.accel, None)
    ((_, rows),) = run_chunks(BatchEstimator(Settings(aiding="accel")), [samples], smooth=True)
    assert np.abs(score(s, rows.quaternion, False)).max() < 1.0
