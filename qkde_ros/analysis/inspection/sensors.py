"""What a recording's values say about its sensors, gathered chunk by chunk in bounded memory."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

Position = tuple[float, float] | None  # latitude and longitude in degrees

_EARTH_FIELD = (2e-5, 7e-5)  # T, from the South Atlantic to the poles
_FIELD_UNITS = {"T": 1.0, "mT": 1e-3, "gauss": 1e-4, "uT": 1e-6, "milligauss": 1e-7, "nT": 1e-9}


def usable(values: np.ndarray) -> np.ndarray:
    """Which rows hold a reading."""
    return (np.abs(values) < 1e12).all(axis=1)


class Peaks:
    """The largest reading of any axis, and how many are as large."""

    def __init__(self) -> None:
        self.peak, self.at_peak = 0.0, 0

    def add(self, values: np.ndarray) -> None:
        size = np.abs(values)
        peak = max(self.peak, float(size.max(initial=0.0)))
        # The two ends of a converter's range differ by one count.
        self.at_peak = self.at_peak * (peak <= self.peak * 1.0001) + int((size >= peak / 1.0001).sum())
        self.peak = peak


def which_way_up(accel: np.ndarray) -> dict[str, Any]:
    """The sensor's axis nearest to up, and its roll and pitch, from a reading at rest."""
    x, y, z = accel
    axis = int(np.argmax(np.abs(accel)))
    return {
        "axis": "+-"[int(accel[axis] < 0)] + "xyz"[axis],
        "roll_deg": math.degrees(math.atan2(y, z)),
        "pitch_deg": math.degrees(math.atan2(-x, math.hypot(y, z))),
    }


def up_direction(up: dict[str, Any]) -> np.ndarray:
    """The unit vector that `which_way_up` has described."""
    roll, pitch = np.radians([up["roll_deg"], up["pitch_deg"]])
    return np.array([-np.sin(pitch), np.sin(roll) * np.cos(pitch), np.cos(roll) * np.cos(pitch)])


def dips_deg(field: np.ndarray, up: np.ndarray) -> np.ndarray:
    """How far each field (N, 3) points below the horizontal."""
    return np.degrees(np.arctan2(-np.sum(field * up, axis=1), np.linalg.norm(np.cross(field, up), axis=1)))


def field_strength(field: np.ndarray) -> dict[str, Any]:
    """From usable readings (N, 3), calibrated as the settings say. A true field has one strength."""
    if not len(field):
        return {"norm": None, "unit": None, "norm_spread": None}
    low, norm, high = np.percentile(np.linalg.norm(field, axis=1), [10, 50, 90]).tolist()
    spread = (high - low) / max(norm, 1e-300)
    earthly = (unit for unit, size in _FIELD_UNITS.items() if _EARTH_FIELD[0] < norm * size < _EARTH_FIELD[1])
    return {"norm": norm, "unit": next(earthly, None), "norm_spread": spread}


def expected_dip_sign(position: Position) -> int:
    """1 where the Earth's field points down and -1 where it points up. 0 where the latitude does not tell."""
    # The magnetic equator stays within about 15 degrees of the true one.
    return int(np.sign(position[0])) if position and 17.0 < abs(position[0]) <= 90.0 else 0
