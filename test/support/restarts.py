"""A drive to restart in the midst of: 10 s more of rest, and then the figure of eight, at 50 Hz."""

import numpy as np
from scipy.spatial.transform import Rotation

from qkde_ros.simulation.drive import CAR
from qkde_ros.simulation.sensors import START_NS, Sensor, simulate

RATE, BIAS = 50, (0.004, -0.006, 0.008)
BEFORE, AFTER = slice(0, 30 * RATE), slice(33 * RATE, 93 * RATE)  # the node is down for 3 s between them


def resting(seconds, accel=(0.0, 0.0, 9.81), bias=BIAS):
    """The gyro and the accelerometer."""
    noise = np.random.default_rng(1).normal(0, RATE**0.5, (2, seconds * RATE, 3))
    return bias + 2e-4 * noise[0], accel + 2e-3 * noise[1]


def drive():
    """Rows of stamp, gyro and accelerometer, and the true yaw."""
    (run,) = simulate(CAR.motion, 83, RATE, Sensor(2e-4, 2e-3, gyro_bias=BIAS))
    gyro, accel = map(
        np.vstack, zip(resting(10, run.accel[:RATE].mean(axis=0)), (run.gyro, run.accel), strict=True)
    )
    yaw = Rotation.from_quat(np.roll(run.truth, -1, axis=1)).as_euler("xyz")[:, 2]
    return rows_of(gyro, accel), np.pad(yaw, (10 * RATE, 0), "edge")


def rows_of(gyro, accel):
    pairs = zip(gyro.tolist(), accel.tolist(), strict=True)
    return [(START_NS + row * 10**9 // RATE, tuple(g), tuple(a)) for row, (g, a) in enumerate(pairs)]


def drift_deg(yaw, truth):
    """The most that the yaw's error departs from where it began."""
    error = np.unwrap(np.asarray(yaw) - truth)
    return np.degrees(np.abs(error - error[0]).max())
