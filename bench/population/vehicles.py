"""Random motions of several kinds of vehicle. Each is at rest while `t` is negative, and then sets off."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation, Slerp

from qkde_ros.core.config import GRAVITY
from qkde_ros.core.kernel import Array

Motion = tuple[Rotation, Array]  # world from body, and the velocity in the world in m/s


def waves(rng: Generator, t: Array, size: float, hertz: float, axes: int = 3) -> Array:
    """Smooth random motion of about this RMS size and frequency, (N, axes)."""
    frequency = hertz * np.exp(rng.uniform(-1.2, 0.7, (8, axes)))
    phase = rng.uniform(0.0, 2.0 * np.pi, (8, axes))
    return 0.5 * size * np.sin(2.0 * np.pi * frequency * t[:, None, None] + phase).sum(axis=1)


def ramp(t: Array, start: float, length: float) -> Array:
    """A smooth rise from 0 to 1."""
    share = np.clip((t - start) / length, 0.0, 1.0)
    return share**3 * (10.0 - 15.0 * share + 6.0 * share**2)


def change(values: Array, t: Array) -> Array:
    return np.gradient(values, t[1] - t[0], axis=0)


def thrust_along(thrust: Array, yaw: Array) -> Rotation:
    """The attitude whose z axis lies along `thrust`."""
    z = thrust / np.linalg.norm(thrust, axis=1, keepdims=True)
    y = np.cross(z, np.c_[np.cos(yaw), np.sin(yaw), 0.0 * yaw])
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    return Rotation.from_matrix(np.stack([np.cross(y, z), y, z], axis=2))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _legs(rng: Generator, t: Array, levels: Array, seconds: tuple[float, float], blend: float) -> Array:
    """Zero, and from t = 0 each of `levels` in turn for a random time, with smooth changes."""
    leg = np.searchsorted(np.cumsum(rng.uniform(*seconds, len(levels))), t - 3.0 * blend)
    held = np.r_[levels, 0.0][leg] * (t > 3.0 * blend)
    return gaussian_filter1d(held, blend / (t[1] - t[0]), mode="nearest", truncate=3.5)


def _sometimes(rng: Generator, levels: Array, share: float) -> Array:
    return levels * (rng.random(len(levels)) < share)


def _integral(rate: Array, t: Array) -> Array:
    return np.cumsum(rate) * (t[1] - t[0])


def _on_the_ground(t: Array, speed: Array, yaw: Array, slope: Array) -> Motion:
    attitude = Rotation.from_euler("xyz", np.c_[slope, yaw])
    return attitude, attitude.apply(np.c_[speed, 0.0 * t, 0.0 * t])


def parked(rng: Generator, t: Array) -> Motion:
    return _on_the_ground(t, 0.0 * t, 0.0 * t, np.tile(rng.normal(0.0, 0.04, 2), (len(t), 1)))


def rover(rng: Generator, t: Array) -> Motion:
    """Walking pace, with any mix of stops, corners, long arcs, gentle steering and slopes."""
    pace = rng.uniform(0.3, 2.0)
    levels = np.r_[1.0, _sometimes(rng, rng.uniform(0.6, 1.0, 60), rng.choice([0.7, 1.0]))]
    going = _legs(rng, t, levels, (8.0, 40.0), rng.uniform(0.3, 0.8))
    corners = _sometimes(rng, rng.normal(0.0, 0.5, 200), rng.choice([0.0, 0.1, 0.3]))
    arcs = _sometimes(rng, rng.normal(0.0, 0.06, 60), rng.choice([0.0, 0.0, 0.4]))
    steering = rng.choice([0.0, log_uniform(rng, 0.002, 0.04)])
    turn_rate = _legs(rng, t, corners, (2.0, 5.0), 0.25) + _legs(rng, t, arcs, (8.0, 30.0), 0.5)
    turn_rate += waves(rng, t, steering, log_uniform(rng, 0.01, 0.1), 1)[:, 0]
    distance = _integral(pace * going, t)
    slope = waves(rng, distance, rng.choice([0.0, 0.02, 0.07]), 1.0 / 40.0, 2)
    slope += waves(rng, distance, rng.choice([0.0, 0.001, 0.005]), 0.6, 2)
    return _on_the_ground(t, pace * going, _integral(turn_rate * going, t), slope)


def car(rng: Generator, t: Array) -> Motion:
    """Town or highway: stops, straights and bends, on a road that rises and falls."""
    top = rng.uniform(10.0, 30.0)
    levels = np.r_[0.7, _sometimes(rng, rng.uniform(0.4, 1.0, 60), rng.choice([0.75, 1.0]))]
    speed = _legs(rng, t, top * levels, (10.0, 40.0), top * rng.uniform(0.1, 0.2))
    speed = gaussian_filter1d(speed, 0.2 / (t[1] - t[0]), mode="nearest")
    pull = _legs(rng, t, _sometimes(rng, rng.normal(0.0, rng.uniform(0.5, 2.0), 150), 0.4), (3.0, 12.0), 0.7)
    pull += waves(rng, t, rng.choice([0.0, 0.1]), 0.15, 1)[:, 0]
    distance = _integral(speed, t)
    slope = waves(rng, distance, rng.uniform(0.0, 0.03), 1.0 / 400.0, 2)
    slope += waves(rng, distance, rng.choice([0.0, 0.002]), 1.0 / 15.0, 2)
    slope += rng.uniform(0.0, 0.008) * np.c_[pull * speed**2 / (speed**2 + 10.0), -change(speed, t)]
    return _on_the_ground(t, speed, _integral(pull * speed / (speed**2 + 10.0), t), slope)


def stop_and_turn(rng: Generator, t: Array) -> Motion:
    """A slow differential drive. It goes straight or in rows, and turns on the spot or in a tight arc."""
    pace, spin, rows = rng.uniform(0.2, 1.2), rng.uniform(0.3, 1.0), rng.random() < 0.5
    stops, creep = rng.choice([0.0, 0.15, 0.4]), rng.choice([0.0, 0.0, 0.5])
    legs = []  # seconds, speed, rate
    for leg in range(80):
        angle = (-1) ** leg * np.pi if rows else rng.uniform(-3.0, 3.0)
        legs.append((rng.uniform(15.0, 45.0) if rows else rng.uniform(3.0, 20.0), pace, 0.0))
        legs.append((rng.uniform(2.0, 15.0) * (rng.random() < stops), 0.0, 0.0))
        legs.append((abs(angle) / spin, creep * pace, np.sign(angle) * spin))
    blend, table = rng.uniform(0.15, 0.5), np.array(legs)
    held = table[np.searchsorted(np.cumsum(table[:, 0]), t - 4.0 * blend), 1:] * (t > 4.0 * blend)[:, None]
    speed, rate = gaussian_filter1d(held, blend / (t[1] - t[0]), axis=0, mode="nearest", truncate=3.5).T
    distance = _integral(speed, t)
    rate = rate + speed * waves(rng, distance, rng.uniform(0.0, 0.03), 0.4, 1)[:, 0]
    yaw, rough = _integral(rate, t), rng.choice([0.1, 1.0])
    # The ground's slope belongs to the world, so it turns in the body frame.
    slope = waves(rng, distance, rough * rng.uniform(0.0, 0.07), 0.04, 2)
    slope += waves(rng, distance, rough * rng.uniform(0.005, 0.025), 0.6, 2)
    slope = Rotation.from_euler("z", -yaw[:, None]).apply(np.c_[slope, 0.0 * t])[:, :2]
    attitude, velocity = _on_the_ground(t, speed, yaw, slope)
    # On rough ground it slides downhill, and wanders.
    sideslip = rough * (waves(rng, distance, 0.01, 0.1, 1)[:, 0] - rng.uniform(0.0, 0.5) * slope[:, 0])
    return attitude, velocity + attitude.apply(np.outer(speed * sideslip, (0.0, 1.0, 0.0)))


def boat(rng: Generator, t: Array) -> Motion:
    """Swinging at a mooring, or under way in long smooth turns; on a calm sea or a rough one."""
    afloat, sea, hertz = ramp(t, 0.0, 8.0), log_uniform(rng, 0.002, 0.12), rng.uniform(0.15, 0.4)
    yaw = afloat * waves(rng, t, rng.uniform(0.05, 0.4), log_uniform(rng, 0.005, 0.03), 1)[:, 0]
    speed = 0.0 * t
    if rng.random() < 0.5:
        speed = rng.uniform(1.0, 5.0) * ramp(t, 0.0, 15.0)
        turn_rate = _legs(rng, t, _sometimes(rng, rng.normal(0.0, 0.05, 40), 0.5), (15.0, 40.0), 2.0)
        yaw = 0.2 * yaw + _integral(turn_rate, t)
    rocking = afloat[:, None] * waves(rng, t, sea, hertz) * (1.0, 0.5, 0.1)
    attitude, velocity = _on_the_ground(t, speed, yaw + rocking[:, 2], rocking[:, :2])
    return attitude, velocity + afloat[:, None] * waves(rng, t, 3.0 * sea, hertz) * (0.6, 0.6, 1.0)


def handheld(rng: Generator, t: Array) -> Motion:
    """Turned and waved about, put down now and then, and in some runs carried by a walker."""
    levels = np.r_[1.0, _sometimes(rng, np.ones(60), rng.choice([0.75, 1.0]))]
    held = _legs(rng, t, levels, (6.0, 30.0), 0.3)
    clock = _integral(held, t)
    position = waves(rng, clock, rng.uniform(0.03, 0.3), rng.uniform(0.15, 0.6))
    turn = waves(rng, clock, rng.uniform(0.15, 0.9), rng.uniform(0.1, 0.5))
    walking = rng.choice([0.0, 0.0, 1.2])
    heading = waves(rng, clock, 1.5 * walking, 0.02, 1)[:, 0]
    track, velocity = _on_the_ground(t, walking * held, heading, np.zeros((len(t), 2)))
    return track * Rotation.from_rotvec(turn), velocity + change(position, t)


def multirotor(rng: Generator, t: Array) -> Motion:
    """Wandering or circling flight. Thrust balances gravity, acceleration and the drag of the air."""
    flying = ramp(t, 0.0, 4.0)[:, None]
    velocity = waves(rng, t, log_uniform(rng, 0.3, 4.0), rng.uniform(0.03, 0.15)) * (1.0, 1.0, 0.3)
    yaw = waves(rng, t, rng.choice([0.05, 1.0]), 0.03, 1)[:, 0]
    if rng.random() < 0.2:
        course = rng.choice([-1.0, 1.0]) * rng.uniform(0.15, 0.6) * np.maximum(t, 0.0)
        velocity = 0.3 * velocity + rng.uniform(3.0, 8.0) * np.c_[np.cos(course), np.sin(course), 0.0 * t]
        yaw = rng.choice([0.0, 1.0]) * course
    velocity = flying * (velocity + waves(rng, t, 0.03, 0.6))
    wind = flying * (rng.normal(0.0, 1.5, 3) + waves(rng, t, 0.4, 0.05)) * (1.0, 1.0, 0.0)
    drag = rng.choice([0.0, 0.15, 0.3, 0.5]) * (velocity - wind)
    return thrust_along(change(velocity, t) + (0.0, 0.0, GRAVITY) + drag, flying[:, 0] * yaw), velocity


def legged(rng: Generator, t: Array) -> Motion:
    """A rover's route, with the bounce and the sway of a gait."""
    attitude, velocity = rover(rng, t)
    going = np.minimum(np.linalg.norm(velocity, axis=1, keepdims=True) / 0.2, 1.0)
    going = gaussian_filter1d(going, 0.2 / (t[1] - t[0]), axis=0, mode="nearest")
    phase = 2.0 * np.pi * rng.uniform(1.0, 2.5) * t[:, None] + waves(rng, t, 0.5, 0.1, 1)
    sway = np.sin(phase * (1.0, 2.0, 1.0) + rng.uniform(0.0, 6.3, 3)) * rng.uniform(0.005, 0.04, 3)
    bounce = np.sin(phase * (2.0, 1.0, 2.0) + rng.uniform(0.0, 6.3, 3)) * rng.uniform(0.03, 0.15, 3)
    return attitude * Rotation.from_rotvec(going * sway), velocity + attitude.apply(going * bounce)


