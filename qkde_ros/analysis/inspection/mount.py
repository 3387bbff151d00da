"""The IMU's mount and the world's frame: from /tf_static, the drive, or the driver's own orientation."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from qkde_ros.analysis.inspection.drive import Facing, Leg, facing, level_up
from qkde_ros.analysis.inspection.proposal import Proposal
from qkde_ros.analysis.inspection.summary import which_way_up
from qkde_ros.analysis.trials import Excerpt, gyro_only
from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.core.settings import Settings, as_typed
from qkde_ros.recordings.bags.layout import Layout
from qkde_ros.recordings.samples import Samples

_SQUARE = Rotation.create_group("O").as_matrix().round()  # the mounts with their axes along the robot's
_SLOPE = math.radians(10.0)  # the ground may lean by this much, so a smaller tilt is not the mount's
_ASKEW = math.radians(5.0)  # likewise for the yaw, by the sideways slip of the wheels
_CONTRADICTION = math.radians(20.0)
_SIGMAS = 3.0
_LEAST_TURNING = 0.5  # rad^2/s: the integral of the wheels' squared yaw rate
_WILD = 500.0  # m/s, or rad/s
_OPPOSITE = -0.7  # a correlation
_DRIVE = "record a bag with /tf_static, or with odometry while the robot starts, stops and turns"
_IF_FORWARD = (
    "the mount's yaw, since GNSS does not show which way the vehicle faced; if it moved straight forward, "
    f"add {{}}. To decide, {_DRIVE}"
)


class Drive(NamedTuple):
    """In the sensor's axes."""

    up: np.ndarray
    facing: Facing | None = None
    source: str = ""  # of the speed
    turns_against: bool = False  # the wheels' yaw rate is opposite to the gyro's


class Verdict(NamedTuple):
    settled: bool  # whether the output then has the robot's axes, as far as the recording shows
    text: str


def reading_mount(layout: Layout, settings: Settings) -> tuple[float, ...]:
    """The mount with which to read the odometry, so that `choose_frames` gets the robot's own axes back."""
    return to_rpy(layout.base_from_imu) if layout.base_from_imu else settings.mount_rpy


def _matrix(rpy: tuple[float, ...]) -> np.ndarray:
    return Rotation.from_euler("xyz", rpy).as_matrix()


def _rpy(mount: np.ndarray) -> tuple[float, ...]:
    rounded = (round(angle, 4) + 0.0 for angle in to_rpy(np.roll(Rotation.from_matrix(mount).as_quat(), 1)))
    return tuple(abs(angle) if angle < -math.pi else angle for angle in rounded)


def _degrees(mount: np.ndarray) -> str:
    return ", ".join(str(round(math.degrees(angle))) for angle in _rpy(mount)) + " deg"


def _angle(first: np.ndarray, second: np.ndarray) -> float:
    return math.atan2(np.linalg.norm(np.cross(first, second)), first @ second)


def _legs(samples: Samples, settings: Settings, read_with: np.ndarray) -> dict[str, Leg]:
    """By the source of the speed. Under "turns", the speed is the wheels' yaw rate."""
    rows = gyro_only(samples, settings.changed(mount_rpy=(0.0, 0.0, 0.0)))
    t, speeds = np.cumsum(np.diff(rows.clock[:, 0], prepend=rows.clock[0, 0]).clip(0.0, settings.max_gap)), {}
    if (wheels := samples.values_of("body_velocity")) is not None:
        speeds["odometry"] = (wheels @ read_with.T)[:, :2]
    if (gnss := samples.values_of("world_velocity")) is not None:
        speeds["GNSS"] = np.outer(np.hypot(*gnss.T[:2]), (1.0, 0.0))
    if (turns := samples.values_of("wheel_rate")) is not None:
        speeds["turns"] = turns[:, 2:].copy()
    for speed in speeds.values():
        speed[~(np.abs(speed) < _WILD).all(axis=1)] = np.nan
    return {name: Leg(t, rows.quaternion, rows.rate, rows.accel, speed) for name, speed in speeds.items()}


