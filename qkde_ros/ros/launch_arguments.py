"""The arguments of each launch file. Free of `launch`, which only a ROS install has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qkde_ros.core.settings import SPECS, Spec
from qkde_ros.parameters.options import OPTIONS, PLAYER_OPTIONS, TOPICS
from qkde_ros.ros.imu_filter import ImuFilterNode
from qkde_ros.simulation.drive import MOTIONS


def _with_defaults(specs: Mapping[str, Spec], **defaults: Any) -> dict[str, Spec]:
    return {name: replace(spec, default=defaults.get(name, spec.default)) for name, spec in specs.items()}


_SIMULATED_TIME = {"use_sim_time": Spec(False, "", "Take the time from /clock")}
NODE_SPECS = SPECS | OPTIONS | _SIMULATED_TIME
IMU_FILTER_SPECS = ImuFilterNode.specs | _SIMULATED_TIME
_COMMON = {
    "params_file": Spec("", "", "Parameter files, with commas between: paths, or names of those in config/"),
    "namespace": Spec("", "", "The namespace of nodes and topics"),
    "tf_namespace": Spec("", "", "The namespace of /tf and /tf_static, where a robot has its own"),
    "rviz": Spec("false", "", "Start RViz; auto starts it where it can run", ("true", "false", "auto")),
    "log_level": Spec(
        "info", "", "The lowest level that is logged", ("debug", "info", "warn", "error", "fatal")
    ),
}
RESPAWN = Spec(False, "", "Start the node again if it dies")
_ON_ROBOT = _COMMON | TOPICS | {"respawn": RESPAWN}
MOTION = {
    "trajectory": Spec("tumble", "", "The motion", tuple(MOTIONS)),
    "duration": Spec(60.0, "s", "How long the motion lasts"),
}

# replay.launch.py declares `bag` itself, because that has no default.
REPLAY = _with_defaults(
    {name: spec for name, spec in (_COMMON | NODE_SPECS | PLAYER_OPTIONS).items() if name != "bag"},
    params_file="attitude.yaml",
    rviz="auto",
    use_sim_time=True,
)
ATTITUDE = _with_defaults(_ON_ROBOT | NODE_SPECS, params_file="attitude.yaml")
IMU_FILTER = _ON_ROBOT | IMU_FILTER_SPECS
DEMO = MOTION | REPLAY
