"""The settings as the numbers that the per-sample code works with."""

import math
from dataclasses import dataclass, fields
from typing import Any, cast

from qkde_ros.core.geometry.euler import from_rpy
from qkde_ros.core.geometry.quaternion import UNIT_MATRIX, Matrix, Quaternion, Vector, to_matrix
from qkde_ros.core.geometry.vectors import transform
from qkde_ros.core.integration.symplectic_step import INTEGRATORS
from qkde_ros.core.settings import ACCEL_UNITS, GRAVITY, GYRO_UNITS, Settings
from qkde_ros.core.tuning import Tuning

__all__ = ["GRAVITY", "Config", "configure"]


@dataclass(slots=True)
class Config:
    """Fields named as a setting are that setting. Body vectors are in the robot's frame."""

    integrator: int
    averaged: bool
    use_accel: bool
    accel_optional: bool  # a stream without gravity is no fault
    use_field: bool
    stateless: bool
    remove_gravity: bool
    initial_attitude: Quaternion
    initial_yaw: float
    yaw_offset: float
    up: float  # the z component of the world's up
    north: float  # the angle about the world's z at which the field points
    remapped: bool  # whether either of the next two differs from the unit matrix, or there is an offset
    body_from_gyro: Matrix  # the mount times the sensor's own matrix
    body_from_accel: Matrix
    body_from_field: Matrix
    body_from_sensor: Matrix  # the mount alone
    latency: float
    sample_rate: float
    max_gap: float
    gyro_scale: float  # to rad/s
    accel_scale: float  # to m/s^2; 0 to detect it
    gyro_bias: Vector
    gyro_bias_sigma: float
    gyro_bias_walk: float
    gyro_noise: float
    gyro_range: float
    accel_noise: float
    accel_offset: Vector
    mag_hard_iron: Vector
    antenna_offset: Vector
    tuning: Tuning


def _product(left: Matrix, right: tuple[float, ...]) -> Matrix:
    columns = [transform(left, cast(Vector, right[column::3])) for column in range(3)]
    return cast(Matrix, tuple(column[row] for row in range(3) for column in columns))


def configure(settings: Settings, tuning: Tuning | None = None) -> Config:
    mount = to_matrix(from_rpy(settings.mount_rpy))
    gyro, accel = _product(mount, settings.gyro_matrix), _product(mount, settings.accel_matrix)
    up = -1.0 if settings.world_frame == "ned" else 1.0
    true_north = math.pi / 2.0 if settings.world_frame == "enu" else 0.0
    derived = {
        "integrator": INTEGRATORS[settings.integrator],
        "averaged": settings.gyro_sampling == "averaged",
        "use_accel": settings.aiding != "none",
        "accel_optional": settings.aiding in ("auto", "none") and not settings.stateless,
        "use_field": settings.aiding == "accel_mag",
        "initial_attitude": from_rpy(settings.initial_rpy),
        "initial_yaw": settings.initial_rpy[2],
        "up": up,
        "north": true_north - up * settings.declination,
        "remapped": gyro != UNIT_MATRIX or accel != UNIT_MATRIX or any(settings.accel_offset),
        "body_from_gyro": gyro,
        "body_from_accel": accel,
        "body_from_field": _product(mount, settings.mag_soft_iron),
        "body_from_sensor": mount,
        "gyro_scale": GYRO_UNITS[settings.gyro_unit],
        "accel_scale": ACCEL_UNITS.get(settings.accel_unit, 0.0),
        "gyro_bias": transform(gyro, cast(Vector, settings.gyro_bias)),
        "accel_offset": transform(accel, cast(Vector, settings.accel_offset)),
        "tuning": tuning or Tuning(),
    }
    given: dict[str, Any] = settings.as_dict() | derived
    return Config(**{item.name: given[item.name] for item in fields(Config)})
