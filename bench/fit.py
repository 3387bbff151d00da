"""Fits the constants of core/tuning.py by coordinate search, and prints them with the held-out figures.

    python -m bench.fit MINUTES [NAME_PREFIX...]

It needs numba and the recordings. It starts from the present constants, and uses no seed of the benchmarks.
For six axes it leaves out the sets HELD_OUT and every second trial of BROAD. Recordings with a field or a
velocity are too few for that.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bench import robots, tails, velocity
from bench.cases import cases
from bench.population.robots import draw_robot
from bench.population.runs import draw
from bench.recorded import Set, sets
from bench.scores import scored_rows
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.kernel import Array
from qkde_ros.core.settings import Settings
from qkde_ros.core.tuning import Tuning

HELD_OUT = ("tumvi", "copter")
SEEDS = range(1000, 1840)
LARGEST_SIGMAS = np.array([1.6, 2.7])  # of the tilt and the yaw, in RMS errors
# The constants of each later stage start so, and cannot change what an earlier one has fitted.
STAGES = {"nine": ("field",), "velocity": ("velocity", "search", "wheel", "gnss"), "heading": ("heading",)}


@dataclass
class Job:
    """One run of the estimator, and what to take from it."""

    motion: Any
    settings: Settings
    score: Callable[[Array, Array], Any]

    def run(self, tuning: Tuning) -> Any:
        motion = self.motion
        mag = motion.mag if self.settings.aiding == "accel_mag" else None
        rows = BatchEstimator(self.settings, tuning).run_seconds(motion.t, motion.gyro, motion.accel, mag)
        return self.score(rows.quaternion, rows.covariance)


def _run_all(jobs: list[Job], tuning: Tuning) -> Array:
    with ThreadPoolExecutor(2) as pool:
        return np.array(list(pool.map(lambda job: job.run(tuning), jobs)))


def _settings(with_field: bool) -> Settings:
    return Settings(aiding="accel_mag" if with_field else "accel")


def _over(values: Array, limit: float | Array) -> float:
    return float(np.sum(np.maximum(np.log(values / limit), 0.0)))


def _failing(ratios: Array) -> float:
    """A smooth share of those above 1."""
    return float(np.mean(1.0 / (1.0 + ratios**-5.0) + 0.3 * np.maximum(np.log(ratios), 0.0)))


class Objective:
    """The loss of a tuning with six axes, or with nine."""

    def __init__(self, with_field: bool, recordings: list[Set], seeds: range) -> None:
        self.with_field = with_field
        self.sets = [s for s in recordings if s.with_field == with_field]
        self.sets += [s.in_motion() for s in self.sets]
        self.vqf = np.array([s.vqf() for s in self.sets])
        self.recorded = [self._recorded(s, trial) for s in self.sets for trial in s.trials]
        self.runs = [tails.Run.of(draw(seed), with_field) for seed in seeds]
        self.cases = [case for case in cases() if case.with_field == with_field]

    @staticmethod
    def _recorded(part: Set, trial: Any) -> Job:
        rows = scored_rows(trial, 0.05)
        return Job(
            trial, Settings(**part.settings), lambda quaternion, _: part.score(trial, quaternion, rows)
        )

    def ratios(self, tuning: Tuning) -> Array:
        """Our error and drift over VQF's for each set, whole and then started in motion."""
        ends = np.cumsum([len(part.trials) for part in self.sets])[:-1]
        means = [scores.mean(axis=0) for scores in np.split(_run_all(self.recorded, tuning), ends)]
        return (means / self.vqf).reshape(2, -1, 2)

    def population(self, tuning: Tuning) -> Array:
        return _run_all([Job(run.trial, _settings(self.with_field), run.score) for run in self.runs], tuning)

    def shares_of_limits(self, tuning: Tuning) -> Array:
        settings = _settings(self.with_field)
        return _run_all(
            [Job(c.motion, settings, lambda q, _, c=c: c.share_of_limit(q)) for c in self.cases], tuning
        )

    def __call__(self, tuning: Tuning) -> float:
        (whole, cut), scores = self.ratios(tuning), self.population(tuning)
        loss = float(np.mean(np.log(whole[:, 0])) + np.mean(np.log(cut[:, 0])))
        loss += 0.5 * (_over(whole[:, 0], 0.9) + _over(cut[:, 0], 1.0))
        if not self.with_field:
            loss += 0.1 * float(np.mean(np.log(whole[:, 1]))) + 0.3 * _over(whole[:, 1], 1.25)
        loss += 0.3 * float(np.sum(np.mean(np.log(scores[:, 0] + 0.2), axis=0)))
        loss += _over(np.median(scores[:, 1], axis=0), LARGEST_SIGMAS)
        loss += 12.0 * _failing(scores[:, 2].max(axis=1)) + 4.0 * _failing(scores[:, 3].max(axis=1))
        return loss + 0.2 * _over(self.shares_of_limits(tuning), 0.8)


