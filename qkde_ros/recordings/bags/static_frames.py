"""A bag's static transforms, in whatever namespace they were published."""

from collections.abc import Iterator
from contextlib import suppress

from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages import cdr
from qkde_ros.messages.poses import orientations
from qkde_ros.messages.types import DOUBLES, TRANSFORMS
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.topics import with_messages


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
