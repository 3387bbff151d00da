"""The nodes' own parameters, beyond the estimator's settings. Free of ROS, so that commands can use it."""

from qkde_ros.core.settings import SPECS, Spec
from qkde_ros.inputs.aids.table import AID_TOPICS

# Half a second at 4 kHz, so that a stall of the computer loses nothing.
QUEUE_DEPTH = 2000

AID_OPTIONS = {f"{name}_topic": Spec("", "", source.description) for name, source in AID_TOPICS.items()}
OPTIONS = {
    "fixed_frame": Spec("odom", "", "The world frame on /tf, and of the pose, quaternion and angle topics"),
    "child_frame": Spec("imu_attitude", "", "The frame that turns on /tf; empty for the frame of imu/data"),
    "base_frame": Spec("", "", "Express all output in this frame, through the mount on /tf_static"),
    "accel_topic": Spec("", "", "The accelerometer's Imu topic, where imu/data_raw has only the gyro"),
    **AID_OPTIONS,
    "output_rate": Spec(0.0, "Hz", "Outputs a second, by the stamps; 0 for one a sample", low=0, high=1e6),
    "state_file": Spec("", "", "Keep what is learnt in this file, and start from it; empty for none"),
    "publish_tf": Spec(True, "", "Publish the attitude on /tf", tunable=True),
    "reverse_tf": Spec(False, "", "Publish child_frame to fixed_frame instead, the inverse"),
    "tf_rate": Spec(
        0.0, "Hz", "The most transforms a second; 0 for one a sample", low=0, high=1e6, tunable=True
    ),
    "orientation_stddev": Spec(
        0.0, "rad", "Above 0, its square replaces the estimated covariance", low=0, high=1e3, tunable=True
    ),
}
# The launch arguments that move the node's own topics.
TOPICS = {
    "imu_topic": Spec("imu/data_raw", "", "The IMU's topic"),
    "mag_topic": Spec("imu/mag", "", "The magnetometer's topic"),
    "output_topic": Spec("imu/data", "", "The topic of the estimate"),
}


def remapping(own_name: str, topic: str = "TOPIC") -> str:
    """What the user types to move one of the node's topics, with our launch files and without them."""
    (argument,) = (name for name, spec in TOPICS.items() if spec.default == own_name)
    return f"{argument}:={topic} (with ros2 run, --ros-args -r {own_name}:={topic})"


PLAYED_ACCEL = "imu/accel"  # where the player puts an accelerometer that has a topic of its own
PLAYED_AIDS = {name: f"imu/{name.removesuffix('_topic')}" for name in AID_OPTIONS}
PLAYER_OPTIONS = {
    "bag": Spec("", "", "A ROS 2 or ROS 1 bag, or a log of PX4 or ArduPilot"),
    "topic": Spec("", "", "The bag's Imu topic, where it has several"),
    "accel_topic": Spec("", "", "The bag's accelerometer topic, where it is separate and not found"),
    "mag_topic": Spec("", "", "The bag's magnetometer topic, where it has several"),
    **AID_OPTIONS,
    "truth_topic": Spec("", "", "The bag's reference attitude, to show beside the estimate"),
    "fixed_frame": Spec("odom", "", "The world frame of the estimate and the reference on /tf"),
    "world_frame": SPECS["world_frame"],
    "speed": Spec(1.0, "", "How many times faster than it was recorded", low=0.001, high=1000),
    "loop": Spec(False, "", "Start again at the end"),
    "paused": Spec(False, "", "Wait for a call to qkde_player/resume"),
}
