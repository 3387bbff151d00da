"""The closed forms and the simulated sensors, against SciPy."""

import numpy as np
import pytest
from scipy.integrate import quad_vec, solve_ivp
from scipy.spatial.transform import Rotation

from qkde_ros.core.geometry import rotations
from qkde_ros.simulation.sensors import START_NS, Sensor, simulate
from qkde_ros.simulation.trajectories import TRAJECTORIES

every_trajectory = pytest.mark.parametrize("trajectory", TRAJECTORIES.values(), ids=list(TRAJECTORIES))
TUMBLE = TRAJECTORIES["tumble"]


def as_scipy(quaternion):
    return Rotation.from_quat(np.roll(quaternion, -1, axis=-1))


@every_trajectory
def test_the_attitude_solves_the_kinematic_equation(trajectory):
    def slope(t, q):
        x, y, z = trajectory.rate(t)
        return np.array([[0, -x, -y, -z], [x, 0, z, -y], [y, -z, 0, x], [z, y, -x, 0]]) @ q / 2

    t = np.linspace(0, 12, 61)
    solved = solve_ivp(slope, (0, 12), trajectory.attitude(0), "DOP853", t, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(trajectory.attitude(t), solved.y.T, rtol=0, atol=1e-10)


@every_trajectory
def test_accelerometer_and_field_are_fixed_in_the_world(trajectory):
    (run,) = simulate(trajectory, 5, 50)
    assert np.abs(as_scipy(run.truth).apply(run.accel) - (0, 0, 9.80665)).max() < 1e-13
    assert np.abs(as_scipy(run.truth).apply(run.mag) - (0, 2e-5, -4e-5)).max() < 1e-18


def test_an_averaged_gyro_reports_the_mean_since_the_sample_before():
    (run,) = simulate(TUMBLE, 1, 10, Sensor(gyro_sampling="averaged"))
    means = [quad_vec(TUMBLE.rate, (row - 1) / 10, row / 10)[0] * 10 for row in range(11)]
    np.testing.assert_allclose(run.gyro, means, rtol=0, atol=1e-12)


def test_latency_delays_the_readings_but_not_the_truth():
    (prompt,) = simulate(TUMBLE, 1, 100)
    (late,) = simulate(TUMBLE, 1, 100, Sensor(latency=0.03))
    for name in ("gyro", "accel", "mag"):
        np.testing.assert_allclose(getattr(late, name)[3:], getattr(prompt, name)[:-3], atol=1e-13)
    np.testing.assert_array_equal(late.truth, prompt.truth)


def test_noise_has_the_stated_density_and_follows_the_seed():
    errors = {"gyro_noise": 1e-3, "accel_noise": 2e-2, "mag_noise": 3e-7, "gyro_bias": (0.01, -0.02, 0.03)}
    (clean,) = simulate(TUMBLE, 40, 400)
    (noisy,), (again,), (other,) = (simulate(TUMBLE, 40, 400, Sensor(**errors, seed=s)) for s in (1, 1, 2))
    np.testing.assert_allclose(np.mean(noisy.gyro - clean.gyro, axis=0), errors["gyro_bias"], atol=6e-4)
    for name, deviation in (("gyro", 0.02), ("accel", 0.4), ("mag", 3e-7)):
        np.testing.assert_allclose(np.std(getattr(noisy, name) - getattr(clean, name), 0), deviation, 0.03)
    assert np.array_equal(noisy.gyro, again.gyro) and not np.array_equal(noisy.gyro, other.gyro)


def test_chunks_join_without_a_seam():
    chunks = list(simulate(TUMBLE, 100, 400))
    assert len(chunks) > 1
    stamp_ns = np.concatenate([chunk.stamp_ns for chunk in chunks])
    np.testing.assert_array_equal(stamp_ns, START_NS + 2_500_000 * np.arange(40001))


def test_array_rotations_agree_with_scipy():
    first, second = np.random.default_rng(0).normal(size=(2, 200, 4))
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    product = as_scipy(rotations.multiply(first, second))
    assert (product.inv() * as_scipy(first) * as_scipy(second)).magnitude().max() < 1e-14
    vector = as_scipy(first).as_rotvec()
    np.testing.assert_allclose(rotations.to_rotation_vector(first), vector, atol=1e-14)
    np.testing.assert_allclose(rotations.to_rpy(first), as_scipy(first).as_euler("xyz"), atol=1e-12)
    assert rotations.angle_between(rotations.from_rotation_vector(vector), -3 * first).max() < 1e-14
