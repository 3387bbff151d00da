"""In place of imu_filter_madgwick: ros2 launch qkde_ros imu_filter.launch.py params_file:=its_file.yaml"""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction

from qkde_ros.ros.imu_filter import ImuFilterNode
from qkde_ros.ros.launch_arguments import IMU_FILTER, IMU_FILTER_SPECS
from qkde_ros.ros.launching import Launch, declare


def start(context: LaunchContext) -> list[Action]:
    run = Launch(context, __file__, IMU_FILTER)
    values = run.parameters(IMU_FILTER_SPECS, *ImuFilterNode.names)
    return run.on_robot("qkde_imu_filter", "imu_filter", values)


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*declare(IMU_FILTER), OpaqueFunction(function=start)])