class RobotObjective:
    """The loss with each of `uses`, on simulated robots and on recordings that start under way."""

    def __init__(self, uses: list[str], recordings: list[Set], seeds: range) -> None:
        simulated, cuts = [draw_robot(seed) for seed in seeds], list(robots.cuts_under_way(recordings, 25.0))
        whole = [trial for part in velocity.with_velocity(recordings) for trial in part.trials]
        self.groups = []  # weight, sensors, trials, and their scores with the IMU alone
        for use in uses:
            groups = [(1.0, simulated)]
            if use in ("gnss", "wheels gnss"):
                groups += [(1.0 if use == "gnss" else 0.3, cuts), (0.7, whole)]
                groups += [
                    (0.2, [change(t) for t in cuts[::3]]) for change in (velocity.spoilt, velocity.misframed)
                ]
            for weight, trials in groups:
                trials = robots.having(trials, use)
                self.groups.append((weight, use, trials, robots.scores(trials, "")))

    def __call__(self, tuning: Tuning) -> float:
        loss = 0.0
        for weight, use, trials, alone in self.groups:
            ours = robots.scores(trials, use, tuning)
            accuracy = np.mean(np.log(ours["tilt"] + 0.1) + np.log(np.minimum(ours["yaw"], 60.0) + 0.3))
            harm = _failing(ours["tilt"] / (1.5 * alone["tilt"] + 1.0)) + _failing(ours["false_heading"])
            harm += _failing(ours["yaw"] / (2.0 * alone["yaw"] + 3.0)) if use == "wheels" else 0.0
            loss += weight * (accuracy + 4.0 * harm + 2.0 * _failing(ours["wrong"]))
            loss += weight * _over(np.median(ours["yaw_sigma"] / ours["yaw"]), 2.4)
            loss += (weight > 0.2) * weight * np.mean(np.sqrt(ours["faults"]))
        return float(loss)


class FieldObjective:
    """The loss with a field: on the recordings, on the population with its mishaps, and on robots."""

    def __init__(self, recordings: list[Set], seeds: range) -> None:
        self.parts = Objective(True, recordings, seeds), RobotObjective(["field"], [], seeds)

    def __call__(self, tuning: Tuning) -> float:
        return sum(part(tuning) for part in self.parts)


def search(loss: Callable[[Tuning], float], tuning: Tuning, names: list[str], seconds: float) -> Tuning:
    """Scales one constant at a time while that helps, by ever smaller factors."""
    best, end = loss(tuning), time.monotonic() + seconds
    factors = dict.fromkeys(names, 1.8)
    for name in itertools.cycle(names):
        if time.monotonic() > end:
            break
        before = best
        for factor in (factors[name], 1.0 / factors[name]):
            while True:
                trial = replace(tuning, **{name: float(f"{getattr(tuning, name) * factor:.2g}")})
                if not (value := loss(trial)) < best - 1e-3:
                    break
                tuning, best = trial, value
            if best < before:
                print(f"{name} = {getattr(tuning, name)}  # loss {best:.3f}", flush=True)
                break
        factors[name] = max(factors[name] ** 0.6, 1.2)
    return tuning


def stage_of(name: str) -> str:
    return next((stage for stage, prefixes in STAGES.items() if name.startswith(prefixes)), "six")


def split(recordings: list[Set]) -> tuple[list[Set], list[Set]]:
    """Those to fit, and those left out."""
    halves = [[replace(s, trials=s.trials[k::2]) for s in recordings if s.folder == "broad"] for k in (0, 1)]
    others = [s for s in recordings if s.folder != "broad"]
    return halves[0] + [s for s in others if s.folder not in HELD_OUT], halves[1] + [
        s for s in others if s.folder in HELD_OUT
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.fit", description=__doc__.splitlines()[0])
    parser.add_argument(
        "minutes", type=float, help="of search for each stage: six axes, nine, velocity, heading"
    )
    parser.add_argument("prefixes", nargs="*", default=[""], help="fit only the constants that start so")
    arguments, tuning = parser.parse_args(), Tuning()
    recordings = sets()
    fitted, left_out = split(recordings)
    stages = {
        "six": lambda: Objective(False, fitted, SEEDS),
        "nine": lambda: FieldObjective(recordings, SEEDS[:120]),
        "velocity": lambda: RobotObjective(["wheels", "gnss", "wheels gnss"], recordings, SEEDS[:120]),
        "heading": lambda: RobotObjective(["heading"], [], SEEDS[:120]),
    }
    for stage, objective in stages.items():
        names = [
            n for n in asdict(tuning) if stage_of(n) == stage and n.startswith(tuple(arguments.prefixes))
        ]
        if names and arguments.minutes > 0.0:
            tuning = search(objective(), tuning, names, 60.0 * arguments.minutes)
    held = Objective(False, left_out, range(0))
    whole, cut = held.ratios(tuning)[:, :, 0]
    for part, ratios in zip(held.sets, zip(whole, cut, strict=True), strict=False):
        print("left out: {}: {:.2f} of VQF's error whole, {:.2f} from motion".format(part.name, *ratios))
    print(tuning)


if __name__ == "__main__":
    main()
