"""Decides which sensor is wrong when they disagree, and which heading the main filter is to have.

The wheels, GNSS and the IMU are compared in pairs. The one that disagrees with both others is left out.
"""

import math

from qkde_ros.core import faults
from qkde_ros.core.aiding.aids import GNSS, WHEELS, Aids
from qkde_ros.core.aiding.comparison import (
    LEAN,
    angle_error,
    compare,
    flat,
    phasor,
    rival_lead,
    turn_of,
    turn_variance,
)
from qkde_ros.core.aiding.filter import Kalman, is_heard, is_in_use
from qkde_ros.core.aiding.sources.heading import error_variance
from qkde_ros.core.aiding.sources.wheel_rate import contradicts_the_gyro
from qkde_ros.core.aiding.states import HEADING_ERROR, YAW
from qkde_ros.core.aiding.velocity import EVIDENCE, Velocity, leave_out, scale_of, swing_of
from qkde_ros.core.aiding.yaw import Yaw, anchor_yaw, differs, drop_anchor
from qkde_ros.core.geometry.quaternion import minus, plus, wrapped
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

UNFELT_TURN = 0.3  # rad by which the wheels must turn before a gyro's zeros are no dead band
LASTING_SECONDS = 1.51  # for which a heading must hold its jump before it is followed


@kernel
def compare_track(aids: Aids) -> None:
    """GNSS with the wheels, which needs no acceleration. The rival is that the wheels' own rate is right."""
    wheels, gnss, track = aids.wheels, aids.gnss, aids.track
    if (
        not gnss.compared
        or wheels.status.since_heard > wheels.status.period
        or wheels.status.trouble == faults.JUMPS
    ):
        return
    ours = plus(wheels.value, minus(gnss.inertial, wheels.inertial), 1.0)
    values = (flat(ours), flat(gnss.value), flat(gnss.value) * phasor(-aids.wheel_rate.apart))
    track.wander = gnss.comparison.wander + wheels.comparison.wander
    track.noise = gnss.comparison.noise + wheels.comparison.noise
    compare(track, values, swing_of(gnss.then), 0.0, gnss.status.period, False)


@kernel
def settle_quarrel(aids: Aids, tuning: Tuning) -> None:
    """Where the two velocities disagree, GNSS is believed unless the IMU was against it when that began."""
    wheels, gnss = aids.wheels, aids.gnss
    if aids.track.misfit < tuning.velocity_misfit or not (is_heard(wheels.status) and is_heard(gnss.status)):
        aids.outvoted = -1
    elif wheels.flaw or gnss.flaw:
        aids.outvoted = WHEELS if wheels.flaw else GNSS
    elif aids.outvoted < 0:
        against_gnss = (
            gnss.suspect or gnss.inbox.frozen or gnss.comparison.misfit > 2.0 + wheels.comparison.misfit
        )
        aids.outvoted = GNSS if against_gnss else WHEELS
    if aids.outvoted >= 0:
        loser = gnss if aids.outvoted == GNSS else wheels
        leave_out(loser, loser.status.trouble or faults.SLIPS)


@kernel
def _off_scale(source: Velocity) -> float:
    return abs(math.log((abs(source.comparison.shared) + 1.0) / (source.comparison.our_power + 1.0)))


@kernel
def settle_scale(aids: Aids) -> None:
    """Where one velocity is a multiple of the other, the one that is further from the IMU's is wrong."""
    wheels, gnss, scale = aids.wheels, aids.gnss, scale_of(aids.track)
    if scale not in (0.0, 1.0) and not (wheels.flaw or gnss.flaw):
        against_gnss = _off_scale(gnss) > _off_scale(wheels)
        loser = gnss if against_gnss else wheels
        leave_out(loser, faults.SCALED)
        loser.status.figure = scale if against_gnss else 1.0 / scale
        aids.outvoted = GNSS if against_gnss else WHEELS


