"""Decides which sensor is wrong when they disagree, and reports it.

The wheels, GNSS and the IMU are compared in pairs. The one that disagrees with both others is left out.
"""

import math

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import FAULT_OF_SOURCE, GNSS, UNDECIDED, WHEELS, Aids, aid_statuses
from qkde_ros.core.aiding.consistency import comparison
from qkde_ros.core.aiding.consistency.comparison import compare, flat, phasor, turn_of, turn_variance
from qkde_ros.core.aiding.consistency.turning import PLAIN_ANGLE, SMALLEST_RATIO
from qkde_ros.core.aiding.consistency.velocity import EVIDENCE, Velocity, is_trusted, scale_of, swing_of
from qkde_ros.core.aiding.filter.block import BLOCK_SECONDS
from qkde_ros.core.aiding.filter.status import IN_USE_SECONDS, is_heard, is_in_use, report, state_of
from qkde_ros.core.aiding.sources.wheel_rate import LARGEST_WHEEL_RATIO
from qkde_ros.core.aiding.yaw import differs
from qkde_ros.core.geometry.vectors import minus, plus
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning


@kernel
def compare_track(aids: Aids) -> None:
    """GNSS with the wheels, which needs no acceleration.

    The rival is that the wheels' own rate of turn is right, or without that, that the gyro's is negated.
    """
    wheels, gnss, track = aids.wheels, aids.gnss, aids.track
    recent = wheels.status.since_heard <= wheels.status.period and wheels.status.exclusion != faults.JUMPS
    if gnss.compared and recent:
        ours = plus(wheels.value, minus(gnss.inertial, wheels.inertial), 1.0)
        apart = aids.wheel_rate.apart if aids.wheel_rate.status.expected else -2.0 * gnss.then.turned
        values = (flat(ours), flat(gnss.value), flat(gnss.value) * phasor(-apart))
        track.wander = gnss.comparison.wander + wheels.comparison.wander
        track.noise = gnss.comparison.noise + wheels.comparison.noise
        compare(track, values, swing_of(gnss.then), 0.0, gnss.status.period, False)


@kernel
def _off_scale(source: Velocity) -> float:
    return abs(math.log((abs(source.comparison.shared) + 1.0) / (source.comparison.our_power + 1.0)))


@kernel
def vote_on_velocities(aids: Aids, tuning: Tuning) -> None:
    """Where the two disagree, GNSS is believed unless the IMU was against it when that began."""
    wheels, gnss, scale = aids.wheels, aids.gnss, scale_of(aids.track)
    multiple = scale not in (0.0, 1.0)
    heard = is_heard(wheels.status) and is_heard(gnss.status)
    if not (multiple or (heard and aids.track.misfit > tuning.velocity_misfit)):
        aids.outvoted = -1
    elif wheels.misframed or gnss.misframed:
        aids.outvoted = WHEELS if wheels.misframed else GNSS
    elif multiple:  # the one that is further from the IMU's scale is wrong
        aids.outvoted = GNSS if _off_scale(gnss) > _off_scale(wheels) else WHEELS
        loser = aid_statuses(aids)[aids.outvoted]
        loser.exclusion, loser.figure = faults.SCALED, scale if aids.outvoted == GNSS else 1.0 / scale
    elif aids.outvoted < 0:
        worse = gnss.comparison.misfit > 2.0 + wheels.comparison.misfit
        aids.outvoted = GNSS if worse or gnss.inbox.frozen or not is_trusted(gnss) else WHEELS
    if aids.outvoted >= 0:
        loser = aid_statuses(aids)[aids.outvoted]
        loser.exclusion = loser.exclusion or faults.SLIPS


@kernel
def search_heading(aids: Aids) -> tuple[float, float]:
    """The likeliest turn from the filter's world to the true one, and its variance."""
    by_imu, by_wheels = aids.gnss.comparison, aids.track
    turn, variance = turn_of(by_imu), turn_variance(by_imu)
    wheels_turn, wheels_variance = turn_of(by_wheels), turn_variance(by_wheels)
    if aids.gnss.misframed:
        return turn, math.inf
    if differs(wheels_turn - turn, variance + wheels_variance):
        aids.wheels.status.exclusion = max(aids.wheels.status.exclusion, faults.MISMATCHED)
    elif wheels_variance < variance and is_trusted(aids.wheels):
        return wheels_turn, wheels_variance
    return turn, variance + comparison.tilt_error(by_imu, turn)  # the comparison is linear in the tilt


@kernel
def _judge_gyro(aids: Aids) -> int:
    """The gyro's fault. Where it and the wheels turn differently, a heading or GNSS may settle it."""
    rate, heading, lead = aids.wheel_rate, aids.heading, comparison.rival_lead(aids.track)
    if rate.missed > PLAIN_ANGLE:
        return faults.GYRO_STUCK
    if lead > EVIDENCE and aids.wheels.misframed and not rate.status.expected:
        rate.status.reported = faults.GYRO_NEGATED
        return faults.GYRO_MISMATCH
    if SMALLEST_RATIO < rate.ratio < LARGEST_WHEEL_RATIO:
        return 0
    if (heading.agreed > PLAIN_ANGLE and not heading.turn_fault) or lead < -EVIDENCE:
        aids.wheels.status.figure = rate.ratio
        report(aids.wheels.status, faults.TURNS_WRONG)
        return 0
    third = is_in_use(aids.gnss.status) or is_heard(heading.status)
    if third and lead < EVIDENCE and not heading.turn_fault:
        return UNDECIDED
    rate.status.reported, rate.status.figure = faults.GYRO_TURNS_WRONG, rate.ratio
    return faults.GYRO_MISMATCH


@kernel
def name_faults(aids: Aids) -> int:
    """The faults of this update. A brief slip or standstill is none."""
    aids.gyro_fault, found = _judge_gyro(aids), 0
    negated = aids.wheel_rate.turning.other < 0.0 and aids.wheels.status.since_reported > 0.0
    for source, status in enumerate(aid_statuses(aids)):
        fresh = status.since_heard == 0.0
        if fresh and status.exclusion:
            status.excluded_seconds += max(status.period, BLOCK_SECONDS)
        elif fresh and status.waiting:
            status.excluded_seconds = 0.0
        lasts = status.excluded_seconds > IN_USE_SECONDS + status.period
        if aids.gyro_fault or negated:  # beside a wrong gyro, the others would only seem wrong
            continue
        if state_of(status) == faults.SILENT:
            report(status, faults.STOPPED)
        elif fresh and status.exclusion and (lasts or status.exclusion not in (faults.SLIPS, faults.STUCK)):
            report(status, status.exclusion)
        found |= FAULT_OF_SOURCE[source] if status.since_reported == 0.0 else 0
    return found
