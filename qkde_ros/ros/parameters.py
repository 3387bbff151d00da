"""ROS parameters from a table of specifications: declared, described, checked and explained."""

import math
import textwrap
from collections.abc import Mapping
from difflib import SequenceMatcher
from typing import Any, ClassVar

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.publisher import Publisher, PublisherEventCallbacks

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.settings import Spec

# A name this like a known one is a slip. Any other may be meant for another node of a `/**` file.
_MISSPELT_LIKENESS = 0.75


class SpecifiedNode(Node):
    """A node whose parameters follow from `specs`. Their checked values are in `values`."""

    specs: ClassVar[Mapping[str, Spec]]
    wants_events_executor = False

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.finished = False  # true when the node has no more to do
        # rclpy has no public view of the overrides that no declaration took.
        self.given = {key: parameter.value for key, parameter in self._parameter_overrides.items()}
        self.values: dict[str, Any] = {}
        self._said: set[str] = set()
        for key, spec in self.specs.items():
            value = self.values[key] = spec.parse(key, self.given.get(key, spec.default))
            as_ros = list(value) if isinstance(value, tuple) else value
            self.declare_parameter(key, as_ros, _describe(spec), ignore_override=True)

    @classmethod
    def usage(cls, executable: str) -> str:
        """The text for --help."""
        lines = [
            f"usage: {executable} [--ros-args -p NAME:=VALUE ... --params-file FILE]",
            "",
            str(cls.__doc__),
            "",
        ]
        for key, spec in cls.specs.items():
            default = list(spec.default) if isinstance(spec.default, tuple) else spec.default
            lines += textwrap.wrap(
                f"{key} ({default!r}): {_description(spec)}", 100, subsequent_indent="    "
            )
        return "\n".join(lines)

    def close_parameters(self) -> None:
        """Call once every topic exists: deals with unknown names, and starts to take changes."""
        for key in self.given:
            if self.has_parameter(key) or key.startswith("qos_overrides./parameter_events"):
                continue
            guess = nearest(key, self.get_parameters_by_prefix("")) or ""
            complaint = f"there is no parameter {key!r}" + (f": did you mean {guess}?" if guess else "")
            if "." not in key and SequenceMatcher(None, key.lower(), guess).ratio() >= _MISSPELT_LIKENESS:
                raise InputError(complaint)
            self.say_once(f"{complaint} (ignored; --help lists them all)")
        self.add_on_set_parameters_callback(self._on_set_parameters)

    def advertise(self, message_type: type, topic: str, depth: int, **options: Any) -> Publisher:
        """A reliable publisher without event handlers, which slow the ordinary executor's every turn."""
        no_events = PublisherEventCallbacks(use_default_callbacks=False)
        return self.create_publisher(message_type, topic, depth, event_callbacks=no_events, **options)

    def say_once(self, warning: str) -> None:
        """Log a warning, unless it has been logged before."""
        if warning not in self._said:
            self._said.add(warning)
            self.get_logger().warning(warning)

    def retune(self, values: Mapping[str, Any]) -> None:
        """Take all of `values`, of which only tunable ones have changed, or raise InputError."""

    def _on_set_parameters(self, changes: list[Parameter]) -> SetParametersResult:
        try:
            values = dict(self.values)
            for change in changes:
                if change.name in self.specs:
                    values[change.name] = self.specs[change.name].parse(change.name, change.value)
            self.retune(values)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.values = values
        return SetParametersResult(successful=True)


def _description(spec: Spec) -> str:
    return spec.description + (f" [{spec.unit}]" if spec.unit else "")


def _describe(spec: Spec) -> ParameterDescriptor:
    limits = f"from {spec.low:g} to {spec.high:g}" if math.isfinite(spec.high) else ""
    return ParameterDescriptor(
        description=_description(spec),
        additional_constraints=f"one of {', '.join(spec.choices)}" if spec.choices else limits,
        read_only=not spec.tunable,
        dynamic_typing=True,  # so that 1 is taken for 1.0; Spec.parse checks the type
    )
