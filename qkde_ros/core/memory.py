"""What the estimator has learnt, taken out of one run and put into the next."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qkde_ros.core.aiding.filter.kalman import Kalman
from qkde_ros.core.aiding.filter.states import COMPASS, MAIN, UNKNOWN_VARIANCE
from qkde_ros.core.aiding.yaw import anchor_yaw
from qkde_ros.core.attitude import Attitude, refresh
from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import STARTING, UNSOUND_RATE, YAW_BY_GYRO
from qkde_ros.core.geometry.quaternion import yaw_of
from qkde_ros.core.geometry.vectors import wrapped
from qkde_ros.core.run import Pipeline

# The parts of the state that outlast a run. Users' files hold these names, so each keeps its unit and frame.
_OF_THE_IMU = ("gyro_bias", "accel_bias", "gyro_scale", "arm")
_OF_THE_AIDS = ("wheel_scale", "wheel_lag", "gnss_delay", "antenna", "heading_delay")
REMEMBERED = (*_OF_THE_IMU, *_OF_THE_AIDS, "hard_iron", "field_unit")

RESTART_SHARE = 0.01  # of its prior's sigma, by which any state may change at a restart
FORGETTING_SECONDS = 30 * 86400.0  # after which even a state without process noise is back at its prior
UNSEEN_TURN, UNSEEN_RATE = 0.1, 0.5  # rad, rad/s: how far the robot may have turned while nothing watched


class Learnt(NamedTuple):
    """One part of the state."""

    value: tuple[float, ...]
    sigma: tuple[float, ...]


@dataclass(frozen=True)
class Memory:
    parts: dict[str, Learnt]
    yaw: float  # rad, as it was reported
    yaw_sigma: float


def _remembered(attitude: Attitude) -> list[tuple[str, Kalman, np.ndarray]]:
    """The name, the filter and the indices of each part."""
    return [
        (part.name, kalman, np.arange(first, first + part.size))
        for layout, kalman in ((MAIN, attitude.aiding.kalman), (COMPASS, attitude.aiding.compass.kalman))
        for first, part in layout.parts.items()
        if part.name in REMEMBERED
    ]


def memory_of(pipeline: Pipeline) -> Memory | None:
    """None while the estimator is starting or learns nothing, or its gyro cannot be trusted."""
    output = pipeline.output
    if output.status & STARTING or output.faults & UNSOUND_RATE or pipeline.run.attitude.aiding.gyro_alone:
        return None
    parts = {
        name: Learnt(tuple(kalman.state[at].tolist()), tuple(map(math.sqrt, abs(kalman.covariance[at, at]))))
        for name, kalman, at in _remembered(pipeline.run.attitude)
    }
    return Memory(parts, yaw_of(output.quaternion), math.sqrt(output.covariance[8]))


def _check(attitude: Attitude, memory: Memory) -> None:
    for name, kalman, at in _remembered(attitude):
        if learnt := memory.parts.get(name):
            if not len(learnt.value) == len(learnt.sigma) == len(at):
                raise InputError(f"{name} has the wrong length")
            if not np.allclose(learnt.value, np.clip(learnt.value, *kalman.bounds[:, at])):
                raise InputError(f"{name} is out of range")


def recall(pipeline: Pipeline, memory: Memory, seconds: float) -> None:
    """Starts from a memory of this age. Call it before the first sample.

    A loop in time, or a fresh start of the aiding, goes back to the memory too. Only a reset forgets it.
    """
    config = pipeline.config
    _check(pipeline.run.attitude, memory)
    yaw_variance = memory.yaw_sigma**2 + (UNSEEN_TURN + UNSEEN_RATE * seconds) ** 2
    for run in pipeline.run, pipeline.fresh, pipeline.before_jump:
        attitude = run.attitude
        for name, kalman, at in _remembered(attitude):
            if name in memory.parts:
                _recall_part(kalman, at, memory.parts[name], seconds)
        # The filter's world turns, so a source of the true heading overrules this as it would a cold start.
        turn = wrapped(memory.yaw - config.yaw_offset - config.initial_yaw)
        anchor_yaw(attitude.aiding.yaw, attitude.aiding.kalman, YAW_BY_GYRO, turn, 0.0)
        attitude.drift.variance += min(yaw_variance, 100.0 * UNKNOWN_VARIANCE)
        attitude.aiding.rest.remembered = True
        refresh(attitude, config)


def _recall_part(kalman: Kalman, at: np.ndarray, learnt: Learnt, seconds: float) -> None:
    """Only variances are set, so a state that is not in use yet stays apart from the others."""
    prior = kalman.prior[at]
    variance = np.square(learnt.sigma) + kalman.walk[at] * seconds
    variance += prior * (RESTART_SHARE**2 + seconds / FORGETTING_SECONDS)
    kalman.state[at] = np.where(prior > 0.0, learnt.value, kalman.start[at])
    kalman.covariance[at, at] = np.minimum(variance, prior)
