"""The parameter file that `qkde inspect -o` writes, and the line that starts the node with it."""

import shlex
import textwrap
from pathlib import Path

from qkde_ros.analysis.inspection.procedure import IMPLIED, Inspection
from qkde_ros.analysis.inspection.summary import ASSUMED
from qkde_ros.cli.options import printable
from qkde_ros.parameters.files import EVERY_NODE, Section, ros_values, write_sections
from qkde_ros.parameters.options import AID_OPTIONS, TOPICS
from qkde_ros.recordings.autopilots.flight import FlightRecording
from qkde_ros.recordings.samples import Recording

_WIDTH = 108


def write(path: Path, recording: Recording, found: Inspection) -> None:
    proposal, gyro, accel = found.proposal, found.findings["gyro"], found.findings["accel"]
    of_log = () if found.layout.imu_topic else AID_OPTIONS  # an autopilot's sensors are no topics
    values = {name: value for name, value in proposal.values.items() if name not in of_log}
    reasons = dict(proposal.reasons)
    if _px4_prefix(recording):  # the node knows what PX4's messages imply, and gives ROS's axes
        values = {name: value for name, value in values.items() if reasons[name] != IMPLIED}
    # A unit in this file would overrule the header of a log, whose values the reader converts.
    is_shown = gyro["unit"] and gyro["evidence"] != ASSUMED
    if is_shown and "gyro_unit" not in values and "gyro" not in recording.converted_from:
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


def _px4_prefix(recording: Recording) -> str:
    """Where PX4 publishes the topics of this recording. Empty for any other."""
    if not (isinstance(recording, FlightRecording) and "sensor_combined" in str(recording.topic)):
        return ""
    return str(recording.topic).rpartition("/")[0] or "/fmu/out"


def launch_line(path: Path, recording: Recording, found: Inspection) -> str:
    """With the recording's topics. The estimate keeps clear of a driver that publishes on imu/data."""
    layout, arguments = found.layout, {"params_file": str(path.absolute())}
    for name, topic in ("imu_topic", layout.imu_topic), ("mag_topic", layout.mag_topic):
        arguments[name] = "" if topic.lstrip("/") == TOPICS[name].default else topic
    if prefix := _px4_prefix(recording):
        arguments |= {
            "imu_topic": f"{prefix}/sensor_combined",
            "gnss_topic": f"{prefix}/vehicle_gps_position",
        }
    elif isinstance(recording, FlightRecording):
        arguments["imu_topic"] = "/ap/imu/experimental/data"  # ArduPilot's DDS, which has the log's axes
    if isinstance(recording, FlightRecording) and found.proposal.settings.aiding == "accel_mag":
        arguments["aiding"] = "accel"  # neither publishes its magnetometer
    topics = {f"/{topic.lstrip('/')}" for topic in layout.all_topics}
    arguments["output_topic"] = "/imu/attitude" if "/imu/data" in topics else ""
    # The namespace of the TF topics: the IMU's own if it has them, or else the outermost.
    spaces = sorted(topic.removesuffix("/tf_static") for topic in topics if topic.endswith("/tf_static"))
    own = [space for space in spaces if f"/{layout.imu_topic.lstrip('/')}".startswith(f"{space}/")]
    arguments["tf_namespace"] = "".join(own[-1:] or spaces[:1])
    words = (f"{name}:={value}" for name, value in arguments.items() if value)
    return shlex.join(["ros2", "launch", "qkde_ros", "attitude.launch.py", *words])