def posing(rng: Generator, t: Array) -> Motion:
    """A legged robot that walks, and in between leans and twists over its planted feet."""
    going = _legs(rng, t, np.arange(1.0, 61.0) % 2.0, (6.0, 25.0), 0.3)
    route, speed = legged(rng, t)
    clock = _integral(going, t)  # the route's own time, which stands still between the walks
    attitude = Slerp(t, route)(np.minimum(clock, t[-1]))
    velocity = np.transpose([np.interp(clock, t, axis) for axis in speed.T])
    leaning = (1.0 - going) * _legs(rng, t, _sometimes(rng, np.ones(60), 0.6), (8.0, 30.0), 0.5)
    pose = leaning[:, None] * waves(rng, t, rng.uniform(0.03, 0.12), rng.uniform(0.02, 0.1))
    return attitude * Rotation.from_rotvec(pose), going[:, None] * velocity


def holonomic(rng: Generator, t: Array) -> Motion:
    """A swerve or mecanum base, which spins while it goes in any direction."""
    moves = rng.uniform(-1.0, 1.0, (150, 3)) * log_uniform(rng, 0.5, 3.0) * (rng.random((150, 1)) < 0.8)
    times, blend = rng.integers(1 << 30), rng.uniform(0.2, 0.6)
    x, y, spin = (_legs(np.random.default_rng(times), t, axis, (2.5, 9.0), blend) for axis in moves.T)
    return Rotation.from_rotvec(np.outer(_integral(spin, t), (0.0, 0.0, 1.0))), np.c_[x, y, 0.0 * t]


