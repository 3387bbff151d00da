"""The kernels' and the arrays' conversions against transforms3d, and life without it."""

import math
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from transforms3d.euler import euler2mat, euler2quat
from transforms3d.quaternions import qmult, quat2mat, rotate_vector

from qkde_ros.core.attitude import tilt_from_gravity
from qkde_ros.core.geometry import euler, quaternion, rotations

turns = st.floats(-3.14, 3.14)
LOCKED = [sign * (math.pi / 2 - gap) for sign in (1, -1) for gap in (0.0, 1e-15, 1e-12, 1e-9)]
pitches = st.one_of(st.floats(-1.57, 1.57), st.sampled_from(LOCKED))
angles = st.tuples(turns, pitches, turns)


@given(angles, angles)
def test_the_kernels_products_and_matrix(first, second):
    a, b = tuple(euler2quat(*first)), tuple(euler2quat(*second))
    np.testing.assert_allclose(quaternion.multiply(a, b), qmult(a, b), atol=1e-15)
    np.testing.assert_allclose(quaternion.to_matrix(a), quat2mat(a).ravel(), atol=1e-14)
    np.testing.assert_allclose(quaternion.rotate(a, second), rotate_vector(second, a), atol=1e-14)


@given(angles)
def test_angles_give_the_rotation_back_even_in_gimbal_lock(rpy):
    q = euler.from_rpy(rpy)
    np.testing.assert_allclose(quat2mat(q), Rotation.from_euler("xyz", rpy).as_matrix(), atol=1e-14)
    for found in euler.to_rpy(q), rotations.to_rpy(np.array(q)):
        np.testing.assert_allclose(euler2mat(*found), quat2mat(q), atol=1e-8)
        assert found[0] == (0.0 if rpy[1] in LOCKED else pytest.approx(rpy[0]))
        assert math.remainder(quaternion.yaw_of(q) - found[2], math.tau) == pytest.approx(0.0, abs=1e-9)


@given(angles)
def test_tilt_from_gravity(rpy):
    matrix = euler2mat(*rpy)
    found = quat2mat(tilt_from_gravity(tuple(9.81 * matrix[2]), rpy[2]))
    np.testing.assert_allclose(found, matrix, atol=1e-9)


def test_upside_down_is_plus_180_degrees():
    assert euler.to_rpy((0.0, 1.0, 0.0, 0.0)) == (math.pi, 0.0, 0.0)
    assert euler.to_rpy((0.0, 0.0, 0.0, 1.0)) == (0.0, 0.0, math.pi)


@pytest.fixture
def broken_transforms3d(tmp_path, monkeypatch):
    """Child processes meet the failure of version 0.3.1 beside NumPy 1.24."""
    (tmp_path / "transforms3d.py").write_text(
        "raise AttributeError(\"module 'numpy' has no attribute 'float'\")"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


def test_the_default_node_runs_without_transforms3d(broken_transforms3d, rig):
    from geometry_msgs.msg import Vector3Stamped

    angles = rig.peer.collect(Vector3Stamped, "imu/rpy/filtered")
    assert rig.start().feed(101, gyro=(0, 0, 1)).orientation.z == pytest.approx(math.sin(0.5), abs=1e-4)
    rig.trigger("zero_yaw")
    assert abs(rig.feed(1).orientation.z) < 0.01
    angles.clear()
    rig.wait(lambda: rig.feed(1, gyro=(0, 0, 0)) and angles)
    assert abs(angles[-1].vector.z) < 0.05


@pytest.mark.parametrize("parameters", [{"mount_rpy": [0.0, 0.0, 1.0]}, {"base_frame": "base_link"}])
def test_what_needs_transforms3d_names_the_remedy(broken_transforms3d, rig, parameters):
    assert "pip install -U transforms3d" in rig.refusal(**parameters)
