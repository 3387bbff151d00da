"""What the filter has made of each source, in the user's terms."""

from typing import NamedTuple

from qkde_ros.core.aiding.aids import AID_SOURCES, aid_statuses
from qkde_ros.core.aiding.filter import state_of
from qkde_ros.core.aiding.update import SOURCES, Aiding, statuses
from qkde_ros.core.faults import TROUBLES, Fault, SourceState
from qkde_ros.core.geometry.quaternion import Vector


class Evidence(NamedTuple):
    state: SourceState
    # Of the last measurement, about the axes of the filter's world. It is in m/s for `motion`, `wheels` and
    # `gnss`, in rad/s for `rest`, and in rad for `field` and `heading`.
    innovation: Vector
    test_ratio: float  # a measurement is left out from 1 on. `motion` has no test.


def evidence_of(aiding: Aiding) -> dict[str, Evidence]:
    """For each source that the settings or the inputs give."""
    return {
        name: Evidence(SourceState(state_of(status)), status.innovation, status.test_ratio)
        for name, status in zip(SOURCES, statuses(aiding), strict=True)
        if status.expected
    }


def troubles_of(aiding: Aiding) -> dict[Fault, str]:
    """Why each source was last left out, and the remedy."""
    aids = aiding.aids
    troubles = {
        fault: f"{subject} {TROUBLES[status.named].format(status.figure)}"
        for (fault, subject), status in zip(AID_SOURCES.values(), aid_statuses(aiding.aids), strict=True)
        if status.named
    }
    if aids.wheel_rate.status.named:
        text = TROUBLES[aids.wheel_rate.status.named].format(aids.wheel_rate.status.figure)
        troubles[Fault.GYRO_MISMATCH] = f"the gyro {text}"
    return troubles
