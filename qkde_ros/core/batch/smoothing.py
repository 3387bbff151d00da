"""The smoother: the estimator run backward and forward, and the two runs blended.

A first run forward learns the sensor and makes sense of the stamps. The estimator then turns round and runs
back to the start, and turns round again, both times on the first run's clock. So the runs that are blended
begin with a settled attitude, bias and velocity. That also makes them dependent: unlike Fraser and Potter's
two filters, their information cannot be added.
"""

import numpy as np

from qkde_ros.core import faults
from qkde_ros.core.batch.estimation import BatchEstimator, Readings, Rows
from qkde_ros.core.batch.reversal import turned_round
from qkde_ros.core.batch.stretches import Stretch, stretches
from qkde_ros.core.geometry.quaternion import to_matrix
from qkde_ros.core.geometry.rotations import multiply
from qkde_ros.core.kernel import Array

_LOST_RATIO = 9.0  # a blend with this many times the first run's variance has been misled
_AXES = np.arange(3)
_CONJUGATE = np.array([1.0, -1.0, -1.0, -1.0])


def _about_z(angle: Array | float) -> Array:
    half = 0.5 * np.asarray(angle)
    return np.stack([np.cos(half), 0.0 * half, 0.0 * half, np.sin(half)], axis=-1)


def _yaw_between(start: Array, end: Array) -> Array:
    gap = multiply(end, start * _CONJUGATE)
    return (2.0 * np.arctan2(gap[..., 3], gap[..., 0]) + np.pi) % (2.0 * np.pi) - np.pi


def _toward(start: Array, end: Array, yaw: Array, tilt_share: Array, yaw_share: Array | float) -> Array:
    """Part of the way between two attitudes that are `yaw` apart about the vertical."""
    tilt = multiply(_about_z(-yaw), multiply(end, start * _CONJUGATE))
    tilt *= np.where(tilt[:, :1] < 0.0, -1.0, 1.0) * tilt_share[:, None]
    tilt[:, 0] += 1.0 - tilt_share
    tilt /= np.linalg.norm(tilt, axis=1, keepdims=True)
    return multiply(_about_z(yaw_share * yaw), multiply(tilt, start))


def _blend(result: Rows, rows: Array, forward: Rows, true_yaw: bool, last_gap: float) -> float:
    """`result` holds the backward run. Gives the last angle between the yaws, which is kept continuous."""
    yaw = _yaw_between(forward.quaternion, result.quaternion[rows])
    yaw = yaw if true_yaw else np.unwrap(np.r_[last_gap, yaw])[1:]
    ours, theirs = forward.covariance, result.covariance[rows]
    # The runs' errors are partly opposite, as a lag is to a lead. So the weights go by sigma, not variance.
    ratio = (theirs[:, 0, 0] + theirs[:, 1, 1]) / (ours[:, 0, 0] + ours[:, 1, 1])
    share, yaw_ratio = 1.0 / (1.0 + np.sqrt(ratio)), theirs[:, 2, 2] / ours[:, 2, 2]
    # A yaw that is only relative has drifted from the start in both runs alike.
    yaw_share = 1.0 / (1.0 + np.sqrt(yaw_ratio)) if true_yaw else 0.5
    result.quaternion[rows] = _toward(forward.quaternion, result.quaternion[rows], yaw, share, yaw_share)
    result.gyro_bias[rows] = forward.gyro_bias + share[:, None] * (result.gyro_bias[rows] - forward.gyro_bias)
    # The two runs share their model's errors, so the variance is their harmonic mean and not half of it.
    yaw_variance = 2.0 * theirs[:, 2, 2] / (1.0 + yaw_ratio)
    result.covariance[rows] = ours + (theirs - ours) / (1.0 + ratio[:, None, None])
    result.covariance[rows, 2, 2] = yaw_variance if true_yaw else ours[:, 2, 2]
    result.status[rows] = forward.status
    return float(yaw[-1])


