"""The simulated drive, and how far an estimate is from it."""

import numpy as np

from qkde_ros.core.geometry.rotations import angle_between
from qkde_ros.simulation.drive import CAR
from qkde_ros.simulation.sensors import START_NS


def errors_deg(stamp_ns, quaternion, motion=CAR.motion):
    truth = motion.attitude((np.asarray(stamp_ns) - START_NS) * 1e-9)
    return np.degrees(angle_between(np.asarray(quaternion), truth))


def assert_ends_on_course(stamp_ns, quaternion, motion=CAR.motion):
    """The drive starts at a yaw of 141 degrees, which six axes cannot know."""
    assert errors_deg(stamp_ns, quaternion, motion)[-1] < 2.0
