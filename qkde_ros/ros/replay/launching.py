"""What replay.launch.py and demo.launch.py start: the player, the node, and perhaps RViz."""

import os
from collections.abc import Mapping
from typing import Any

from launch.action import Action
from launch.actions import Shutdown

from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.inputs.aids.source import NO_TOPIC
from qkde_ros.parameters.options import PLAYED_ACCEL, PLAYED_AIDS, PLAYER_OPTIONS
from qkde_ros.ros.launch_arguments import NODE_SPECS
from qkde_ros.ros.launching import Launch
from qkde_ros.ros.replay.playlist import open_playlist
from qkde_ros.ros.replay.truth import read_truth


def replay(run: Launch, bag_path: str, defaults: Mapping[str, Any] | None = None) -> list[Action]:
    """`defaults` are parameters that lie under all others."""
    values: dict[str, Any] = {"use_sim_time": True, **(defaults or {})} | run.parameters(
        NODE_SPECS, "qkde_node"
    )
    values["state_file"] = run.argument("state_file")  # a robot's parameter file names the robot's own
    playing = run.inherited(PLAYER_OPTIONS, "qkde_player") | run.given(PLAYER_OPTIONS)
    playing |= {name: values[name] for name in PLAYER_OPTIONS if name in values}
    playing["bag"] = os.path.expanduser(bag_path)
    if values.get("aiding") == "none" and not playing.get("gnss_topic"):
        playing["gnss_topic"] = NO_TOPIC  # an autopilot's would be played
    playlist = open_playlist(playing)
    values = {**playlist.defaults, **values}
    playing = {name: value for name, value in playlist.defaults.items() if name in PLAYER_OPTIONS} | playing
    # An autopilot's attitude is its IMU's, which a mount turns the estimate away from.
    if playlist.truth_topic and not (playlist.defaults and any(values.get("mount_rpy", ()))):
        playing.setdefault("truth_topic", playlist.truth_topic)
    inputs = ["imu/data_raw", "imu/mag"] if values.get("aiding") == "accel_mag" else ["imu/data_raw"]
    inputs += [PLAYED_ACCEL] if PLAYED_ACCEL in playlist.streams else []
    values["accel_topic"] = PLAYED_ACCEL if PLAYED_ACCEL in inputs else ""
    values |= {name: topic if topic in playlist.streams else "" for name, topic in PLAYED_AIDS.items()}
    inputs += playlist.aid_types if values.get("aiding") != "none" else []
    if "truth_topic" in playing and "initial_rpy" not in values:
        values["initial_rpy"] = to_rpy(read_truth(playing).quaternion[0].tolist())
    # The player is reliable, so the node need lose nothing.
    for topic in inputs:
        values.setdefault(f"qos_overrides.{run.namespace}/{topic}.subscription.reliability", "reliable")
    viewer = run.rviz(values)
    return [
        *viewer,
        run.node("qkde_node", "qkde_node", values, on_exit=Shutdown()),
        # With RViz open, the last attitude stays on view until Ctrl-C.
        run.node("qkde_player", "qkde_player", playing, on_exit=None if viewer else Shutdown()),
    ]