def _turns_against(legs: list[Leg], z_axis: np.ndarray) -> bool:
    sums = np.zeros((2, 2))
    for leg in legs:
        known = np.isfinite(leg.speed[:, 0])
        rates = np.column_stack([leg.speed[known, 0], leg.rate[known] @ z_axis])
        sums += rates.T @ rates * leg.t[-1] / max(len(rates), 1)
    return bool(sums[0, 0] > _LEAST_TURNING and sums[0, 1] < _OPPOSITE * math.sqrt(sums[0, 0] * sums[1, 1]))


def _drive(recorded: list[Samples], settings: Settings, read_with: np.ndarray, up: np.ndarray) -> Drive:
    """`up` is that at rest. The mean over a drive is better, since slopes cancel."""
    chunks = [_legs(samples, settings, read_with) for samples in recorded]
    legs = {name: [each[name] for each in chunks if name in each] for name in ("turns", "odometry", "GNSS")}
    if _turns_against(legs.pop("turns"), -up if settings.world_frame == "ned" else up):
        return Drive(up, turns_against=True)
    for source, own in legs.items():
        found = facing(own, level_up(own)) if any(leg.force.any() for leg in own) else None
        if found:
            return Drive(level_up(own, found.forward), found, source)
    return Drive(up)


def _mount_of(z_axis: np.ndarray, forward: np.ndarray) -> np.ndarray:
    left = np.cross(z_axis, forward)
    left /= np.linalg.norm(left)
    return np.array([np.cross(left, z_axis), left, z_axis])


def _squared(mount: np.ndarray, sigma: float) -> np.ndarray:
    """With its tilt, and its yaw, along the sensor's axes where the drive cannot tell it from that."""
    square = max(_SQUARE, key=lambda each: np.sum(each * mount))
    tilted = _mount_of(square[2] if _angle(square[2], mount[2]) < _SLOPE else mount[2], mount[0])
    turned = _mount_of(tilted[2], square[0])
    return turned if _angle(turned[0], tilted[0]) < max(_ASKEW, _SIGMAS * sigma) else tilted


def _measured(drive: Drive, z_axis: np.ndarray) -> tuple[np.ndarray, tuple[float, ...], str]:
    """The mount as the drive shows it, as it is to be set, and in words."""
    assert drive.facing
    mount = _mount_of(z_axis, drive.facing.forward)
    text = f"the drive shows roll, pitch, yaw = {_degrees(mount)}, by {drive.source}, "
    text += f"with the yaw good to {max(math.degrees(drive.facing.sigma), 1.0):.0f} deg"
    return mount, _rpy(_squared(mount, drive.facing.sigma)), text


def _judged(proposal: Proposal, stated: np.ndarray, whose: str, drive: Drive, z_axis: np.ndarray) -> Verdict:
    """Whether a stated mount stands, and why."""
    if drive.facing:
        mount, rpy, text = _measured(drive, z_axis)
        allowed = max(_CONTRADICTION, _SIGMAS * drive.facing.sigma)
        if _angle(stated[2], mount[2]) < _CONTRADICTION and _angle(stated[0], mount[0]) < allowed:
            return Verdict(True, f"the drive confirms {whose}")
        if drive.source != "GNSS":
            remedy = f"correct it to {as_typed('mount_rpy', rpy)}"
            return Verdict(False, f"the drive contradicts {whose} ({_degrees(stated)}): {text}; {remedy}")
        proposal.undecided.append(_IF_FORWARD.format(as_typed("mount_rpy", rpy)))
    if _angle(stated[2], z_axis) > math.pi / 4:
        text = f"gravity contradicts {whose} ({_degrees(stated)}), unless the robot was not upright"
        return Verdict(False, f"{text}: correct it, or set world_frame=ned if the robot's z axis points down")
    return Verdict(True, f"gravity agrees with {whose}, and no drive shows its yaw")


def _negated(settings: Settings) -> tuple[float, ...]:
    return tuple(0.0 - part for part in settings.accel_matrix)


