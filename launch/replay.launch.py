"""A bag through the node: ros2 launch qkde_ros replay.launch.py bag:=PATH"""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from qkde_ros.parameters.options import PLAYER_OPTIONS
from qkde_ros.ros.launch_arguments import REPLAY
from qkde_ros.ros.launching import Launch, declare
from qkde_ros.ros.replay.launching import replay


def start(context: LaunchContext) -> list[Action]:
    return replay(Launch(context, __file__, REPLAY), context.launch_configurations["bag"], {})


def generate_launch_description() -> LaunchDescription:
    bag = DeclareLaunchArgument("bag", description=PLAYER_OPTIONS["bag"].description)
    return LaunchDescription([bag, *declare(REPLAY), OpaqueFunction(function=start)])
