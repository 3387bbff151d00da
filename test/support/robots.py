"""Slow robots with closed-form truth, with their odometry, GNSS and heading."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from qkde_ros import estimate
from support.cases import SMALL_BIAS, ramp, score, simulate

HZ = 50


def during(t, start, end):
    return ramp(t, start, start + 1) - ramp(t, end, end + 1)


def robot(seconds=150, pace=0.6, start=1.0, stop=np.inf):
    """8 s of rest, then legs of 14 s with a quarter turn on the spot between them, until `stop`."""
    legs = np.arange(8, min(seconds, stop), 21)

    def speed(t):
        return pace * sum(during(t, leg, leg + 14) for leg in legs)

    def yaw(t):
        return start + 0.5 * np.pi * sum(
            (1, 1, -1)[k % 3] * ramp(t, leg + 15.5, leg + 20) for k, leg in enumerate(legs)
        )

    return equipped(seconds, speed, yaw)


def patrol(seconds, pace=1.0):
    """8 s of rest, then it drives on, with a quarter turn in 4 s every 20 s."""

    def yaw(t):
        turns = enumerate(range(20, seconds, 20))
        return 1.0 + 0.5 * np.pi * sum((1, 1, -1)[k % 3] * ramp(t, start, start + 4) for k, start in turns)

    return equipped(seconds, lambda t: pace * ramp(t, 8, 10) * (1.0 + 0.25 * np.sin(0.3 * t)), yaw)


def parked(seconds):
    return equipped(seconds, np.zeros_like, np.ones_like)


def equipped(seconds, speed, yaw):
    s = simulate(seconds, HZ, yaw=yaw, speed=speed, bias=SMALL_BIAS)
    s.yaw, s.rate, s.wheels = yaw(s.t), np.gradient(yaw(s.t), s.t), np.outer(speed(s.t), (1.0, 0.0, 0.0))
    s.velocity = Rotation.from_euler("z", s.yaw[:, None]).apply(s.wheels)
    s.fixes = every(10, s.velocity + s.rng.normal(0.0, 0.03, s.velocity.shape))
    s.heading = every(10, s.yaw + s.rng.normal(0.0, 0.005, len(s.t)))
    return s


def every(rows, values):
    sent = np.full_like(values, np.nan)
    sent[::rows] = values[::rows]
    return sent


def run(s, mag=None, call=estimate, **more):
    result = call(s.t, s.gyro, s.accel, mag, aiding="accel" if mag is None else "accel_mag", **more)
    tilt, yaw = score(s, result.quaternion, mag is not None or bool({"world_velocity", "heading"} & {*more}))
    sigma = np.degrees(np.sqrt(result.covariance[:, 2, 2]))
    wrong_seconds = np.sum(np.minimum(np.abs(yaw), 180.0) > 3.0 * sigma + 3.0) / HZ
    return SimpleNamespace(tilt=tilt, yaw=yaw, sigma=sigma, wrong_seconds=wrong_seconds, **vars(result))
