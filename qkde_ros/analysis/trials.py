"""Trying settings without a reference: the gyro carries gravity along, and the accelerometer checks it."""

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from qkde_ros.analysis.readings import usable
from qkde_ros.analysis.running import run_chunk
from qkde_ros.analysis.timing import usual_step
from qkde_ros.core.batch.estimation import BatchEstimator, Rows
from qkde_ros.core.faults import Fault
from qkde_ros.core.geometry.rotations import rotate
from qkde_ros.core.settings import GRAVITY, Settings
from qkde_ros.recordings.samples import CHUNK_ROWS, Samples

_MOST_ROWS = 5 * CHUNK_ROWS
_BLOCK_SECONDS, _LONGEST_BLOCK = 0.25, 500  # over which vibration is averaged out; the second is in rows
_CARRIED_BLOCKS = 4
_FEWEST_ROWS = 16
_LARGEST_BEND = 0.5  # of the rate, in its second difference: a wave of nine samples
_MOSTLY = 0.6  # of the samples
_CLEAR_FACTOR = 1.25  # between two disagreements
_NEGLIGIBLE = 1e-3  # rad


class Outcome(IntEnum):
    WORSE, SAME, BETTER = range(3)  # SAME also where the recording cannot show it


def gyro_only(samples: Samples, settings: Settings) -> Rows:
    """A new estimator's rows, with the attitude from the gyro alone and the specific force as measured."""
    plain = settings.changed(aiding="none", stateless=False, remove_gravity=False, latency=0.0)
    return run_chunk(BatchEstimator(plain), replace(samples, mag=None, aids={}))


class Excerpt:
    """The chunks of a recording that have the most motion, in their order, and within a bounded size."""

    def __init__(self, sample_rate: float = 0.0) -> None:
        """`sample_rate` is the setting, for a recording that has no clock."""
        self.chunks: list[Samples] = []
        self._fixed_step = 1.0 / sample_rate if sample_rate else 0.0
        self._liveliness: list[float] = []
        self._tried: dict[Settings, float] = {}

    def _step(self, samples: Samples) -> float:
        return usual_step(samples.arrival_ns) or self._fixed_step or usual_step(samples.stamp_ns)

    def add(self, samples: Samples) -> None:
        rates = samples.gyro[usable(samples.gyro)]
        if len(rates) < _FEWEST_ROWS or not self._step(samples):
            return
        self.chunks.append(replace(samples, mag=None, aid_messages={}))
        self._liveliness.append(float(np.ptp(np.percentile(rates, [2, 98], axis=0), axis=0).sum()))
        while sum(map(len, self.chunks)) > _MOST_ROWS and len(self.chunks) > 1:
            dullest = int(np.argmin(self._liveliness))
            del self.chunks[dullest], self._liveliness[dullest]

    @property
    def has_aids(self) -> bool:
        return any(samples.aids for samples in self.chunks)

    def disagreement(self, settings: Settings) -> float:
        """The RMS angle in rad by which the gyro misses gravity a second later. NaN if either is unusable."""
        if settings not in self._tried:
            parts = (_gravity_misses(samples, settings, self._step(samples)) for samples in self.chunks)
            misses = np.concatenate([np.empty(0), *parts])
            self._tried[settings] = math.sqrt(np.mean(misses**2)) if len(misses) else math.nan
        return self._tried[settings]

    def outcome(self, before: Settings, after: Settings) -> Outcome:
        old, new = self.disagreement(before), self.disagreement(after)
        if old > _CLEAR_FACTOR * new + _NEGLIGIBLE:
            return Outcome.BETTER
        return Outcome.WORSE if new > _CLEAR_FACTOR * old + _NEGLIGIBLE else Outcome.SAME

    def is_smooth(self) -> bool:
        """Whether the samples are close enough to show how the rate changes, as a higher order needs."""
        rates = np.concatenate([np.zeros((3, 3)), *(each.gyro[usable(each.gyro)] for each in self.chunks)])
        return bool(np.abs(np.diff(rates, 2, axis=0)).sum() < _LARGEST_BEND * np.abs(rates).sum())


def _gravity_misses(samples: Samples, settings: Settings, step: float) -> np.ndarray:
    rows = gyro_only(samples, settings)
    weightless = np.linalg.norm(rows.accel, axis=1) < 0.5 * GRAVITY
    if np.mean(weightless | (rows.faults & Fault.BAD_GYRO > 0)) > _MOSTLY:
        return np.empty(0)
    # Blocks are counted in rows, so that they are the same for settings with another clock.
    length = min(max(round(_BLOCK_SECONDS / step), 1), _LONGEST_BLOCK)
    force = rotate(rows.quaternion, rows.accel)[: len(samples) // length * length]
    force = force.reshape(-1, length, 3).sum(axis=1)
    earlier, later = force[:-_CARRIED_BLOCKS], force[_CARRIED_BLOCKS:]
    misses = np.arctan2(np.linalg.norm(np.cross(earlier, later), axis=1), np.sum(earlier * later, axis=1))
    return misses[earlier.any(axis=1) & later.any(axis=1)]
