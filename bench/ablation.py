"""What each rule of the aiding is worth: it is switched off alone, by the constants that carry it.

    python -m bench.ablation [STAGE...]

A rule stays only if its removal raises an error by over 2 %, adds failures, or breaks a scripted case.
"""

import argparse
import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bench import fit, robots, velocity
from bench.population.robots import draw_robot
from bench.recorded import NO_RECORDINGS, TRUTH, geometric_mean, sets
from qkde_ros.cli.tables import format_table
from qkde_ros.core.tuning import Tuning

NEVER = 1e9
SEEDS = range(3000, 3210)
# The value of each constant that switches its rule off. The others are scales that no filter does without.
OFF = {
    "drag_sigma": 0.0,
    "arm_sigma": 0.0,
    "gyro_scale_sigma": 0.0,
    "first_shake": 0.0,
    "typical_bias_weight": NEVER,
    "world_mean_seconds": NEVER,
    "travel_by_tilt": 0.0,
    "travel_by_load": 0.0,
    "cruise_noise_by_travel": 0.0,
    "cruise_noise_by_lean": 0.0,
    "model_noise_by_shake": 0.0,
    "model_noise_by_residual": 0.0,
    "vertical_model_noise": 1.0,
    "yaw_share": 1.0,
    "tilt_variance_by_accel": 0.0,
    "bias_noise_by_excess": 0.0,
    "tilt_noise_by_roughness": 0.0,
    "reopening_by_gap": 0.0,
    "revision_seconds": 0.0,
    "slow_turn_share": 0.0,
    "settling_seconds": 0.0,
    "activity_by_accel": 0.0,
    "activity_by_vibration": 0.0,
    "moving_seconds": 0.0,
    "turn_odds": 0.0,
    "moving_noise_by_rate": 0.0,
    "bias_jump_rate": 0.0,
    "quiet_noise": NEVER,
    "confirming_seconds": NEVER,
    "first_rest_weight": 1.0,
    "lean_impulse": NEVER,
    "field_noise_by_rate": 0.0,
    "field_noise_by_distortion": 0.0,
    "field_revision": 0.0,
    "field_noise_by_change": 0.0,
    "field_iron_by_change": 0.0,
    "field_iron_sigma": 1e-6,
    "reopening_by_undoing": 0.0,
    "field_drift_by_steady_rate": 0.0,
    "velocity_noise_by_accel": 0.0,
    "velocity_noise_by_shaking": 0.0,
    "velocity_tilt_noise": 0.0,
    "velocity_moving_odds": 0.0,
    "velocity_misfit": NEVER,
    "search_share": 0.0,
    "wheel_noise": 0.0,
    "wheel_noise_by_speed": 0.0,
    "wheel_skew_noise": 0.0,
    "wheel_yaw_share": 1.0,
    "gnss_noise": 0.0,
    "gnss_noise_by_accel": 0.0,
    "gnss_wander_share": 0.0,
    "gnss_vertical_noise": 1.0,
    "heading_error_by_noise": 0.0,
    "heading_noise_by_rate": 0.0,
}

# Errors by name, the number of runs that blow up or are confidently wrong, and that of broken cases.
Figures = tuple[dict[str, float], int, int]
Measure = Callable[[Tuning], Figures]


def _imu(with_field: bool) -> Measure:
    objective = fit.Objective(with_field, sets(), SEEDS[: 70 if with_field else None])
    on_robots = _aided(["field" if with_field else ""])

    def measure(tuning: Tuning) -> Figures:
        (whole, cut), scores = objective.ratios(tuning), objective.population(tuning)
        ratios = {
            "recordings": whole[:, 0],
            "cuts": cut[:, 0],
            "tilt": scores[:, 0, 0],
            "yaw": scores[:, 0, 1],
        }
        more, failures, _ = on_robots(tuning)
        failures += int(np.sum(scores[:, 2:].max(axis=2) > 1.0))
        broken = int(np.sum(objective.shares_of_limits(tuning) > 1.0))
        return {name: geometric_mean(values) for name, values in ratios.items()} | more, failures, broken

    return measure


def _aided(uses: list[str]) -> Measure:
    simulated, cuts = [draw_robot(seed) for seed in SEEDS[:64]], list(robots.cuts_under_way(sets(), 30.0))
    groups = {use: (use, robots.having(simulated, use)) for use in uses}
    if "gnss" in uses:
        groups |= {f"real {use}": (use, robots.having(cuts, use)) for use in ("gnss", "wheels gnss")}
        groups["spoilt"] = ("gnss", [velocity.spoilt(cut) for cut in cuts[::3]])

    def measure(tuning: Tuning) -> Figures:
        found = {name: robots.scores(trials, use, tuning) for name, (use, trials) in groups.items()}
        errors = {
            f"{name or 'robots'} {angle}": geometric_mean(np.minimum(scores[angle], 30.0))
            for name, scores in found.items()
            for angle in ("tilt", "yaw")
        }
        return (
            errors,
            sum(int(np.sum(np.maximum(s["wrong"], s["false_heading"]) > 1.0)) for s in found.values()),
            0,
        )

    return measure


STAGES: dict[str, Callable[[], Measure]] = {
    "six": lambda: _imu(False),
    "nine": lambda: _imu(True),
    "velocity": lambda: _aided(["wheels", "gnss", "wheels gnss"]),
    "heading": lambda: _aided(["heading"]),
}


def _row(name: str, ours: Figures, without: Figures) -> dict[str, str]:
    changes = {part: without[0][part] / error - 1.0 for part, error in ours[0].items()}
    worst, best = max(changes, key=changes.get), min(changes, key=changes.get)
    return {
        "without": name,
        "largest loss": f"{changes[worst]:+.1%} {worst}",
        "largest gain": f"{changes[best]:+.1%} {best}",
        "failures": f"{without[1] - ours[1]:+d}",
        "broken cases": f"{without[2] - ours[2]:+d}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.ablation", description=__doc__.splitlines()[0])
    parser.add_argument("stages", nargs="*", default=list(STAGES), metavar="STAGE", help=", ".join(STAGES))
    logging.getLogger("qkde_ros").setLevel(logging.ERROR)
    if not TRUTH.is_dir():
        print(NO_RECORDINGS)
        return
    for stage in parser.parse_args().stages:
        measure, tuning = STAGES[stage](), Tuning()
        ours, rules = measure(tuning), [name for name in OFF if fit.stage_of(name) == stage]
        rows = [_row(name, ours, measure(replace(tuning, **{name: OFF[name]}))) for name in rules]
        print(format_table(rows), flush=True)


if __name__ == "__main__":
    main()
