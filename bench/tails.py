"""The worst days: blow-ups and confident errors beside VQF, over a random population of runs."""

import logging
from dataclasses import dataclass

import numpy as np

from bench.population.runs import Trial, draw
from bench.scores import error_sizes, rms, scored_rows, vqf_estimate
from qkde_ros import estimate
from qkde_ros.cli.tables import format_table
from qkde_ros.core.kernel import Array

SEEDS = range(5000, 6008)  # bench/fit.py uses none of these
SPACING = 0.2  # s between the rows that are scored
WRONG_SECONDS = 10.0
# In degrees, for the tilt and for the yaw.
BLOW_UP_MARGINS = np.array([2.0, 5.0])
CONFIDENCE_MARGINS = np.array([1.0, 3.0])


@dataclass(frozen=True)
class Run:
    """One trial with six axes or nine, and VQF's errors on it."""

    trial: Trial
    with_field: bool
    rows: Array
    vqf: Array

    @staticmethod
    def of(trial: Trial, with_field: bool) -> "Run":
        rows = scored_rows(trial, SPACING)
        found = error_sizes(trial, vqf_estimate(trial, with_field, {}), rows, with_field)
        return Run(trial, with_field, rows, np.array([rms(sizes) for sizes in found]))

    def score(self, quaternion: Array, covariance: Array) -> Array:
        """For the tilt and the yaw: the error over VQF's, the median sigma over the error, and two ratios
        that exceed 1 in a blow-up and in a run that is confidently wrong."""
        sizes = error_sizes(self.trial, quaternion, self.rows, self.with_field)
        xx, yy, zz = covariance.reshape(-1, 9)[self.rows, ::4].T
        sigmas = np.degrees(np.sqrt([xx + yy, zz]))
        ours = np.array([rms(sizes[0]), rms(sizes[1])])
        beyond = np.sort(sizes / (3.0 * sigmas + CONFIDENCE_MARGINS[:, None]))
        wrong = beyond[:, -round(WRONG_SECONDS / SPACING) - 1]
        return np.array(
            [ours / self.vqf, np.median(sigmas, 1) / ours, ours / (2.0 * self.vqf + BLOW_UP_MARGINS), wrong]
        )


def measure(seeds: range) -> Array:
    """`Run.score` by seed, and by six axes or nine."""
    scores = []
    for trial in map(draw, seeds):
        six = estimate(trial.t, trial.gyro, trial.accel, aiding="accel")
        nine = estimate(trial.t, trial.gyro, trial.accel, trial.mag, aiding="accel_mag")
        pairs = ((Run.of(trial, False), six), (Run.of(trial, True), nine))
        scores.append([run.score(result.quaternion, result.covariance) for run, result in pairs])
    return np.array(scores)


def summary(scores: Array) -> str:
    rows = []
    for name, part in (
        ("tilt", scores[:, 0, :, 0]),
        ("yaw drift", scores[:, 0, :, 1]),
        ("heading", scores[:, 1, :, 1]),
    ):
        error, sigma = np.median(part[:, :2], axis=0)
        blown, wrong = np.mean(part[:, 2:] > 1.0, axis=0)
        cells = {"median error / VQF": f"{error:.2f}", "median sigma / error": f"{sigma:.1f}"}
        rows.append({"": name, **cells, "blow-ups": f"{blown:.1%}", "confidently wrong": f"{wrong:.1%}"})
    blown, wrong = np.mean(scores[:, :, 2:].max(axis=3) > 1.0, axis=(0, 1))
    total = f"of {2 * len(scores)} runs: {blown:.1%} blow up, {wrong:.1%} are confidently wrong"
    return f"{format_table(rows)}\n{total}"


def main() -> None:
    logging.getLogger("qkde_ros").setLevel(logging.ERROR)
    print(summary(measure(SEEDS)))


if __name__ == "__main__":
    main()
