"""Whether the estimated attitude keeps gravity upright, which shows a wrong gyro in motion of any violence.

Over many seconds a body's vertical acceleration averages to nothing, so the specific force has gravity's
size along the true vertical. Along a wrong vertical it has less, and the body seems to fall ever faster.
Acceleration that misleads the filter tilts the estimate toward the force, and so adds to that part.
"""

from dataclasses import dataclass

from qkde_ros.core.config import GRAVITY
from qkde_ros.core.geometry.quaternion import Vector, norm
from qkde_ros.core.kernel import kernel
from qkde_ros.core.screening.gravity import SIZE_ERROR

LEAST_GRAVITY = (1.0 - SIZE_ERROR) * GRAVITY  # m/s^2 that an uncalibrated accelerometer reads at least
# m/s^2. A smaller shortfall is noise. A larger one is capped, so that a dive or a loop raises no alarm.
SMALLEST_SHORTFALL, LARGEST_SHORTFALL = 0.1, 1.0
LOST_SPEED = 6.5  # m/s; twice what the recordings of aerobatic flight reach
LARGEST_MISSING_SPEED = 2.0 * LOST_SPEED  # m/s; the cap on the sum, which bounds the time to recover
# m/s^2 by which the sum may fall while the verdict stands, since a wrong gyro is upright at times by chance.
LARGEST_CREDIT = 0.5
RECOVERY_SECONDS = 15.0  # for the filter to right itself in motion, at the start or after a known fault


@dataclass(slots=True)
class LiftCheck:
    missing_speed: float = 0.0  # m/s: the sum of the shortfall, as in a CUSUM test (Page 1954)
    paused_seconds: float = RECOVERY_SECONDS
    wrong: bool = False


@kernel
def pause_lift(check: LiftCheck) -> None:
    """For when the tilt may be wrong for another reason."""
    check.missing_speed, check.paused_seconds, check.wrong = 0.0, RECOVERY_SECONDS, False


@kernel
def check_lift(check: LiftCheck, world_force: Vector, at_rest: bool, seconds: float) -> None:
    """Takes a block's mean specific force in the estimate's world, in m/s^2. Free fall is no shortfall."""
    if check.paused_seconds > 0.0:
        check.paused_seconds = 0.0 if at_rest else check.paused_seconds - seconds
        return
    shortfall = min(norm(world_force), LEAST_GRAVITY) - world_force[2] - SMALLEST_SHORTFALL
    shortfall = min(max(shortfall, -LARGEST_CREDIT) if check.wrong else shortfall, LARGEST_SHORTFALL)
    check.missing_speed = min(max(check.missing_speed + shortfall * seconds, 0.0), LARGEST_MISSING_SPEED)
    check.wrong = check.missing_speed > (0.0 if check.wrong else LOST_SPEED)
