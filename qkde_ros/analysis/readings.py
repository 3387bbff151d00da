"""What a recording's values say about its sensors, gathered chunk by chunk in bounded memory."""

from collections.abc import Sequence

import numpy as np

from qkde_ros.analysis.envelope import Thinned
from qkde_ros.analysis.timing import Timing
from qkde_ros.recordings.samples import Samples

Position = tuple[float, float] | None  # latitude and longitude in degrees


def usable(values: np.ndarray) -> np.ndarray:
    """Which rows hold a reading."""
    return (np.abs(values) < 1e12).all(axis=1)


def nonzero(values: np.ndarray) -> np.ndarray:
    """The same for a force or a field, where zeros mean that there is none."""
    return usable(values) & values.any(axis=1)


def matrix(setting: Sequence[float]) -> np.ndarray:
    return np.reshape(setting, (3, 3))


def gain(setting: Sequence[float]) -> float:
    """By how much a calibration matrix scales, on average over the axes."""
    return float(np.cbrt(abs(np.linalg.det(matrix(setting)))))


def dips_deg(field: np.ndarray, up: np.ndarray) -> np.ndarray:
    """How far each field (N, 3) points below the horizontal."""
    return np.degrees(np.arctan2(-np.sum(field * up, axis=1), np.linalg.norm(np.cross(field, up), axis=1)))


def expected_dip_sign(position: Position) -> int:
    """1 where the Earth's field points down and -1 where it points up. 0 where the latitude does not tell."""
    # The magnetic equator stays within about 15 degrees of the true one.
    return int(np.sign(position[0])) if position and 17.0 < abs(position[0]) <= 90.0 else 0


class Peaks:
    """The largest reading of any axis, how many are as large, and the largest size of a reading."""

    def __init__(self) -> None:
        self.peak, self.at_peak, self.norm = 0.0, 0, 0.0

    def add(self, values: np.ndarray) -> None:
        size = np.abs(values)
        peak = float(size.max(initial=self.peak))
        # The two ends of a converter's range differ by one count.
        self.at_peak = self.at_peak * (peak <= self.peak * 1.0001) + int((size >= peak / 1.0001).sum())
        self.peak, self.norm = peak, float(np.linalg.norm(values, axis=1).max(initial=self.norm))


class Readings:
    def __init__(self) -> None:
        self.timing, self.gyro_peaks, self.accel_peaks = Timing(), Peaks(), Peaks()
        self.accel, self.field_and_accel = Thinned(3), Thinned(6)
        self.field_messages = 0

    def add(self, samples: Samples, faults: np.ndarray) -> None:
        self.timing.add(samples, faults)
        self.gyro_peaks.add(samples.gyro[usable(samples.gyro)])
        accel = np.zeros_like(samples.gyro) if samples.accel is None else samples.accel
        self.accel.add(accel[nonzero(accel)])
        self.accel_peaks.add(accel[nonzero(accel)])
        if samples.mag is not None:
            self.field_messages += int((~np.isnan(samples.mag).all(axis=1)).sum())
            self.field_and_accel.add(np.hstack([samples.mag, accel])[nonzero(samples.mag)])
