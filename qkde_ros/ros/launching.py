"""What the launch files share.

Launch has one table of arguments for a whole tree of files. So these files only read from it: whatever they
wrote there, a parent or a sibling would take for its own.
"""

import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import launch.logging
from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch.action import Action
from launch.actions import DeclareLaunchArgument, GroupAction, UnsetLaunchConfiguration
from launch.launch_context import LaunchContext
from launch_ros.actions import Node

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.core.settings import Spec, as_typed
from qkde_ros.parameters.files import EVERY_NODE, Section, find_files, read_sections
from qkde_ros.parameters.options import OPTIONS, TOPICS
from qkde_ros.parameters.ownership import applying, is_anothers, layered, misspelling_of, own_parameters
from qkde_ros.ros.launch_arguments import RESPAWN

_PARENTS_PARAMETERS = "global_params"  # the entry in which launch_ros collects them
_RESPAWN_SECONDS = 1.0  # so that a node that cannot start does not take a whole core


class _ListedArgument(DeclareLaunchArgument):
    """Shows in --show-args, and sets nothing."""

    def execute(self, context: LaunchContext) -> None:
        return None


def shared(*parts: str) -> str:
    """The path of an installed launch or config file."""
    return str(Path(get_package_share_directory("qkde_ros"), *parts))


def declare(specs: Mapping[str, Spec]) -> list[Action]:
    """An argument for each. One that is not given overrides nothing."""
    return [
        _ListedArgument(
            name,
            default_value=_default_text(spec),
            description=spec.description + (f" [{spec.unit}]" if spec.unit else ""),
            choices=list(spec.choices) or None,
        )
        for name, spec in specs.items()
    ]


def _default_text(spec: Spec) -> str:
    return as_typed("", spec.default).removeprefix("=")


def _warn(text: str) -> None:
    launch.logging.get_logger("qkde_ros").warning(text)


