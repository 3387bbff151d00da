"""Where the sensor lay still, and its bias and noise there."""

import math
from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np

from qkde_ros.analysis.readings import gain, matrix
from qkde_ros.analysis.timing import usual_step
from qkde_ros.core.settings import GYRO_UNITS, Settings
from qkde_ros.recordings.samples import Samples

_WINDOW_SECONDS, _WINDOW_READINGS, _FEWEST_WINDOWS = 0.5, 8, 3
# For the gyro in rad/s and the accelerometer in m/s^2. A still window's scatter is near the quietest
# windows', and within the first two. The third is how far its mean may move, beyond its noise.
_STILL = {"gyro": (1e-3, 0.04, 2e-3), "accel": (0.02, 0.5, 0.04)}
# Of its size in a second: more than a sensor drifts as it warms up, or a heading wanders.
_DIRECTION_DRIFT = {"accel": 2e-4, "mag": 1e-3, "heading": 5e-3}
_DIRECTION_WINDOWS = 24  # few enough that a turn does not come full circle
_LEVEL_SHARE = 0.25  # of the field or more, which a turn about the vertical moves
_ROLLING, _GNSS_SPEED = 0.01, 0.25  # m/s, or rad/s of the wheels; less may be noise
_BIAS_DRIFT = 8e-3  # rad/s; stretches that differ by more cannot both be at rest
_SLOWEST_TURN, _USUAL_BIAS, _LARGEST_BIAS = (0.01, 0.016), 0.05, math.radians(10.0)  # rad/s, about one axis

_SENSORS = ("gyro", "accel", "mag", "heading", "body_velocity", "wheel_rate", "world_velocity")
_WINDOW = np.dtype([(name, float, 3) for name in (*_SENSORS, "gyro_variance", "accel_variance")])


@dataclass(frozen=True)
class Stillness:
    """What all the still stretches give together, per axis (3,) in the sensor's frame.

    Rates are before `gyro_matrix`, as `gyro_bias` is. Noise and forces have the matrices' scale.
    """

    stretches: list[range]  # of rows
    seconds: float
    accel: np.ndarray  # m/s^2 in the first stretch; NaN without an accelerometer
    gyro_bias: np.ndarray  # rad/s
    gyro_bias_error: np.ndarray  # rad/s, one sigma
    gyro_noise: np.ndarray  # rad/s/sqrt(Hz)
    accel_noise: np.ndarray  # m/s^2/sqrt(Hz), or NaN
    vertical: np.ndarray  # the part of `gyro_bias` that a steady turn would give too
    may_be_turning: bool  # nothing shows that this part is no turn
    has_slower: bool  # and another stretch, as quiet, is at a lower rate


