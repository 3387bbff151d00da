"""ROS parameters from a table of specifications: declared, described, checked and explained."""

import contextlib
import math
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import Any, ClassVar

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.parameter import Parameter
from rclpy.publisher import Publisher, PublisherEventCallbacks
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSPolicyKind, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.subscription import Subscription
from std_srvs.srv import Trigger

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.settings import Spec
from qkde_ros.messages.px4 import STANDARD_TYPES
from qkde_ros.parameters.files import EVERY_NODE, Section, read_sections
from qkde_ros.parameters.options import QUEUE_DEPTH
from qkde_ros.parameters.ownership import applying, own_parameters
from qkde_ros.ros.serving import ServedNode

_QOS_POLICIES = {"history": HistoryPolicy, "reliability": ReliabilityPolicy, "durability": DurabilityPolicy}


class SpecifiedNode(ServedNode):
    """A node whose parameters follow from `specs`. Their checked values are in `values`."""

    specs: ClassVar[Mapping[str, Spec]]
    names: tuple[str, ...]  # its own, then any under which it also reads parameter files

    def __init__(self) -> None:
        super().__init__(self.names[0])
        self._reliable_topics: list[str] = []
        self.files: list[str] = []  # of parameters, as the user named them
        self.given = own_parameters(self._given_sections(), self.specs, self.say_once)
        self.values = {key: self.given.get(key, spec.default) for key, spec in self.specs.items()}
        for key, value in self.values.items():
            as_ros = list(value) if isinstance(value, tuple) else value
            self.declare_parameter(key, as_ros, _describe(self.specs[key]), ignore_override=True)

    def _given_sections(self) -> list[Section]:
        """What ROS gave this node, each value with the section that it came from."""
        full_name = self.get_fully_qualified_name()
        namespace, _, name = full_name.rpartition("/")
        full_names = [full_name, *(f"{namespace}/{other}" for other in self.names if name in self.names)]
        source: dict[str, Section] = {}
        for flag, word in pairwise(sys.argv):
            if flag in ("-p", "--param"):
                source[word.partition(":=")[0].rpartition(":")[2]] = Section(full_name)
            elif flag == "--params-file":
                self.files += [] if "launch_params_" in word else [word]  # launch's own draft says nothing
                with contextlib.suppress(InputError):  # ROS has accepted the file, and that is what counts
                    for section in applying(word, read_sections(word), full_names, self.say_once):
                        source |= dict.fromkeys(section.values, section)
        for key, section in source.items():
            if not section.applies_to(full_name):  # it has this node's other name, which ROS does not know
                self.overrides[key] = Parameter(key, value=section.values[key])
                if self.has_parameter(key):  # use_sim_time, which rclpy has declared already
                    self.set_parameters([self.overrides[key]])
        return [
            Section(source[key].name if key in source else EVERY_NODE, {key: given.value})
            for key, given in self.overrides.items()
        ]

    @classmethod
    def usage(cls, executable: str) -> str:
        """The text for --help."""
        lines = [f"usage: {executable} [--ros-args -p NAME:=VALUE ... --params-file FILE]\n\n{cls.__doc__}\n"]
        for key, spec in cls.specs.items():
            default = list(spec.default) if isinstance(spec.default, tuple) else spec.default
            lines += textwrap.wrap(
                f"{key} ({default!r}): {_description(spec)}", 100, subsequent_indent="    "
            )
        return "\n".join(lines)

    def close_parameters(self, later_topics: Iterable[str] = ()) -> None:
        """Call once every other topic exists: names the QoS overrides that fit none, and takes changes."""
        later = {
            f"qos_overrides.{topic}.subscription.{policy}": policy
            for topic in later_topics
            for policy in ("depth", *_QOS_POLICIES)
        }
        for key, value in self.given.items():
            if key in later:
                _check_qos(key, later[key], value)
            elif not (self.has_parameter(key) or key.startswith("qos_overrides./parameter_events")):
                guess = nearest(key, [*self.get_parameters_by_prefix(""), *later])
                self.say_once(f"ignored {key!r}" + (f": the nearest parameter is {guess}" if guess else ""))
        self.add_on_set_parameters_callback(self._on_set_parameters)

    def advertise(self, message_type: type, topic: str, depth: int, **options: Any) -> Publisher:
        """A reliable publisher without event handlers, which slow the executor's every turn."""
        no_events = PublisherEventCallbacks(use_default_callbacks=False)
        return self.create_publisher(message_type, topic, depth, event_callbacks=no_events, **options)

    def listen(
        self, message_type: type, topic: str, callback: Callable[[bytes], None], latched: bool = False
    ) -> Subscription:
        """Subscribes to serialized messages, best effort unless `latched` or qos_overrides say otherwise."""
        qos = QoSProfile(depth=QUEUE_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
        if latched:
            qos.reliability, qos.durability = ReliabilityPolicy.RELIABLE, DurabilityPolicy.TRANSIENT_LOCAL
        overrides = QoSOverridingOptions([QoSPolicyKind[name.upper()] for name in ("depth", *_QOS_POLICIES)])
        subscription = self.create_subscription(
            message_type, topic, callback, qos, qos_overriding_options=overrides, raw=True
        )
        if qos.reliability == ReliabilityPolicy.RELIABLE:
            self._reliable_topics.append(self.resolve_topic_name(topic))
        return subscription

    def offer(self, service: str, action: Callable[[], str]) -> None:
        """A Trigger service. `action` gives the reply, or raises InputError."""

        def respond(request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            try:
                return Trigger.Response(success=True, message=action())
            except InputError as error:
                return Trigger.Response(success=False, message=str(error))

        self.create_service(Trigger, service, respond)

    def unmatched_topics(self) -> list[str]:
        """Those on which this node insists on a reliability that a publisher does not offer."""
        return [
            topic
            for topic in self._reliable_topics
            for publisher in self.get_publishers_info_by_topic(topic)
            if publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
        ]

    def wrong_type(self, topic: str, msgtype: str) -> str:
        """The cause, if `topic` is silent because its publishers send no `msgtype`; else nothing."""
        offered = sorted({info.topic_type for info in self.get_publishers_info_by_topic(topic)})
        if not offered or msgtype in map(STANDARD_TYPES.get, offered, offered):
            return ""
        return f"{topic} is a {', '.join(offered)} and not a {msgtype}"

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


def _check_qos(name: str, policy: str, value: Any) -> None:
    """rclpy would refuse it only when the topic is subscribed to, long after the start."""
    if policy == "depth":
        if type(value) is not int or not 0 <= value < 2**31:
            raise InputError(f"{name} must be a whole number such as 100, not {value!r}")
        return
    choices = [choice.name.lower() for choice in _QOS_POLICIES[policy] if choice.name != "UNKNOWN"]
    if str(value).lower() not in choices:
        raise InputError(f"{name} cannot be {value!r}: use one of {', '.join(choices)}")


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