def two_wheeler(rng: Generator, t: Array) -> Motion:
    """It balances, so it leans into each change of speed and its accelerometer shows no pitch."""
    speed = _legs(rng, t, _sometimes(rng, rng.normal(0.0, 0.9, 120), 0.75), (3.0, 10.0), 0.6)
    speed += ramp(t, 0.0, 2.0) * waves(rng, t, rng.uniform(0.01, 0.06), 0.8, 1)[:, 0]
    yaw = _integral(_legs(rng, t, _sometimes(rng, rng.normal(0.0, 0.8, 120), 0.4), (3.0, 10.0), 0.5), t)
    attitude, velocity = _on_the_ground(t, speed, yaw, np.zeros((len(t), 2)))
    pitch = np.outer(np.arctan2(change(speed, t), GRAVITY), (0.0, 1.0, 0.0))
    return attitude * Rotation.from_rotvec(pitch), velocity


def turntable(rng: Generator, t: Array) -> Motion:
    """Long, steady spins on the spot."""
    rates = rng.choice([-1.0, 1.0], 40) * np.exp(rng.uniform(np.log(0.1), np.log(4.0), 40))
    spin = _legs(rng, t, _sometimes(rng, rates, 0.8), (10.0, 90.0), rng.uniform(0.4, 1.2))
    return _on_the_ground(t, 0.0 * t, _integral(spin, t), np.zeros((len(t), 2)))


