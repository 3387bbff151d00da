"""What the node says as it starts: its topics, frames, files and sources, and what will drift."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from qkde_ros.core.settings import Settings
from qkde_ros.inputs.aids.source import NO_TOPIC
from qkde_ros.inputs.aids.table import AID_TOPICS
from qkde_ros.parameters.options import OPTIONS


def introduction(
    settings: Settings, options: Mapping[str, Any], resolve: Callable[[str], str], files: Sequence[str]
) -> Iterator[str]:
    """`resolve` gives a topic's full name, as the user has remapped it."""
    wanted = {
        "accelerometer": options["accel_topic"],
        "magnetometer": "imu/mag" if settings.aiding == "accel_mag" else "",
        **{source.title: options[f"{name}_topic"] for name, source in AID_TOPICS.items()},
    }
    sources = {name: topic for name, topic in wanted.items() if topic not in ("", NO_TOPIC)}
    sources = {} if settings.aiding == "none" else sources
    topics = {"IMU": "imu/data_raw", **sources}
    yield f"integrator {settings.integrator}, aiding {settings.aiding}"
    yield "reads " + ", ".join(f"{name} on {resolve(topic)}" for name, topic in topics.items())
    frame = options["base_frame"] or ("the robot's frame" if any(settings.mount_rpy) else "the IMU's frame")
    link = [options["fixed_frame"], options["child_frame"] or frame][:: -1 if options["reverse_tf"] else 1]
    tf = f"{' -> '.join(link)} on {resolve('/tf')}" if options["publish_tf"] else "no transform"
    world = settings.world_frame.upper()
    yield f"publishes the attitude of {frame} in {world} on {resolve('imu/data')}, and {tf}"
    if (
        options["publish_tf"]
        and resolve("/tf") != resolve("tf")
        and link[1] == OPTIONS["child_frame"].default
    ):
        yield "/tf has no namespace: with several nodes, give each its own child_frame"
    if files:
        yield f"parameters come from {', '.join(files)}"
    if options["state_file"]:
        yield f"what is learnt is to be kept in {options['state_file']}"
    yield _what_drifts(settings, [name for name in ("magnetometer", "GNSS", "heading") if name in sources])


def _what_drifts(settings: Settings, heading_sources: list[str]) -> str:
    if settings.aiding == "none":
        return "nothing corrects the gyro: tilt and yaw count from initial_rpy, and both drift"
    if heading_sources:
        return f"gravity holds the tilt, and the yaw comes from: {', '.join(heading_sources)}"
    return "gravity holds the tilt. The yaw counts from the start and drifts, since no source gives a heading"
