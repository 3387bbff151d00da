"""Slow robots and other vehicles with real wheels, receivers, headings and fields: what each sensor gains.

Every figure is over the same run with the IMU alone, or against the truth. The recordings are cut to start
under way, and simulated runs are given a gap in the IMU's samples.
"""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from bench.population.robots import draw_robot
from bench.population.runs import Trial
from bench.recorded import TRUTH, Set, geometric_mean, sets
from bench.scores import error_sizes, rms, scored_rows
from bench.tails import CONFIDENCE_MARGINS, SPACING, WRONG_SECONDS
from qkde_ros.cli.tables import format_table
from qkde_ros.core.batch.estimation import BatchEstimator, Rows
from qkde_ros.core.kernel import Array
from qkde_ros.core.settings import Settings
from qkde_ros.core.tuning import Tuning

SEEDS = range(7000, 7240)  # bench/fit.py uses none of these
SENSORS = ("wheels", "gnss", "wheels gnss", "heading", "field", "gnss field")
SEARCH_SECONDS = 60.0  # a heading from GNSS alone is scored from then on
CUT_SECONDS, CUT_SPACING = 60.0, 15.0
FALSE_HEADING = 20.0  # degrees, beyond three sigmas


def run(trial: Trial, sensors: str, tuning: Tuning | None = None) -> Rows:
    aids = {}
    if "wheels" in sensors:
        aids["body_velocity"] = trial.body_velocity
        if trial.wheel_yaw_rate is not None:
            aids["wheel_rate"] = np.outer(trial.wheel_yaw_rate, (0.0, 0.0, 1.0))
    aids |= {"world_velocity": trial.world_velocity} if "gnss" in sensors else {}
    aids |= {"heading": trial.heading} if "heading" in sensors else {}
    estimator = BatchEstimator(Settings(aiding="accel_mag" if "field" in sensors else "accel"), tuning)
    return estimator.run_seconds(
        trial.t, trial.gyro, trial.accel, trial.mag if "field" in sensors else None, aids
    )


@dataclass(frozen=True)
class Score:
    """RMS errors in degrees. `wrong` exceeds 1 in a run that is confidently wrong."""

    tilt: float
    yaw: float
    yaw_sigma: float  # the median
    wrong: float
    false_heading: float  # the same for a gross error of the yaw, however short
    faults: float  # the share of the samples that have one


def score(trial: Trial, sensors: str, tuning: Tuning | None = None) -> Score:
    result, rows = run(trial, sensors, tuning), scored_rows(trial, SPACING)
    sizes = error_sizes(trial, result.quaternion, rows, sensors not in ("", "wheels"))
    xx, yy, zz = result.covariance.reshape(-1, 9)[rows, ::4].T
    sigmas = np.degrees(np.sqrt([xx + yy, zz]))
    beyond = np.sort(sizes / (3.0 * sigmas + CONFIDENCE_MARGINS[:, None]))
    since = trial.t[rows] - trial.t[0]
    late = since >= min(SEARCH_SECONDS, 0.5 * since[-1]) * (sensors.endswith("gnss"))
    return Score(
        rms(sizes[0]),
        rms(sizes[1, late]),
        float(np.median(sigmas[1])),
        float(beyond[:, -min(round(WRONG_SECONDS / SPACING) + 1, len(rows))].max()),
        float(np.max(sizes[1] / (3.0 * sigmas[1] + FALSE_HEADING))),
        float(np.mean(result.faults != 0)),
    )


def scores(trials: list[Trial], sensors: str, tuning: Tuning | None = None) -> dict[str, Array]:
    """Each field of `Score`, by trial."""
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda trial: vars(score(trial, sensors, tuning)), trials))
    return {name: np.array([one[name] for one in found]) for name in found[0]}


def having(trials: list[Trial], sensors: str) -> list[Trial]:
    return [trial for trial in trials if "wheels" not in sensors or trial.body_velocity is not None]


def with_gap(trial: Trial) -> Trial:
    """The IMU is silent for 10 s, a third of the way through. The minute after that is not scored."""
    since = trial.t - trial.t[len(trial.t) // 3]
    return replace(trial, scored=trial.scored & (since > 10.0 + SEARCH_SECONDS)).rows(
        (since < 0.0) | (since > 10.0)
    )


def cuts_under_way(recordings: list[Set], spacing: float = CUT_SPACING) -> Iterator[Trial]:
    """A minute from every `spacing` seconds of the recordings with GNSS. The first 5 s are not scored."""
    for part in recordings:
        for trial in part.trials if not part.with_field and part.trials[0].world_velocity is not None else []:
            moving = trial.t[trial.scored]
            for start in np.arange(moving[0], moving[-1] - 0.5 * CUT_SECONDS, spacing):
                cut = trial.rows((trial.t >= start) & (trial.t < start + CUT_SECONDS))
                name = f"{part.folder}/{trial.name} from {start:.0f} s"
                if (scored := cut.scored & (cut.t > start + 5.0)).mean() > 0.3:
                    yield replace(cut, scored=scored, name=name)


def _row(name: str, trials: list[Trial], sensors: str) -> dict[str, str]:
    ours, alone = scores(trials, sensors), scores(trials, "")
    return {
        "": name,
        "runs": str(len(trials)),
        "tilt / IMU alone": f"{geometric_mean(ours['tilt'] / alone['tilt']):.2f}",
        "median tilt, deg": f"{np.median(ours['tilt']):.2f}",
        "much worse tilt": f"{np.mean(ours['tilt'] > 1.5 * alone['tilt'] + 1.0):.1%}",
        "median yaw, deg": f"{np.median(ours['yaw']):.1f}",
        "drift / IMU alone": f"{geometric_mean(ours['yaw'] / alone['yaw']):.2f}"
        if sensors == "wheels"
        else "",
        "sigma / error": f"{np.median(ours['yaw_sigma'] / ours['yaw']):.1f}",
        "confidently wrong": f"{np.mean(ours['wrong'] > 1.0):.1%}",
        "false heading": f"{np.mean(ours['false_heading'] > 1.0):.1%}",
    }


def main() -> None:
    logging.getLogger("qkde_ros").setLevel(logging.ERROR)
    trials = [draw_robot(seed) for seed in SEEDS]
    rows = [_row(use or "IMU alone", having(trials, use), use) for use in ("", *SENSORS)]
    rows.append(_row("gnss, after a gap", [with_gap(trial) for trial in trials], "gnss"))
    if TRUTH.is_dir():
        cuts = list(cuts_under_way(sets()))
        rows += [_row(f"recordings under way, {use}", having(cuts, use), use) for use in SENSORS[1:3]]
    print(format_table(rows))


if __name__ == "__main__":
    main()
