"""Errors against a trial's truth, and the peers' estimates."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from bench.population.runs import Trial
from qkde_ros.core.geometry.rotations import multiply
from qkde_ros.core.kernel import Array

VQF_TUNINGS = ({}, {"biasClip": 10.0, "biasSigmaInit": 5.0})


@dataclass(frozen=True)
class Errors:
    """In degrees, a row for each time in `t`. The yaw is unwrapped."""

    t: Array
    tilt: Array
    yaw: Array
    whole: Array

    @property
    def drift(self) -> float:
        """The size of the yaw error's slope, in degrees a minute."""
        t = self.t - self.t.mean()
        return 60.0 * abs(float(t @ self.yaw / (t @ t)))


def rms(values: Array) -> float:
    return float(np.sqrt(values @ values / len(values)))


def scored_rows(trial: Trial, spacing: float = 0.0) -> Array:
    """The rows that count, thinned to about one every `spacing` seconds."""
    rows = np.flatnonzero(trial.scored & np.isfinite(trial.quaternion).all(axis=1))
    return rows[np.unique(trial.t[rows] // spacing, return_index=True)[1]] if spacing else rows


def errors(trial: Trial, quaternion: Array, rows: Array) -> Errors:
    w, x, y, z = multiply(quaternion[rows], trial.quaternion[rows] * (1.0, -1.0, -1.0, -1.0)).T
    level = x * x + y * y
    tilt = np.arctan2(np.sqrt(level), np.sqrt(w * w + z * z))
    yaw = np.unwrap(np.arctan2(2.0 * w * z, w * w - z * z))
    whole = np.arctan2(np.sqrt(level + z * z), np.abs(w))
    return Errors(trial.t[rows], np.degrees(2.0 * tilt), np.degrees(yaw), np.degrees(2.0 * whole))


def error_sizes(trial: Trial, quaternion: Array, rows: Array, true_yaw: bool) -> Array:
    """Of the tilt and of the yaw, (2, rows). Without a `true_yaw`, the yaw counts from the first sample."""
    first = np.isfinite(trial.quaternion[:, 0]).argmax()
    found = errors(trial, quaternion, np.r_[first, rows])
    yaw = (found.yaw + 180.0) % 360.0 - 180.0 if true_yaw else found.yaw - found.yaw[0]
    return np.abs([found.tilt[1:], yaw[1:]])


def rms_error(trial: Trial, quaternion: Array, with_heading: bool = False) -> float:
    """In degrees: the tilt alone, or the whole angle."""
    found = errors(trial, quaternion, scored_rows(trial))
    return rms(found.whole if with_heading else found.tilt)


def coverage(trial: Trial, quaternion: Array, covariance: Array) -> float:
    """The share of tilt errors inside the reported 95 % region."""
    rows = scored_rows(trial)
    w, x, y, z = multiply(quaternion[rows], trial.quaternion[rows] * (1.0, -1.0, -1.0, -1.0)).T
    lean = 2.0 * np.c_[x * z + w * y, y * z - w * x]  # where the true vertical lands
    tilt = np.c_[-lean[:, 1], lean[:, 0]]
    distance = np.einsum("ni,nij,nj->n", tilt, np.linalg.inv(covariance[rows, :2, :2]), tilt)
    return float(np.mean(distance <= chi2.ppf(0.95, 2)))


def heading_coverage(trial: Trial, quaternion: Array, covariance: Array) -> float:
    """The share of heading errors inside the reported 95 % bound."""
    rows = scored_rows(trial)
    error = np.radians((errors(trial, quaternion, rows).yaw + 180.0) % 360.0 - 180.0)
    return float(np.mean(error**2 <= chi2.ppf(0.95, 1) * covariance[rows, 2, 2]))


def predicted(quaternion: Array, rate: Array, seconds: float) -> Array:
    half = 0.5 * seconds * rate
    return multiply(quaternion, np.c_[np.sqrt(1.0 - (half**2).sum(axis=1)), half])


def period(trial: Trial) -> float:
    """The mean step, gaps aside."""
    steps = np.diff(trial.t)
    return float(np.mean(steps[steps < 10.0 * np.median(steps)]))


def vqf_estimate(trial: Trial, with_field: bool, tuning: dict[str, float], lag: float = 0.0) -> Array:
    import vqf

    inputs = [trial.gyro, trial.accel]
    if with_field:  # each reading is held until the next
        inputs.append(
            trial.mag[np.maximum.accumulate(np.isfinite(trial.mag[:, 0]) * np.arange(len(trial.t)))]
        )
    result = vqf.VQF(period(trial), **tuning).updateBatch(*(np.ascontiguousarray(a, float) for a in inputs))
    return predicted(result["quat9D" if with_field else "quat6D"], trial.gyro - result["bias"], lag)
