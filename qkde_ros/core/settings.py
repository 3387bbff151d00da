"""Every setting, declared once. ROS parameters, `--set`, keywords and the docs' table follow from here."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from qkde_ros.core.errors import InputError, nearest

Value = str | bool | float | tuple[float, ...]

GRAVITY = 9.80665
# What one of each unit is in rad/s, and in m/s^2.
GYRO_UNITS = {"rad/s": 1.0, "deg/s": math.pi / 180.0, "mrad/s": 1e-3, "mdeg/s": math.pi / 180e3}
ACCEL_UNITS = {"m/s^2": 1.0, "g": GRAVITY, "mg": GRAVITY / 1e3}

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Spec:
    """What a setting may be. A `tunable` one can change while running, without a jump in the attitude."""

    default: Value
    unit: str
    description: str
    choices: tuple[str, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    tunable: bool = False

    def parse(self, name: str, value: Any) -> Value:
        """`value`, or the text of it, as the default's type. Raises InputError naming `name`."""
        if isinstance(self.default, bool):
            if str(value).strip().lower() not in _BOOLEANS:
                raise InputError(f"{name} must be true or false, not {value!r}")
            return _BOOLEANS[str(value).strip().lower()]
        if isinstance(self.default, str):
            return self._text(name, value)
        if isinstance(self.default, tuple):
            return self._numbers(name, value, len(self.default))
        return self._number(name, value)

    def _text(self, name: str, value: Any) -> str:
        if not self.choices:
            if not isinstance(value, str):
                raise InputError(f"{name} must be text, not {value!r}: put it in quotes")
            return value
        choice = str(value).strip().lower()
        if choice not in self.choices:
            guess = nearest(choice, self.choices)
            hint = f"; did you mean {guess}?" if guess else ""
            raise InputError(f"{name} cannot be {value!r}: use one of {', '.join(self.choices)}{hint}")
        return choice

    def _number(self, name: str, value: Any) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{name} must be a finite number such as 0.5, not {value!r}")
        if not self.low <= number <= self.high:
            limits = f"from {self.low:g} to {self.high:g} {self.unit}".rstrip()
            raise InputError(f"{name} must be {limits}, not {number:g}")
        return number

    def _numbers(self, name: str, value: Any, length: int) -> tuple[float, ...]:
        items = re.split(r"\s*,\s*|\s+", value.strip("[]() \t")) if isinstance(value, str) else value
        try:
            flat = [x for item in items for x in (item if _is_row(item) else [item])]
        except TypeError:
            flat = []
        if len(flat) != length:
            raise InputError(f"{name} must be a list of {length} numbers, not {value!r}")
        return tuple(self._number(name, item) for item in flat)


def as_typed(name: str, value: Any) -> str:
    """A setting as --set takes it."""
    parts = value if isinstance(value, (tuple, list)) else [value]
    return f"{name}=" + ",".join(
        f"{part:.9g}" if isinstance(part, float) else str(part).lower() for part in parts
    )


def _is_row(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str)


def _setting(default: Value, unit: str, description: str, **limits: Any) -> Any:
    return field(default=default, metadata={"spec": Spec(default, unit, description, **limits)})


_ZERO = (0.0, 0.0, 0.0)
_UNIT_MATRIX = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
_ANGLE = {"low": -6.2832, "high": 6.2832}


