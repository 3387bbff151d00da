"""The one owner of the yaw: which source gives it, and the turn from the filter's world to the user's.

The main filter works in a world of its own, whose yaw is that of the start. So the yaw can step by any angle,
as when a heading is first found, and no other state has to follow.
"""

import math
from dataclasses import dataclass

from qkde_ros.core import faults
from qkde_ros.core.aiding.filter.kalman import Kalman, forget
from qkde_ros.core.aiding.filter.states import YAW
from qkde_ros.core.geometry.vectors import wrapped
from qkde_ros.core.kernel import kernel
from qkde_ros.core.tuning import Tuning

DECLINATION_VARIANCE = 0.008  # rad^2, of what a field's north may be off, unknown to its filter
HEADING_MARGIN = 0.2  # rad by which two headings may differ, beyond three sigmas, before one is wrong


@dataclass(slots=True)
class Yaw:
    awaited: bool = False  # a source of the true heading is given, so any other yaw is as good as unknown
    anchor: int = faults.YAW_BY_GYRO  # what has tied the main filter's yaw to the true heading, if anything
    aligned: bool = False  # that heading agrees with GNSS, which may so be fused
    # Variances beside the filter's.
    search_doubt: float = 0.0  # for how little the search bears out a heading from GNSS
    jump_doubt: float = 0.0  # for a jump of an external heading that has not been followed yet
    # What `choose_yaw` has made of that and of the compass.
    source: int = faults.YAW_BY_GYRO
    turn: float = 0.0
    variance: float = 0.0
    conflict: int = 0  # the last source that has contradicted the compass
    in_conflict: bool = False


@kernel
def is_true(source: int) -> bool:
    """Whether a yaw from this source is the true heading."""
    return source not in (faults.YAW_BY_GYRO, faults.YAW_BY_USER)


@kernel
def differs(gap: float, variance: float) -> bool:
    return abs(wrapped(gap)) > HEADING_MARGIN + 3.0 * math.sqrt(variance)


@kernel
def drop_anchor(yaw: Yaw, source: int) -> None:
    """If `source` gave the heading, it is unknown again. GNSS waits for a heading that it agrees with."""
    yaw.aligned &= source not in (yaw.anchor, faults.YAW_BY_GNSS)
    yaw.anchor = faults.YAW_BY_GYRO if yaw.anchor == source else yaw.anchor


@kernel
def anchor_yaw(yaw: Yaw, kalman: Kalman, source: int, turn: float, variance: float) -> None:
    """Steps the main filter's yaw to what `source` has found."""
    yaw.anchor, kalman.state[YAW] = source, turn
    forget(kalman, YAW, 1, variance)


@kernel
def credit_yaw(yaw: Yaw, by_heading: bool) -> None:
    """A source of the true heading has just been fused. An external one in use holds the yaw, else GNSS."""
    yaw.anchor = faults.YAW_BY_HEADING if by_heading else faults.YAW_BY_GNSS


@kernel
def align_yaw(yaw: Yaw, kalman: Kalman, tuning: Tuning, turn: float, variance: float, usable: bool) -> bool:
    """Takes the heading that the search from GNSS gives. True if GNSS had been fused with a false one.

    The filter takes noise in the IMU's acceleration for evidence of the heading, and the search does not.
    """
    found, gap = usable and variance < tuning.search_variance, wrapped(turn - float(kalman.state[YAW]))
    wrong, was_aligned = found and differs(gap, variance), yaw.aligned
    if wrong or (found and not is_true(yaw.anchor)):
        anchor_yaw(yaw, kalman, faults.YAW_BY_GNSS, turn, variance)
        gap = 0.0
    yaw.search_doubt = tuning.search_share * (min(variance, 1.0) + max(gap * gap - variance, 0.0))
    yaw.aligned |= found
    return wrong and was_aligned


@kernel
def choose_yaw(yaw: Yaw, turn: float, variance: float, field_turn: float, field_variance: float) -> None:
    """Blends the main filter's turn with the compass's, whose variance is infinite while it has none."""
    variance += yaw.search_doubt if yaw.anchor == faults.YAW_BY_GNSS else 0.0
    if variance > 0.5 and is_true(yaw.anchor):  # a linear filter cannot find the heading again from there
        drop_anchor(yaw, yaw.anchor)
    yaw.source, yaw.turn, yaw.variance, yaw.in_conflict = yaw.anchor, turn, variance, False
    if field_variance == math.inf:
        return
    if not is_true(yaw.anchor):
        yaw.source, yaw.turn, yaw.variance = faults.YAW_BY_FIELD, field_turn, field_variance
        return
    gap, both = wrapped(field_turn - turn), field_variance + DECLINATION_VARIANCE + variance
    ratio = (gap / 3.0) ** 2 / both
    share = variance / both * max(1.0 - ratio, 0.0)
    yaw.turn, yaw.variance, yaw.in_conflict = turn + share * gap, (1.0 - share) * variance, ratio > 1.0
    yaw.conflict = yaw.anchor if yaw.in_conflict else yaw.conflict
