"""A magnetometer whose frame is not the IMU's."""

import numpy as np

from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion, to_matrix


def turned_soft_iron(soft_iron: tuple[float, ...], imu_from_field: Quaternion) -> tuple[float, ...]:
    """`mag_soft_iron`, followed by the turn from the magnetometer's frame into the IMU's.

    One from `qkde calibrate` may hold that turn already. It is then nearer to it than to no turn.
    """
    if imu_from_field == IDENTITY:
        return soft_iron
    turn, matrix = np.reshape(to_matrix(imu_from_field), (3, 3)), np.reshape(soft_iron, (3, 3))
    if np.trace(turn.T @ matrix) > np.trace(matrix) - 1e-9:
        return soft_iron
    # A change restarts the node's estimator, so rounding in a transform that is sent again must not count.
    return tuple((turn.round(7) @ matrix + 0.0).ravel().tolist())
