"""The parameter file that `qkde inspect -o` writes, and the line that starts the node with it."""

import shlex
import textwrap
from pathlib import Path

from qkde_ros.analysis.inspection.procedure import Inspection
from qkde_ros.cli.options import printable
from qkde_ros.parameters.files import EVERY_NODE, Section, ros_values, write_sections
from qkde_ros.parameters.options import AID_OPTIONS
from qkde_ros.recordings.bags.layout import Layout
from qkde_ros.recordings.samples import Recording

_WIDTH = 108
_INPUT, _FIELD, _OUTPUT = "/imu/data_raw", "/imu/mag", "/imu/data"  # the node's own topics
_OTHER_OUTPUT = "/imu/attitude"


def write(path: Path, recording: Recording, found: Inspection) -> None:
    proposal, gyro, accel = found.proposal, found.findings["gyro"], found.findings["accel"]
    of_log = () if found.layout.imu_topic else AID_OPTIONS  # an autopilot's sensors are no topics
    values = {name: value for name, value in proposal.values.items() if name not in of_log}
    reasons = dict(proposal.reasons)
    # A unit in this file would overrule the header of a log, whose values the reader converts.
    if gyro["unit"] and "gyro_unit" not in values and "gyro" not in recording.converted_from:
        values["gyro_unit"], reasons["gyro_unit"] = gyro["unit"], gyro["evidence"]
    if accel and accel["unit"] == "m/s^2" and "accel" not in recording.converted_from:
        values.setdefault("accel_unit", accel["unit"])
        reasons.setdefault("accel_unit", f"its median size is {accel['norm_m_s2']:.2f}")
    remarks = [f"From qkde inspect, on {recording.description}"]
    remarks += [f"The mount: {found.mount.text}"] if found.mount.text and not found.mount.settled else []
    remarks += [f"Cannot tell {what}" for what in proposal.undecided]
    remarks += [f"Left out {name}: {reason}" for name, reason in proposal.left_out.items()]
    comment = "\n".join(textwrap.fill(_line(text), _WIDTH, subsequent_indent="  ") for text in remarks)
    reasons = {name: _line(reason) for name, reason in reasons.items()}
    write_sections(path, [Section(EVERY_NODE, ros_values(values), reasons=reasons)], comment)


def _line(text: str) -> str:
    """With no character that could end a comment, or that YAML refuses."""
    return "".join(letter if letter.isprintable() else "?" for letter in printable(text))


def launch_line(path: Path, layout: Layout) -> str:
    """With the recording's topics. The estimate keeps clear of a driver that publishes on imu/data."""
    arguments = {"params_file": str(path.absolute())}
    for name, topic, usual in (
        ("imu_topic", layout.imu_topic, _INPUT),
        ("mag_topic", layout.mag_topic, _FIELD),
    ):
        if topic and f"/{topic.lstrip('/')}" != usual:
            arguments[name] = topic
    if {_OUTPUT, _OUTPUT.lstrip("/")} & layout.all_topics:
        arguments["output_topic"] = _OTHER_OUTPUT
    words = (f"{name}:={value}" for name, value in arguments.items())
    return shlex.join(["ros2", "launch", "qkde_ros", "attitude.launch.py", *words])
