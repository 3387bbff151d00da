"""The analytic runs that the node is held to, both launched and as a plain subprocess."""

import numpy as np

from qkde_ros.core.geometry.rotations import angle_between, to_rpy
from qkde_ros.simulation.sensors import START_NS
from qkde_ros.simulation.trajectories import TRAJECTORIES
from support.paper import paper_matrix

DURATION, RATE = 3.0, 200.0
SAMPLES = 601


def start_rpy(name):
    return tuple(to_rpy(TRAJECTORIES[name].attitude(0.0)).tolist())


def second_order_bound(name):
    """The leading term of the error in rad at the end of the run, with every step's error in line.

    A step of length h errs by h^3 times: |w''| / 12 from interpolating the rate, |w x w'| / 12 from coning,
    and |w|^3 / 48 from the Cayley map.
    """
    t = np.linspace(0, DURATION, 30001)
    rate = TRAJECTORIES[name].rate(t)
    slope = np.gradient(rate, t, axis=0)
    curve = np.gradient(slope, t, axis=0)
    sizes = [np.linalg.norm(vector, axis=1) for vector in (curve, np.cross(rate, slope), rate)]
    return DURATION / RATE**2 * np.mean(sizes[0] / 12 + sizes[1] / 12 + sizes[2] ** 3 / 48)


def worst_error(name, stamp_ns, quaternion):
    truth = TRAJECTORIES[name].attitude((np.asarray(stamp_ns) - START_NS) * 1e-9)
    return angle_between(truth, np.asarray(quaternion)).max()


def assert_follows(name, stamp_ns, quaternion):
    assert len(stamp_ns) == SAMPLES
    assert np.abs(np.linalg.norm(quaternion, axis=1) - 1).max() < 1e-12
    assert worst_error(name, stamp_ns, quaternion) < 1.05 * second_order_bound(name)


def assert_is_algorithm_2(name, quaternion):
    """Algorithm 2's own term is smaller than the error of the step, so only its matrices can show it."""
    motion = TRAJECTORIES[name]
    rate, expected = motion.rate(np.arange(SAMPLES) / RATE), [np.asarray(quaternion[0])]
    for middle in (rate[1:] + rate[:-1]) / 2:
        expected.append(paper_matrix(middle, 1 / RATE, "na_qkde") @ expected[-1])
    np.testing.assert_allclose(quaternion, expected, rtol=0, atol=1e-11)
