"""What can be wrong with the input, what to do about it, and the estimator's status flags."""

import math
from collections import Counter
from collections.abc import Mapping
from enum import IntEnum, IntFlag
from typing import TYPE_CHECKING


class Fault(IntFlag):
    """Something wrong with one input sample. Masks are signed 64-bit integers, so the last bit is 62."""

    NO_STAMP = 1 << 0
    NO_CLOCK = 1 << 1
    REPEATED_STAMP = 1 << 2
    LATE_STAMP = 1 << 3
    WILD_STAMP = 1 << 4
    CLOCK_JUMP = 1 << 5
    LOOP = 1 << 6
    DROPOUT = 1 << 7
    GAP = 1 << 8
    BAD_GYRO = 1 << 9
    BAD_ACCEL = 1 << 10
    BAD_FIELD = 1 << 11
    ACCEL_IN_G = 1 << 12
    NO_GRAVITY = 1 << 13
    GYRO_IN_DEGREES = 1 << 14
    GYRO_CLIPPED = 1 << 15
    FAST_ROTATION = 1 << 16
    TILT_LOST = 1 << 17
    GYRO_STUCK = 1 << 18
    ACCEL_STUCK = 1 << 19
    FIELD_STUCK = 1 << 20
    ACCEL_CLIPPED = 1 << 21
    GYRO_SPIKE = 1 << 22
    ACCEL_SCALED = 1 << 23
    GYRO_MISMATCH = 1 << 24
    FIELD_MISMATCH = 1 << 25
    FIELD_DISTURBED = 1 << 26
    STAMP_PACE = 1 << 27
    TWO_SENSORS = 1 << 28
    BAD_ODOMETRY = 1 << 29
    BAD_GNSS = 1 << 30
    HEADING_CONFLICT = 1 << 31
    STAMP_UNIT = 1 << 32
    BAD_HEADING = 1 << 33


class Status(IntFlag):
    """What the estimator is doing. `Result.status` is unsigned and 8 bits wide, so the last bit is 7."""

    STARTING = 1 << 0
    AT_REST = 1 << 1
    ACCEL_REJECTED = 1 << 2
    FIELD_REJECTED = 1 << 3
    HELD = 1 << 4
    VELOCITY_USED = 1 << 5
    GNSS_HEADING = 1 << 6
    YAW_OFFSET = 1 << 7


class SourceState(IntEnum):
    """What the filter does with one source of measurements."""

    NEVER_HEARD = 0
    IN_USE = 1
    REJECTED = 2
    SILENT = 3
    WAITING = 4


class YawSource(IntEnum):
    """What the reported yaw comes from."""

    GYRO = 0  # it counts from the start, and drifts
    FIELD = 1
    GNSS = 2
    HEADING = 3
    USER = 4  # it counts from what the user has set, and drifts


# Each member is also a plain integer of this module, such as `faults.GAP`. The per-sample code uses those,
# because an enum's operators would cost a microsecond each.
globals().update({name: int(flag) for kind in (Fault, Status) for name, flag in kind.__members__.items()})
globals().update({state.name: int(state) for state in SourceState})
globals().update({f"YAW_BY_{source.name}": int(source) for source in YawSource})
if TYPE_CHECKING:

    def __getattr__(name: str) -> int: ...


# While one of these stands, the integrated rotation cannot be trusted.
UNSOUND_RATE = int(
    Fault.GYRO_IN_DEGREES | Fault.GYRO_STUCK | Fault.GYRO_MISMATCH | Fault.STAMP_PACE | Fault.TWO_SENSORS
)

# Why a sensor beside the IMU is left out, from the least grave on.
JUMPS, STEPPED, SLIPS, STUCK, CREEPS, TURNS_WRONG, STANDS, MISMATCHED, SCALED, CONTRADICTED = range(1, 11)
STOPPED, LATE, GYRO_TURNS_WRONG, GYRO_NEGATED = range(11, 15)

# A field sample that came but is unusable. All NaN would mean that none came.
BAD_VECTOR = (math.inf, math.inf, math.inf)