class StillnessFinder:
    """Takes a recording chunk by chunk, and keeps a few numbers for each half second of it."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._step = 1 / settings.sample_rate if settings.sample_rate else 0.0
        self._length, self._repeats = 0, 1  # rows in a window, and for each reading
        self._left_over = np.empty((0, 3 * len(_SENSORS)))
        self._windows = [np.empty(0, _WINDOW)]

    def add(self, samples: Samples) -> None:
        """The next samples, in the driver's units."""
        if not self._length:
            self._step = self._step or usual_step(samples.stamp_ns) or usual_step(samples.arrival_ns)
            # A log that repeats each reading would look still in between.
            new = np.flatnonzero(np.diff(np.nan_to_num(samples.gyro), axis=0).any(axis=1))
            self._repeats = int(np.median(np.diff(new))) if len(new) > _WINDOW_READINGS else 1
            rows = round(_WINDOW_SECONDS / max(self._step, 1e-5))
            self._length = max(rows, _WINDOW_READINGS * self._repeats)
        values = np.concatenate([self._left_over, _columns(samples)])
        values, self._left_over = np.split(values, [len(values) - len(values) % self._length])
        blocks = values.reshape(-1, self._length, values.shape[1])
        usable = np.abs(blocks) < 1e12
        with np.errstate(invalid="ignore"):
            mean = np.where(usable, blocks, 0).sum(axis=1) / usable.sum(axis=1)
            variance = np.square(np.where(usable, blocks - mean[:, None], 0)).sum(axis=1)
            variance /= np.where(usable.sum(axis=1) > 3, usable.sum(axis=1) - 1, np.nan)
        self._windows.append(np.hstack([mean, variance[:, :6]]).view(_WINDOW)[:, 0])

    def result(self, accel_scale: float | None, any_bias: bool = False) -> Stillness | None:
        """None if the sensor was never still for long enough, or if there is no clock.

        `accel_scale` is the one that the estimator's checks found. With `any_bias`, no rate is too large.
        """
        windows, rate_gain = self._in_si_units(accel_scale or 1.0), gain(self._settings.gyro_matrix)
        window_seconds = self._length * self._step
        quiet = self._quiet_runs(windows, any_bias) if self._step else []
        if not (runs := [run for run in quiet if not _moves(windows[run], window_seconds)]):
            return None
        rates = np.array([windows["gyro"][run].mean(axis=0) for run in runs])
        verticals = [self._vertical(windows[run]) for run in runs]
        sizes, lengths = np.linalg.norm(verticals, axis=1), np.array([run.stop - run.start for run in runs])
        proven = [_is_no_turn(windows, *each, window_seconds) for each in zip(runs, sizes, strict=True)]
        # A recording that starts quietly, and moves later, most likely starts at rest.
        at_start = not np.any(np.abs(windows["gyro"][2 : runs[0].start] - rates[0]) > _BIAS_DRIFT)
        chosen = proven.index(True) if any(proven) else 0 if at_start else int(np.argmin(sizes))
        agree = np.linalg.norm(rates - rates[chosen], axis=1) < _BIAS_DRIFT
        has_slower = not any(proven) and bool(np.any(sizes[~agree] < sizes[chosen]))
        moving = np.sum(np.linalg.norm(windows["gyro"] - rates[chosen], axis=1) > _USUAL_BIAS)
        # Otherwise it may be as large as the level part, which no turn explains, but below 1 deg/s.
        level = np.linalg.norm(rates[chosen] - verticals[chosen])
        stood_first = at_start and moving >= _FEWEST_WINDOWS and self._repeats == 1
        largest = _USUAL_BIAS if stood_first else np.clip(level, *_SLOWEST_TURN)
        is_plain = sizes[chosen] < largest and (at_start or lengths[agree].sum() > _FEWEST_WINDOWS)
        runs = list(compress(runs, agree))
        still, step = np.concatenate([windows[run] for run in runs]), self._step * self._repeats
        return Stillness(
            stretches=[range(run.start * self._length, run.stop * self._length) for run in runs],
            seconds=len(still) * window_seconds,
            accel=windows["accel"][runs[0]].mean(axis=0),
            # The ends of a stretch may hold some motion, so a short one counts for little.
            gyro_bias=np.average(rates[agree], 0, (lengths[agree] - 2) ** 2) / rate_gain,
            gyro_bias_error=still["gyro"].std(axis=0, ddof=1) / math.sqrt(len(still)),
            gyro_noise=np.sqrt(still["gyro_variance"].mean(axis=0) * step),
            accel_noise=np.sqrt(still["accel_variance"].mean(axis=0) * step),
            vertical=verticals[chosen] / rate_gain,
            may_be_turning=has_slower or not (any(proven) or is_plain),
            has_slower=has_slower,
        )

    def steady_rates(self) -> np.ndarray:
        """(3,) rad/s, for an axis that never leaves a reading too large for a usual bias. Otherwise 0."""
        windows = self._in_si_units(1.0)
        windows = windows[np.isfinite(windows["gyro_variance"]).all(axis=1)]
        if len(windows) < _FEWEST_WINDOWS:
            return np.zeros(3)
        low, rate, high = np.percentile(windows["gyro"], [1, 50, 99], axis=0)
        steady = (high - low < _STILL["gyro"][1]) & (np.abs(rate) > _LARGEST_BIAS)
        return np.where(steady, rate, 0.0) / gain(self._settings.gyro_matrix)

    def _in_si_units(self, accel_scale: float) -> np.ndarray:
        windows, settings = np.concatenate(self._windows), self._settings
        gyro_scale = GYRO_UNITS[settings.gyro_unit] * gain(settings.gyro_matrix)
        for name, scale in ("gyro", gyro_scale), ("accel", accel_scale * gain(settings.accel_matrix)):
            windows[name] *= scale
            windows[f"{name}_variance"] *= scale**2
        return windows

    def _vertical(self, run: np.ndarray) -> np.ndarray:
        """The mean rate's part along gravity, in the gyro's axes. Without gravity, all of it."""
        force = matrix(self._settings.accel_matrix) @ run["accel"].mean(axis=0)
        up, rate = np.linalg.solve(matrix(self._settings.gyro_matrix), force), run["gyro"].mean(axis=0)
        return up * (rate @ up) / (up @ up) if np.linalg.norm(run["accel"].mean(axis=0)) > 5.0 else rate

    def _quiet_runs(self, windows: np.ndarray, any_bias: bool) -> list[slice]:
        given = np.multiply(self._settings.gyro_bias, gain(self._settings.gyro_matrix))
        size = np.minimum(*(np.linalg.norm(windows["gyro"] - bias, axis=1) for bias in (0.0, given)))
        quiet = size < (math.inf if any_bias else math.sqrt(3) * _LARGEST_BIAS)
        quiet &= ~(_rolling(windows) > _ROLLING)
        shifts = {"gyro": 0.0, "accel": 0.0}
        for name, (least, most, shift) in _STILL.items():
            scatter = np.sqrt(windows[f"{name}_variance"].sum(axis=1))
            if np.isfinite(scatter).any():
                floor = np.nanpercentile(scatter, 4)
                quiet &= scatter <= np.clip(2.5 * floor, least, most)
                shifts[name] = shift + 4 * floor * math.sqrt(self._repeats / self._length)
        # A run ends where the rate leaves its first, or the force takes a step.
        steps = np.linalg.norm(np.diff(windows["accel"], axis=0), axis=1) > shifts["accel"]
        starts, gyro = [0], windows["gyro"]
        for at in range(1, len(windows)):
            left = math.dist(gyro[at], gyro[starts[-1]]) > shifts["gyro"]
            if left or steps[at - 1] or not (quiet[at] and quiet[at - 1]):
                starts.append(at)
        runs = (slice(*ends) for ends in pairwise([*starts, len(windows)]))
        return [run for run in runs if run.stop - run.start >= _FEWEST_WINDOWS]


