"""`qkde setup-tf`: give the ROS wheels the one message package that they lack."""

import argparse
import sys

from qkde_ros.ros.install import ensure_tf_messages

EXAMPLE = "qkde setup-tf"


def run(args: argparse.Namespace) -> int:
    print(f"built tf2_msgs into {sys.prefix}" if ensure_tf_messages() else "tf2_msgs is installed already")
    return 0
