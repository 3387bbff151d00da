"""Fits the constants of core/tuning.py by coordinate search, and prints them.

    python -m bench.fit MINUTES [NAME_PREFIX...]

It needs numba and the recordings. It starts from the present constants, and uses no seed of the benchmarks.
`Set.fitted` says which recordings it sees. Of the ground robots' runs, it leaves out every third.
"""

import argparse
import itertools
import logging
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bench import floor, robots
from bench.cases import Case, cases
from bench.population.robots import draw_any
from bench.population.runs import Trial, draw
from bench.recorded import GROUND, GROUND_SETS, Set, recorded, sets
from bench.scores import scored_rows
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.kernel import Array
from qkde_ros.core.settings import Settings
from qkde_ros.core.tuning import Tuning

Loss = Callable[[Tuning], float]
SEEDS = range(1000, 1300)
LARGEST_WIDTH = 2.9  # of the yaw's median sigma, in RMS errors
# The constants of each later stage start so, and cannot change what an earlier one has fitted.
PREFIXES = {"field": ("field",), "velocity": ("velocity", "search", "wheel", "gnss"), "heading": ("heading",)}


def _each(function: Callable[[Any], Any], items: Iterable[Any]) -> Array:
    with ThreadPoolExecutor(2) as pool:
        return np.array(list(pool.map(function, items)))


def _over(values: Any, limit: float) -> float:
    return float(np.sum(np.maximum(np.log(np.divide(values, limit)), 0.0)))


def _failing(ratios: Array) -> float:
    """A smooth share of those above 1."""
    ratios = np.maximum(ratios, 1e-3)
    return float(np.mean(1.0 / (1.0 + ratios**-5.0) + 0.2 * np.maximum(np.log(ratios), 0.0)))


def _attitude(motion: Any, tuning: Tuning, **settings: Any) -> Array:
    mag = motion.mag if settings["aiding"] == "accel_mag" else None
    estimator = BatchEstimator(Settings(**settings), tuning)
    return estimator.run_seconds(motion.t, motion.gyro, motion.accel, mag).quaternion


def _quick(trials: Iterable[Trial]) -> list[Trial]:
    """Those at up to 100 Hz."""
    return [trial for trial in trials if trial.t[1] > 0.007]


def population_loss(trials: list[Trial], sensors: str) -> Loss:
    """The floor and confident errors first. Then the mean, and a sigma that is not needlessly wide."""
    trials = robots.having(trials, sensors)
    steady = np.array(["warming" not in trial.name and "stepping" not in trial.name for trial in trials])
    if sensors in ("", "field"):
        simpler = [floor.vqf_errors(trial, sensors == "field") for trial in trials]
    else:
        alone = robots.scores(trials, "")
        simpler = list(np.c_[alone["tilt"], alone["yaw"]])

    def loss(tuning: Tuning) -> float:
        found = robots.scores(trials, sensors, tuning)
        below = floor.floor_ratio(found["tilt"], found["yaw"], np.transpose(simpler), sensors)
        yaw = np.log(found["yaw"] + 0.5)
        value = 12.0 * _failing(below) + 12.0 * _failing(found["wrong"])
        value += 0.4 * np.mean(np.log(found["tilt"] + 0.1)) + 0.6 * yaw[steady].mean() + 0.2 * yaw.mean()
        value += 1.5 * _over(np.median((found["yaw_sigma"] / found["yaw"])[steady]), LARGEST_WIDTH)
        return float(value + (sensors not in ("", "field")) * np.mean(np.sqrt(found["faults"])))

    return loss


def recordings_loss(parts: list[Set], limit: float) -> Loss:
    """The error over VQF's: its mean, and what any set has above `limit`."""
    vqf = np.array([part.vqf()[0] for part in parts])

    def error(part: Set, tuning: Tuning) -> float:
        def of(trial: Trial) -> float:
            return part.score(trial, _attitude(trial, tuning, **part.settings), scored_rows(trial, 0.05))[0]

        return float(_each(of, part.trials).mean())

    def loss(tuning: Tuning) -> float:
        ratios = [error(part, tuning) for part in parts] / vqf
        return float(np.mean(np.log(ratios))) + 0.5 * _over(ratios, limit)

    return loss


