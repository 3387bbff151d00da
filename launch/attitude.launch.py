"""The node on a robot: ros2 launch qkde_ros attitude.launch.py imu_topic:=/my/imu"""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction

from qkde_ros.ros.launch_arguments import ATTITUDE, NODE_SPECS
from qkde_ros.ros.launching import Launch, declare


def start(context: LaunchContext) -> list[Action]:
    run = Launch(context, __file__, ATTITUDE)
    values = run.parameters(NODE_SPECS, "qkde_node")
    return run.on_robot("qkde_node", "qkde_node", values)


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*declare(ATTITUDE), OpaqueFunction(function=start)])
