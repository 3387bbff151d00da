"""The ROS executables: start-up and a clean exit.

ROS is imported only once the signal handlers are in place, so that an early Ctrl-C is clean too.
"""

import contextlib
import importlib
import signal
import sys
from collections.abc import Container
from typing import Any

from qkde_ros.core.errors import InputError
from qkde_ros.ros.install import require_ros

_SIGNALS = signal.SIGINT, signal.SIGTERM


def node() -> int:
    """`qkde_node`."""
    return _run("qkde_node", "node", "AttitudeNode")


def imu_filter() -> int:
    """`qkde_imu_filter`."""
    return _run("qkde_imu_filter", "imu_filter", "ImuFilterNode")


def player() -> int:
    """`qkde_player`."""
    return _run("qkde_player", "replay.player", "Player")


def _run(executable: str, module: str, node_class: str) -> int:
    stop: list[int] = []
    for number in _SIGNALS:
        signal.signal(number, lambda received, frame: stop.append(received))
    try:
        require_ros()
        make_node = getattr(importlib.import_module(f"qkde_ros.ros.{module}"), node_class)
        if {"-h", "--help"} & set(sys.argv):
            print(make_node.usage(executable))
        else:
            _refuse_stray_arguments(make_node.specs)
            _serve(make_node, stop)
    except (InputError, OSError) as error:
        print(f"{executable}: {error}", file=sys.stderr)
        return 2
    finally:
        # Ctrl-C under `ros2 launch` comes twice, and Python drops its handlers while it exits.
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    return 0


def _refuse_stray_arguments(parameter_names: Container[str]) -> None:
    """ROS passes over words outside --ros-args, and takes `aiding:=accel` for the remapping of a topic."""
    for_ros, before = False, ""
    for word in sys.argv[1:]:
        name, assigns, _ = word.partition(":=")
        if word in ("--ros-args", "--"):
            for_ros = word == "--ros-args"
        elif assigns and name in parameter_names and (not for_ros or before not in ("-p", "--param")):
            raise InputError(f"{word} would be ignored: write --ros-args -p {word}")
        elif not for_ros and not assigns:
            raise InputError(f"{word!r} is not understood: set parameters with --ros-args -p NAME:=VALUE")
        before = word


def _serve(make_node: Any, stop: list[int]) -> None:
    import rclpy
    from rclpy.exceptions import NameValidationException, ParameterException
    from rclpy.signals import SignalHandlerOptions

    from qkde_ros.ros.serving import serve

    with contextlib.ExitStack() as cleanup:
        try:
            # rclpy's own handlers would shut the context down under a running callback.
            rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
            cleanup.callback(rclpy.try_shutdown)
            running = make_node()
        except (RuntimeError, NameValidationException, ParameterException) as error:
            mixed = "Sequence should be of same type" in str(error)
            hint = "; ROS wants a decimal point in every number of a list: [0.0, 0.0, 1.5]" if mixed else ""
            raise InputError(f"ROS refused an argument or a parameter: {error}{hint}") from error
        cleanup.callback(running.destroy_node)
        for number in _SIGNALS:
            signal.signal(number, lambda received, frame: running.finish())
        if not stop:
            serve(running)
