"""The tree of /tf_static, against frames whose poses in the root are known."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from qkde_ros.core.geometry.quaternion import IDENTITY, ZERO
from qkde_ros.inputs.static_tree import StaticTree


@given(st.integers(0, 10**6))
def test_any_two_frames_of_a_tree_are_joined(seed):
    random, tree = np.random.default_rng(seed), StaticTree()
    root_from = [Rotation.from_quat(q) for q in random.normal(size=(8, 4))]
    places = random.normal(size=(8, 3))

    def truth(target, source):
        from_root = root_from[target].inv()
        return from_root * root_from[source], from_root.apply(places[source] - places[target])

    for child in range(1, 8):
        parent = random.integers(child)
        turn, origin = truth(parent, child)
        tree.add(f"f{parent}", f"/f{child}", np.roll(turn.as_quat(), 1), origin)
        assert tree.parent(f"f{child}") == f"f{parent}"
    target, source = random.integers(8, size=2)
    turn, origin = truth(target, source)
    found = Rotation.from_quat(np.roll(tree.rotation(f"f{target}", f"f{source}"), -1))
    assert (found.inv() * turn).magnitude() < 1e-12
    assert tree.placement(f"/f{target}", f"f{source}").origin == pytest.approx(origin, abs=1e-12)


def test_a_loop_joins_no_frame_outside_it():
    tree = StaticTree()
    tree.add("a", "b", IDENTITY, ZERO)
    tree.add("b", "a", IDENTITY, ZERO)
    assert tree.rotation("base", "a") is None


@pytest.mark.parametrize(
    ("parent", "rotation", "origin"),
    [
        ("base", (math.nan, 0, 0, 0), ZERO),
        ("base", (0, 0, 0, 0), ZERO),
        ("base", IDENTITY, (0, math.nan, 0)),
        ("", IDENTITY, ZERO),
        ("imu", IDENTITY, ZERO),
    ],
)
def test_what_tf2_refuses_is_left_out(parent, rotation, origin):
    tree = StaticTree()
    tree.add(parent, "imu", rotation, origin)
    assert tree.parent("imu") is None and tree.rotation("base", "imu") is None
