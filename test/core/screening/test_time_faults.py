"""What real clocks do."""

import numpy as np
import pytest

from qkde_ros import Estimator, Status, estimate
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import Fault
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from support.streams import AIDINGS, INTEGRATORS, aided, angle, assert_sound, rotation, tilt_deg, turning, yaw

EPOCH_NS = 1_700_000_000 * 10**9


@pytest.fixture(params=[(i, a) for i in INTEGRATORS for a in AIDINGS], ids="-".join)
def mode(request):
    return dict(zip(("integrator", "aiding"), request.param, strict=True))


def nanoseconds(t):
    return np.rint(t * 1e9).astype(np.int64)


@pytest.mark.parametrize("stamp_ns", [0, EPOCH_NS - 5], ids=["zero", "frozen"])
def test_without_stamps_arrival_time_is_the_clock(mode, stamp_ns):
    t, *sensors = turning(4.0, 0.5)
    arrival = EPOCH_NS + nanoseconds(t + np.random.default_rng(0).uniform(0.0, 0.004, len(t)))
    estimator, live = BatchEstimator(Settings(**mode)), StreamingEstimator(Settings(**mode))
    rows = estimator.run(np.full(len(t), stamp_ns), arrival, *sensors)
    assert yaw(rows.quaternion)[-1] == pytest.approx(2.0, rel=0.02)
    first = 40 if stamp_ns else 0
    np.testing.assert_array_equal(rows.stamp_ns[first:], arrival[first:])
    assert estimator.counts[Fault.NO_STAMP] > 350
    for row, when in enumerate(arrival.tolist()):
        assert live.push(stamp_ns, when, *(tuple(s[row]) for s in sensors)).stamp_ns == rows.stamp_ns[row]


def test_with_no_clock_at_all_the_error_names_sample_rate(mode):
    t, *sensors = turning(4.0, 0.5)
    with pytest.raises(ValueError, match="sample_rate"):
        estimate(0.0 * t, *sensors, **mode)
    estimator = Estimator(**mode)
    with pytest.raises(ValueError, match="sample_rate"):
        [estimator.update(*row) for row in zip(0.0 * t, *sensors, strict=True)]
    result = estimate(0.0 * t, *sensors, sample_rate=100, **mode)
    assert (yaw(result.quaternion)[-1], result.faults) == (pytest.approx(2.0, rel=0.01), {})


