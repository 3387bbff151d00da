"""The real recordings with a reference attitude, whole and cut to start in motion."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bench.population.runs import Trial
from bench.scores import VQF_TUNINGS, errors, rms, scored_rows, vqf_estimate
from qkde_ros.core.kernel import Array

RECORDINGS = Path(os.environ.get("QKDE_RECORDINGS") or Path(__file__).resolve().parents[2] / "shared/data")
TRUTH, GROUND = RECORDINGS / "truth", RECORDINGS / "ground"
NO_RECORDINGS = "Skipped without the real recordings: set QKDE_RECORDINGS to the folder that holds truth/."
FOLDERS = [
    "broad",
    "euroc",
    "tumvi",
    "nanobench",
    "kitti",
    "comma",
    "copter",
    "plane",
    "racer",
    "phantom",
    "scaler",
    "phone",
]
GROUND_SETS = ("husky", "warthog")
WITH_FIELD = ("broad", "copter", "plane", "phone")
# BROAD's gyro lags its reference. VQF's step already leads by half a sample, as do the other peers'.
OUR_LAG, PEER_LAG = 0.004, 0.0025
CUTS = (0.1, 0.3, 0.55)  # where a cut starts, as shares of the time in motion
CUT_SECONDS = 60.0


@dataclass(frozen=True)
class Set:
    folder: str
    with_field: bool
    trials: list[Trial]

    @property
    def name(self) -> str:
        return self.folder + " with field" * self.with_field

    @property
    def settings(self) -> dict[str, Any]:
        aiding = "accel_mag" if self.with_field else "accel"
        return {"aiding": aiding, "latency": OUR_LAG * (self.folder == "broad")}

    @property
    def peer_lag(self) -> float:
        return PEER_LAG * (self.folder == "broad")

    def score(self, trial: Trial, quaternion: Array, rows: Array | None = None) -> tuple[float, float]:
        """The RMS error, of the tilt alone without a field, and the yaw's drift."""
        found = errors(trial, quaternion, scored_rows(trial) if rows is None else rows)
        return rms(found.whole if self.with_field else found.tilt), found.drift

    def vqf(self) -> Array:
        """The mean scores with the tuning that has the lower error."""
        means = [
            np.mean(
                [self.score(t, vqf_estimate(t, self.with_field, tuning, self.peer_lag)) for t in self.trials],
                0,
            )
            for tuning in VQF_TUNINGS
        ]
        return min(means, key=lambda mean: mean[0])

    def _is_fitted(self, index: int) -> bool:
        """Every second trial with a field or of BROAD is left out of the fit, and so are two whole sets."""
        if self.with_field or self.folder == "broad":
            return index % 2 == 0
        return self.folder not in ("tumvi", "copter")

    def fitted(self) -> "Set":
        return replace(self, trials=[trial for at, trial in enumerate(self.trials) if self._is_fitted(at)])

    def left_out(self) -> "Set":
        return replace(
            self, trials=[trial for at, trial in enumerate(self.trials) if not self._is_fitted(at)]
        )

    def in_motion(self) -> "Set":
        return replace(self, trials=[cut for trial in self.trials for cut in _cuts(trial)])


def _cuts(trial: Trial) -> list[Trial]:
    """Up to a minute from each of CUTS. The first 5 s, or 2 s of a short recording, are not scored."""
    moving = trial.t[trial.scored]
    cuts = []
    for start in np.quantile(moving, CUTS):
        cut = trial.rows((trial.t >= start) & (trial.t < start + CUT_SECONDS))
        settling = 5.0 if moving[-1] - moving[0] > 25.0 else 2.0
        cuts.append(replace(cut, scored=cut.scored & (cut.t > start + settling)))
    return cuts


def recorded(folder: Path) -> list[Trial]:
    trials = []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as data:
            names = set(data) & set(Trial.__annotations__) - {"scored", "name"}
            arrays = {name: np.ascontiguousarray(data[name], float) for name in names}
            if "yaw_only" in data:  # a ground robot, whose reference counts only at its own samples
                arrays["quaternion"][data["scored"] == 0] = np.nan
            trials.append(Trial(**arrays, scored=data["scored"] > 0, name=path.stem))
    return trials


def sets(truth: Path = TRUTH) -> list[Set]:
    found = []
    for folder in FOLDERS:
        trials = recorded(truth / folder)
        found += [
            Set(folder, with_field, trials) for with_field in (False, True)[: 1 + (folder in WITH_FIELD)]
        ]
    return found


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))
