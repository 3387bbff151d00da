"""The manual's Nav2 recipe, beside publishers with the QoS and the timing of a driver, wheels and AMCL."""

import math
import re
import shlex
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from support.rig import PATIENCE, START_NS, imu_message, rotation
from support.tools import launched, needs
from support.velocity_messages import heading_message, twist_message

pytestmark = needs("ros2launch", "qkde_ros")

RATE, SECONDS, FIRST_YAW = 50, 40, 1.0
MOUNT = (0.0, 0.0, math.pi / 2)
AMCL_DISTANCE, AMCL_TURN, AMCL_DELAY_NS, AMCL_SIGMA = 0.25, 0.2, 100_000_000, math.radians(2)


def patrol():
    """Time, speed, yaw rate and yaw of a slow robot that stands, drives, turns, stands and drives on."""
    t = np.arange(SECONDS * RATE) / RATE
    speed = np.interp(t, (5, 6, 22, 23, 32, 33), (0, 0.15, 0.15, 0, 0, 0.15))
    turning = np.interp(t, (12, 13, 16, 17), (0, 0.4, 0.4, 0))
    return t, speed, turning, FIRST_YAW + (np.cumsum(turning) - turning / 2) / RATE


def test_the_recipe_holds_the_yaw_to_the_map_from_a_latched_pose_on(make_rig):
    manual = (Path(__file__).parents[3] / "docs" / "robots.md").read_text()
    line = re.search(r"## Nav2.*?```sh\nros2 launch (.*?)```", manual, re.S)[1].replace("\\\n", " ")
    rig, noise = make_rig("/robot1"), np.random.default_rng(0)
    peer, latched = rig.peer, QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    rig.static = peer.create_publisher(TFMessage, "/robot1/tf_static", latched)
    rig.mount("robot1/base_link", "robot1/imu_link", MOUNT)
    peer.destroy_publisher(rig.driver)
    rig.driver = peer.create_publisher(Imu, "/robot1/imu/data_raw", qos_profile_sensor_data)
    wheels = peer.create_publisher(Odometry, "/robot1/odom", 10)
    amcl = peer.create_publisher(PoseWithCovarianceStamped, "/robot1/amcl_pose", latched)

    def localise(stamp_ns, yaw):
        xyzw = Rotation.from_euler("z", yaw + noise.normal(0, AMCL_SIGMA)).as_quat()
        amcl.publish(heading_message(amcl.msg_type, stamp_ns, xyzw, AMCL_SIGMA**2))

    t, speed, turning, yaw = patrol()
    imu_from_base, zeros = Rotation.from_euler("xyz", MOUNT).inv(), np.zeros_like(t)
    gyro = imu_from_base.apply(np.c_[zeros, zeros, turning]) + noise.normal(
        (0.004, -0.003, 0.01), 2e-3, (len(t), 3)
    )
    accel = imu_from_base.apply(np.c_[np.gradient(speed, t), speed * turning, zeros + 9.81])
    accel += noise.normal(0, 0.02, accel.shape)
    localise(START_NS - 600 * 10**9, FIRST_YAW)  # long before the node starts
    with launched(*shlex.split(line)) as run:
        rig.wait(lambda: wheels.get_subscription_count() and amcl.get_subscription_count())
        assert peer.connect("/robot1/qkde_node/reset", PATIENCE)
        last, delay = 0, round(AMCL_DELAY_NS * 1e-9 * RATE)  # the row of AMCL's last scan
        for row in range(len(t)):
            stamp_ns, scan = START_NS + row * 10**9 // RATE, max(row - delay, 0)
            if row % 2 == 0:
                wheels.publish(
                    twist_message(Odometry, stamp_ns, (speed[row], 0, 0), "robot1/base_link", turning[row])
                )
            if speed[last:scan].sum() / RATE > AMCL_DISTANCE or abs(yaw[scan] - yaw[last]) > AMCL_TURN:
                localise(stamp_ns - AMCL_DELAY_NS, yaw[last := scan])
            rig.exchange([imu_message(stamp_ns, gyro[row], accel[row], "robot1/imu_link")])
        log = run.log
    attitude = Rotation.concatenate([rotation(message.orientation) for message in rig.data])
    error = (attitude * Rotation.from_euler("z", yaw[:, None]).inv()).as_rotvec(degrees=True)
    sigma = np.degrees(np.sqrt([message.orientation_covariance[8] for message in rig.data]))
    assert (
        np.abs(error[:, :2]).max() < 1
        and np.abs(error[t > 2, 2]).max() < 4
        and np.abs(error[t > 20, 2]).max() < 2
    )
    assert (np.abs(error[:, 2]) < 3 * sigma).all() and np.abs(np.diff(error[t > 20, 2])).max() < 1
    assert {message.header.frame_id for message in rig.data} == {"robot1/base_link"} and not rig.tf
    assert not re.search("WARN.*(heading|odometry|amcl|odom|tf_static)", log), log
