"""The libraries that only some recordings, and the report, need. rosdep installs none of them."""

from functools import cache
from importlib import import_module
from typing import Any

from qkde_ros.core.errors import InputError

_AUTOPILOT = ", or in the project's folder pip install '.[autopilot]'"
_REMEDIES = {
    "charset_normalizer": "apt install python3-charset-normalizer, or pip install charset-normalizer",
    "plotly": "apt install python3-plotly, or pip install plotly",
    "pyulog": f"pip install pyulog{_AUTOPILOT}",
    "pymavlink": f"pip install pymavlink{_AUTOPILOT}",
}


def library(*names: str) -> Any:
    """The first of these modules that imports. Those without a remedy of their own come with rosbags."""
    for name in names:
        try:
            return import_module(name)
        except ImportError:
            continue
    package = names[0].partition(".")[0]
    remedy = _REMEDIES.get(package, "pip install -U rosbags")
    raise InputError(f"this needs {names[0]}, which is missing: {remedy}")


@cache
def typestore() -> Any:
    """The standard messages. Those used here have had one layout from ROS 1 on, the header apart."""
    typesys = library("rosbags.typesys")
    return typesys.get_typestore(typesys.Stores.ROS2_JAZZY)
