"""What replay.launch.py and demo.launch.py start: the player, the node, and perhaps RViz."""

import os
from collections.abc import Mapping
from typing import Any

from launch.action import Action
from launch.actions import Shutdown
from launch.events.process import ProcessExited
from launch.launch_context import LaunchContext

from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.inputs.aids.source import NO_TOPIC
from qkde_ros.parameters.options import PLAYER_OPTIONS
from qkde_ros.playback.playlist import Playlist, node_parameters
from qkde_ros.ros.launch_arguments import NODE_SPECS
from qkde_ros.ros.launching import Launch
from qkde_ros.ros.replay.isolation import NO_DRIVER
from qkde_ros.ros.replay.peer import require_no_driver
from qkde_ros.ros.replay.truth import read_truth


def replay(run: Launch, bag_path: str, defaults: Mapping[str, Any], private: bool = False) -> list[Action]:
    """`defaults` are parameters that lie under all others. A `private` replay has a domain to itself."""
    values: dict[str, Any] = {"use_sim_time": True, **defaults} | run.parameters(NODE_SPECS, "qkde_node")
    values["state_file"] = run.argument("state_file")  # a robot's parameter file names the robot's own
    playing = run.inherited(PLAYER_OPTIONS, "qkde_player") | run.given(PLAYER_OPTIONS)
    playing |= {name: values[name] for name in PLAYER_OPTIONS if name in values}
    playing["bag"] = os.path.expanduser(bag_path)
    if values.get("aiding") == "none" and not playing.get("gnss_topic"):
        playing["gnss_topic"] = NO_TOPIC  # an autopilot's would be played
    playlist = Playlist(playing)
    implied = playlist.recording.defaults
    values = {**implied, **values}
    playing = {name: value for name, value in implied.items() if name in PLAYER_OPTIONS} | playing
    # An autopilot's attitude is its IMU's, which a mount turns the estimate away from.
    if playlist.truth_topic and not (implied and any(values.get("mount_rpy", ()))):
        playing.setdefault("truth_topic", playlist.truth_topic)
    if not private:
        require_no_driver(f"{run.namespace}/{topic}" for topic in playlist.types)
    inputs = node_parameters(playlist.types, values.get("aiding", "auto"), run.namespace)
    values |= {name: value for name, value in inputs.items() if name in NODE_SPECS or name not in values}
    if "truth_topic" in playing and "initial_rpy" not in values:
        values["initial_rpy"] = to_rpy(read_truth(playing)[1][0].tolist())
    ended: list[ProcessExited] = []

    def on_exit(event: ProcessExited, context: LaunchContext) -> Shutdown | None:
        """With RViz open, the last attitude stays on view until it is closed. Its crash stops no replay."""
        ended.append(event)
        ends_alone = event.returncode != 0 if event.process_name.startswith("qkde") else event.returncode == 0
        return Shutdown() if ends_alone or len(ended) == 1 + bool(viewer) else None

    viewer = run.rviz(values, on_exit=on_exit)
    return [
        *viewer,
        run.node("qkde_node", "qkde_node", values, on_exit=Shutdown()),
        run.node("qkde_player", "qkde_player", playing, on_exit=on_exit, additional_env={NO_DRIVER: "1"}),
    ]