@dataclass(frozen=True)
class Settings:
    """A checked set of settings."""

    integrator: str = _setting(
        "na_qkde",
        "",
        "The step: the paper's Algorithm 1 or 2, or fourth or sixth order",
        choices=("a_qkde", "na_qkde", "magnus4", "magnus6"),
    )
    aiding: str = _setting(
        "auto",
        "",
        "What corrects the gyro: gravity if there is any, nothing, gravity, or also the magnetometer",
        choices=("auto", "none", "accel", "accel_mag"),
    )
    initial_rpy: tuple[float, ...] = _setting(
        _ZERO, "rad", "Start attitude; with aiding, gravity sets the tilt and the field the yaw", **_ANGLE
    )
    world_frame: str = _setting("enu", "", "The world's axes", choices=("enu", "nwu", "ned"))
    mount_rpy: tuple[float, ...] = _setting(
        _ZERO, "rad", "The sensor's orientation on the robot; all output is in the robot's frame", **_ANGLE
    )
    yaw_offset: float = _setting(0.0, "rad", "Turns the output about the world's z axis", **_ANGLE)
    remove_gravity: bool = _setting(
        False, "", "Subtract 9.80665 m/s^2 along the vertical from the output acceleration", tunable=True
    )
    stateless: bool = _setting(
        False, "", "With aiding, take the attitude from the present accelerometer and field alone"
    )
    gyro_sampling: str = _setting(
        "instant",
        "",
        "Whether a sample is the rate at its stamp, or the mean rate since the sample before",
        choices=("instant", "averaged"),
    )
    latency: float = _setting(
        0.0, "s", "How far the sensor lags its stamps; the output is predicted by it", low=-0.5, high=0.5
    )
    sample_rate: float = _setting(
        0.0, "Hz", "Above 0, it replaces the stamps as the clock", low=0.0, high=1e6
    )
    max_gap: float = _setting(1.0, "s", "A longer step is not integrated", low=1e-6, high=1e6, tunable=True)
    gyro_unit: str = _setting("rad/s", "", "The unit of the input rates", choices=tuple(GYRO_UNITS))
    accel_unit: str = _setting(
        "auto", "", "The unit of the input acceleration", choices=("auto", *ACCEL_UNITS)
    )
    gyro_matrix: tuple[float, ...] = _setting(
        _UNIT_MATRIX,
        "",
        "3x3, row by row; multiplies the rate once gyro_bias is subtracted: scale, signs and axis order",
        low=-1e6,
        high=1e6,
    )
    gyro_bias: tuple[float, ...] = _setting(
        _ZERO, "rad/s", "In the sensor's frame; with aiding, where the estimate starts", low=-10.0, high=10.0
    )
    gyro_bias_sigma: float = _setting(
        0.05, "rad/s", "How far the true bias may be from gyro_bias (one sigma)", low=0.0, high=1.0
    )
    gyro_bias_walk: float = _setting(
        3e-5, "rad/s/sqrt(s)", "How fast the bias wanders", low=0.0, high=0.1, tunable=True
    )
    gyro_noise: float = _setting(
        2e-4, "rad/s/sqrt(Hz)", "The gyro's noise density", low=0.0, high=1.0, tunable=True
    )
    gyro_range: float = _setting(
        0.0, "rad/s", "The rate at which the gyro clips; 0 detects it", low=0.0, high=1e4, tunable=True
    )
    accel_noise: float = _setting(
        2e-3, "m/s^2/sqrt(Hz)", "The accelerometer's noise density", low=0.0, high=10.0, tunable=True
    )
    accel_offset: tuple[float, ...] = _setting(
        _ZERO, "m/s^2", "In the sensor's frame; subtracted from the acceleration", low=-1e6, high=1e6
    )
    accel_matrix: tuple[float, ...] = _setting(
        _UNIT_MATRIX,
        "",
        "3x3, row by row; multiplies the acceleration once accel_offset is subtracted",
        low=-1e6,
        high=1e6,
    )
    declination: float = _setting(
        0.0, "rad", "How far east of true north the field points", tunable=True, **_ANGLE
    )
    mag_hard_iron: tuple[float, ...] = _setting(
        _ZERO, "the field's unit", "Subtracted from the field", low=-1e12, high=1e12
    )
    mag_soft_iron: tuple[float, ...] = _setting(
        _UNIT_MATRIX,
        "",
        "3x3, row by row; multiplies the field once the hard iron is subtracted",
        low=-1e12,
        high=1e12,
    )
    antenna_offset: tuple[float, ...] = _setting(
        _ZERO,
        "m",
        "From the IMU to the GNSS antenna, in the robot's axes; where its estimate starts",
        low=-100.0,
        high=100.0,
    )

    def __post_init__(self) -> None:
        for name, spec in SPECS.items():
            object.__setattr__(self, name, spec.parse(name, getattr(self, name)))
        for name in ("gyro_matrix", "accel_matrix", "mag_soft_iron"):
            a, b, c, d, e, f, g, h, i = getattr(self, name)
            if a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g) == 0.0:
                raise InputError(f"{name} is singular: for no correction use 1,0,0, 0,1,0, 0,0,1")
        if 0.0 < self.sample_rate * self.max_gap < 1.0:
            raise InputError("sample_rate makes every step longer than max_gap: raise one of them")
        if self.stateless and self.aiding == "none":
            raise InputError("stateless needs the accelerometer: set aiding to accel or accel_mag")

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> "Settings":
        """The defaults, changed by `values`. An unknown name gets the nearest known one."""
        for name in values:
            if name not in SPECS:
                guess = nearest(str(name), SPECS)
                hint = f"did you mean {guess}?" if guess else f"the settings are {', '.join(SPECS)}"
                raise InputError(f"there is no setting {name!r}: {hint}")
        return cls(**values)

    def changed(self, **values: Any) -> "Settings":
        return self.parse({**self.as_dict(), **values})

    def as_dict(self) -> dict[str, Value]:
        return {name: getattr(self, name) for name in SPECS}

    def non_default(self) -> dict[str, Value]:
        return {name: value for name, value in self.as_dict().items() if value != SPECS[name].default}


SPECS: dict[str, Spec] = {item.name: item.metadata["spec"] for item in fields(Settings)}
