"""Roll, pitch and yaw in rad, about the fixed x, y and z axes, as ROS has them. transforms3d reads them.

It is imported on first need, and a level attitude has no need of it, so the default node starts without it.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry import rotations
from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion, Vector


@cache
def require_transforms3d() -> Any:
    """The library. Raises InputError, with the remedy, where it does not import."""
    try:
        import transforms3d
    except (ImportError, AttributeError) as error:  # version 0.3.1 uses names that NumPy 1.24 removed
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"Euler angles need transforms3d, which does not import ({reason}): "
            "apt install python3-transforms3d, or beside a NumPy from pip, pip install -U transforms3d"
        ) from None
    return transforms3d


def from_rpy(rpy: Sequence[float]) -> Quaternion:
    if not any(rpy):
        return IDENTITY
    w, x, y, z = require_transforms3d().euler.euler2quat(*rpy, "sxyz").tolist()
    return (w, x, y, z)


def to_rpy(quaternion: Sequence[float]) -> Vector:
    """`rotations.to_rpy` for one attitude."""
    roll, pitch, yaw = (rotations.to_rpy(np.array(quaternion, float)) + 0.0).tolist()
    return (roll, pitch, yaw)
