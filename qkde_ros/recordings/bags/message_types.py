"""The rosbags library, which knows the layout of every standard message."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

from qkde_ros.core.errors import InputError
from qkde_ros.messages.types import TRANSFORMS


def bag_library(*names: str) -> ModuleType:
    """The first of these modules that imports. They come with rosbags, which apt does not have."""
    for name in names:
        try:
            return import_module(name)
        except ImportError:
            continue
    raise InputError(f"this needs the rosbags package ({names[0]} is missing): pip install -U rosbags")


@cache
def typestore() -> Any:
    """The standard messages. Those used here have had one layout from ROS 1 on, the header apart."""
    typesys = bag_library("rosbags.typesys")
    return typesys.get_typestore(typesys.Stores.ROS2_JAZZY)


def ros2_name(msgtype: str) -> str:
    """`package/msg/Name` for a type as either ROS 1 or ROS 2 spells it."""
    if msgtype == "tf/tfMessage":
        return TRANSFORMS
    return msgtype.replace("/", "/msg/") if msgtype.count("/") == 1 else msgtype