def _keep_what_was_known(
    result: Rows, rows: Array, first: Array, first_variance: Array, true_yaw: bool
) -> None:
    """Limits the variance to the first run's. Where it was far above, goes back toward that attitude."""
    covariance, attitude = result.covariance[rows], result.quaternion[rows]
    variance = covariance[:, _AXES, _AXES]
    limited = np.minimum(variance, first_variance)
    trusted = np.minimum(variance, _LOST_RATIO * first_variance)
    tilt_share = 1.0 - trusted[:, :2].sum(axis=1) / variance[:, :2].sum(axis=1)
    yaw_share = 1.0 - trusted[:, 2] / variance[:, 2] if true_yaw else 0.0
    result.quaternion[rows] = _toward(attitude, first, _yaw_between(attitude, first), tilt_share, yaw_share)
    blamed = result.faults[rows] & faults.FIELD_MISMATCH != 0  # later samples do not mend such a field
    limited[blamed, 2] = first_variance[blamed, 2]
    factor = np.sqrt(limited / variance)
    covariance *= factor[:, :, None] * factor[:, None, :]
    covariance[:, _AXES, _AXES] = limited
    result.covariance[rows] = covariance


def _hold(result: Rows, rows: Array) -> None:
    """Gives each row that is not among `rows` the smoothed attitude before it, as the estimator holds one."""
    left_out = np.ones(len(result.status), bool)
    left_out[rows] = False
    held = np.flatnonzero(left_out)
    source = rows[np.maximum(np.searchsorted(rows, held) - 1, 0)]
    result.quaternion[held], result.gyro_bias[held] = result.quaternion[source], result.gyro_bias[source]


def _turned_round(estimator: BatchEstimator) -> BatchEstimator:
    turned = turned_round(estimator)
    turned.pipeline.config.sample_rate = 0.0  # it is in the stretch's clock already
    return turned


def _smooth_stretch(estimator: BatchEstimator, stretch: Stretch) -> None:
    """`estimator` has just run to the end of it."""
    result, pipeline = stretch.result, estimator.pipeline
    aiding, averaged = pipeline.run.attitude.aiding, pipeline.config.averaged
    if not aiding.levelled:
        return
    true_yaw = aiding.yaw.source != faults.YAW_BY_GYRO
    start = stretch.rows[1 if result.status[stretch.rows[0]] & faults.HELD else 0]
    first, first_variance = result.quaternion.copy(), result.covariance[:, _AXES, _AXES]
    backward = _turned_round(estimator)
    for rows, t, readings in stretch.backward(averaged, aiding.kalman.state):
        run = backward.run_seconds(t, *readings)
        result.quaternion[rows], result.covariance[rows] = run.quaternion, run.covariance
        result.gyro_bias[rows] = -run.gyro_bias
    forward, gap, turn = _turned_round(backward), 0.0, _about_z(0.0)
    for rows, t, readings in stretch.forward():
        gap = _blend(result, rows, forward.run_seconds(t, *readings), true_yaw, gap)
        if rows[0] <= start and not true_yaw:  # the yaw starts where the estimate's does
            turn = _about_z(_yaw_between(result.quaternion[start], first[start]))
        result.quaternion[rows] = multiply(turn, result.quaternion[rows])
        matrix = np.reshape(to_matrix(tuple(turn)), (3, 3))
        result.covariance[rows] = matrix @ result.covariance[rows] @ matrix.T
        _keep_what_was_known(result, rows, first[rows], first_variance[rows], true_yaw)
    _hold(result, stretch.rows)


def smooth_rows(estimator: BatchEstimator, readings: Readings, result: Rows) -> None:
    """Improves in place the `result` that a new `estimator` has given for `readings`."""
    settings = estimator.settings
    if settings.aiding == "none" or settings.stateless:
        return
    parts = stretches(readings, result, settings.max_gap)
    for stretch in parts:
        if len(parts) > 1:  # the first run has gone beyond this stretch, so it is run again
            estimator = BatchEstimator(settings.changed(sample_rate=0.0)) if stretch.starts_lap else estimator
            for _, t, chunk in stretch.forward():
                estimator.run_seconds(t, *chunk)
        if stretch.sound and len(stretch.rows) > 1:
            _smooth_stretch(estimator, stretch)