@pytest.mark.parametrize("burst", [2, 4, 20])
def test_every_sample_of_a_burst_is_used(mode, burst):
    # The sample that opens each burst turns backward, so it cannot stand for the others.
    t, *sensors = turning(40.0, lambda t: np.where(np.arange(len(t)) % burst == 0, -0.2, 0.9))
    result = estimate(t[np.arange(len(t)) // burst * burst], *sensors, **mode)
    assert yaw(result.quaternion)[-1] == pytest.approx(40.0 * (0.9 - 1.1 / burst), rel=0.02)
    assert set(result.faults) == {"repeated_stamp"}


def test_messages_sent_twice_change_nothing(mode):
    inputs = turning(3.0, np.cos)
    twice = estimate(*(np.repeat(values, 2, axis=0) for values in inputs), **mode)
    assert angle(twice.quaternion[::2], estimate(*inputs, **mode).quaternion).max() < 3e-3


def test_stamps_out_of_order_count_no_time_twice(mode):
    t, *sensors = turning(4.0, 0.5, rate=200.0)
    t[3::4] = t[2::4] - 0.003
    result = estimate(t, *sensors, **mode)
    assert yaw(result.quaternion)[-1] == pytest.approx(2.0, rel=0.005)
    assert result.faults == {"late_stamp": 200}


@pytest.mark.parametrize("jump", [1.9e8, -1.9e8, 3600.0, -3600.0, -2.0])
def test_the_estimate_carries_on_when_the_clock_is_set(mode, jump):
    t, gyro, accel, mag = turning(10.0, lambda t: 0.5 * (t > 4.0))
    gyro += (0.01, -0.02, 0.005)
    clean = estimate(t, gyro, accel, mag, **mode)
    result = estimate(1.7e9 + t + jump * (t > 6.0), gyro, accel, mag, **mode)
    assert angle(result.quaternion, clean.quaternion).max() < 1e-4
    np.testing.assert_allclose(result.gyro_bias, clean.gyro_bias, atol=1e-5)
    assert result.faults == {"clock_jump": 1}


@pytest.mark.parametrize("start", [0.0, 1.7e9])
@pytest.mark.parametrize("rows", [[300], [300, 301, 302], [100, 102, 300]], ids=["one", "run", "several"])
@pytest.mark.parametrize("offset", [1e6, 30.0, 0.5, -0.5, -2.9, -1e6, np.nan, None])
def test_a_wild_stamp_costs_at_most_its_sample(start, rows, offset):
    t, *sensors = turning(5.0, 0.5)
    for aiding in AIDINGS:
        stamps = start + t
        stamps[rows] = 0.0 if offset is None else stamps[rows] + offset
        result = estimate(stamps, *sensors, aiding=aiding, integrator="magnus6")
        errors = angle(result.quaternion, estimate(t, *sensors, aiding=aiding).quaternion)
        assert np.delete(errors, rows).max() < (6e-3 if aiding == "accel_mag" else 3e-3)
        assert errors[rows[0]] < (0.3 if offset == 0.5 else 0.01)
        assert result.faults["wild_stamp"] >= 1
        assert len(rows) > 1 or len(result.faults) == 1


def test_a_wild_stamp_in_every_mode(mode):
    t, *sensors = turning(4.0, 0.5)
    t[200] = 1e9
    assert yaw(estimate(t, *sensors, **mode).quaternion)[-1] == pytest.approx(2.0, rel=0.005)


@pytest.mark.parametrize(("start", "seconds"), [(0.0, 4.0), (1.7e9, 4.0), (50.0, 0.5)])
def test_the_second_lap_of_a_loop_equals_the_first(mode, start, seconds):
    t, *sensors = turning(seconds, np.cos)
    result = estimate(np.tile(start + t, 3), *(np.tile(values, (3, 1)) for values in sensors), **mode)
    for rows in (result.quaternion, result.gyro_bias, result.covariance):
        first, second, third = np.split(rows, 3)
        np.testing.assert_array_equal(second, first)
        np.testing.assert_array_equal(third, first)
    assert result.faults == {"loop": 2}


def test_a_loop_resets_a_node_that_joined_the_first_lap_late(mode):
    lap = turning(6.0, np.cos)
    result = estimate(*(np.concatenate([values[300:], values]) for values in lap), **mode)
    np.testing.assert_array_equal(result.quaternion[-600:], estimate(*lap, **mode).quaternion[1:])


def test_a_short_gap_is_bridged(mode):
    inputs = [np.delete(values, slice(200, 230), axis=0) for values in turning(4.0, 0.5)]
    result = estimate(*inputs, **mode)
    assert yaw(result.quaternion)[[200, -1]] == pytest.approx([1.15, 2.0], rel=0.01)
    assert result.faults == {"dropout": 1}


def test_a_long_gap_is_held_and_raises_the_covariance(mode):
    inputs = [np.delete(values, slice(400, 900), axis=0) for values in turning(10.0, 0.5)]
    result = estimate(*inputs, **mode)
    assert angle(result.quaternion[400], result.quaternion[399]) < 1e-12
    assert result.status[400] & Status.HELD
    assert (np.diag(result.covariance[400]) > 10.0 * np.diag(result.covariance[399])).all()
    assert result.faults == {"gap": 1}
    assert_sound(result)


@aided
@pytest.mark.parametrize("roll", [0.1, 0.5, 1.5, 3.0])
def test_tilt_is_regained_quickly_after_a_long_gap(aiding, roll):
    t, gyro, accel, mag = turning(14.0)
    truth = rotation([np.cos(roll / 2), np.sin(roll / 2), 0, 0])
    t[1000:] += 5.0
    accel[1000:], mag[1000:] = truth.inv().apply(accel[1000:]), truth.inv().apply(mag[1000:])
    assert tilt_deg(estimate(t, gyro, accel, mag, aiding=aiding).quaternion[1100:], truth).max() < 1.0


@pytest.mark.parametrize("unit_ns", [1000, 10**6])
@pytest.mark.parametrize("start_ns", [EPOCH_NS, EPOCH_NS + 987_000_000, 20_400_000_000])
@pytest.mark.parametrize("rate", [20.0, 200.0])
def test_another_unit_in_nanosec_is_converted_and_named(unit_ns, start_ns, rate):
    t, *sensors = turning(6.0, lambda t: 0.5 + np.sin(t), rate=rate)
    seconds, fraction = np.divmod(start_ns + nanoseconds(t), 10**9)
    arrival = EPOCH_NS + nanoseconds(t + np.random.default_rng(0).uniform(0.0, 0.004, len(t)))
    estimator = BatchEstimator(Settings(integrator="magnus4"))
    rows = estimator.run(seconds * 10**9 + fraction // unit_ns, arrival, *sensors)
    # The unit shows after three stamps of one second. If they count from boot, only once that is over.
    error = 0.01 if start_ns == EPOCH_NS else 0.5
    assert yaw(rows.quaternion)[-1] == pytest.approx(3.0 + 1.0 - np.cos(6.0), abs=error)
    assert set(estimator.counts) == {Fault.STAMP_UNIT} and rows.stamp_ns[-1] == arrival[-1]


@pytest.mark.parametrize(("rate", "start_ns"), [(1.0, EPOCH_NS), (8000.0, EPOCH_NS), (8000.0, 0)])
def test_sound_stamps_with_small_fractions_are_left_alone(rate, start_ns):
    t, *sensors = turning(40 / rate, 0.1, rate=rate)
    estimator = BatchEstimator(Settings(max_gap=3.0))
    estimator.run(start_ns + nanoseconds(t), EPOCH_NS + nanoseconds(t), *sensors)
    assert not estimator.counts


@pytest.mark.parametrize(("start", "fault"), [(100.0, "gap"), (1.7e9, "clock_jump")])
def test_nothing_sets_a_clock_that_counts_from_boot(start, fault):
    t, *sensors = turning(4.0)
    assert estimate(start + t + 628.0 * (t > 2.0), *sensors).faults == {fault: 1}


def test_the_tilt_is_set_afresh_after_a_pause_between_two_flights():
    t, gyro, accel, _ = turning(11.0, rate=25.0)
    slope = rotation([np.cos(0.07), np.sin(0.07), 0, 0])
    accel[250:] = slope.inv().apply(accel[250:])
    result = estimate(100.0 + t + 628.0 * (t >= 10.0), gyro, accel, aiding="accel")
    assert tilt_deg(result.quaternion[-1], slope) < 1.0


def test_stamps_at_a_real_epoch_lose_no_precision(mode):
    t, *sensors = turning(4.0, np.cos, rate=286.0)
    early, late = (
        BatchEstimator(Settings(**mode)).run(nanoseconds(t) + s, None, *sensors) for s in (0, EPOCH_NS + 7)
    )
    np.testing.assert_allclose(late.quaternion, early.quaternion, rtol=0, atol=1e-12)
