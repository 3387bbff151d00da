"""A broken sensor gets the fault that is its cause, no other, and a remedy that works."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros import Estimator, estimate
from qkde_ros.analysis.diagnosis import Diagnosis, advice_for
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import Fault
from qkde_ros.core.settings import Settings
from support.cases import G, ramp, rocking, run, score, simulate

# Until the cause is found the filter may lose the tilt, and a gyro in another unit turns too fast.
CONSEQUENCES = {"tilt_lost", "fast_rotation"}
EPOCH_NS = 1_700_000_000 * 10**9


def named(result):
    return set(result.faults) - CONSEQUENCES


def batch(s, stamps=None, arrival=None, **settings):
    estimator = BatchEstimator(Settings(**{"aiding": "accel", **settings}))
    stamp_ns, arrival_ns = (
        None if t is None else EPOCH_NS + np.rint(t * 1e9).astype(np.int64)
        for t in (s.t if stamps is None else stamps, arrival)
    )
    return estimator, estimator.run(stamp_ns, arrival_ns, s.gyro, s.accel, s.mag)


def sigma_deg(result, axis):
    return np.degrees(np.sqrt(result.covariance[:, axis, axis]))


def quantise(s):
    s.gyro, s.accel = np.round(s.gyro / 1.065e-3) * 1.065e-3, np.round(s.accel / 4.8e-3) * 4.8e-3
    s.mag = np.round(s.mag / 0.15) * 0.15
    return s


@pytest.mark.parametrize("quantised", [False, True])
@pytest.mark.parametrize("hz", [20, 200])
@pytest.mark.parametrize("how", ["frozen", "dead", "frozen from the start", "dead from the start"])
@pytest.mark.parametrize("axes", [[0], [2], [0, 1, 2]], ids=["x", "z", "all"])
@pytest.mark.parametrize("sensor", ["gyro", "accel", "mag"])
def test_a_stuck_sensor_or_axis(sensor, axes, how, hz, quantised):
    s = rocking(40, hz=hz)
    s = quantise(s) if quantised else s
    values, start = getattr(s, sensor), 0 if "start" in how else 20 * hz
    values[start:, axes] = values[start, axes] if "frozen" in how else 0.0
    found = named(run(s, mag=True))
    kind = "field" if sensor == "mag" else sensor
    if "dead" in how and len(axes) == 3:
        assert found and found <= {f"bad_{kind}", f"{kind}_stuck"}
    elif "dead" in how and (sensor, axes) == ("mag", [2]):
        assert found <= {"field_mismatch"}  # as a magnetometer with two axes, which serves while level
    elif "dead from" in how and (sensor, axes) == ("accel", [2]):
        assert "accel_stuck" in found and found <= {"accel_stuck", "no_gravity", "bad_accel"}
    else:
        assert found == {f"{kind}_stuck"}


def test_a_frozen_imu_holds_the_attitude_says_it_is_unknown_and_is_forgiven():
    s = rocking(60)
    s.gyro[1000:2000], s.accel[1000:2000] = s.gyro[1000], s.accel[1000]
    _, rows = batch(s)
    tilt, yaw = score(s, rows.quaternion, False)
    assert (rows.faults[1100:2000] == Fault.GYRO_STUCK | Fault.ACCEL_STUCK).all()
    assert (tilt < 3 * sigma_deg(rows, 0))[1100:2000].all() and (abs(yaw) < 3 * sigma_deg(rows, 2))[
        1100:
    ].all()
    assert not rows.faults[2500:].any() and tilt[2500:].max() < 2


MATRICES = {
    "negated": -np.eye(3),
    "x mirrored": np.diag([-1.0, 1, 1]),
    "y mirrored": np.diag([1.0, -1, 1]),
    "x and y swapped": np.eye(3)[[1, 0, 2]],
    "in another order": np.eye(3)[[1, 2, 0]],
    "doubled": 2 * np.eye(3),
    "halved": np.eye(3) / 2,
    "deg/s": np.degrees(np.eye(3)),
    "deg/s and negated": -np.degrees(np.eye(3)),
    "mrad/s": 1e3 * np.eye(3),
    "counts": 131 * np.degrees(np.eye(3)),
}


@pytest.mark.parametrize("mount", [(0, 0, 0), (np.pi / 2, 0, np.pi / 2)])
@pytest.mark.parametrize("error", MATRICES)
def test_a_wrong_gyro_is_named_owned_up_to_and_mended(error, mount):
    s = rocking(40)
    from_body = Rotation.from_euler("xyz", mount).inv()
    s.gyro, s.accel = from_body.apply(s.gyro) @ MATRICES[error].T, from_body.apply(s.accel)
    estimator, rows = batch(s, mount_rpy=mount)
    fault = Fault.GYRO_IN_DEGREES if "deg/s" in error else Fault.GYRO_MISMATCH
    assert (rows.faults[1000:] == fault).all()
    tilt, yaw = score(s, rows.quaternion, False)
    assert tilt[-1] < 3 * sigma_deg(rows, 0)[-1] and sigma_deg(rows, 2)[-1] > 60
    mended = run(s, mount_rpy=mount, **Diagnosis(estimator).remedy(fault))
    assert not mended.faults and mended.tilt[500:].max() < 1 and abs(mended.yaw).max() < 3


@pytest.mark.parametrize("size", [0.85, 1.08, 1.15])
@pytest.mark.parametrize("error", ["negated", "x and y swapped", "doubled", "deg/s"])
def test_a_wrong_gyro_is_named_beside_an_uncalibrated_accelerometer(error, size):
    s = rocking(40)
    s.gyro, s.accel = s.gyro @ MATRICES[error].T, size * s.accel
    fault = Fault.GYRO_IN_DEGREES if "deg/s" in error else Fault.GYRO_MISMATCH
    assert (batch(s)[1].faults[1000:] == fault).all()


@pytest.mark.parametrize(
    "error",
    [
        np.diag([2.0, 1, 1]),
        np.diag([1, 2.0, 1]),
        np.diag([1, 1, 2.0]),
        Rotation.from_euler("z", 0.8).as_matrix(),
    ],
    ids=["x doubled", "y doubled", "z doubled", "turned"],
)
def test_a_gyro_that_no_order_of_axes_mends(error):
    s = simulate(
        60,
        50,
        lambda t: 0.4 * np.sin(1.1 * t),
        lambda t: 0.3 * np.sin(0.7 * t),
        lambda t: 2 * np.sin(0.4 * t),
    )
    s.gyro = s.gyro @ error.T
    estimator, rows = batch(s)
    assert (rows.faults[-500:] == Fault.GYRO_MISMATCH).all()
    mend = Diagnosis(estimator).remedy(Fault.GYRO_MISMATCH)["gyro_matrix"]
    np.testing.assert_allclose(np.reshape(mend, (3, 3)) @ error, np.eye(3), atol=0.06)


@pytest.mark.parametrize(
    "axes", [[[0, 1, 0], [-1, 0, 0], [0, 0, 1]], np.diag([-1, 1, 1]), np.diag([1, 1, -1])]
)
def test_the_field_tells_the_accelerometers_axes_from_the_gyros(axes):
    s = rocking(60)
    s.accel = s.accel @ np.transpose(axes)
    remedy = Diagnosis(batch(s, aiding="accel_mag")[0]).remedy(Fault.GYRO_MISMATCH)
    assert remedy == {"accel_matrix": tuple(np.transpose(axes).ravel())}


def test_the_warning_names_the_value_to_set(caplog):
    s = rocking()
    estimate(s.t, -s.gyro, s.accel)
    estimator = Estimator()
    for row in zip(s.t, -s.gyro, s.accel, strict=True):
        estimator.update(*row)
    assert caplog.text.count("Try gyro_matrix=-1,0,0,0,-1,0,0,0,-1") == 2


def test_a_verdict_on_the_gyro_is_withdrawn_once_it_is_right():
    s = rocking(80)
    s.gyro[:1500] *= -1
    _, rows = batch(s)
    assert rows.faults[1400] == Fault.GYRO_MISMATCH and not (rows.faults[2000:] & Fault.GYRO_MISMATCH).any()


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("reading", [0.1, 3.3, 4.9, 19.6, 32.2, 100, 256, 981, 1000, 2048, 5000, 16384, 1e6])
def test_an_accelerometer_in_any_scale_gives_the_right_tilt(reading, moving):
    s = rocking(50)
    s.accel *= reading / G
    for name in ("t", "gyro", "accel", "truth") if moving else ():
        setattr(s, name, getattr(s, name)[300:])
    s.mag = None
    estimator, rows = batch(s)
    assert (rows.faults[-500:] == Fault.ACCEL_SCALED).all()
    assert score(s, rows.quaternion, False)[0][-500:].max() < 1.5
    assert np.linalg.norm(rows.accel[-1]) == pytest.approx(G, rel=0.04)
    assert not run(s, **Diagnosis(estimator).remedy(Fault.ACCEL_SCALED)).faults


def test_an_accelerometer_that_is_not_in_the_unit_given_is_left_out():
    s = rocking()
    s.accel *= 1000 / G
    estimator, rows = batch(s, accel_unit="m/s^2", gyro_bias=(0.004, -0.003, 0.005))
    assert set(estimator.counts) == {Fault.ACCEL_SCALED} and score(s, rows.quaternion, False)[0].max() < 1
    assert advice_for(estimator)[Fault.ACCEL_SCALED].endswith("Try accel_unit=mg")


@pytest.mark.parametrize("unit", [1, 1 / G, 1000 / G])
def test_no_gravity_is_withdrawn_when_gravity_comes(unit):
    s = rocking(60)
    s.accel[:1000] -= s.truth[:1000, 2] * G
    s.accel *= unit
    _, rows = batch(s)
    assert rows.faults[900] == Fault.NO_GRAVITY and not (rows.faults[1800:] & Fault.NO_GRAVITY).any()
    assert score(s, rows.quaternion, False)[0][2500:].max() < 1.5


@pytest.mark.parametrize("quantised", [False, True])
def test_an_accelerometer_that_clips_on_vibration(quantised):
    s = simulate(10, 400)
    s.accel += s.rng.normal(0, 8, s.accel.shape)
    s = quantise(s) if quantised else s
    assert not named(run(s))
    s.accel = s.accel.clip(-2 * G, 2 * G)
    assert named(run(s)) == {"accel_clipped"}


@pytest.mark.parametrize("quantised", [False, True])
@pytest.mark.parametrize("gyro_range", [2.18, 4.36])
def test_a_gyro_that_clips_for_long_is_not_stuck(gyro_range, quantised):
    s = simulate(20, 100, yaw=lambda t: 24 * ramp(t, 5, 10))
    s = quantise(s) if quantised else s
    s.gyro = s.gyro.clip(-gyro_range, gyro_range)
    result = run(s)
    assert (
        named(result) == {"gyro_clipped"} and abs(result.yaw[-1]) > 30 < sigma_deg(result.result, 2)[-1] * 3
    )


@pytest.mark.parametrize("aiding", ["none", "accel"])
@pytest.mark.parametrize("integrator", ["na_qkde", "magnus6"])
@pytest.mark.parametrize(("axis", "height"), [(2, -35.7), (0, 4.4), (1, 500.0)])
def test_a_spike_costs_only_its_sample(axis, height, integrator, aiding):
    s = rocking(20, hz=100)
    clean = estimate(s.t, s.gyro, s.accel, aiding=aiding, integrator=integrator)
    s.gyro[[200, 1000], axis] += height
    result = estimate(s.t, s.gyro, s.accel, aiding=aiding, integrator=integrator)
    assert result.faults == {"gyro_spike": 2}
    assert np.delete(abs(result.quaternion - clean.quaternion), [200, 1000], axis=0).max() < 1e-3


def test_a_spike_in_the_accelerometer_leaves_the_tilt_alone():
    for height in (39.0, 157.0, 5000.0):
        s = rocking(20, hz=100)
        s.accel[1000, 0] += height
        assert run(s).tilt[500:].max() < 1.5


def test_rates_and_accelerations_in_alternate_messages():
    s = simulate(20, 200, yaw=lambda t: np.pi / 2 * ramp(t, 5, 10))
    s.gyro[::2], s.accel[1::2] = 0, 0
    result = run(s)
    assert abs(result.yaw[-1]) < 3 and result.tilt[200:].max() < 1
    assert named(result) == {"bad_gyro", "bad_accel"}


def three_turns():
    return simulate(120, yaw=lambda t: np.pi / 2 * (ramp(t, 10, 13) + ramp(t, 40, 43) + ramp(t, 70, 73)))


@pytest.mark.parametrize("motion", [three_turns, lambda: rocking(60)])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda m: m * [1, -1, -1],
        lambda m: m[:, [1, 0, 2]] * [1, 1, -1],
        lambda m: m * [1, -1, -1] + [300, 100, -200],
    ],
    ids=["upside down", "swapped", "and with hard iron"],
)
def test_a_field_that_is_misaligned(motion, spoil):
    s = motion()
    s.mag = spoil(s.mag)
    result = run(s, mag=True)
    assert named(result) == {"field_mismatch"}
    assert sigma_deg(result.result, 2)[-1] > 90 and result.tilt[250:].max() < 1


def test_a_field_that_is_rejected_for_long():
    s = simulate(200, 25)
    s.mag[500:] += 40 * np.sin(s.t[500:, None] * [0.9, 1.3, 0.5]) + [0, 0, 90]
    assert named(run(s, mag=True)) == {"field_disturbed"}


@pytest.mark.parametrize(
    "span", [2**32 * 1e-6, 2**32 * 1e-9, 2**16 * 1e-3, 2**32 * 1e-3, 2**32 / 32768, 1, 60, 86400]
)
@pytest.mark.parametrize("signed", [False, True])
def test_a_wrapping_counter_is_no_loop(span, signed):
    s = simulate(20, yaw=lambda t: 2 * ramp(t, 3, 8))
    result = run(s, stamps=(s.t - 15.503) % span - signed * span / 2)
    assert abs(result.yaw[-1]) < 2 and set(result.faults) == {"clock_jump"}


@pytest.mark.parametrize("pace", [1e-6, 1e-3, 0.5, 2, 1e3])
def test_stamps_at_another_pace_than_arrival(pace):
    s = rocking(40, hz=100)
    arrival = s.t + s.rng.uniform(0, 0.004, len(s.t))
    estimator, rows = batch(s, s.t * pace, arrival)
    assert (rows.faults[-1000:] & ~Fault.TILT_LOST == Fault.STAMP_PACE).all() and sigma_deg(rows, 2)[-1] > 45
    remedy = Diagnosis(estimator).remedy(Fault.STAMP_PACE)
    assert remedy == {"sample_rate": pytest.approx(100, abs=0.5)}
    assert not batch(s, s.t * pace, arrival, **remedy)[0].counts


@pytest.mark.parametrize(
    ("turn", "moves"), [*itertools.product([(np.pi, 0, 0), (0, 1.57, 0)], [0, 1]), (0, 1)]
)
def test_two_sensors_on_one_topic(turn, moves):
    s = rocking(30, hz=200) if moves else simulate(30, 200)
    if turn:
        other = Rotation.from_rotvec(turn)
        s.gyro[::2], s.accel[::2] = other.apply(s.gyro[::2]), other.apply(s.accel[::2])
    else:
        still = simulate(15, 200, seed=1)
        s.gyro[::2], s.accel[::2] = still.gyro, still.accel
    result = run(s)
    assert named(result) == {"two_sensors"} and sigma_deg(result.result, 2)[-1] > 60