def ground_loss(name: str, sensors: str) -> Loss:
    """The yaw beside VQF's, or with wheels beside that of the IMU alone."""
    trials = [trial for at, trial in enumerate(recorded(GROUND / name)) if at % 3 != 2]
    limit = 0.7 * np.mean([floor.vqf_errors(trial, False)[1] for trial in trials])
    limit = robots.scores(trials, "")["yaw"].mean() if sensors else limit

    def loss(tuning: Tuning) -> float:
        error = robots.scores(trials, sensors, tuning)["yaw"].mean()
        return float(0.25 * np.log(error) + 1.5 * _over(error, limit))

    return loss


def cases_loss(with_field: bool) -> Loss:
    chosen = [case for case in cases() if case.with_field == with_field]

    def loss(tuning: Tuning) -> float:
        def share(case: Case) -> float:
            return case.share_of_limit(_attitude(case.motion, tuning, aiding="accel" + "_mag" * with_field))

        return _over(_each(share, chosen), 0.8)

    return loss


def stage_loss(stage: str) -> Loss:
    vehicles = _quick(draw_any(seed, 260.0) for seed in SEEDS)
    if stage == "heading":
        terms = [(1.0, population_loss(vehicles, "heading"))]
    elif stage == "velocity":
        terms = [(2.0, population_loss(vehicles, "wheels")), (1.0, population_loss(vehicles, "gnss"))]
        terms += [(1.0, ground_loss(name, "wheels")) for name in GROUND_SETS]
    else:
        use = "field" if stage == "field" else ""
        parts = [part.fitted() for part in sets() if part.with_field == bool(use) and part.fitted().trials]
        mishaps = _quick(draw(seed, seconds=200.0) for seed in SEEDS[:140])
        terms = [(1.0, population_loss(vehicles, use)), (0.4, population_loss(mishaps, use))]
        terms += [(1.3, recordings_loss(parts, 0.95)), (0.3, cases_loss(bool(use)))]
        terms += [(0.7, recordings_loss([part.in_motion() for part in parts], 1.05))]
        terms += [] if use else [(1.0, ground_loss(name, "")) for name in GROUND_SETS]
    return lambda tuning: sum(weight * term(tuning) for weight, term in terms)


def stage_of(name: str) -> str:
    return next((stage for stage, prefixes in PREFIXES.items() if name.startswith(prefixes)), "imu")


def search(loss: Loss, tuning: Tuning, names: list[str], seconds: float) -> Tuning:
    """Scales one constant at a time while that helps, by ever smaller factors."""
    best, end = loss(tuning), time.monotonic() + seconds
    factors = dict.fromkeys(names, 2.0)
    for name in itertools.cycle(names):
        if time.monotonic() > end:
            break
        before = best
        for factor in (factors[name], 1.0 / factors[name]):
            while True:
                trial = replace(tuning, **{name: float(f"{getattr(tuning, name) * factor:.2g}")})
                if not (value := loss(trial)) < best - 0.008:
                    break
                tuning, best = trial, value
            if best < before:
                print(f"{name} = {getattr(tuning, name)}  # loss {best:.3f}", flush=True)
                break
        factors[name] = max(factors[name] ** 0.7, 1.2)
    return tuning


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.fit", description=__doc__.splitlines()[0])
    parser.add_argument("minutes", type=float, help="of search for each stage: imu, field, velocity, heading")
    parser.add_argument("prefixes", nargs="*", default=[""], help="fit only the constants that start so")
    arguments, tuning = parser.parse_args(), Tuning()
    logging.getLogger("qkde_ros").setLevel(logging.ERROR)
    chosen = [name for name in asdict(tuning) if name.startswith(tuple(arguments.prefixes))]
    for stage in ("imu", *PREFIXES):
        if names := [name for name in chosen if stage_of(name) == stage]:
            tuning = search(stage_loss(stage), tuning, names, 60.0 * arguments.minutes)
    print(tuning)


if __name__ == "__main__":
    main()
