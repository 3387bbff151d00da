"""Which of a bag's topics hold odometry, GNSS and a heading."""

import re
from contextlib import suppress

from qkde_ros.core.settings import Settings
from qkde_ros.inputs.aids.feedback import named_like_a_filter
from qkde_ros.inputs.aids.source import NO_TOPIC
from qkde_ros.inputs.aids.table import AID_TOPICS
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages.cdr import MalformedMessage
from qkde_ros.messages.navigation import decode_fix
from qkde_ros.messages.types import FIX, ODOMETRY
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.topics import TRUTH_NAME, named_topic, with_messages
from qkde_ros.recordings.samples import Topics

_WHEELS = re.compile(r"odom|wheel|encoder|dvl|body", re.I)
_RECEIVER = re.compile(r"gps|gnss|navsat|ublox|fix|^/?vel$", re.I)
_HEADING = re.compile(r"heading|amcl|slam|visual|(^|[/_])vio|^/?pose$|(gps|gnss)[^/]*/pose", re.I)
_AUTOPILOTS_OWN = re.compile(r"(local|global)_position/(?!raw/)")  # its estimates, as mavros names them
_COMMAND = re.compile(r"cmd|command|setpoint|target|desired|reference", re.I)


def aid_topics(bag: Bag, topics: Topics) -> dict[str, str]:
    """The bag's spelling of each of `AID_TOPICS` that the user has named. No other is used."""
    return {
        name: named_topic(bag, topic, source.msgtypes, f"--{name}-topic (or give --{name}-topic {NO_TOPIC})")
        for name, source in AID_TOPICS.items()
        if (topic := getattr(topics, name)) and topic != NO_TOPIC
    }


def likely_aid_topics(bag: Bag) -> dict[str, list[str]]:
    """For each of `AID_TOPICS`, the topics that may hold a measured one, the best first."""

    def measured(name: str, hint: re.Pattern, sure: str = "") -> list[str]:
        return [
            topic
            for topic in with_messages(bag, AID_TOPICS[name].msgtypes)
            if (bag.topics[topic].msgtype == sure or hint.search(topic))
            and not (_COMMAND.search(topic) or TRUTH_NAME.search(topic) or named_like_a_filter(topic))
            and _is_usable(bag, name, topic)
        ]

    odometry = [
        topic
        for topic in measured("odometry", _WHEELS, ODOMETRY)
        if not (_RECEIVER.search(topic) or _AUTOPILOTS_OWN.search(topic))
    ]
    return {
        "odometry": sorted(odometry, key=lambda topic: not re.search("wheel|controller", topic, re.I)),
        # A receiver's own velocity, from the Doppler shift, is better than a difference of its fixes.
        "gnss": sorted(
            measured("gnss", _RECEIVER, FIX),
            key=lambda topic: (bool(_AUTOPILOTS_OWN.search(topic)), bag.topics[topic].msgtype == FIX),
        ),
        "heading": sorted(measured("heading", _HEADING), key=lambda topic: "heading" not in topic.lower()),
    }


def _is_usable(bag: Bag, name: str, topic: str) -> bool:
    """Whether any of its messages gives a reading."""
    source = AID_TOPICS[name](topic, StaticTree(), Settings())
    for _, record_ns, blob in bag.messages([topic]):
        with suppress(MalformedMessage):
            source.receive(blob, bag.topics[topic].msgtype, record_ns)
        if source.pending:
            return True
    return False


def first_position(bag: Bag) -> tuple[float, float] | None:
    """The latitude and longitude in degrees of any receiver's first fix."""
    for _, _, blob in bag.messages(with_messages(bag, [FIX])):
        with suppress(MalformedMessage):
            fix = decode_fix(blob, FIX)
            if fix.status >= 0 and 0.0 < abs(fix.position[0]) <= 90.0 and abs(fix.position[1]) <= 360.0:
                return fix.position[0], fix.position[1]
    return None
