"""Where the sensor lay still, and its bias and noise there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qkde_ros.core.settings import GYRO_UNITS, Settings
from qkde_ros.recordings.samples import Samples

_WINDOW_SECONDS, _WINDOW_ROWS = 0.5, 8
_LARGEST_BIAS = 0.32  # rad/s: 10 deg/s on every axis
# A still window's scatter (rad/s, m/s^2) is near the quietest windows', and within these bounds.
_GYRO_SCATTER, _ACCEL_SCATTER = (1e-3, 0.04), (0.02, 0.5)
_GYRO_SHIFT, _ACCEL_SHIFT = 2e-3, 0.04  # how far a window's mean may move, beyond its noise, at rest
_ACCEL_DRIFT = 2e-3  # m/s^2 in a second, as it warms up
_BIAS_DRIFT = 8e-3  # rad/s; stretches that differ by more cannot both be at rest
# Of its size in a second: more than a magnetometer drifts as it warms up, or a heading wanders.
_DIRECTION_DRIFT = {"field": 1e-3, "heading": 5e-3}
_DIRECTION_WINDOWS = 24  # few enough that a turn does not come full circle
_DIRECTION_STEP = 5e-3  # of its size: the least turn that a run too short for a line can show
_ROLLING, _GNSS_SPEED = 0.01, 0.25  # m/s, or rad/s of the wheels; less may be noise
_USUAL_BIAS = 0.05  # rad/s; a larger rate about the vertical is as likely a turn
_PLAIN_SECONDS = 3.0  # a turn's rate stays the same for a moment whenever it peaks

_SENSORS = ("gyro", "accel", "field", "heading", "body_velocity", "wheel_rate", "world_velocity")
_WINDOW = np.dtype(
    [("stamp_ns", "i8", 2)]
    + [(name, "f8", 3) for name in (*_SENSORS, "gyro_variance", "accel_variance")]
    + [(f"{name}_error", "f8") for name in _DIRECTION_DRIFT]  # of the mean
)


@dataclass(frozen=True)
class Stretch:
    """A time of rest: its first and last row and stamp, and its mean readings in rad/s and m/s^2."""

    first_row: int
    last_row: int
    first_ns: int
    last_ns: int
    gyro: np.ndarray
    accel: np.ndarray | None


@dataclass(frozen=True)
class Stillness:
    """What all the still stretches give together, per axis (3,) in the sensor's frame.

    Rates are before `gyro_matrix`, as `gyro_bias` is. Noise and forces have the matrices' scale.
    """

    stretches: list[Stretch]
    seconds: float
    gyro_bias: np.ndarray  # rad/s
    gyro_bias_error: np.ndarray  # rad/s, one sigma
    gyro_noise: np.ndarray  # rad/s/sqrt(Hz)
    accel_noise: np.ndarray | None  # m/s^2/sqrt(Hz)
    other_rates: np.ndarray  # (M, 3) rad/s: the stretches left out, as quiet but at another rate
    may_be_turning: bool  # nothing settles that these stretches are rest, and no steady turn


def usual_step(times_ns: np.ndarray | None) -> float:
    """Seconds from sample to sample, unmoved by bursts, jitter and a few jumps; 0 if time stands still."""
    if times_ns is None or len(times_ns) < 2:
        return 0.0
    lag = max(min(len(times_ns) // 8, 120), 1)
    steps = (times_ns[lag:] - times_ns[:-lag]).astype(float) / lag
    return max(float(np.median(steps)), 0.0) * 1e-9


def gain(matrix: tuple[float, ...]) -> float:
    """By how much a calibration matrix scales, on average over the axes."""
    return float(np.cbrt(abs(np.linalg.det(np.reshape(matrix, (3, 3))))))


class StillnessFinder:
    """Takes a recording chunk by chunk, and keeps a few numbers for each half second of it."""

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings or Settings()
        self._step = 1 / self._settings.sample_rate if self._settings.sample_rate else 0.0
        self.obstacle: str | None = None  # after `result`: what spoilt a time that was otherwise still
        self._length = 0
        self._has_accel = False
        self._stamps, self._rest = np.empty(0, np.int64), np.empty((0, 3 * len(_SENSORS)))
        self._windows = [np.empty(0, _WINDOW)]

    def add(self, samples: Samples) -> None:
        """The next samples, in the driver's units."""
        if not self._length:
            self._step = self._step or usual_step(samples.stamp_ns) or usual_step(samples.arrival_ns)
            self._length = max(round(_WINDOW_SECONDS / max(self._step, 1e-5)), _WINDOW_ROWS)
            self._has_accel = samples.accel is not None
        values = np.concatenate([self._rest, _columns(samples)])
        stamps = np.concatenate([self._stamps, samples.stamp_ns])
        end = len(values) - len(values) % self._length
        self._stamps, self._rest = stamps[end:], values[end:]
        blocks = values[:end].reshape(-1, self._length, values.shape[1])
        usable = np.abs(blocks) < 1e12
        with np.errstate(invalid="ignore"):
            mean = np.where(usable, blocks, 0).sum(axis=1) / usable.sum(axis=1)
            variance = np.square(np.where(usable, blocks - mean[:, None], 0)).sum(axis=1)
            variance /= np.where(usable.sum(axis=1) > 3, usable.sum(axis=1) - 1, np.nan)
        windows = np.empty(len(blocks), _WINDOW)
        windows["stamp_ns"] = stamps[:end].reshape(-1, self._length)[:, [0, -1]]
        for index, name in enumerate(_SENSORS):
            axes = slice(3 * index, 3 * index + 3)
            windows[name] = mean[:, axes]
            if name in ("gyro", "accel"):
                windows[f"{name}_variance"] = variance[:, axes]
            elif name in _DIRECTION_DRIFT:
                counts = usable[:, :, axes].sum(axis=1)
                windows[f"{name}_error"] = np.sqrt(np.sum(variance[:, axes] / counts, axis=1))
        self._windows.append(windows)

    def result(self, accel_scale: float | None = None, any_bias: bool = False) -> Stillness | None:
        """None if the sensor was never still for about a second, or if there is no clock.

        A steady turn about the vertical looks like a bias, unless another sensor or stretch shows it.
        `accel_scale` is the one that the estimator's checks found. With `any_bias`, no rate is too large.
        """
        windows = self._in_si_units(accel_scale or 1.0)
        seconds, rate_gain = self._length * self._step, gain(self._settings.gyro_matrix)
        quiet = self._quiet_runs(windows, math.inf if any_bias else _LARGEST_BIAS)
        found = [run for run in quiet if not _moves(windows[run], seconds)]
        self.obstacle = None if found else self._obstacle(windows, bool(quiet))
        if not found or not self._step:
            return None
        rates = np.array([windows["gyro"][run].mean(axis=0) for run in found])
        rest, may_be_turning = _rate_at_rest(windows, found, rates, seconds)
        runs = [run for run, rate in zip(found, rates, strict=True) if math.dist(rate, rest) < _BIAS_DRIFT]
        still = np.concatenate([windows[run] for run in runs])
        has_accel = self._has_accel and np.isfinite(still["accel_variance"]).all()
        return Stillness(
            stretches=[self._stretch(run, windows[run], has_accel) for run in runs],
            seconds=len(still) * seconds,
            gyro_bias=still["gyro"].mean(axis=0) / rate_gain,
            gyro_bias_error=still["gyro"].std(axis=0, ddof=1) / math.sqrt(len(still)),
            gyro_noise=np.sqrt(still["gyro_variance"].mean(axis=0) * self._step),
            accel_noise=np.sqrt(still["accel_variance"].mean(axis=0) * self._step) if has_accel else None,
            other_rates=rates[[run not in runs for run in found]] / rate_gain,
            may_be_turning=may_be_turning,
        )

    def _obstacle(self, windows: np.ndarray, quiet: bool) -> str | None:
        if quiet:
            if any(np.isfinite(windows[name]).any() for name in ("heading", "world_velocity")):
                return "gyro and gravity are steady but the field, the heading or GNSS shows motion"
            return (
                "gyro and gravity are steady but the field keeps turning, so the sensor turns or steel moves"
            )
        calm = windows[np.sqrt(windows["accel_variance"].sum(axis=1)) < _ACCEL_SCATTER[1]]
        calm = calm[1:][np.linalg.norm(np.diff(calm["accel"], axis=0), axis=1) < 2 * _ACCEL_SHIFT]
        if len(calm) < 4:
            shaking = np.linalg.norm(np.diff(windows["accel"], axis=0), axis=1) < _ACCEL_SCATTER[1]
            if len(shaking) > 3 and shaking.mean() > 0.8 and not len(calm) and self._has_accel:
                return "the sensor vibrates too much to count as still, so turn its motors off"
            return None
        scatter = float(np.sqrt(np.fmin.reduce(calm["gyro_variance"].sum(axis=1), initial=math.inf)))
        rate = float(np.fmin.reduce(np.linalg.norm(calm["gyro"], axis=1), initial=math.inf))
        if _GYRO_SCATTER[1] < scatter < math.inf:
            return (
                f"gravity is steady but the gyro scatters by {scatter:.2g}, which is too much for rad/s: "
                "if it reads in deg/s, set gyro_unit. If not"
            )
        if _LARGEST_BIAS < rate < math.inf:
            return (
                f"gravity is steady but the gyro reads {rate:.2g} or more, so the sensor is not still: "
                "if it reads in deg/s, set gyro_unit. If not"
            )
        return None

    def _in_si_units(self, accel_scale: float) -> np.ndarray:
        windows, settings = np.concatenate(self._windows), self._settings
        scales = {
            "gyro": GYRO_UNITS[settings.gyro_unit] * gain(settings.gyro_matrix),
            "accel": accel_scale * gain(settings.accel_matrix),
        }
        for name, scale in scales.items():
            windows[name] *= scale
            windows[f"{name}_variance"] *= scale**2
        return windows

    def _quiet_runs(self, windows: np.ndarray, largest_bias: float) -> list[slice]:
        given = np.multiply(self._settings.gyro_bias, gain(self._settings.gyro_matrix))
        sizes = (np.linalg.norm(windows["gyro"] - bias, axis=1) for bias in (0.0, given))
        quiet = np.minimum(*sizes) < largest_bias
        quiet &= ~(_wheel_motion(windows) > _ROLLING)
        shifts = {}
        for name, bounds, shift in (
            ("gyro", _GYRO_SCATTER, _GYRO_SHIFT),
            ("accel", _ACCEL_SCATTER, _ACCEL_SHIFT),
        ):
            scatter = np.sqrt(windows[f"{name}_variance"].sum(axis=1))
            if np.isfinite(scatter).any():
                floor = np.sort(scatter)[
                    min(np.isfinite(scatter).sum() // 50 + 1, np.isfinite(scatter).sum() - 1)
                ]
                quiet &= scatter <= np.clip(2.5 * floor, *bounds)
                shifts[name] = shift + 4 * floor / math.sqrt(self._length)
        runs, start, gyro = [], 0, windows["gyro"]
        for at in range(len(windows) + 1):
            if (
                at < len(windows)
                and quiet[at]
                and quiet[start]
                and math.dist(gyro[at], gyro[start]) <= shifts["gyro"]
            ):
                continue
            if at - start >= 2:
                runs.append(slice(start, at))
            start = at
        most = shifts.get("accel", math.inf)
        runs = [
            _before_setting_off(windows, run, most) if self._tilting(windows[run], most) else run
            for run in runs
        ]
        return [run for run in runs if not self._tilting(windows[run], most)]

    def _tilting(self, run: np.ndarray, most_shift: float) -> bool:
        """Whether gravity moves plainly, or slightly but as the gyro says: a slow turn, not a bias."""
        seconds = (len(run) - 1) * self._length * self._step
        seen = run["accel"][-1] - run["accel"][0]
        if np.linalg.norm(seen) > most_shift + _ACCEL_DRIFT * seconds:
            return True
        gyro_axes, accel_axes = (
            np.reshape(matrix, (3, 3)) / gain(matrix)
            for matrix in (self._settings.gyro_matrix, self._settings.accel_matrix)
        )
        seen = accel_axes @ seen
        expected = -np.cross(gyro_axes @ run["gyro"].mean(axis=0), accel_axes @ run["accel"].mean(axis=0))
        expected *= seconds
        noise = run["accel_variance"].mean() / self._length
        return bool(expected @ expected > 32 * noise + 1e-8 and seen @ expected > expected @ expected / 2)

    def _stretch(self, run: slice, windows: np.ndarray, has_accel: bool) -> Stretch:
        return Stretch(
            run.start * self._length,
            run.stop * self._length - 1,
            int(windows["stamp_ns"][0, 0]),
            int(windows["stamp_ns"][-1, 1]),
            windows["gyro"].mean(axis=0),
            windows["accel"].mean(axis=0) if has_accel else None,
        )


def _columns(samples: Samples) -> np.ndarray:
    """Three for each of `_SENSORS`, NaN without a reading. The heading is a unit vector."""
    values = {name: samples.values_of("mag" if name == "field" else name) for name in _SENSORS}
    if (heading := values["heading"]) is not None:
        yaw = np.where(np.isfinite(heading[:, 0]), heading[:, 0], np.nan)
        values["heading"] = np.column_stack([np.cos(yaw), np.sin(yaw), 0.0 * yaw])
    absent = np.full((len(samples), 3), np.nan)
    return np.hstack([absent if each is None else each for each in values.values()])


def _wheel_motion(windows: np.ndarray) -> np.ndarray:
    """The larger of the speed and the yaw rate in each window; NaN without odometry."""
    return np.fmax(*(np.linalg.norm(windows[name], axis=1) for name in ("body_velocity", "wheel_rate")))


def _before_setting_off(windows: np.ndarray, run: slice, most_shift: float) -> slice:
    """The start of a run, if the force holds still there and then leaves abruptly. Otherwise all of it."""
    moved = np.linalg.norm(windows["accel"][run] - windows["accel"][run.start], axis=1)
    held = int(np.argmax(moved > most_shift / 2))
    abrupt = held >= 3 and moved[held : held + 2].max() > 2 * most_shift
    return slice(run.start, run.start + held) if abrupt else run


def _rate_at_rest(
    windows: np.ndarray, runs: list[slice], rates: np.ndarray, window_seconds: float
) -> tuple[np.ndarray, bool]:
    """The likeliest of the runs' `rates` (N, 3), and whether that may yet be a turn about the vertical."""
    wheels = _wheel_motion(windows)
    # Odometry that never moves may be dead, so it vouches for nothing.
    parked = np.array([np.isfinite(wheels[run]).any() for run in runs]) & np.any(wheels > _ROLLING)
    if parked.any():
        runs, rates = [run for run, kept in zip(runs, parked, strict=True) if kept], rates[parked]
    # A recording that starts quietly most likely starts at rest.
    at_start = runs[0].start <= 2
    chosen = 0 if at_start else int(np.argmin(np.linalg.norm(rates, axis=1)))
    force = windows["accel"][runs[chosen]].mean(axis=0)
    vertical = rates @ force[:, None] / size if (size := np.linalg.norm(force)) > 0.0 else rates
    sizes = np.linalg.norm(vertical, axis=1)
    agree = np.linalg.norm(vertical - vertical[chosen], axis=1) < _BIAS_DRIFT
    seconds = np.array([run.stop - run.start for run in runs]) * window_seconds
    lasts, usual = seconds[agree].sum() >= _PLAIN_SECONDS, sizes[chosen] < _USUAL_BIAS
    if agree.all():
        settled = parked.any() or at_start or lasts or usual
    else:
        prevails = lasts and seconds[agree].sum() > 2 * seconds[~agree].sum()
        settled = usual and sizes[chosen] < sizes[~agree].min() and (at_start or prevails)
    return rates[chosen], not settled


def _moves(run: np.ndarray, window_seconds: float) -> bool:
    """Whether GNSS, the field or the heading shows motion."""
    velocity = run["world_velocity"][:, :2]
    velocity = velocity[np.isfinite(velocity).all(axis=1)][:_DIRECTION_WINDOWS]
    if len(velocity) and np.linalg.norm(velocity.mean(axis=0)) > _GNSS_SPEED:
        return True
    return any(_turns(run, name, window_seconds) for name in _DIRECTION_DRIFT)


def _turns(run: np.ndarray, name: str, window_seconds: float) -> bool:
    """Whether a direction moves along a straight line, as in a slow turn, and as noise and steps do not."""
    turn = np.linalg.norm(run["gyro"].mean(axis=0)) * window_seconds
    run = run[: int(np.clip(1.5 / max(turn, 1e-9), 6, _DIRECTION_WINDOWS))]
    at = np.flatnonzero(np.isfinite(run[name]).all(axis=1))
    if len(at) < 2:
        return False
    seen = run[name][at]
    size = np.linalg.norm(seen[0])
    if len(at) < 4:  # too few to scatter about a line, so the noise is that within the windows
        noise = np.nan_to_num(np.hypot(*run[f"{name}_error"][at[[0, -1]]]))
        return bool(math.dist(seen[0], seen[-1]) > max(3.0 * noise, _DIRECTION_STEP * size))
    slope, start = np.polyfit(at, seen, 1)
    scatter = math.sqrt(np.sum((seen - start - np.outer(at, slope)) ** 2) / (len(at) - 2))
    drift = _DIRECTION_DRIFT[name] * size * window_seconds
    return bool(np.linalg.norm(slope) > max(8.0 * scatter / np.ptp(at), drift))
