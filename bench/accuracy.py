"""Attitude error beside VQF, imufusion and ahrs's Madgwick, on real recordings."""

import logging
from collections.abc import Callable

import imufusion
import numpy as np
from ahrs.filters import Madgwick

from bench import robots
from bench.population.runs import Trial
from bench.recorded import GROUND, GROUND_SETS, NO_RECORDINGS, TRUTH, Set, geometric_mean, recorded, sets
from bench.scores import (
    coverage,
    error_sizes,
    heading_coverage,
    period,
    predicted,
    rms,
    scored_rows,
    vqf_estimate,
)
from qkde_ros import estimate
from qkde_ros.cli.tables import format_table
from qkde_ros.core.aiding.filter.block import BLOCK_SECONDS
from qkde_ros.core.faults import Fault
from qkde_ros.core.geometry.rotations import multiply
from qkde_ros.core.kernel import Array

ENU_FROM_NWU = np.array([np.sqrt(0.5), 0.0, 0.0, np.sqrt(0.5)])


def _imufusion(trial: Trial, field: Array | None) -> Array:
    """With its bias estimator; gain 0.5, rejection at 10 degrees for up to 5 s."""
    rate = 1.0 / period(trial)
    fusion, bias = imufusion.Ahrs(), imufusion.Bias()
    fusion.set_settings(imufusion.AhrsSettings(rate, imufusion.CONVENTION_NWU, 0.5, 2000.0, 10.0, 10.0, 5.0))
    bias.set_settings(imufusion.BiasSettings(sample_rate=rate))
    rows = []
    for row, (gyro, accel) in enumerate(zip(np.degrees(trial.gyro), trial.accel / 9.81, strict=True)):
        if field is None:
            fusion.update_no_magnetometer(bias.update(gyro), accel)
        else:
            fusion.update(bias.update(gyro), accel, field[row] * 1e6)
        rows.append(fusion.get_quaternion())
    return multiply(ENU_FROM_NWU, np.array(rows, dtype=float))


def _madgwick(trial: Trial, field: Array | None) -> Array:
    """With the default gain of imu_filter_madgwick, from the attitude that the first sample shows."""
    aiding, mag = ("accel", None) if field is None else ("accel_mag", field[:1])
    first = estimate(trial.t[:1], trial.gyro[:1], trial.accel[:1], mag, aiding=aiding, world_frame="nwu")
    madgwick = Madgwick(Dt=period(trial), gain=0.1)
    rows = [first.quaternion[0]]
    for row in range(1, len(trial.t)):
        if field is None:
            rows.append(madgwick.updateIMU(rows[-1], trial.gyro[row], trial.accel[row]))
        else:
            rows.append(madgwick.updateMARG(rows[-1], trial.gyro[row], trial.accel[row], field[row]))
    return multiply(ENU_FROM_NWU, np.array(rows))


def our_scores(part: Set) -> Array:
    """The mean error, drift, and share inside the 95 % bound: of the heading with a field, else the tilt."""
    scores = []
    for trial in part.trials:
        result = estimate(trial.t, trial.gyro, trial.accel, trial.mag, **part.settings)
        inside = (heading_coverage if part.with_field else coverage)(
            trial, result.quaternion, result.covariance
        )
        scores.append([*part.score(trial, result.quaternion), inside])
    return np.mean(scores, axis=0)


def _peer_error(part: Set, peer: Callable[[Trial, Array | None], Array]) -> float:
    tracks = (peer(trial, trial.mag if part.with_field else None) for trial in part.trials)
    pairs = zip(part.trials, tracks, strict=True)
    return float(np.mean([part.score(t, predicted(track, t.gyro, part.peer_lag))[0] for t, track in pairs]))


def ground_errors(trials: list[Trial], angle: str = "yaw") -> dict[str, float]:
    """The mean RMS error in degrees, and the number of runs that blame the odometry for over 1 s."""

    def error(trial: Trial, quaternion: Array) -> float:
        return rms(error_sizes(trial, quaternion, scored_rows(trial), False)[("tilt", "yaw").index(angle)])

    rows = []
    for trial in trials:
        aided = robots.run(trial, "wheels")
        tracks = {
            "ours": robots.run(trial, "").quaternion,
            "with odometry": aided.quaternion,
            "VQF": vqf_estimate(trial, False, {}),
            "Madgwick": _madgwick(trial, None),
        }
        rows.append({name: error(trial, track) / len(trials) for name, track in tracks.items()})
        rows[-1]["odometry blamed"] = (
            np.count_nonzero(aided.faults & Fault.BAD_ODOMETRY) * BLOCK_SECONDS > 1.0
        )
    return {name: float(sum(row[name] for row in rows)) for name in rows[0]}


def main() -> None:
    logging.getLogger("qkde_ros").setLevel(logging.ERROR)
    if not TRUTH.is_dir():
        print(NO_RECORDINGS)
        return
    rows, whole, cut = [], [], []
    for part in sets():
        (error, drift, share), (vqf_error, vqf_drift), moving = our_scores(part), part.vqf(), part.in_motion()
        whole.append(error / vqf_error)
        cut.append(our_scores(moving)[0] / moving.vqf()[0])
        figures = {
            "ours": error,
            "VQF": vqf_error,
            "imufusion": _peer_error(part, _imufusion),
            "Madgwick": _peer_error(part, _madgwick),
        }
        figures |= {"ours / VQF": whole[-1], "from motion": cut[-1]}
        unseen = part.left_out()
        cells = {head: f"{figure:.2f}" for head, figure in figures.items()}
        cells["left out of the fit"] = (
            f"{our_scores(unseen)[0] / unseen.vqf()[0]:.2f}" if unseen.trials else ""
        )
        cells["yaw drift, deg/min (VQF)"] = "" if part.with_field else f"{drift:.1f} ({vqf_drift:.1f})"
        rows.append({"RMS degrees": part.name, **cells, "in 95 % region": f"{share:.0%}"})
    print(format_table(rows))
    print(f"geometric means: {geometric_mean(whole):.2f} whole, {geometric_mean(cut):.2f} from motion\n")
    found = {f"{name} yaw": ground_errors(recorded(GROUND / name)) for name in GROUND_SETS}
    found["husky tilt"] = ground_errors(
        recorded(GROUND / "husky"), "tilt"
    )  # the other has no reference for it
    cells = {name: {head: f"{value:.2f}" for head, value in row.items()} for name, row in found.items()}
    print(format_table([{"RMS degrees": name, **row} for name, row in cells.items()]))


if __name__ == "__main__":
    main()
