"""Errors and lags that were put in on purpose must come out."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from qkde_ros.analysis.validation.comparison import compare
from qkde_ros.analysis.validation.delivery import LiveRun, check_delivery
from qkde_ros.analysis.validation.lag import estimate_lag_ns
from qkde_ros.analysis.validation.track import Track
from qkde_ros.core.errors import InputError
from qkde_ros.simulation.trajectories import TRAJECTORIES


def history(rate=100, duration=20, start=0.0, error=None, motion="tumble", jitter=0.0):
    """`error` gives a rotation in the world frame for an array of times."""
    t = start + np.arange(round(duration * rate)) / rate
    attitude = Rotation.from_quat(np.roll(TRAJECTORIES[motion].attitude(t), -1, axis=1))
    attitude *= Rotation.from_rotvec(np.random.default_rng(0).normal(0, jitter, (len(t), 3)))
    attitude = error(t) * attitude if error else attitude
    return np.rint(t * 1e9).astype(np.int64) + 10**18, np.roll(attitude.as_quat(), 1, axis=1)


def track(*how, **named):
    return Track([history(*how, **named)])


def turn(axis, degrees):
    return Rotation.from_rotvec(np.multiply.outer(np.radians(degrees), axis))


@settings(max_examples=30)
@given(st.floats(0, 170), st.floats(-179, 179), st.floats(0, 6.28))
def test_tilt_and_heading_are_told_apart(tilt, heading, azimuth):
    error = turn((np.cos(azimuth), np.sin(azimuth), 0), tilt) * turn((0, 0, 1), heading)
    figures = compare(track(10, 2, error=lambda t: error), track(10, 2), "none").summary()
    found = [figures[name]["max_deg"] for name in ("tilt", "heading", "total")]
    assert found == pytest.approx([tilt, abs(heading), np.degrees(error.magnitude())], abs=1e-9)


@pytest.mark.parametrize("alignment, offset, worst", [("start", 175, 10), ("mean", 180, 5)])
def test_a_yaw_offset_is_removed_and_drift_is_not(alignment, offset, worst):
    drifting = track(error=lambda t: turn((0, 0, 1), 175 + t / 2))
    figures = compare(drifting, track(), alignment).summary()
    assert figures["yaw_offset_deg"] == pytest.approx(offset, abs=0.01)
    assert figures["heading"]["max_deg"] == pytest.approx(worst, abs=0.01)
    assert figures["heading"]["drift_deg_per_min"] == pytest.approx(30)
    assert figures["tilt"]["max_deg"] < 1e-10


@pytest.mark.parametrize("recovery", [0.5, -0.5, -1.5])
def test_an_error_that_jumps_at_a_gap_and_recovers_is_no_drift(recovery):
    """The heading is half a turn off at 20 s, and is back within 8 s, whichever way round."""

    def error(t):
        return turn((0, 0, 1), 0.3 + np.where((t > 20) & (t < 28), 180 + recovery * 45 * (t - 20), 0))

    figures = compare(track(50, 120, error=error), track(50, 120), "none").summary()["heading"]
    assert abs(figures["drift_deg_per_min"]) < 0.01 and figures["max_deg"] > 170


@pytest.mark.parametrize("rates", [(500, 7), (7, 500)])
def test_a_slow_side_is_never_interpolated(rates):
    figures = compare(track(rates[0]), track(rates[1], start=0.0013), "none").summary()
    assert figures["compared"] in (139, 140) and figures["total"]["max_deg"] < 2e-4


def test_holes_disorder_signs_and_bad_rows_in_a_reference_add_no_error():
    stamp_ns, quaternion = history(200)
    rows = np.random.default_rng(1).permutation(np.r_[0:1000, 500:600, 3000:4000])
    quaternion = quaternion[rows] * np.where(rows % 2, -1.01, 1)[:, None]
    quaternion[rows == 10], quaternion[rows == 20] = np.nan, 0
    result = compare(track(50, start=0.001), Track([(stamp_ns[rows], quaternion)]), "none")
    assert result.coverage == pytest.approx(0.5, abs=0.01) and result.summary()["total"]["max_deg"] < 0.01


def test_the_figures_of_a_run_of_many_blocks():
    """The heading drifts through several whole turns, and the tilt grows steadily."""
    drifting = track(100, 1000, error=lambda t: turn((1, 0, 0), t / 100) * turn((0, 0, 1), t))
    figures = compare(drifting, track(100, 1000), "start").summary()
    assert (figures["compared"], figures["duration_s"]) == (100_000, pytest.approx(999.99))
    assert figures["heading"]["drift_deg_per_min"] == pytest.approx(60)
    expected = {"rms_deg": 10 / 3**0.5, "max_deg": 10, "final_deg": 10, "drift_deg_per_min": 0.6}
    assert figures["tilt"] == pytest.approx(expected, rel=1e-4)


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 10**5), st.integers(0, 30_000), st.integers(1, 9)), max_size=6))
def test_a_track_is_its_batches_sorted_with_the_last_of_each_stamp(spans):
    random, batches, expected = np.random.default_rng(0), [], {}
    for number, (first, count, step) in enumerate(spans):
        stamp_ns = random.permutation(first + step * np.arange(count))
        batches.append((stamp_ns, np.tile([np.cos(number), np.sin(number), 0, 0], (count, 1))))
        expected |= dict.fromkeys(stamp_ns.tolist(), np.cos(number))
    merged, stamps = Track(batches), np.array(sorted(expected), np.int64)
    assert [stamp for block in merged.stamps() for stamp in block.tolist()] == stamps.tolist()
    np.testing.assert_allclose(merged.at(stamps[::-1])[::-1, 0], [expected[at] for at in stamps.tolist()])


@pytest.mark.parametrize("start", [19, 19.99, 1000])
def test_too_little_overlap_is_an_error(start):
    with pytest.raises(InputError, match="overlap.*--lag"):
        compare(track(), track(start=start), "mean")


@pytest.mark.parametrize(
    "lag, rate, jitter",
    [(0.0, 10, 0.0), (0.0043, 120, 2e-3), (-0.25, 500, 0.0), (3.217, 10, 0.0), (-1e9, 120, 2e-3)],
)
def test_the_lag_is_found_whatever_the_yaw_drift_and_rate(lag, rate, jitter):
    estimate = track(error=lambda t: turn((0, 0, 1), 70 + t / 10))
    reference = track(rate, 15, start=2.003, jitter=jitter).shifted(-round(lag * 1e9))
    assert estimate_lag_ns(estimate, reference) / 1e9 == pytest.approx(lag, abs=1e-3)


@pytest.mark.parametrize("lag", [0.0, 0.013, -0.31])
def test_on_a_periodic_motion_the_smallest_lag_is_taken(lag):
    reference = track(50, motion="coning").shifted(-round(lag * 1e9))
    assert estimate_lag_ns(track(motion="coning"), reference) / 1e9 == pytest.approx(lag, abs=1e-4)


@pytest.mark.parametrize(
    "motions, why", [(("constant", "constant"), "steady"), (("tumble", "coning"), "no lag")]
)
def test_a_lag_that_the_motion_does_not_show_is_refused(motions, why):
    with pytest.raises(InputError, match=why):
        estimate_lag_ns(track(motion=motions[0]), track(motion=motions[1]))


STAMP_NS, QUATERNION = history(10, 2)


@pytest.mark.parametrize(
    "change, failure",
    [
        ({}, None),
        ({"tf_stamp_ns": None, "tf_quaternion": None}, None),
        ({"quaternion": QUATERNION[1:]}, "19 messages on imu/data"),
        ({"quaternion": QUATERNION * np.nan}, "not a unit quaternion"),
        ({"tf_quaternion": QUATERNION[1:]}, "19 messages on /tf"),
        ({"tf_quaternion": QUATERNION[::-1]}, "disagree"),
        ({"tf_stamp_ns": STAMP_NS + 1}, "disagree"),
    ],
)
def test_whatever_a_live_run_loses_or_garbles_is_a_failure(change, failure):
    whole = LiveRun(
        stamp_ns=STAMP_NS,
        quaternion=QUATERNION,
        covariance=np.zeros((20, 3, 3)),
        tf_stamp_ns=STAMP_NS,
        tf_quaternion=QUATERNION,
        sent=20,
        log="",
    )
    failures = check_delivery(replace(whole, **change), QUATERNION).failures
    assert failure in failures[0] if failure else not failures