def _undecided(proposal: Proposal, up: np.ndarray) -> str:
    """The answers that fit a sensor which is not upright, and shows no more."""
    way = which_way_up(np.sign(up) * (np.abs(up) == np.abs(up).max()) + 0.0)
    rpy = np.radians([way["roll_deg"], way["pitch_deg"], 0.0]).round(4) + 0.0
    level = f"if the robot was level, add {as_typed('mount_rpy', tuple(rpy))}"
    if way["axis"] != "-z":
        proposal.undecided.append(f"the mount, so the output is in the IMU's own axes: {_DRIVE}")
        return f"the mount's yaw is unknown; for its tilt, {level}"
    proposal.undecided.append(f"why gravity is on -z, so the output has a roll of 180 deg: {_DRIVE}")
    return (
        "if its axes are forward, right, down, add world_frame=ned; if z does point up, the accelerometer is "
        f"negated, so add {as_typed('accel_matrix', _negated(proposal.settings))}; "
        f"or else it is upside down: {level}"
    )


def choose_frames(proposal: Proposal, excerpt: Excerpt, layout: Layout, up: np.ndarray | None) -> Verdict:
    """Adds the frames' parameters.

    `up` is a unit vector at rest in the sensor's axes, or None without gravity.
    """
    read_with, stated, whose = _matrix(reading_mount(layout, proposal.settings)), None, ""
    given = proposal.values.get("mount_rpy", ())
    if any(given) or (given and "base_frame" not in proposal.values):  # zeros leave it to `base_frame`
        stated, whose = _matrix(proposal.settings.mount_rpy), "mount_rpy"
    elif layout.base_from_imu:
        stated, whose = read_with, "the mount on /tf_static"
        proposal.set("/tf_static has the IMU's mount in this frame", base_frame=layout.base_frame)
        proposal.settings = proposal.settings.changed(mount_rpy=to_rpy(layout.base_from_imu))
    if up is None:
        return Verdict(False, "")
    # An autopilot's log is in the vehicle's axes already.
    has_speeds = any(samples.aids.keys() - {"heading"} for samples in excerpt.chunks)
    driven = excerpt.chunks if layout.imu_topic and has_speeds else []
    drive = _drive(driven, proposal.settings, read_with, up)
    z_is_down = which_way_up(drive.up if stated is None else stated @ drive.up)["axis"] == "-z"
    if z_is_down and proposal.settings.world_frame != "ned":
        if drive.turns_against:
            reason = "gravity is on -z, but the gyro turns as the wheels do, so the accelerometer is negated"
            proposal.set(reason, accel_matrix=_negated(proposal.settings))
            if "accel_matrix" not in proposal.kept:
                drive = _drive(driven, proposal.settings, read_with, -drive.up)
        elif layout.world_is_z_down and drive.source != "odometry" and "world_frame" not in proposal.values:
            proposal.set("z is down, and so is that of the driver's own orientation", world_frame="ned")
    if drive.turns_against:
        proposal.undecided.append(
            "whether the gyro's sign is wrong or the wheels', which turn the other way: "
            "tilt the robot slowly about each axis for half a minute"
        )
    z_axis = -drive.up if proposal.settings.world_frame == "ned" else drive.up
    if stated is not None:
        verdict = _judged(proposal, stated, whose, drive, z_axis)
        proposal.reasons["mount_rpy" if whose == "mount_rpy" else "base_frame"] = verdict.text
        return verdict
    return _found(proposal, drive, z_axis, bool(driven))


def _found(proposal: Proposal, drive: Drive, z_axis: np.ndarray, driven: bool) -> Verdict:
    """As `choose_frames`, where nothing states the mount."""
    if drive.facing:
        _, rpy, text = _measured(drive, z_axis)
        if any(rpy) and drive.source == "GNSS":
            proposal.undecided.append(_IF_FORWARD.format(as_typed("mount_rpy", rpy)))
            return Verdict(False, "the mount is unknown, so the output is in the IMU's own axes")
        if any(rpy):
            proposal.set(text, mount_rpy=rpy)
        return Verdict(True, text + (", if the vehicle drove forward" if drive.source == "GNSS" else ""))
    is_ned = proposal.settings.world_frame == "ned"
    if which_way_up(z_axis)["axis"] != "+z":
        upright = "world_frame=ned expects z down: if the robot was level, give a mount or world_frame=enu"
        return Verdict(False, upright if is_ned else _undecided(proposal, z_axis))
    if driven:
        proposal.undecided.append(f"the mount's yaw, so x is taken to point forward: {_DRIVE}")
    return Verdict(True, "z is down, as world_frame=ned expects" if is_ned else "")