def flag_name(flag: IntFlag | IntEnum) -> str:
    """The name under which users see one fault, status or state."""
    return str(flag.name).lower()


def count_faults(counts: Counter[Fault], mask: int, times: int = 1) -> None:
    while mask:
        counts[Fault(mask & -mask)] += times
        mask &= mask - 1


def named_counts(counts: Mapping[Fault, int]) -> dict[str, int]:
    """The counts of the faults that occurred, by name."""
    return {flag_name(fault): count for fault, count in counts.items() if count}


ADVICE: dict[Fault, str] = {
    Fault.NO_STAMP: "header stamps are zero or frozen, so arrival time (in a bag, record time) is the clock: "
    "make the driver stamp its messages, or set sample_rate",
    Fault.NO_CLOCK: "the stamps are zero or do not advance, and there is no other clock: set sample_rate",
    Fault.REPEATED_STAMP: "samples share a stamp, so they are spread at the mean rate, or held if the whole "
    "message repeats: make the driver stamp each sample, restart it if it hangs, or set sample_rate",
    Fault.LATE_STAMP: "a stamp is earlier than the one before, so the attitude is held for that sample: "
    "check for a second publisher, or set sample_rate",
    Fault.WILD_STAMP: "a wild stamp is far from its neighbours, so that sample is left out: "
    "check the driver's clock, or set sample_rate",
    Fault.CLOCK_JUMP: "the clock jumped or its counter wrapped, and attitude and bias carry on: "
    "synchronise the clock before the driver starts",
    Fault.LOOP: "time went back to its start, as when a bag loops or a simulation restarts, "
    "so the estimator is reset: nothing to do if that was meant",
    Fault.DROPOUT: "samples were lost and the gap is bridged: "
    "check the link, the queue depth and the CPU load",
    Fault.GAP: "a gap is longer than max_gap, so the attitude is held and its covariance raised: "
    "check the driver and the link, or raise max_gap",
    Fault.BAD_GYRO: "the gyro is NaN, infinite, absurdly large, suddenly all zero or marked absent, "
    "so the gap is bridged: check the driver and gyro_unit",
    Fault.BAD_ACCEL: "the accelerometer is NaN, infinite, absurdly large, all zero or marked absent, "
    "so it is skipped and the gyro still used: check the driver",
    Fault.BAD_FIELD: "the magnetometer is NaN, infinite, absurdly large, all zero or marked absent, "
    "so it is skipped and the gyro still used: check the driver",
    Fault.ACCEL_IN_G: "the accelerometer reads in g, and is converted to m/s^2: "
    "set accel_unit to g to confirm",
    Fault.NO_GRAVITY: "the accelerometer has gravity removed, so only the gyro is used: "
    "make the driver publish raw acceleration, or check accel_unit",
    Fault.GYRO_IN_DEGREES: "the gyro looks as if it reads in deg/s, and is not rescaled: "
    "if so, set gyro_unit to deg/s",
    Fault.GYRO_CLIPPED: "the gyro clips at the end of its range, so rotation is lost: "
    "select a wider range in the driver",
    Fault.FAST_ROTATION: "a step turns by more than the paper's limit of 0.2 rad, and is still integrated: "
    "set integrator to magnus4, or sample faster",
    Fault.TILT_LOST: "gravity disagrees with the gyro, so the tilt is set afresh: "
    "check the gyro's range, its axes and gyro_unit",
    Fault.GYRO_STUCK: "the gyro, or one of its axes, is frozen or dead, so that rotation is lost and the "
    "covariance raised: restart the driver, and check the sensor's wiring and power",
    Fault.ACCEL_STUCK: "the accelerometer, or one of its axes, is frozen or dead, so it is left out: "
    "restart the driver, and check the sensor's wiring and power",
    Fault.FIELD_STUCK: "the magnetometer, or one of its axes, is frozen, dead or saturated, so it is left "
    "out and yaw drifts: restart the driver, and move the sensor away from magnets",
    Fault.ACCEL_CLIPPED: "the accelerometer clips at the end of its range, which biases the tilt: "
    "select a wider range in the driver, or damp the vibration",
    Fault.GYRO_SPIKE: "one gyro sample leapt away from its neighbours, and is left out: "
    "check the sensor's wiring, and that the driver reads both bytes of a value at once",
    Fault.ACCEL_SCALED: "the accelerometer is not in the unit expected, so it is rescaled to gravity, or "
    "left out if accel_unit is given: set accel_unit, or accel_matrix for counts",
    Fault.GYRO_MISMATCH: "gravity does not turn as the gyro says, so the gyro's signs, axis order or scale "
    "are wrong, or else the accelerometer's axes: set gyro_matrix or gyro_unit, which qkde inspect finds "
    "from half a minute of slow tilting",
    Fault.FIELD_MISMATCH: "the magnetometer does not turn as the gyro says, so it is left out and the "
    "heading is unknown: run qkde calibrate, which finds iron on the robot and the magnetometer's axes",
    Fault.FIELD_DISTURBED: "the magnetometer has been rejected for a minute, so yaw drifts: "
    "move the sensor away from motors, cables and steel, or run qkde calibrate",
    Fault.STAMP_PACE: "the stamps run at another pace than the samples arrive, so every turn has the wrong "
    "size: correct the unit of the driver's stamps, or set sample_rate",
    Fault.STAMP_UNIT: "the stamps have microseconds or milliseconds in nanosec, which are converted, "
    "and arrival time stamps the output: make the driver fill nanosec with nanoseconds",
    Fault.TWO_SENSORS: "samples alternate between two sensors: give each its own topic",
    Fault.BAD_ODOMETRY: "the odometry disagrees with the IMU, so it is left out: check its source",
    Fault.BAD_GNSS: "the GNSS velocity disagrees with the IMU, so it is left out: check the receiver",
    Fault.HEADING_CONFLICT: "the magnetometer and another source give different headings, so the "
    "magnetometer is left out: check declination, world_frame and the other's zero, or calibrate",
    Fault.BAD_HEADING: "the heading disagrees with the gyro, so it is left out: check its source",
}
EXCLUSIONS = {
    CREEPS: "turns while the gyro and the odometry stand still, so it is left out: check it for drift",
    STANDS: "stands still while the gyro turns, so it is left out: "
    "check that its source has a solution, and has not frozen",
    STEPPED: "has jumped by {:+.0f} deg and stayed there, as when a map relocalises, so the yaw follows: "
    "nothing to do if that was meant",
    TURNS_WRONG: "turns {:.2f} times as far as the gyro, so its turning is left out: "
    "check its sign and its unit, and world_frame",
    SCALED: "is {:.2f} times what the IMU feels, so it is left out: check its unit, or the wheels' radius",
    CONTRADICTED: "differs by {:+.0f} deg from the heading that GNSS shows, so it is left out: "
    "check its frame, its zero and its mount",
    LATE: "is stamped over 3 s before the IMU's samples, so it is left out: check its link and its clock",
    GYRO_TURNS_WRONG: "and the odometry turn differently: the odometry's yaw rate is {:.2f} times the "
    "gyro's, so the attitude is unknown: check gyro_matrix and mount_rpy, or else the wheels' sign and track",
    GYRO_NEGATED: "turns the other way than odometry and GNSS show, so the attitude is unknown: "
    "check the sign of its z axis, and set gyro_matrix",
    JUMPS: "jumps or has wild values, which are left out: check its source, and that it has one publisher",
    SLIPS: "disagrees with the IMU, as when wheels slip or a fix is poor, so it is left out until it agrees: "
    "if that lasts, check its unit and its delay",
    STUCK: "stands still while the IMU moves, so it is left out: "
    "check its source, unless the robot is carried or stands on a moving deck",
    MISMATCHED: "does not change as the IMU's velocity does, so it is left out: "
    "check its sign, its frame and its unit",
    STOPPED: "has stopped or comes too seldom, so the IMU alone is used between its samples: "
    "check its source and its rate, or wait for a fix",
}
