"""Is the estimator ever much worse than something simpler? Every kind of vehicle, with gyros that change.

With six axes or a magnetometer, the simpler thing is VQF. With another source it is the IMU alone. A run is
below the floor if its RMS tilt error is over 1.5 times the simpler one's plus 0.5 degrees, or its yaw error
over twice plus 5. GNSS need not give a heading, and an external heading must be good whatever the gyro does.
"""

import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bench import robots
from bench.population.robots import EVERY_KIND, GYROS, draw_any
from bench.population.runs import Trial
from bench.scores import error_sizes, rms, scored_rows, vqf_estimate
from bench.tails import SPACING
from qkde_ros.cli.tables import format_table
from qkde_ros.core.kernel import Array

SEEDS = range(9000, 9000 + 6 * len(EVERY_KIND) * len(GYROS))  # bench/fit.py uses none of these
SENSORS = ("", "field", "wheels", "gnss", "heading")


class Outcome(NamedTuple):
    """Each ratio exceeds 1 in a run that fails."""

    name: str
    sensors: str
    floor_ratio: float
    wrong_ratio: float


def vqf_errors(trial: Trial, with_field: bool) -> Array:
    """The RMS errors of the tilt and of the yaw, in degrees."""
    sizes = error_sizes(trial, vqf_estimate(trial, with_field, {}), scored_rows(trial, SPACING), with_field)
    return np.array([rms(sizes[0]), rms(sizes[1])])


def floor_ratio(tilt: Array | float, yaw: Array | float, simpler: Array, sensors: str) -> Array:
    """Above 1 where these errors are below the floor that the `simpler` tilt and yaw errors set."""
    allowed = {"gnss": np.inf, "heading": 0.0}.get(sensors, simpler[1])
    return np.maximum(tilt / (1.5 * simpler[0] + 0.5), yaw / (2.0 * allowed + 5.0))


def outcomes(trials: Iterable[Trial]) -> Iterator[Outcome]:
    for trial in trials:
        found = {use: robots.score(trial, use) for use in SENSORS if robots.having([trial], use)}
        alone = np.array([found[""].tilt, found[""].yaw])
        for use, ours in found.items():
            simpler = vqf_errors(trial, use == "field") if use in ("", "field") else alone
            yield Outcome(trial.name, use, float(floor_ratio(ours.tilt, ours.yaw, simpler, use)), ours.wrong)


def summary(found: list[Outcome]) -> str:
    groups = {"all": found}
    groups |= {f"{gyro} gyro": [one for one in found if gyro in one.name] for gyro in GYROS}
    groups |= {use or "IMU alone": [one for one in found if one.sensors == use] for use in SENSORS}
    return format_table(
        [
            {
                "": name,
                "runs": str(len(group)),
                "below the floor": f"{np.mean([one.floor_ratio > 1.0 for one in group]):.1%}",
                "confidently wrong": f"{np.mean([one.wrong_ratio > 1.0 for one in group]):.1%}",
            }
            for name, group in groups.items()
        ]
    )


def main() -> None:
    logging.getLogger("qkde_ros").setLevel(logging.ERROR)
    print(summary(list(outcomes(map(draw_any, SEEDS)))))


if __name__ == "__main__":
    main()