def aircraft(rng: Generator, t: Array) -> Motion:
    """A fixed wing in a wind: straight legs, climbs and coordinated turns."""
    cruise, flying = rng.uniform(12.0, 30.0), ramp(t, 6.0, 6.0)
    speed = cruise * ramp(t, 0.0, 8.0) + flying * waves(rng, t, 0.6, 0.08, 1)[:, 0]
    bank = flying * _legs(rng, t, _sometimes(rng, rng.normal(0.0, 0.4, 60), 0.5), (5.0, 35.0), 0.8)
    bank += flying * waves(rng, t, rng.uniform(0.01, 0.06), 0.4, 1)[:, 0]
    climb = flying * _legs(rng, t, rng.normal(0.0, 0.06, 60), (8.0, 30.0), 1.0)
    path, velocity = _on_the_ground(
        t, speed, -_integral(GRAVITY * np.tan(bank) / cruise, t), np.c_[bank, climb]
    )
    wind = flying[:, None] * (rng.normal(0.0, 3.0, 3) * (1.0, 1.0, 0.0) + waves(rng, t, 0.5, 0.1))
    return path * Rotation.from_rotvec(flying[:, None] * waves(rng, t, 0.02, 0.5)), velocity + wind


def manipulator(rng: Generator, t: Array) -> Motion:
    """The tool of an arm, which goes from pose to pose and dwells at each."""
    poses = rng.uniform(-1.0, 1.0, (6, 6))[rng.integers(6, size=150)] * (1.2, 1.2, 2.0, 0.3, 0.3, 0.2)
    times, blend = rng.integers(1 << 30), rng.uniform(0.3, 0.8)
    pose = np.transpose([_legs(np.random.default_rng(times), t, axis, (2.0, 7.0), blend) for axis in poses.T])
    return Rotation.from_euler("xyz", pose[:, :3]), change(pose[:, 3:], t)


VEHICLES: dict[str, Callable[[Generator, Array], Motion]] = {
    vehicle.__name__: vehicle for vehicle in (parked, rover, car, boat, handheld, multirotor, legged)
}
