"""Turns an estimator round, to run back over the samples that it has just seen."""

import copy

import numpy as np

from qkde_ros.core.aiding.aids import restart_aids
from qkde_ros.core.aiding.filter.block import open_block
from qkde_ros.core.aiding.filter.kalman import Kalman
from qkde_ros.core.aiding.filter.states import COMPASS, MAIN, Layout
from qkde_ros.core.aiding.sources.rest import restart_rest
from qkde_ros.core.aiding.update import Aiding
from qkde_ros.core.attitude import zero_yaw
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.geometry.quaternion import ZERO
from qkde_ros.core.geometry.vectors import scaled


def _reverse_states(kalman: Kalman, layout: Layout) -> None:
    signs = np.ones(len(kalman.state))
    for first, part in layout.parts.items():
        signs[first : first + part.size] = -1.0 if part.odd else 1.0
    kalman.covariance *= np.outer(signs, signs)
    for values in (kalman.state, kalman.error, kalman.start):
        values *= signs
    kalman.bounds[:] = np.sort(kalman.bounds * signs, axis=0)


def _reverse(aiding: Aiding) -> None:
    """Every rate and velocity changes its sign."""
    motion, gyro = aiding.motion, aiding.gyro
    _reverse_states(aiding.kalman, MAIN)
    motion.direction, motion.sway, motion.mean_residual = -motion.direction, scaled(motion.sway, -1.0), ZERO
    gyro.correction_rate, gyro.drift, gyro.rate = ZERO, ZERO, scaled(gyro.rate, -1.0)
    _reverse_states(aiding.compass.kalman, COMPASS)
    restart_rest(aiding.rest)
    restart_aids(aiding.aids)
    aiding.aids.wheels.usual = scaled(aiding.aids.wheels.usual, -1.0)


def turned_round(estimator: BatchEstimator) -> BatchEstimator:
    """An estimator that knows all that this one does, for rates and velocities of the opposite sign."""
    old = estimator.pipeline
    turned = BatchEstimator(estimator.settings, old.config.tuning)
    config = turned.pipeline.config
    config.gyro_bias, config.latency = scaled(old.config.gyro_bias, -1.0), -old.config.latency
    for run, before in ((turned.pipeline.run, old.run), (turned.pipeline.fresh, old.fresh)):
        run.attitude = attitude = copy.deepcopy(before.attitude)
        _reverse(attitude.aiding)
        open_block(attitude.aiding.block, attitude.world_from_body)
        zero_yaw(attitude, config, 0.0)
    return turned
