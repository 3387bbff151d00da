"""In place of imu_filter_madgwick: ros2 launch qkde_ros imu_filter.launch.py params_file:=its_file.yaml"""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction

from qkde_ros.ros import launching
from qkde_ros.ros.imu_filter import ImuFilterNode

SPECS = ImuFilterNode.specs | launching.SIMULATED_TIME


def start(context: LaunchContext) -> list[Action]:
    values = launching.parameters(context, SPECS, "imu_filter")
    node = launching.package_node(
        context, "qkde_imu_filter", values, remappings=launching.remappings(context)
    )
    return [*launching.slips(context, SPECS), *launching.rviz(context, values), node]


def generate_launch_description() -> LaunchDescription:
    arguments = [*launching.declare_common("", rviz="false"), *launching.declare_topics()]
    return LaunchDescription([*arguments, *launching.declare(SPECS), OpaqueFunction(function=start)])
