"""What a measured velocity gains, what a bad one costs, and the smoother beside VQF's offline filter."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import vqf

from bench import robots
from bench.population.runs import Trial
from bench.recorded import NO_RECORDINGS, TRUTH, Set, geometric_mean, sets
from bench.scores import VQF_TUNINGS, errors, period, predicted, rms, rms_error, scored_rows
from qkde_ros import estimate, smooth
from qkde_ros.cli.tables import format_table
from qkde_ros.core.kernel import Array

WILD_SHARE, WILD_SIZE = 0.02, 10.0  # m/s
STUCK_FROM, STUCK_SECONDS = 0.4, 10.0  # a share of the trial


def _changed(trial: Trial, change: Callable[[str, Array], Array]) -> Trial:
    names = [name for name in ("body_velocity", "world_velocity") if getattr(trial, name) is not None]
    return replace(trial, **{name: change(name, getattr(trial, name)) for name in names})


def spoilt(trial: Trial) -> Trial:
    """With wild velocities, and a stretch of zeros."""
    rng, since = np.random.default_rng(0), trial.t - np.quantile(trial.t, STUCK_FROM)

    def spoil(_: str, values: Array) -> Array:
        wild = (rng.random((len(values), 1)) < WILD_SHARE) * rng.normal(0.0, WILD_SIZE, values.shape)
        return (values + wild) * ((since < 0.0) | (since > STUCK_SECONDS))[:, None]

    return _changed(trial, spoil)


def misframed(trial: Trial) -> Trial:
    """With the body velocity negated, and the world velocity in north, east, down."""
    return _changed(
        trial, lambda name, v: -v if name == "body_velocity" else v[:, [1, 0, 2]] * (1.0, 1.0, -1.0)
    )


def gnss_alone(trial: Trial) -> Trial:
    return replace(trial, body_velocity=None)


def no_velocity(trial: Trial) -> Trial:
    return replace(trial, body_velocity=None, world_velocity=None)


def late_heading(trial: Trial, quaternion: Array) -> float:
    """The RMS error of the heading over the second half, in degrees."""
    yaw = errors(trial, quaternion, scored_rows(trial, 0.1)).yaw
    return rms((yaw[len(yaw) // 2 :] + 180.0) % 360.0 - 180.0)


def attitude(trial: Trial) -> Array:
    velocities = {"body_velocity": trial.body_velocity, "world_velocity": trial.world_velocity}
    return estimate(trial.t, trial.gyro, trial.accel, aiding="accel", **velocities).quaternion


def with_velocity(recordings: list[Set]) -> list[Set]:
    return [part for part in recordings if not part.with_field and part.trials[0].world_velocity is not None]


def _velocities(recordings: list[Set]) -> None:
    kinds = {
        "no velocity": no_velocity,
        "all": replace,
        "GNSS alone": gnss_alone,
        "spoilt": spoilt,
        "misframed": misframed,
    }
    rows, ratios, headings = [], [], []
    for part in with_velocity(recordings):
        means = {"VQF": part.vqf()[0]}
        for name, kind in kinds.items():
            means[name] = np.mean([rms_error(trial, attitude(kind(trial))) for trial in part.trials])
        found = [late_heading(trial, attitude(gnss_alone(trial))) for trial in part.trials]
        ratios.append(means["all"] / means["VQF"])
        headings += found
        cells = {name: f"{mean:.2f}" for name, mean in means.items()}
        rows.append(
            {
                "tilt, RMS degrees": part.name,
                **cells,
                "heading by GNSS alone": ", ".join(f"{h:.1f}" for h in found),
            }
        )
    print(format_table(rows))
    print(
        f"all / VQF, in the mean: {geometric_mean(ratios):.2f}; median heading: {np.median(headings):.1f}\n"
    )


def _offline_vqf(part: Set, trial: Trial, tuning: dict[str, float]) -> Array:
    result = vqf.offlineVQF(
        trial.gyro, trial.accel, trial.mag if part.with_field else None, period(trial), tuning
    )
    return predicted(
        result["quat9D" if part.with_field else "quat6D"], trial.gyro - result["bias"], part.peer_lag
    )


def smoothing_errors(part: Set) -> tuple[float, float, float]:
    """Of `estimate`, of `smooth`, and of VQF's offline filter."""
    scores = []
    for trial in part.trials:
        inputs = (trial.t, trial.gyro, trial.accel, trial.mag)
        tracks = [call(*inputs, **part.settings).quaternion for call in (estimate, smooth)]
        tracks += [_offline_vqf(part, trial, tuning) for tuning in VQF_TUNINGS]
        scores.append([part.score(trial, track)[0] for track in tracks])
    forward, smoothed, *peers = np.mean(scores, axis=0)
    return forward, smoothed, min(peers)


def _smoothing(recordings: list[Set]) -> None:
    rows, ratios = [], []
    for part in recordings:
        forward, smoothed, peer = smoothing_errors(part)
        ratios.append(smoothed / peer)
        figures = {"estimate": forward, "smooth": smoothed, "offline VQF": peer, "smooth / VQF": ratios[-1]}
        rows.append({"RMS degrees": part.name, **{head: f"{figure:.2f}" for head, figure in figures.items()}})
    print(format_table(rows))
    print(f"geometric mean of the ratios: {geometric_mean(ratios):.2f}")


def main() -> None:
    logging.getLogger("qkde_ros").setLevel(logging.ERROR)
    robots.main()
    if not TRUTH.is_dir():
        print(NO_RECORDINGS)
        return
    recordings = sets()
    _velocities(recordings)
    _smoothing(recordings)


if __name__ == "__main__":
    main()