@kernel
def search_heading(aids: Aids) -> tuple[float, float]:
    """The likeliest turn from the filter's world to the true one, and its variance."""
    by_imu, by_wheels = aids.gnss.comparison, aids.track
    turn, variance = turn_of(by_imu), turn_variance(by_imu)
    wheels_turn, wheels_variance = turn_of(by_wheels), turn_variance(by_wheels)
    if aids.gnss.flaw:
        return turn, math.inf
    if differs(wheels_turn - turn, variance + wheels_variance):
        leave_out(aids.wheels, max(aids.wheels.status.trouble, faults.MISMATCHED))
    elif wheels_variance < variance and not aids.wheels.flaw:
        return wheels_turn, wheels_variance
    return turn, variance + angle_error(by_imu, LEAN, turn)  # the comparison is linear in the tilt


@kernel
def judge_turning(aids: Aids) -> None:
    """Where the gyro and the wheels turn differently, a heading or GNSS may settle it."""
    rate, heading = aids.wheel_rate, aids.heading
    aids.wheels.status.notice, aids.gyro_trouble = 0, 0
    if rate.unfelt > UNFELT_TURN:
        aids.gyro_trouble = faults.STUCK
    if aids.gyro_trouble or not contradicts_the_gyro(rate):
        return
    lead = rival_lead(aids.track)
    if (heading.turning.ratio != 0.0 and not heading.status.trouble) or lead < -EVIDENCE:
        aids.wheels.status.notice, aids.wheels.status.figure = faults.TURNS_WRONG, rate.turning.ratio
    elif (
        lead > EVIDENCE
        or heading.status.trouble
        or not (is_in_use(aids.gnss.status) or is_heard(heading.status))
    ):
        aids.gyro_trouble = rate.status.named = faults.GYRO_TURNS_WRONG
        rate.status.figure = rate.turning.ratio
    else:
        aids.gyro_trouble = faults.UNDECIDED


@kernel
def follow_search(aids: Aids, yaw: Yaw, kalman: Kalman, tuning: Tuning, turn: float, variance: float) -> bool:
    """Gives whether the filter had been using GNSS with a false heading."""
    was_aligned, gap = yaw.aligned, wrapped(turn - float(kalman.state[YAW]))
    excess = max(gap * gap - variance, 0.0)
    yaw.unproven = tuning.search_share * (min(variance, 1.0) + excess)
    if aids.gnss.flaw:
        drop_anchor(yaw, faults.YAW_BY_GNSS)
        yaw.aligned = False
        return was_aligned
    if not (aids.gnss.compared and variance < tuning.search_variance) or aids.gnss.status.trouble:
        return False
    wrong = differs(gap, variance)
    if wrong or yaw.anchor in (faults.YAW_BY_GYRO, faults.YAW_BY_USER):
        anchor_yaw(yaw, kalman, faults.YAW_BY_GNSS, turn, variance)
        yaw.unproven = tuning.search_share * variance
    yaw.aligned = True
    return wrong and was_aligned


@kernel
def follow_heading(
    aids: Aids, yaw: Yaw, kalman: Kalman, tuning: Tuning, turn: float, variance: float
) -> None:
    """Takes a first heading, and a jump that lasts, unless the search's `turn` contradicts them."""
    heading, status = aids.heading, aids.heading.status
    own_variance = heading.noise + error_variance(heading, tuning)
    if not status.trouble and differs(heading.turn - turn, variance + own_variance) and heading.steady > 0.0:
        status.trouble, status.figure = faults.CONTRADICTED, math.degrees(wrapped(heading.turn - turn))
    if status.trouble:
        drop_anchor(yaw, faults.YAW_BY_HEADING)
        return
    jumped = min(heading.steady, status.since_fused) > LASTING_SECONDS
    if jumped or yaw.anchor in (faults.YAW_BY_GYRO, faults.YAW_BY_USER):
        if jumped and yaw.anchor == faults.YAW_BY_HEADING:
            status.notice = faults.STEPPED
            status.figure = math.degrees(wrapped(heading.turn - float(kalman.state[YAW])))
        anchor_yaw(yaw, kalman, faults.YAW_BY_HEADING, heading.turn - float(kalman.state[HEADING_ERROR]), 1.0)
