"""Rest is found, and steady motion is not taken for it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros.analysis.stillness import StillnessFinder
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.samples import Samples

BIAS = np.array([0.05, -0.08, -0.03])


def find(rate_of, axis=(0, 0, 1), rate_hz=100, with_field=False, chunk=10**9, spoil=False, aids_of=None):
    """30 s of turning about one axis at `rate_of(t)` rad/s."""
    random, t = np.random.default_rng(0), np.arange(30 * rate_hz) / rate_hz
    rate = np.outer(rate_of(t), axis)
    sensor_from_world = Rotation.from_rotvec(-np.cumsum(rate, axis=0) / rate_hz)
    gyro = rate + BIAS + random.normal(0, 2e-4 * rate_hz**0.5, rate.shape)
    accel = sensor_from_world.apply((0, 0, 9.81)) + random.normal(0, 2e-3 * rate_hz**0.5, rate.shape)
    field = sensor_from_world.apply((0, 20, -40)) + random.normal(0, 0.3, rate.shape)
    if spoil:
        gyro[::97], accel[::89] = np.nan, 1e30
    finder, aids = StillnessFinder(Settings()), aids_of(t) if aids_of else {}
    for start in range(0, len(t), chunk):
        rows = slice(start, start + chunk)
        stamp_ns = np.rint(t[rows] * 1e9).astype(np.int64)
        mag, own = field[rows] if with_field else None, {name: each[rows] for name, each in aids.items()}
        finder.add(Samples(stamp_ns, None, gyro[rows], accel[rows], mag, aids=own))
    return finder.result(1.0)


def shaken_in_the_middle(t):
    return np.where((t > 10) & (t < 20), np.sin(3 * t), 0)


@pytest.mark.parametrize("rate_hz", [10, 100, 2000])
def test_bias_and_noise_come_from_the_still_parts(rate_hz):
    rest = find(shaken_in_the_middle, (1, 0, 0), rate_hz, with_field=True, spoil=True)
    assert 18 < rest.seconds <= 20
    assert all(rows.stop <= 10 * rate_hz or rows.start >= 20 * rate_hz for rows in rest.stretches)
    assert (
        np.abs(rest.gyro_bias - BIAS) < 4 * rest.gyro_bias_error
    ).all() and rest.gyro_bias_error.max() < 1e-4
    assert rest.gyro_noise == pytest.approx([2e-4] * 3, rel=0.15)
    assert rest.accel_noise == pytest.approx([2e-3] * 3, rel=0.15)


def test_the_size_of_a_chunk_changes_nothing():
    whole, pieces = (find(shaken_in_the_middle, chunk=chunk) for chunk in (10**9, 33))
    np.testing.assert_array_equal(whole.gyro_bias, pieces.gyro_bias)
    assert pieces.stretches == [range(1000), range(2000, 3000)]


@pytest.mark.parametrize("rate", [0.02, 0.15])
def test_a_slow_turn_after_rest_is_no_bias(rate):
    rest = find(lambda t: rate * (t >= 5))
    assert rest.gyro_bias == pytest.approx(BIAS, abs=5e-4)


@pytest.mark.parametrize(("axis", "with_field"), [((1, 0, 0), False), ((0, 0, 1), True)])
@pytest.mark.parametrize("rate", [0.005, 0.02, 0.1])
def test_a_steady_turn_that_gravity_or_the_field_shows_is_no_rest(rate, axis, with_field):
    assert find(lambda t: rate + 0 * t, axis, with_field=with_field) is None


def turning_at_first(t):
    return 0.04 * (t < 20)


@pytest.mark.parametrize(
    "aids_of",
    [
        lambda t: {"body_velocity": np.outer(t < 20, (0.1, 0, 0))},
        lambda t: {"wheel_rate": np.outer(turning_at_first(t), (0, 0, 1))},
        lambda t: {"world_velocity": np.outer(t < 20, (0.5, 0, 0))},
        lambda t: {"heading": np.outer((0.04 * t.clip(0, 20) + 6) % (2 * np.pi) - np.pi, (1, 0, 0))},
    ],
)
def test_a_turn_that_another_sensor_shows_is_no_rest(aids_of):
    rest = find(turning_at_first, aids_of=aids_of, chunk=333)
    assert rest.gyro_bias == pytest.approx(BIAS, abs=5e-4)
    assert rest.seconds == 10


@pytest.mark.parametrize(("with_field", "doubted"), [(False, True), (True, False)])
def test_a_steady_field_shows_that_a_rate_about_the_vertical_is_a_bias(with_field, doubted):
    assert find(lambda t: 0 * t, with_field=with_field).may_be_turning == doubted


@pytest.mark.parametrize("aids_of", [None, lambda t: {"body_velocity": np.zeros((len(t), 3))}])
def test_two_steady_rates_settle_nothing_without_a_live_witness(aids_of):
    assert find(lambda t: 0.2 * (t < 20), aids_of=aids_of).may_be_turning


def test_a_second_of_steady_turning_is_no_rest():
    def rate_of(t):
        return np.where((t >= 10) & (t < 11), 0.15, np.sin(3 * t))

    assert find(rate_of) is None
