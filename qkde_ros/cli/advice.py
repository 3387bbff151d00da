"""What a command says about the input once the estimator has been over it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from qkde_ros.cli.options import say
from qkde_ros.core.faults import ADVICE, Fault
from qkde_ros.core.settings import Settings

if TYPE_CHECKING:
    from qkde_ros.recordings.samples import Samples


def unused_input(settings: Settings, samples: "Samples", smooth: bool) -> list[str]:
    """A note for each sensor that the settings ask for in vain, and each that they leave idle."""
    if settings.aiding in ("accel", "accel_mag") and samples.accel is None:
        return ["the input has no accelerometer, so only the gyro is used: see --columns"]
    if settings.aiding == "accel_mag" and samples.mag is None:
        return ["no magnetometer is read, so the heading drifts: see --mag-topic or --columns"]
    idle = {
        "odometry is not used": samples.values_of("body_velocity") is not None,
        "GNSS is not used": samples.values_of("world_velocity") is not None,
        "the heading is not used": "heading" in samples.aids,
        "--smooth changes nothing": smooth,
    }
    in_vain = [what for what, asked in idle.items() if asked and settings.aiding == "none"]
    return [f"aiding is none, so {what}: give --set aiding=accel" for what in in_vain]


def say_faults(counts: Mapping[Fault, int], samples: int, advice: Mapping[Fault, str] = ADVICE) -> None:
    """One line for each kind of fault, with its remedy and its count."""
    from qkde_ros.analysis.report.findings import fault_sentence

    for fault, times in sorted(counts.items()):
        if times:
            say(fault_sentence(advice[fault], times, samples))
