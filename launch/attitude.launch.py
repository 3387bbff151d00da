"""The node on a robot: ros2 launch qkde_ros attitude.launch.py aiding:=accel imu_topic:=/my/imu"""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction

from qkde_ros.ros import launching


def start(context: LaunchContext) -> list[Action]:
    values = launching.parameters(context, launching.NODE_SPECS, "qkde_node")
    return [
        *launching.slips(context, launching.NODE_SPECS),
        *launching.rviz(context, values),
        launching.package_node(context, "qkde_node", values, remappings=launching.remappings(context)),
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *launching.declare_common("attitude.yaml", rviz="false"),
            *launching.declare_topics(),
            *launching.declare(launching.NODE_SPECS),
            OpaqueFunction(function=start),
        ]
    )
