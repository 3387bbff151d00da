"""The process model and each measurement's Jacobian, against finite differences of a closed-form motion."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros.core.aiding.filter import states
from qkde_ros.core.aiding.filter.block import add_sample, close_block, open_block
from qkde_ros.core.aiding.filter.inertial import follow_inertial
from qkde_ros.core.aiding.filter.measurement import fuse, innovate, spare_yaw
from qkde_ros.core.aiding.filter.process import predict
from qkde_ros.core.aiding.filter.status import SourceStatus
from qkde_ros.core.aiding.sources.field import measure_field
from qkde_ros.core.aiding.sources.gnss import measure_gnss, read_gnss
from qkde_ros.core.aiding.sources.heading import measure_heading, read_heading
from qkde_ros.core.aiding.sources.motion import measure_motion
from qkde_ros.core.aiding.sources.rest import measure_rest
from qkde_ros.core.aiding.sources.wheels import measure_wheels, read_wheels
from qkde_ros.core.aiding.update import new_aiding
from qkde_ros.core.config import GRAVITY, configure
from qkde_ros.core.settings import Settings

CONFIG = configure(Settings(aiding="accel_mag"))
STEP, SAMPLES, EPSILON = 0.005, 20, 1e-5
UP = np.array([0.0, 0.0, 1.0])
TRUE = {
    "yaw": [0.7],
    "cruise": [1.0, -0.3, 0.2],
    "gyro_bias": [0.01, -0.02, 0.015],
    "accel_bias": [0.1, -0.05, 0.08],
    "gyro_scale": [0.004, -0.003, 0.005],
    "arm": [0.2, -0.1, 0.3],
    "drag": [0.4],
    "wheel_scale": [0.02],
    "wheel_skew": [0.01, -0.01, 0.02],
    "wheel_lag": [0.12],
    "current": [0.2, -0.1],
    "gnss_delay": [0.23],
    "antenna": [0.3, 0.2, 0.5],
    "gnss_wander": [0.03, -0.02],
    "heading_delay": [0.14],
    "heading_error": [0.1],
}
INDEX = {part.name: np.arange(first, first + part.size) for first, part in states.MAIN.parts.items()}
RATE, ACCELERATION = np.array([0.15, -0.1, 0.3]), np.array([0.8, -0.5, 0.3])


def attitude(t):
    return Rotation.from_rotvec([0.3, -0.2, 1.0]) * Rotation.from_rotvec(RATE * t)


def velocity(t):
    return np.array([2.0, 1.0, -0.5]) + ACCELERATION * t


def quaternion(rotation):
    return tuple(rotation.as_quat()[[3, 0, 1, 2]].tolist())


def true_state():
    state = np.zeros(states.CAPACITY)
    for name, values in TRUE.items():
        state[INDEX[name]] = values
    return state


def fill_block(aiding, start, estimated):
    """One block of the IMU's readings from `start`. `estimated` gives the filter's attitude at a time."""
    gyro = RATE / (1.0 + np.array(TRUE["gyro_scale"])) + TRUE["gyro_bias"]
    open_block(aiding.block, quaternion(estimated(start)))
    for t in start + STEP * (np.arange(SAMPLES) + 0.5):
        accel = attitude(t).inv().apply(ACCELERATION + GRAVITY * UP) + TRUE["accel_bias"]
        add_sample(aiding.block, quaternion(estimated(t)), tuple(gyro), tuple(accel), True, STEP)
    biases = (tuple(aiding.kalman.state[INDEX[name]]) for name in ("gyro_bias", "accel_bias"))
    close_block(aiding.block, quaternion(estimated(start + STEP * SAMPLES)), *biases)


def with_error(error):
    """A filter at time zero that is wrong by `error`, and has been for a second."""
    aiding, back = new_aiding(CONFIG), Rotation.from_rotvec([-error[0], -error[1], 0.0])
    aiding.kalman.size, aiding.kalman.state[:] = states.CAPACITY, true_state() - error
    aiding.kalman.state[INDEX["tilt"]] = 0.0
    aiding.kalman.state[INDEX["velocity"]] = back.apply(velocity(0.0) - error[INDEX["velocity"]])
    for block in range(-10, 0):
        fill_block(aiding, block * STEP * SAMPLES, lambda t: back * attitude(t))
        follow_inertial(aiding.aids.inertial, aiding.block)
    return aiding


def deliver(source, reading, age):
    source.inbox.fresh, source.inbox.reading, source.inbox.age = True, tuple(reading), age
    source.status.since_heard = 0.1


def wheels(aiding):
    t, p = -0.03 - TRUE["wheel_lag"][0], SimpleNamespace(**{k: np.array(v) for k, v in TRUE.items()})
    rolled = attitude(t).inv().apply(velocity(t) - [*p.current, 0.0]) - np.cross(RATE, p.arm)
    matrix = (1.0 + p.wheel_scale) * np.eye(3) + np.cross(p.wheel_skew, np.eye(3)).T
    source = aiding.aids.wheels
    deliver(source, np.linalg.solve(matrix, rolled), 0.03)
    read_wheels(source, aiding.kalman, aiding.aids.inertial, CONFIG.tuning)
    source.usual = source.inbox.reading
    measure_wheels(source, aiding.kalman, CONFIG.tuning)


def gnss(aiding):
    t = -0.31 - TRUE["gnss_delay"][0]
    own = velocity(t) + attitude(t).apply(np.cross(RATE, TRUE["antenna"])) + [*TRUE["gnss_wander"], 0.0]
    deliver(aiding.aids.gnss, Rotation.from_rotvec(UP * TRUE["yaw"]).apply(own), 0.31)
    read_gnss(aiding.aids.gnss, aiding.kalman, aiding.aids.inertial, CONFIG.tuning)
    measure_gnss(aiding.aids.gnss, aiding.kalman, CONFIG.tuning, True)


def heading(aiding):
    azimuth, elevation = 0.5, 0.4
    axis = Rotation.from_euler("ZY", [azimuth, -elevation]).apply([1.0, 0.0, 0.0])
    x, y, _ = attitude(-0.08 - TRUE["heading_delay"][0]).apply(axis)
    angle = np.arctan2(y, x) + TRUE["yaw"][0] + 0.2 * TRUE["heading_error"][0]
    aiding.aids.heading.inbox.variance = 2.0 * 0.2**2  # half of it lasts
    deliver(aiding.aids.heading, (angle, azimuth, elevation), 0.08)
    read_heading(aiding.aids.heading, aiding.kalman, aiding.aids.inertial)
    measure_heading(aiding.aids.heading, aiding.kalman, CONFIG.tuning)


def motion(aiding):
    aiding.motion.axis = (0.5, -0.3, 9.8)
    measure_motion(aiding.motion, aiding.kalman, CONFIG.tuning, aiding.block)


def rest(aiding):
    aiding.rest.steadiest.seconds, aiding.rest.steadiest.noise = 2.0, 1e-6
    measure_rest(aiding.rest, aiding.kalman, CONFIG, aiding.block, 1e-6)


def measured(source, error):
    aiding = with_error(error)
    source(aiding)
    return np.array(aiding.kalman.measurement.residual), aiding.kalman.measurement.jacobian


@pytest.mark.parametrize("source", [wheels, gnss, heading])
def test_the_true_state_leaves_no_residual(source):
    np.testing.assert_allclose(measured(source, np.zeros(states.CAPACITY))[0], 0.0, atol=2e-3)


# The Jacobians leave out what the gyro's errors do to a lever arm's swing, which is far below the noise.
# The two pseudo-measurements are not true of this motion, so the attitude turns their residual as a whole.
@pytest.mark.parametrize(
    ("source", "left_out"),
    [
        (wheels, {"gyro_bias"}),
        (gnss, {"gyro_bias"}),
        (heading, {"gyro_bias"}),
        (motion, {"gyro_bias", "tilt", "accel_bias"}),
        (rest, {"tilt"}),
    ],
)
def test_a_measurements_jacobian(source, left_out):
    residual, jacobian = measured(source, np.zeros(states.CAPACITY))
    assert np.abs(jacobian).max() > 0.5
    for name in INDEX.keys() - left_out:
        for index in INDEX[name]:
            slope = (measured(source, EPSILON * np.eye(states.CAPACITY)[index])[0] - residual) / EPSILON
            np.testing.assert_allclose(jacobian[:, index], slope, atol=0.04, err_msg=name)


def test_the_fields_jacobian():
    aiding, reading = with_error(np.zeros(states.CAPACITY)), np.array([0.3, -0.4, 0.8])
    kalman, middle = aiding.compass.kalman, attitude(-0.5 * STEP * SAMPLES)

    def residual(error):
        kalman.state[:] = 0.1 - error
        field = middle.apply(reading - kalman.state[states.IRON : states.IRON + 3])
        measure_field(aiding.compass, CONFIG.tuning, aiding.block, tuple(field), 0.1)
        return np.array(kalman.measurement.residual)

    slopes = [(residual(EPSILON * error) - residual(0.0)) / EPSILON for error in np.eye(states.CAPACITY)]
    np.testing.assert_allclose(kalman.measurement.jacobian, np.transpose(slopes), atol=1e-6)


def after_a_block(error):
    """The errors of attitude and velocity once a wrong filter has integrated a block, and its transition."""
    aiding, seconds = new_aiding(CONFIG), STEP * SAMPLES
    kalman, back = aiding.kalman, Rotation.from_rotvec(-error[:3])
    kalman.state[:] = true_state() - error
    kalman.state[INDEX["velocity"]] = back.apply(velocity(0.0) - error[INDEX["velocity"]])
    gyro = RATE / (1.0 + np.array(TRUE["gyro_scale"])) + TRUE["gyro_bias"]
    rate = (gyro - kalman.state[INDEX["gyro_bias"]]) * (1.0 + kalman.state[INDEX["gyro_scale"]])

    def estimated(t):
        return back * attitude(0.0) * Rotation.from_rotvec(rate * t)

    fill_block(aiding, 0.0, estimated)
    predict(kalman, aiding.block, False)
    turn = attitude(seconds) * estimated(seconds).inv()
    return np.r_[turn.as_rotvec(), velocity(seconds) - turn.apply(kalman.state[INDEX["velocity"]])], kalman


def test_the_transition_follows_the_nonlinear_integration():
    start, kalman = after_a_block(np.zeros(states.CAPACITY))
    np.testing.assert_allclose(start, 0.0, atol=1e-5)
    slopes = [(after_a_block(EPSILON * error)[0] - start) / EPSILON for error in np.eye(states.CAPACITY)]
    np.testing.assert_allclose(kalman.transition, np.transpose(slopes), atol=2.5e-3)


def test_a_partial_update_has_the_covariance_of_its_gain():
    """Joseph's form holds for any gain."""
    aiding, rng = with_error(np.zeros(states.CAPACITY)), np.random.default_rng(0)
    kalman, up, root = aiding.kalman, np.array(aiding.block.up), rng.normal(size=(states.CAPACITY,) * 2)
    kalman.covariance[:] = before = root @ root.T / states.CAPACITY
    gnss(aiding)
    jacobian, noise, innovation = (
        kalman.measurement.jacobian,
        np.diag(kalman.measurement.noise),
        innovate(kalman),
    )
    assert fuse(kalman, SourceStatus())
    spare_yaw(kalman, aiding.block, 0.6, 0.5 * np.linalg.norm(aiding.block.rate))

    gain = before @ jacobian.T @ np.linalg.inv(jacobian @ before @ jacobian.T + noise)
    axis = up**2 / np.linalg.norm(up**2)
    gain[INDEX["gyro_scale"]] -= 0.6 * np.outer(axis, axis @ gain[INDEX["gyro_scale"]])
    gain[INDEX["accel_bias"]] *= 0.8  # at twice the rate at which it takes half
    gain[states.YAW] *= 0.4
    gain[INDEX["gyro_bias"]] -= 0.6 * np.outer(up, up @ gain[INDEX["gyro_bias"]])
    kept = np.eye(states.CAPACITY) - gain @ jacobian
    np.testing.assert_allclose(kalman.covariance, kept @ before @ kept.T + gain @ noise @ gain.T, atol=1e-9)
    np.testing.assert_allclose(kalman.error, gain @ innovation, atol=1e-9)
