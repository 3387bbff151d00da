"""A simulated IMU through the node, beside its truth: ros2 launch qkde_ros demo.launch.py

It stays on loopback in a domain of its own, and takes the arguments of replay.launch.py too.
"""

import atexit
import tempfile
from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    GroupAction,
    LogInfo,
    OpaqueFunction,
    SetEnvironmentVariable,
    UnsetEnvironmentVariable,
)

from qkde_ros.ros.launch_arguments import DEMO, MOTION
from qkde_ros.ros.launching import Launch, declare
from qkde_ros.ros.replay import isolation, launching
from qkde_ros.simulation.bag import aid_topics, write_simulated_bag
from qkde_ros.simulation.drive import DRIVES

# The simulated gyro has no bias. Unless it is told so, the node soon calls the tilt unknown.
PERFECT_GYRO = {"aiding": "none", "gyro_bias_sigma": 1e-5}


def start(context: LaunchContext) -> list[Action]:
    run = Launch(context, __file__, DEMO)
    trajectory, duration = (spec.parse(name, run.argument(name)) for name, spec in MOTION.items())
    domain_id, reservation = isolation.reserve_domain()
    variables = isolation.loopback_variables(domain_id)
    folder = tempfile.TemporaryDirectory(prefix="qkde_demo_")
    # Not at shutdown, when the player may still be opening the bag.
    atexit.register(folder.cleanup)
    atexit.register(reservation.close)
    bag = Path(folder.name, "demo")
    write_simulated_bag(bag, trajectory, duration)
    driving = aid_topics(DRIVES[trajectory]) if trajectory in DRIVES else PERFECT_GYRO
    return [
        LogInfo(msg=f"to look on, export {' '.join(f'{name}={value}' for name, value in variables.items())}"),
        GroupAction(
            [
                *(UnsetEnvironmentVariable(name) for name in isolation.OUTWARD_VARIABLES),
                *(SetEnvironmentVariable(name, value) for name, value in variables.items()),
                *launching.replay(run, str(bag), driving, private=True),
            ]
        ),
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*declare(DEMO), OpaqueFunction(function=start)])
