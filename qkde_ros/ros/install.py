"""Find ROS, and complete the ROS wheels with `tf2_msgs`, which has no wheel."""

import fcntl
import importlib
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path

from qkde_ros.core.errors import InputError

# The same name and field as the standard package, and therefore the same type hash on the wire.
_TF2_MSGS = {"TFMessage": "geometry_msgs/TransformStamped[] transforms\n"}
_PACKAGE_FILES = {
    "package.xml": """<?xml version="1.0"?>
<package format="3">
  <name>PACKAGE</name>
  <version>0.0.0</version>
  <description>Messages for the ROS wheels, built by qkde_ros</description>
  <maintainer email="qkde-ros@example.org">The qkde_ros authors</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
""",
    "CMakeLists.txt": """cmake_minimum_required(VERSION 3.20)
project(PACKAGE)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
# The wheels export include paths of the machine that built them.
foreach(p builtin_interfaces std_msgs geometry_msgs)
  set_property(TARGET ${p}::${p}__rosidl_generator_py PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")
endforeach()
file(GLOB messages RELATIVE ${CMAKE_SOURCE_DIR} msg/*.msg)
rosidl_generate_interfaces(PACKAGE ${messages} DEPENDENCIES geometry_msgs)
ament_package()
""",
}
_PIP_HINT = 'run pip install ".[ros]" in a checkout of qkde_ros, inside a virtual environment'


def require_ros() -> None:
    """Raise InputError, with the remedy, unless rclpy is installed."""
    if find_spec("rclpy") is None:
        raise InputError(f"this needs ROS 2, and rclpy is missing: source your ROS install, or {_PIP_HINT}")


def has_tf_messages() -> bool:
    """Whether tf2_msgs is installed."""
    return find_spec("tf2_msgs") is not None


def message_class(msgtype: str) -> type:
    """The class for a name like nav_msgs/msg/Odometry."""
    package, _, name = msgtype.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name)
    except (ImportError, AttributeError):
        if package == "px4_msgs":  # it is in no distribution
            remedy = "build the px4_msgs of the firmware's version, and source its workspace"
            raise InputError(f"{msgtype} is missing: {remedy}") from None
        apt = f"apt install ros-$ROS_DISTRO-{package.replace('_', '-')}"
        raise InputError(f"{package} is missing: on a ROS install, {apt}; else {_PIP_HINT}") from None


def ensure_tf_messages() -> bool:
    """Build tf2_msgs beside the ROS wheels unless one is installed already. True if it was built now."""
    if has_tf_messages():
        return False
    require_ros()
    prefix = Path(sys.prefix)
    if not (prefix / "share" / "rosidl_default_generators").is_dir():
        raise InputError(
            f"tf2_msgs is missing: on a ROS install, apt install ros-$ROS_DISTRO-tf2-msgs; else {_PIP_HINT}"
        )
    if shutil.which("c++") is None or not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise InputError("building tf2_msgs needs a compiler: apt install build-essential python3-dev")
    if not os.access(prefix / "share", os.W_OK):
        raise InputError(f"cannot write tf2_msgs into {prefix}: run `qkde setup-tf` as its owner")
    with open(prefix / "share" / ".tf2_msgs.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        importlib.invalidate_caches()
        if has_tf_messages():  # another process built it while this one waited
            return False
        build_messages("tf2_msgs", _TF2_MSGS, prefix)
    importlib.invalidate_caches()
    return True


def build_messages(package: str, messages: dict[str, str], into: Path) -> None:
    """Installs a package of these messages, each a name and its definition, with the wheels' generators."""
    prefix = Path(sys.prefix)
    files = {name: text.replace("PACKAGE", package) for name, text in _PACKAGE_FILES.items()}
    files |= {f"msg/{name}.msg": definition for name, definition in messages.items()}
    environment = {
        **os.environ,
        "AMENT_PREFIX_PATH": str(prefix),
        "PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
    }
    definitions = {
        "CMAKE_PREFIX_PATH": prefix,
        "CMAKE_INSTALL_PREFIX": into,
        "Python3_EXECUTABLE": sys.executable,
        "BUILD_TESTING": "OFF",
    }
    with tempfile.TemporaryDirectory(prefix=f"{package}_") as folder:
        for name, text in files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text(text)
        configure = ["-S", ".", "-B", "build", "-G", "Ninja", *(f"-D{k}={v}" for k, v in definitions.items())]
        for arguments in configure, ["--build", "build"], ["--install", "build"]:
            step = subprocess.run(
                ["cmake", *arguments], cwd=folder, env=environment, capture_output=True, text=True
            )
            if step.returncode:
                raise InputError(f"building {package} failed:\n{(step.stdout + step.stderr)[-2000:]}")
