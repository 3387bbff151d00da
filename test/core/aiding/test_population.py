"""The population's sensors agree with its truth, as SciPy reads it."""

import numpy as np
import pytest

from bench.population.runs import EVENTS, draw
from support.streams import rotation


@pytest.mark.parametrize("seed", range(14))
def test_the_readings_follow_the_truth(seed):
    trial = draw(seed, events=False, seconds=40.0)
    truth, step = rotation(trial.quaternion), trial.t[1]
    turns = (truth[:-1].inv() * truth[1:]).as_rotvec()
    missed = np.cumsum(0.5 * step * (trial.gyro[1:] + trial.gyro[:-1]) - turns, axis=0)
    missed -= np.outer(trial.t[1:] / trial.t[-1], missed[-1])  # the bias
    assert np.abs(missed).max() < 0.02 + 0.03 * np.abs(np.cumsum(turns, axis=0)).max()
    field = truth.apply(trial.mag).mean(axis=0)
    assert abs(field[0]) < 2e-6 and field[1] > 1e-5
    rows = np.flatnonzero(np.isfinite(trial.body_velocity[:, 0]))
    gained = np.cumsum(truth.apply(trial.accel) - (0, 0, 9.80665), axis=0)[rows] * step
    velocity = truth[rows].apply(trial.body_velocity[rows])
    assert np.abs((gained - velocity + velocity[0])[trial.t[rows] < 2.0]).max() < 1.5
    assert trial.scored.sum() == round(30.0 / step)


def test_the_shares_of_starts_and_events():
    names = [draw(seed, seconds=2.0).name for seed in range(140)]
    assert names == [draw(seed, seconds=2.0).name for seed in range(140)]
    assert 0.3 < np.mean(["from motion" in name for name in names]) < 0.5
    assert all(0.08 < np.mean([event in name for name in names]) < 0.25 for event in EVENTS)