class Launch:
    """One run of the launch file at `path`, which declares the arguments `specs`."""

    def __init__(self, context: LaunchContext, path: str, specs: Mapping[str, Spec]) -> None:
        self._arguments, self._specs = context.launch_configurations, specs
        self.namespace = self._namespace()
        # Under a parent, any other name is the parent's. Alone, launch would take a slip without a word.
        self._alone = "qkde_ros" in sys.argv and Path(path).name in sys.argv or path in sys.argv
        for name in self._arguments if self._alone else ():
            if name not in specs and (guess := misspelling_of(name, specs)):
                _warn(f"the argument {name} is ignored: did you mean {guess}?")

    def argument(self, name: str) -> str:
        return str(self._arguments.get(name) or _default_text(self._specs[name]))

    def given(self, specs: Mapping[str, Spec]) -> dict[str, Any]:
        """The checked values of those arguments that are set."""
        return {
            name: spec.parse(name, text)
            for name, spec in specs.items()
            if (text := self._arguments.get(name)) and (self._alone or not is_anothers(name, text, specs))
        }

    def _namespace(self) -> str:
        """In full, and empty for the root. A parent that has pushed its `namespace` has applied it."""
        pushed = ("/" + self._arguments.get("ros_namespace", "").strip("/")).rstrip("/")
        asked = self._arguments.get("namespace", "")
        if f"/{asked.strip('/')}/" in f"{pushed}/" or not asked.strip("/"):
            return pushed
        return ("" if asked.startswith("/") else pushed) + f"/{asked.strip('/')}"

    def parameters(self, specs: Mapping[str, Spec], *node_names: str) -> dict[str, Any]:
        """From the weakest: the default file, a parent's SetParameter, `params_file`, the arguments.

        The files are read here, because ROS would pass over a missing one in silence.
        """
        from_parent = self.inherited(specs, *node_names, warn=_warn)
        in_file = layered([(path, self._read_file(path, specs, node_names)) for path in self._files()], _warn)
        if self._arguments.get("params_file"):
            values = from_parent | in_file
        else:
            changed = {k: v for k, v in in_file.items() if k not in specs or v != specs[k].default}
            values = changed | from_parent
        qos = {
            name: int(text) if text.isdigit() else text
            for name, text in self._arguments.items()
            if name.startswith("qos_overrides.")
        }
        return values | qos | self.given(specs)

    def _files(self) -> list[str]:
        names = self.argument("params_file")
        if names and not self._arguments.get("params_file"):
            return [shared("config", names)]  # whatever the working folder holds
        paths = [str(path) for path in find_files(names)]
        if paths:
            launch.logging.get_logger("qkde_ros").info(f"parameters from {', '.join(paths)}")
        return paths

    def _read_file(self, path: str, specs: Mapping[str, Spec], node_names: tuple[str, ...]) -> dict[str, Any]:
        sections = applying(path, read_sections(path), self._full_names(node_names), _warn)
        return own_parameters(sections, specs, lambda warning: _warn(f"{path}: {warning}"))

    def inherited(
        self, specs: Mapping[str, Spec], *node_names: str, warn: Callable[[str], None] = lambda warning: None
    ) -> dict[str, Any]:
        """A node's share of what a parent's SetParameter and SetParametersFromFile give to every node."""
        sections = []
        for entry in self._arguments.get(_PARENTS_PARAMETERS, []):
            if isinstance(entry, tuple):
                sections.append(Section(EVERY_NODE, {entry[0]: entry[1]}))
            else:
                sections += applying(entry, read_sections(entry), self._full_names(node_names), warn)
        return own_parameters(sections, specs, warn)

    def _full_names(self, node_names: tuple[str, ...]) -> list[str]:
        return [f"{self.namespace}/{name}" for name in node_names]

    def on_robot(self, executable: str, name: str, values: Mapping[str, Any]) -> list[Action]:
        """The node on the topics that the arguments name, and perhaps RViz."""
        remappings = [(str(spec.default), self.argument(key)) for key, spec in TOPICS.items()]
        respawn = RESPAWN.parse("respawn", self.argument("respawn"))
        node = self.node(
            executable, name, values, remappings, respawn=respawn, respawn_delay=_RESPAWN_SECONDS
        )
        return [*self.rviz(values, name), node]

    def _tf_remappings(self) -> list[tuple[str, str]]:
        prefix = self.argument("tf_namespace").strip("/")
        return [(topic, f"/{prefix}{topic}") for topic in ("/tf", "/tf_static") if prefix]

    def _log_arguments(self) -> list[str]:
        level = self._arguments.get("log_level")
        if level and ":=" not in level:  # ROS also takes the level of one logger, as NAME:=LEVEL
            level = self._specs["log_level"].parse("log_level", level)
        return ["--log-level", level] if level else []

    def node(
        self,
        executable: str,
        name: str,
        values: Mapping[str, Any],
        remappings: Iterable[tuple[str, str]] = (),
        **options: Any,
    ) -> Action:
        """A node with `values` alone. A parent's would come as -p, where another node's name can stop it."""
        node = Node(
            package="qkde_ros",
            executable=executable,
            name=name,
            namespace=self.namespace or "/",
            parameters=[dict(values)] if values else [],
            remappings=[*remappings, *self._tf_remappings()],
            ros_arguments=self._log_arguments() or None,
            output="screen",
            **options,
        )
        return GroupAction([UnsetLaunchConfiguration(_PARENTS_PARAMETERS), node])

    def rviz(self, values: Mapping[str, Any], name: str = "qkde_node", on_exit: Any = None) -> list[Action]:
        """RViz, if it is wanted, on the frames and the time of the node with these parameters and name."""
        choice = self.argument("rviz")
        if choice.endswith(".rviz") and not self._alone:  # a parent's argument, for the view of its own RViz
            return []
        automatic = choice == "auto"
        has_screen = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
        if not (has_screen if automatic else Spec(False, "", "").parse("rviz", choice)):
            return []
        try:
            get_package_prefix("rviz2")
        except PackageNotFoundError:
            if automatic:
                return []
            raise InputError("rviz:=true needs RViz: apt install ros-$ROS_DISTRO-rviz2") from None
        return self._viewer(values, name, on_exit)

    def _viewer(self, values: Mapping[str, Any], name: str, on_exit: Any) -> list[Action]:
        """RViz needs a frame that exists and has z up. Where the node gives none, a leaf is added for it."""
        frame = frame_name(values.get("fixed_frame", OPTIONS["fixed_frame"].default))
        options: dict[str, Any] = {
            "namespace": self.namespace or "/",
            "remappings": [("qkde_node/set_yaw", f"{name}/set_yaw"), *self._tf_remappings()],
            "parameters": [{"use_sim_time": values.get("use_sim_time", False)}],
        }
        actions, roll = [], math.pi if values.get("world_frame") == "ned" else 0.0
        if roll or not values.get("publish_tf", True):
            parent, frame = frame, f"{self.namespace}/{frame}_view".lstrip("/")
            link = ["--roll", str(roll), "--frame-id", parent, "--child-frame-id", frame]
            actions.append(
                Node(package="tf2_ros", executable="static_transform_publisher", arguments=link, **options)
            )
        view = ["-d", shared("config", "attitude.rviz"), "-f", frame]
        return [
            *actions,
            Node(package="rviz2", executable="rviz2", arguments=view, on_exit=on_exit, **options),
        ]
