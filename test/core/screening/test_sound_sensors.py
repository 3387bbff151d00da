"""Sound input is never blamed, however wild."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.population.runs import draw
from bench.population.vehicles import thrust_along
from qkde_ros import estimate, propagate
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import Fault, named_counts
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.source import open_recording
from support.cases import G, ramp, rocking, simulate

# A magnet is fixed to the sensor in these, which is hard iron.
WITH_IRON = {"33_disturbed_attached_magnet_2cm", "35_disturbed_attached_magnet_4cm"}


def blamed(t, gyro, accel, mag):
    """All faults but those that say what the filter does, and blame no sensor."""
    found = estimate(t, gyro, accel, mag, aiding="accel" if mag is None else "accel_mag").faults
    return set(found) - {"fast_rotation", "tilt_lost", "field_disturbed"}


def assert_sound(s):
    assert not blamed(s.t, s.gyro, s.accel, s.mag)
    alone = estimate(s.t, s.gyro, s.accel, aiding="none").quaternion
    np.testing.assert_allclose(alone, propagate(s.t, s.gyro), atol=1e-12)


@pytest.mark.population
@pytest.mark.parametrize("seed", range(42))
def test_the_population_without_events(seed):
    trial = draw(seed, events=False, seconds=120.0)
    assert not blamed(trial.t, trial.gyro, trial.accel, trial.mag), trial.name


@pytest.mark.population
def test_real_recordings_whole_and_started_in_motion(shared_data):
    found = {}
    for path in sorted((shared_data / "truth").glob("*/*.npz")):
        data = dict(np.load(path))
        for start in (0, len(data["t"]) // 3, len(data["t"]) // 2):
            columns = (data[name][start:] if name in data else None for name in ("t", "gyro", "accel", "mag"))
            allowed = {"field_mismatch", "field_disturbed"} if path.stem in WITH_IRON else set()
            found[path.stem, start] = blamed(*columns) - allowed
    assert len(found) > 100 and not {trial: faults for trial, faults in found.items() if faults}


@pytest.mark.population
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bags/husky_on_its_side.bag", set()),
        ("bags/jazzy_simulation", set()),
        ("bags/microstrain_tumbling", set()),
        ("bags/phidgets_upside_down.bag", set()),
        ("bags/rov_zero_stamps", {"no_stamp", "no_gravity"}),
        ("bags/turtlebot3_gazebo.bag", {"no_gravity"}),
        ("logs/px4_sensor_combined.csv", set()),
        ("logs/xio_fusion.csv", set()),
        ("logs/xsens.txt", set()),
    ],
)
def test_real_bags_and_logs(shared_data, name, expected):
    estimator = BatchEstimator(Settings(aiding="accel_mag", integrator="magnus4"))
    for chunk in open_recording(shared_data / name).chunks():
        estimator.run(chunk.stamp_ns, chunk.arrival_ns, chunk.gyro, chunk.accel, chunk.mag)
    assert set(named_counts(estimator.counts)) - {"tilt_lost", "dropout"} == expected


@settings(max_examples=60)
@given(
    st.floats(0.5, 33.0),
    st.sampled_from([0.0, 0.002, 0.02, 0.1]),
    st.sampled_from([-1.0, 5.0]),
    st.sampled_from([0.0, 2.0]),
    st.sampled_from([0.0, 0.4]),
    st.sampled_from([1e-9, 1.065e-3]),
    st.sampled_from([3e-5, 7e-5, 3e-4]),
)
def test_a_steady_spin_on_or_off_the_axis(rate, arm, start, spin_up, tilt, count, noise):
    def yaw(t):
        since = np.maximum(t - start, 0)
        return rate * np.where(since < spin_up, since**2 / (2 * spin_up + 1e-9), since - spin_up / 2)

    s = simulate(30, 200, roll=tilt, yaw=yaw, arm=(arm * (spin_up > 0 or start < 0), 0, 0), gyro_noise=noise)
    s.gyro = np.round(s.gyro / count) * count
    assert_sound(s)


@pytest.mark.parametrize(("rate", "arm"), [(3.3, 0.3), (3.9, 0.3), (6.9, 0.1)])
@pytest.mark.parametrize("bias", [(0.002, 0.005, -0.005), (0.04, -0.03, -0.05)])
def test_a_long_spin_off_the_axis(rate, arm, bias):
    def yaw(t):
        return rate * np.where(t < 6, np.maximum(t - 4, 0) ** 2 / 4, t - 5)

    assert_sound(simulate(60, 100, yaw=yaw, arm=(arm, 0, 0), bias=bias))


@pytest.mark.parametrize(("length", "swing"), [(0.3, 0.18), (0.3, 0.25), (1.0, 0.7), (3.0, 1.0)])
def test_a_pendulum_whose_accelerometer_shows_no_tilt(length, swing):
    def roll(t):
        return swing * ramp(t, 4, 7) * np.sin(np.sqrt(G / length) * t)

    assert_sound(simulate(60, 100, roll=roll, arm=(0, 0, -length), bias=(0.08, -0.07, 0.09)))


@pytest.mark.parametrize("drag", [0.15, 0.3, 0.5])
@pytest.mark.parametrize(("speed", "turn_rate"), [(8, 0.6), (8, 0.8), (10, 0.7)])
def test_a_multirotor_in_a_steady_orbit_with_a_fixed_heading(speed, turn_rate, drag):
    t = np.arange(6001) / 50
    cos, sin = np.cos(turn_rate * t), np.sin(turn_rate * t)
    force = speed * turn_rate * np.c_[-sin, cos, 0 * t] + (0, 0, G)
    attitude = thrust_along(force + drag * speed * np.c_[cos, sin, 0 * t], 0 * t)
    noise = np.random.default_rng(0).normal(size=(2, len(t) - 2, 3))
    gyro = (attitude[:-2].inv() * attitude[2:]).as_rotvec() * 25 + 0.002 * noise[0]
    accel = attitude.inv().apply(force)[1:-1] + 0.02 * noise[1]
    assert not blamed(t[1:-1], gyro, accel, None)


@pytest.mark.parametrize(("start", "seconds"), [(0, 0.6), (0, 1.5), (2, 2), (10, 6)])
def test_free_fall(start, seconds):
    def velocity(t):
        fallen = np.clip(t - start + 0.01, 0, seconds) * (1 - ramp(t, start + seconds, start + 1.1 * seconds))
        return 0 * t, 0 * t, -G * fallen

    assert_sound(simulate(25, 100, velocity=velocity))


@pytest.mark.parametrize("height", [-8, -2, 3, 10])
@pytest.mark.parametrize("frequency", [0.6, 1.2, 2.2])
def test_a_sensor_far_from_a_rolling_boats_axis(height, frequency):
    assert_sound(simulate(90, 25, roll=lambda t: 0.25 * np.sin(frequency * t), arm=(0, 0, height)))


@pytest.mark.parametrize("seed", [32, 53, 89, 129, 183])
def test_a_sensor_on_a_mast_that_swings_about_every_axis(seed):
    rng = np.random.default_rng(seed)
    frequencies = rng.uniform(0.3, 3, 3)
    sizes = rng.uniform(0.03, 0.4, 3) * [1, rng.choice([0.3, 1]), rng.choice([0, 1, 3])]
    arm = rng.normal(0, 1, 3) * rng.choice([0.3, 1, 3, 6])
    angles = (lambda t, axis=axis: sizes[axis] * np.sin(frequencies[axis] * t + axis) for axis in range(3))
    assert_sound(simulate(90, 25, *angles, arm=arm))


@pytest.mark.parametrize("hz", [10, 50, 400])
def test_a_noise_free_simulator(hz):
    """It starts and stops at once, holds rates exactly, and leaves some axes at zero."""
    quiet = {"bias": 0, "gyro_noise": 0, "accel_noise": 0}
    for motion in (
        {},
        {"yaw": lambda t: 5 * np.clip(t - 5.003, 0, 10)},
        {"roll": lambda t: 0.35 * t},
        {"pitch": lambda t: 0.4 * np.sin(2 * t) * (1 - ramp(t, 10, 12))},
        {"yaw": lambda t: 0.5 * t, "speed": 6.0},
        {"speed": lambda t: np.clip(3 * (t - 5), 0, 20)},
    ):
        s = simulate(25, hz, **motion, **quiet)
        s.gyro, s.accel, s.mag = (
            s.gyro.round(7),
            s.accel.round(6),
            (s.truth[:, 1] - 2 * s.truth[:, 2]).round(9),
        )
        assert_sound(s)


@pytest.mark.parametrize("digits", [2, 3])
@pytest.mark.parametrize("dead_band", [0.0, 0.02])
def test_coarse_values_that_stay_put_at_rest(digits, dead_band):
    moving = lambda t: ramp(t, 1, 3) * (1 - ramp(t, 15, 17))  # noqa: E731
    s = simulate(60, roll=lambda t: 0.3 * moving(t) * np.sin(t), yaw=lambda t: moving(t) * np.sin(0.7 * t))
    s.gyro[np.linalg.norm(s.gyro, axis=1) < dead_band] = 0
    s.gyro, s.accel, s.mag = s.gyro.round(digits), s.accel.round(digits - 1), s.mag.round(digits - 3)
    assert_sound(s)


@pytest.mark.parametrize("hz", [10, 50, 200])
@pytest.mark.parametrize("noise_in_counts", [0.2, 0.3, 0.5, 1.0])
def test_a_quiet_converter_whose_other_axes_stay_put_in_a_level_turn(hz, noise_in_counts):
    def yaw(t):
        return sum(angle * ramp(t, start, start + 3) for start, angle in ((10, 1.5), (25, -2), (40, 1)))

    s = simulate(60, hz, yaw=yaw, speed=lambda t: ramp(t, 8, 10), gyro_noise=0, accel_noise=0)
    s.gyro, s.accel, s.mag = (
        np.round(values / count + s.rng.normal(0, noise_in_counts, values.shape)) * count
        for values, count in (
            (s.gyro, 1.065e-3),
            (s.accel, 4.8e-3),
            (20 * s.truth[:, 1] - 42 * s.truth[:, 2], 0.15),
        )
    )
    assert_sound(s)


@pytest.mark.parametrize("every", [5, 50, 100])
def test_a_slow_magnetometer_that_is_sent_with_every_sample(every):
    s = rocking(60, hz=100)
    s.mag = s.mag[::every].repeat(every, axis=0)
    assert_sound(s)


@pytest.mark.parametrize(
    "arrival",
    [
        lambda t: np.ceil(t / 0.2) * 0.2,
        lambda t: np.ceil(t / 3) * 3,
        lambda t: t + 60 * (t > 10) + 60 * (t > 10.5) + 5 * (t > 20),
        lambda t: 1e6 + t * 8,
        lambda t: 1e6 + t / 30,
    ],
    ids=["batches", "long batches", "paused", "slow simulator", "fast replay"],
)
@pytest.mark.parametrize("start", [0, 1_700_000_000])
def test_samples_that_arrive_at_their_own_pace(arrival, start):
    s = rocking(60, hz=100)
    estimator = BatchEstimator(Settings(aiding="accel"))
    stamp_ns, arrival_ns = (np.rint(t * 1e9).astype(np.int64) for t in (start + s.t, 1.7e9 + arrival(s.t)))
    estimator.run(stamp_ns, arrival_ns, s.gyro, s.accel, None)
    assert not estimator.counts


def test_a_paused_simulator_that_keeps_sending_its_last_sample():
    s = rocking(20)
    rows = np.r_[:500, [499] * 400, 500:1000]
    estimator = BatchEstimator(Settings(aiding="accel"))
    stamp_ns, arrival_ns = np.rint(s.t[rows] * 1e9).astype(np.int64), 10**18 + np.arange(1400) * 20_000_000
    result = estimator.run(stamp_ns, arrival_ns, s.gyro[rows], s.accel[rows], None)
    assert set(estimator.counts) <= {Fault.REPEATED_STAMP}
    np.testing.assert_allclose(
        result.quaternion[-1], estimate(s.t, s.gyro, s.accel, aiding="accel").quaternion[-1]
    )