def _columns(samples: Samples) -> np.ndarray:
    """Three for each of `_SENSORS`, NaN without a reading. The heading is a unit vector."""
    values = {name: samples.values_of(name) for name in _SENSORS}
    if (heading := values["heading"]) is not None:
        yaw = np.where(np.isfinite(heading[:, 0]), heading[:, 0], np.nan)
        values["heading"] = np.column_stack([np.cos(yaw), np.sin(yaw), 0.0 * yaw])
    absent = np.full((len(samples), 3), np.nan)
    return np.hstack([absent if each is None else each for each in values.values()])


def _rolling(windows: np.ndarray) -> np.ndarray:
    """The larger of the wheels' speed and yaw rate in each window; NaN without odometry."""
    return np.fmax(*(np.linalg.norm(windows[name], axis=1) for name in ("body_velocity", "wheel_rate")))


def _turn_rate(run: np.ndarray, name: str, window_seconds: float) -> tuple[float, float]:
    """How fast a direction moves along a line, of its size in a second, and how fast noise could feign."""
    turn = np.linalg.norm(run["gyro"].mean(axis=0)) * window_seconds
    seen = run[name][: int(np.clip(1.5 / max(turn, 1e-9), 6, _DIRECTION_WINDOWS))]
    at = np.flatnonzero(np.isfinite(seen).all(axis=1) & seen.any(axis=1))
    if len(at) < _FEWEST_WINDOWS:
        return 0.0, math.inf
    t, seen = at * window_seconds, seen[at] / np.linalg.norm(seen[at[0]])
    slope, start = np.polyfit(t, seen, 1)
    scatter = math.sqrt(np.sum((seen - start - np.outer(t, slope)) ** 2) / (len(at) - 2))
    return float(np.linalg.norm(slope)), max(8.0 * scatter / np.ptp(t), _DIRECTION_DRIFT[name])


def _moves(run: np.ndarray, window_seconds: float) -> bool:
    """Whether GNSS, gravity, the field or the heading shows motion."""
    velocity = run["world_velocity"][:, :2]
    velocity = velocity[np.isfinite(velocity).all(axis=1)][:_DIRECTION_WINDOWS]
    if len(velocity) and np.linalg.norm(velocity.mean(axis=0)) > _GNSS_SPEED:
        return True
    rates = (_turn_rate(run, name, window_seconds) for name in _DIRECTION_DRIFT)
    return any(seen > noise for seen, noise in rates)


def _is_no_turn(windows: np.ndarray, run: slice, rate: float, window_seconds: float) -> bool:
    """Whether another sensor would have shown a turn at this rate. One that never changes may be dead."""
    if np.isfinite(_rolling(windows[run])).any() and np.any(_rolling(windows) > _ROLLING):
        return True
    return any(
        _turn_rate(windows[run], name, window_seconds)[1] < _LEVEL_SHARE * rate
        and np.nanstd(windows[name], axis=0).sum() > 1e-9 * np.nanmax(np.abs(windows[name]))
        for name in ("mag", "heading")
    )
