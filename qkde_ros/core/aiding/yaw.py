"""The one owner of the yaw: which source gives it, and the turn from the filter's world to the user's.

The main filter works in a world of its own, whose yaw is that of the start. So the yaw can step by any angle,
as when a heading is first found, and no other state has to follow.
"""

import math
from dataclasses import dataclass

from qkde_ros.core import faults
from qkde_ros.core.aiding.filter import Kalman, forget
from qkde_ros.core.aiding.states import YAW
from qkde_ros.core.geometry.quaternion import wrapped
from qkde_ros.core.kernel import kernel

DECLINATION_VARIANCE = 0.008  # rad^2, of what a field's north may be off, unknown to its filter
MARGIN = 0.2  # rad by which two headings may differ, beyond three sigmas, before one is wrong
LOST_VARIANCE = 0.5  # rad^2; with more, the linear filter cannot find the heading again
CONFLICT_GATE = 9.0  # the squared sigmas between two headings that contradict each other


@dataclass(slots=True)
class Yaw:
    awaited: bool = False  # a source of the true heading is given, so any other yaw is as good as unknown
    anchor: int = faults.YAW_BY_GYRO  # what has tied the main filter's yaw to the true heading, if anything
    aligned: bool = False  # that heading agrees with GNSS, which may so be fused
    unproven: float = 0.0  # a variance for how little the search beside the filter bears it out
    # What `choose_yaw` has made of that and of the compass.
    source: int = faults.YAW_BY_GYRO
    turn: float = 0.0
    variance: float = 0.0
    conflict: bool = False


@kernel
def is_anchored(yaw: Yaw) -> bool:
    return yaw.anchor != faults.YAW_BY_GYRO


@kernel
def has_true_heading(yaw: Yaw) -> bool:
    return yaw.source not in (faults.YAW_BY_GYRO, faults.YAW_BY_USER)


@kernel
def differs(gap: float, variance: float) -> bool:
    return abs(wrapped(gap)) > MARGIN + 3.0 * math.sqrt(variance)


@kernel
def drop_anchor(yaw: Yaw, source: int) -> None:
    """If `source` gave the heading, it is unknown again."""
    if yaw.anchor == source:
        yaw.anchor, yaw.aligned = faults.YAW_BY_GYRO, False


@kernel
def anchor_yaw(yaw: Yaw, kalman: Kalman, source: int, turn: float, variance: float) -> None:
    """Steps the main filter's yaw to what `source` has found."""
    yaw.anchor, kalman.state[YAW] = source, turn
    forget(kalman, YAW, 1, variance)


@kernel
def choose_yaw(yaw: Yaw, turn: float, variance: float, field_turn: float, field_variance: float) -> None:
    """Blends the main filter's turn with the compass's, whose variance is infinite while it has none."""
    if variance > LOST_VARIANCE and yaw.anchor != faults.YAW_BY_USER:
        drop_anchor(yaw, yaw.anchor)
    yaw.source, yaw.turn, yaw.variance, yaw.conflict = yaw.anchor, turn, variance, False
    if field_variance > 1e300:
        return
    if not has_true_heading(yaw):
        yaw.source, yaw.turn, yaw.variance = faults.YAW_BY_FIELD, field_turn, field_variance
        return
    gap, both = wrapped(field_turn - turn), field_variance + DECLINATION_VARIANCE + variance
    ratio = gap * gap / (CONFLICT_GATE * both)
    share = variance / both * max(1.0 - ratio, 0.0)
    yaw.turn, yaw.variance, yaw.conflict = turn + share * gap, (1.0 - share) * variance, ratio > 1.0
