"""Bags through a node subprocess: against the analytic attitude, and against the same bag offline."""

import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros.analysis.validation.delivery import check_delivery
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import ADVICE, Fault
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.source import open_recording
from qkde_ros.ros.replay.isolation import private_graph
from qkde_ros.ros.replay.live import replay_live
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.simulation.trajectories import TRAJECTORIES
from support import scenarios


def simulated_run(tmp_path, name, **settings):
    write_simulated_bag(tmp_path / "bag", name, scenarios.DURATION, scenarios.RATE)
    settings = Settings(aiding="none", initial_rpy=scenarios.start_rpy(name), **settings)
    return replay_live(open_recording(tmp_path / "bag").chunks(), settings)


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_the_node_follows_each_trajectory(tmp_path, name):
    run = simulated_run(tmp_path, name)
    scenarios.assert_follows(name, run.stamp_ns, run.quaternion)
    scenarios.assert_follows(name, run.tf_stamp_ns, run.tf_quaternion)
    scenarios.assert_is_algorithm_2(name, run.quaternion)


def test_a_higher_order_shows_through_the_node(tmp_path):
    run = simulated_run(tmp_path, "tumble", integrator="magnus4")
    error = scenarios.worst_error("tumble", run.stamp_ns[-1:], run.quaternion[-1:])
    assert error < 1e-3 * scenarios.second_order_bound("tumble")


def test_real_samples_end_at_the_known_attitude(shared_data):
    run = replay_live(
        open_recording(shared_data / "bags" / "microstrain_tumbling").chunks(), Settings(aiding="none")
    )
    assert len(run.quaternion) == run.sent == 882
    assert run.quaternion[-1] == pytest.approx([0.999362657, 0.001961457, 0.000083404, 0.035643016], abs=1e-8)


def live_as_offline(path, aiding):
    first, settings = next(open_recording(path).chunks()), Settings(aiding=aiding)
    columns = {name: getattr(first, name) for name in ("stamp_ns", "arrival_ns", "gyro", "accel", "mag")}
    chunks = [
        replace(first, **{name: values[rows] for name, values in columns.items() if values is not None})
        for rows in (slice(100), slice(100, 1000))
    ]
    run, estimator = replay_live(chunks, settings), BatchEstimator(settings)
    rows = [estimator.run(c.stamp_ns, c.arrival_ns, c.gyro, c.accel, c.mag) for c in chunks]
    assert np.isfinite(run.quaternion).all() and np.isfinite(run.covariance).all()
    np.testing.assert_array_equal(run.stamp_ns, np.concatenate([part.stamp_ns for part in rows]))
    np.testing.assert_allclose(run.quaternion, np.concatenate([part.quaternion for part in rows]), atol=1e-9)
    np.testing.assert_array_equal(run.tf_quaternion, run.quaternion)
    return run, np.concatenate([chunk.accel for chunk in chunks])


@pytest.mark.parametrize(
    ("bag", "aiding"), [("microstrain_tumbling", "accel_mag"), ("jazzy_simulation", "auto")]
)
def test_live_equals_offline(shared_data, bag, aiding):
    live_as_offline(shared_data / "bags" / bag, aiding)


@pytest.mark.parametrize(
    ("bag", "up"), [("phidgets_upside_down.bag", [0, 0, -1]), ("husky_on_its_side.bag", [0, 1, 0])]
)
def test_odd_mountings_come_out_at_the_right_tilt(shared_data, bag, up):
    run, accel = live_as_offline(shared_data / "bags" / bag, "auto")
    attitude = Rotation.from_quat(np.roll(run.quaternion, -1, axis=1))
    assert np.median(attitude.apply(up)[:, 2]) > 0.98
    x, y, z = attitude.apply(accel).mean(axis=0)
    assert np.degrees(np.arctan2(np.hypot(x, y), z)) < 1.0


def test_both_faults_of_the_zero_stamp_bag_are_named_once(shared_data):
    run, _ = live_as_offline(shared_data / "bags" / "rov_zero_stamps", "accel")
    assert run.log.count(ADVICE[Fault.NO_STAMP]) == run.log.count(ADVICE[Fault.NO_GRAVITY]) == 1


def test_a_private_graph_is_apart_from_the_robot_and_from_others(monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", "60")
    monkeypatch.setenv("ROS_STATIC_PEERS", "localhost")
    before = dict(os.environ)
    with private_graph() as first, private_graph() as second:
        assert len({60, first, second}) == 3 and os.environ["ROS_DOMAIN_ID"] == str(second)
        assert (
            os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
            and "ROS_STATIC_PEERS" not in os.environ
        )
    assert dict(os.environ) == before


@pytest.mark.parametrize("middleware", ["rmw_zenoh_cpp", "rmw_connextdds"])
def test_a_middleware_that_cannot_be_confined_is_refused(monkeypatch, middleware):
    monkeypatch.setenv("RMW_IMPLEMENTATION", middleware)
    with pytest.raises(InputError, match=f"{middleware} cannot be kept on loopback.*rmw_fastrtps_cpp"):
        replay_live([], Settings())


def test_a_wild_stamp_is_not_missed_on_tf(tmp_path):
    write_simulated_bag(tmp_path / "bag", "coning", duration=1.0)
    (chunk,) = open_recording(tmp_path / "bag").chunks()
    chunk.stamp_ns[50] += 86400 * 10**9
    run = replay_live([chunk], Settings())
    delivery = check_delivery(run, run.quaternion)
    assert (delivery.imu_received, delivery.tf_received, delivery.failures) == (101, 100, [])
