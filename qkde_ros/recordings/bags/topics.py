"""Choosing a bag's topics when the user has not, and the static transforms between their frames."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from os.path import commonprefix

import numpy as np

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import decode_imus, imu_vectors
from qkde_ros.messages.poses import orientations
from qkde_ros.messages.types import DOUBLES, FIELD, IMU, TRANSFORMS, VECTOR
from qkde_ros.recordings.bags.reader import Bag

_RAW = re.compile(r"(^|[/_])(raw|unfiltered)(?=$|[/_])", re.I)
_FILTERED = re.compile(r"(^|[/_])(data|filtered|fused)(?=$|[/_])", re.I)
TRUTH_NAME = re.compile(r"truth|reference|mocap|vicon|optitrack|vrpn|qualisys|(^|[/_])gt($|[/_])", re.I)
_GLANCE = 100  # messages that show which sensors a topic carries


def raw_beside_filtered(names: Collection[str]) -> str | None:
    """The raw topic, if the others are the same sensor's filtered data, as /imu/data is to /imu/data_raw."""
    raw = [name for name in names if _RAW.search(name)]
    sensors = {_FILTERED.sub("", _RAW.sub("", name)).strip("/_") for name in names}
    return raw[0] if len(raw) == 1 and len(sensors) == 1 else None


def spelling(bag: Bag, name: str) -> str | None:
    """A topic as the bag spells it, with or without the leading slash."""
    return next((known for known in (name, f"/{name}", name.lstrip("/")) if known in bag.topics), None)


def named_topic(bag: Bag, name: str, msgtypes: Collection[str], flag: str) -> str:
    """The bag's spelling of a topic that the user named, if it has messages of a right type."""
    topic = spelling(bag, name)
    if topic is None:
        guess = nearest(name, bag.topics)
        problem = f"has no topic {name}" + (f" (did you mean {guess}?)" if guess else "")
    elif bag.topics[topic].msgtype not in msgtypes:
        wanted = " or ".join(msgtype.rpartition("/")[2] for msgtype in msgtypes)
        problem = f"has {bag.topics[topic].msgtype} on {topic}, not {wanted}"
    elif not bag.topics[topic].message_count:
        problem = f"has no messages on {topic}"
    else:
        return topic
    raise InputError(f"{bag.path} {problem}. Choose with {flag} among its topics:{bag.listing()}")


def with_messages(bag: Bag, msgtypes: Collection[str]) -> list[str]:
    """The topics of these types that are not empty."""
    return sorted(name for name, (msgtype, count) in bag.topics.items() if count and msgtype in msgtypes)


def only_topic(bag: Bag, names: list[str], kind: str) -> str:
    """The one of these topics. Raises InputError, listing them, if there are more."""
    if len(names) > 1:
        lines = "".join(f"\n  {name}  {bag.topics[name].message_count} messages" for name in names)
        raise InputError(f"{bag.path} has several {kind} topics. Choose one with --topic:{lines}")
    return names[0]


def imu_topic(bag: Bag, name: str | None, notes: list[str], *others: str | None) -> str:
    """The Imu topic to estimate from. An accelerometer or a heading, such as `others`, does not count."""
    if name:
        return named_topic(bag, name, [IMU], "--topic")
    names = with_messages(bag, [IMU])
    if not names:
        raise InputError(f"{bag.path} has no {IMU} messages. Its topics:{bag.listing()}")
    if len(names) == 1:
        topic, why = names[0], "the only Imu topic"
    elif raw := raw_beside_filtered(names):
        topic, why = raw, f"the raw one beside {', '.join(name for name in names if name != raw)}"
    else:
        apart = [spelling(bag, other) for other in others if other]
        apart += [_separate_accel(bag, name) for name in names]
        apart += [name for name in names if not any(_carries(bag, name))]
        topic = only_topic(bag, [name for name in names if name not in apart] or names, "Imu")
        why = "the only one with a gyro"
    notes.append(f"using {topic}, {why}")
    return topic


def accel_topic(bag: Bag, name: str | None, imu: str, notes: list[str]) -> str | None:
    """The accelerometer's topic, if it is not the gyro's."""
    topic = named_topic(bag, name, [IMU, VECTOR], "--accel-topic") if name else _separate_accel(bag, imu)
    if topic in (None, imu):
        return None
    notes.append(f"accelerometer from {topic}")
    return topic


def _separate_accel(bag: Bag, imu: str) -> str | None:
    """For a topic without acceleration, the one nearest to it that has nothing else, as a RealSense sends."""
    others = [name for name in with_messages(bag, [IMU]) if name != imu]
    if not others or _carries(bag, imu)[1]:
        return None
    closest = _nearest_to(imu, [name for name in others if _carries(bag, name) == (False, True)])
    return closest[0] if len(closest) == 1 else None


def _carries(bag: Bag, topic: str) -> tuple[bool, bool]:
    """Whether an Imu topic has a gyro, and an accelerometer. A missing one is zero, or marked absent."""
    _, blobs = next(bag.batches(topic, _GLANCE), (None, []))
    gyro, accel = (bool((np.abs(part) > 0).any()) for part in imu_vectors(decode_imus(blobs)[1]))
    return gyro, accel


def _nearest_to(imu: str, names: list[str]) -> list[str]:
    """Those that share the most of the IMU's namespace."""
    shared = {name: len(commonprefix([name.split("/"), imu.split("/")])) for name in names}
    return [name for name in names if shared[name] == max(shared.values())]


def field_topic(bag: Bag, name: str | None, imu: str, notes: list[str]) -> str | None:
    """The magnetometer's topic: the only one, or the one nearest to the IMU's namespace."""
    if name:
        return named_topic(bag, name, [FIELD, VECTOR], "--mag-topic")
    # Older drivers publish the field as a Vector3Stamped.
    older = [name for name in with_messages(bag, [VECTOR]) if re.search(r"(^|[/_])mag", name, re.I)]
    closest = _nearest_to(imu, with_messages(bag, [FIELD]) or older)
    if len(closest) > 1:
        notes.append(f"several field topics ({', '.join(closest)}), so none is used: choose with --mag-topic")
    elif closest:
        notes.append(f"magnetometer from {closest[0]}")
        return closest[0]
    return None


def static_transforms(bag: Bag) -> Iterator[bytes]:
    """The messages of /tf_static, and of any such as /robot/tf_static."""
    names = [name for name in with_messages(bag, [TRANSFORMS]) if name.rpartition("/")[2] == "tf_static"]
    return (blob for _, _, blob in bag.messages(names))


def static_tree(bag: Bag) -> StaticTree:
    tree = StaticTree()
    for blob in static_transforms(bag):
        with suppress(cdr.MalformedMessage):
            for link in orientations(blob, TRANSFORMS):
                tree.add(link.frames[0], link.frames[1], link.quaternion, link.position)
    return tree


def rotation_between(bag: Bag, target_topic: str, source_topic: str) -> Quaternion:
    """From the frame of one sensor's messages to that of another's; the identity if nothing joins them."""
    target, source = (frame_of(bag, topic) for topic in (target_topic, source_topic))
    return (target != source and static_tree(bag).rotation(target, source)) or IDENTITY


def frame_of(bag: Bag, topic: str) -> str:
    for _, _, blob in bag.messages([topic]):
        with suppress(cdr.MalformedMessage):
            return cdr.decode(blob, DOUBLES[bag.topics[topic].msgtype])[1]
    return ""
