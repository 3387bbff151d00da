"""Scripted motions whose right result is known. Each is a test, and a constraint on the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.motions import CHEAP_BIAS, SMALL_BIAS, G, ramp, score, shaken, simulate, weaving
from qkde_ros.core.kernel import Array


@dataclass(frozen=True)
class Case:
    """`measure` takes the tilt and yaw errors in degrees, a row a sample, and must stay under `limit`."""

    name: str
    motion: Any
    measure: Callable[[Array, Array], Any]
    limit: float
    with_field: bool = False

    def share_of_limit(self, quaternion: Array) -> float:
        return (
            float(np.abs(self.measure(*score(self.motion, quaternion, self.with_field))).max()) / self.limit
        )


def _changed(motion: Any, sensor: str, rows: slice, change: Any) -> Any:
    getattr(motion, sensor)[rows] += change
    return motion


def _teleported(degrees: float) -> Any:
    before, after = simulate(45), simulate(45, roll=np.radians(degrees))
    for name in ("accel", "mag", "truth"):
        getattr(before, name)[1500:] = getattr(after, name)[1500:]
    return before


def _circling(radius: float, rate: float) -> Any:
    """A multirotor that keeps its yaw."""
    pull = radius * rate * rate / G
    return simulate(
        120,
        roll=lambda t: np.arcsin(pull * np.sin(rate * t) / np.hypot(1.0, pull)),
        pitch=lambda t: -np.arctan(pull * np.cos(rate * t)),
        velocity=lambda t: radius * rate * np.array([-np.sin(rate * t), np.cos(rate * t), 0.0 * t]),
    )


def _slight_turn(t: Array) -> Array:
    return 0.015 * np.minimum(t, 3.0)


def _turn(rate: float, onset: float) -> Callable[[Array], Array]:
    return lambda t: (
        rate * (np.clip(t - 10.0, 0.0, onset) ** 2 / (2.0 * onset) + np.maximum(t - 10.0 - onset, 0.0))
    )


def cases() -> list[Case]:
    stepped = simulate(120)
    stepped.gyro[1500:, 2] -= 0.007
    silent = simulate(120, bias=CHEAP_BIAS)
    silent.gyro[:100] = 0.0
    zeroed = _changed(simulate(150, bias=CHEAP_BIAS), "gyro", slice(1500, None), np.negative(CHEAP_BIAS))
    moored = simulate(360, 25, yaw=lambda t: 0.3 * ramp(t, 10, 60) * np.sin(2 * np.pi * t / 120))
    found = [
        Case("the driver sends zero rates while it starts", silent, lambda _, yaw: yaw, 3.0),
        Case("the driver zeroes its gyro: tilt", zeroed, lambda tilt, _: tilt, 5.0),
        Case("the driver zeroes its gyro: yaw", zeroed, lambda _, yaw: yaw, 7.0),
        Case(
            "a start in a slight turn is unlearnt",
            simulate(120, yaw=_slight_turn, bias=(0.001,) * 3),
            lambda _, yaw: yaw[-1] - yaw[-3000],
            1.0,
        ),
        Case(
            "a start in a steady turn is unlearnt",
            simulate(40, yaw=lambda t: 0.1 * np.minimum(t, 10), bias=(0.0,) * 3),
            lambda _, yaw: np.ptp(yaw[1000:]),
            0.5,
        ),
        Case(
            "the field corrects a wrong bias",
            simulate(150, yaw=_slight_turn),
            lambda _, yaw: yaw[500:],
            8.0,
            True,
        ),
        Case("a moored boat with a clean field", moored, lambda _, yaw: yaw[100:], 15.0, True),
        Case(
            "the field holds a bias never seen at rest",
            simulate(90, yaw=lambda t: 0.5 * t, bias=(0, 0, 0.087)),
            lambda _, yaw: yaw[1000:],
            2.0,
            True,
        ),
        Case("the field shows a step in the bias", stepped, lambda _, yaw: yaw[250:], 6.0, True),
        Case(
            "a long acceleration does not overshoot",
            simulate(60, speed=lambda t: np.clip(t - 10, 0, 28)),
            lambda tilt, _: tilt,
            7.0,
        ),
        Case(
            "a lasting push",
            simulate(20, speed=lambda t: 2.0 * np.maximum(t - 5, 0)),
            lambda tilt, _: tilt,
            3.0,
        ),
        Case(
            "a turn that cancels the bias",
            simulate(70, yaw=_turn(0.05, 0.01), bias=(0.03, 0.02, -0.05)),
            lambda _, yaw: yaw,
            3.0,
        ),
    ]
    for seed in range(10):
        found.append(Case(f"gentle steering {seed}", weaving(300, seed), lambda _, yaw: yaw, 10.0))
    for seed in range(4):
        found.append(
            Case(f"a shaken start {seed}", shaken(seed * np.pi / 3, 15, 11), lambda tilt, _: tilt[2000], 6.0)
        )
    for radius, rate in ((2.0, 2.0), (50.0, 0.3)):
        found.append(
            Case(
                f"a start in a circle of {radius:g} m",
                _circling(radius, rate),
                lambda tilt, _: tilt[-1000:],
                10.0,
            )
        )
    turned = simulate(20, yaw=lambda t: 0.5 * np.pi * ramp(t, 5, 10))
    _changed(turned, "gyro", slice(270), -0.5 * np.array(SMALL_BIAS))
    found.append(Case("the bias doubles in a turn", turned, lambda tilt, _: tilt[100:], 1.3))
    offset = simulate(120, yaw=lambda t: np.pi * (ramp(t, 10, 14) + ramp(t, 70, 74)))
    _changed(offset, "accel", slice(None), (0.5, 0.0, 0.0))
    found.append(Case("turns show the accelerometer's offset", offset, lambda tilt, _: tilt[-1], 0.7))
    swung = simulate(
        90, 50, lambda t: 0.5 * np.sin(6 * t), 0, lambda t: 0.3 * np.sin(0.8 * t), bias=CHEAP_BIAS
    )
    _changed(swung, "mag", slice(None), np.sin(np.outer(swung.t, [0.9, 1.3, 1.7])))  # up to 3 degrees
    found.append(Case("the field shows the drift of a swing", swung, lambda _, yaw: yaw[2250:], 4.0, True))
    for step in ((0.02, 0.005, 0.01), (-0.004, 0.012, -0.015)):
        swapped = _changed(simulate(90, 40, seed=3), "gyro", slice(1600, None), step)
        _changed(swapped, "accel", slice(1600, None), (-0.1, 0.2, 0.05))
        found.append(
            Case(f"both offsets of a parked IMU step, by {step}", swapped, lambda tilt, _: tilt, 5.0)
        )
    slipped = _changed(simulate(100), "gyro", slice(1500, None), (0.0, 0.0, -0.009))
    found.append(Case("the field shows a new bias", slipped, lambda _, yaw: yaw[250:], 3.0, True))
    for degrees in (2.0, 4.0, 20.0):
        found.append(
            Case(f"a teleport of {degrees:g}", _teleported(degrees), lambda tilt, _: tilt[2000:], 0.5)
        )
    for degrees in (10.0, 90.0, 180.0):
        found.append(
            Case(
                f"a teleport of {degrees:g}, soon after",
                _teleported(degrees),
                lambda tilt, _: tilt[1645:],
                2.0,
            )
        )
    for rate, onset in ((0.02, 0.01), (0.02, 5.0), (-0.15, 5.0)):
        motion = simulate(70, yaw=_turn(rate, onset), bias=(0.01, -0.02, 0.005))
        found.append(
            Case(f"a slow turn of {rate} in {onset} s", motion, lambda _, yaw: yaw, abs(rate) * 60.0)
        )
    for rate, rest in ((0.003, 0.0), (0.003, 10.0), (0.02, 0.0), (0.1, 0.0)):
        motion = simulate(60, roll=lambda t, rate=rate, rest=rest: rate * np.maximum(t - rest, 0.0))
        found.append(Case(f"a slow tilt of {rate} from {rest} s", motion, lambda tilt, _: tilt, 1.0))
    for bias in ((0.0, 0.0, 0.087), (0.17, -0.17, 0.17)):
        motion = simulate(60, 100, bias=bias, gyro_noise=1e-4)
        found.append(
            Case(f"a turn-on bias of {bias}", motion, lambda tilt, yaw: np.hypot(tilt, yaw)[150:], 0.2)
        )
    return found
