"""~/set_yaw, ~/zero_yaw and ~/restore_yaw, through a real node."""

import math

import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped as Pose
from scipy.spatial.transform import Rotation
from std_srvs.srv import Trigger

from support.rig import rpy
from support.velocity_messages import heading_message


def pose(yaw, variance, stamp_ns=0, **fields):
    return heading_message(Pose, stamp_ns, Rotation.from_euler("z", yaw).as_quat(), variance, **fields)


def start(rig, **parameters):
    """Gives what sends a pose to ~/set_yaw, and waits until the node has said `said` once more."""
    output = rig.peer.create_publisher(Pose, "/qkde_node/set_yaw", 10)
    rig.start(**parameters)

    def set_yaw(message, said="yaw is set to"):
        before = rig.node.log.count(said)
        output.publish(message)
        rig.wait(lambda: rig.node.log.count(said) > before)

    return set_yaw


@pytest.mark.parametrize("aiding", ["auto", "none"])
def test_it_gives_the_yaw_and_its_variance_and_zero_is_unknown(rig, aiding):
    set_yaw = start(rig, aiding=aiding)
    set_yaw(heading_message(Pose, 0, (0, 0, 0, 0), 0.01), "so it is ignored")
    for yaw, variance, sigma in (-2.0, 0.04, 0.2), (1.0, 0.01, 0.1), (0.5, 0.0, math.radians(15)):
        set_yaw(pose(yaw, variance))  # the first comes before any sample
        out = rig.feed(1)
        assert rpy(out.orientation)[2] == pytest.approx(yaw, abs=1e-3)
        assert out.orientation_covariance[8] == pytest.approx(sigma**2, rel=0.1)
        assert rpy(rig.feed(200).orientation)[2] == pytest.approx(yaw, abs=1e-3)
    assert rig.call(Trigger, "zero_yaw", Trigger.Request()).message == "yaw is now zero"


def test_it_takes_a_pose_in_the_frame_that_rviz_shows_for_ned(rig):
    rig.mount("odom", "odom_view", (math.pi, 0, 0))
    set_yaw = start(rig, world_frame="ned")
    rig.feed(200, accel=(0, 0, -9.81))
    set_yaw(pose(1.0, 0.01, world="odom_view"))
    assert rpy(rig.feed(1, accel=(0, 0, -9.81)).orientation)[2] == pytest.approx(-1.0, abs=1e-3)


def test_under_a_heading_there_is_a_way_back_and_the_same_pose_counts_once(rig):
    localiser = rig.peer.create_publisher(Pose, "/amcl_pose", 100)
    set_yaw = start(rig, heading_topic="/amcl_pose")
    rig.wait(localiser.get_subscription_count)

    def hold(yaw, seconds):
        for _ in range(5 * seconds):
            localiser.publish(pose(yaw, 0.003, rig.stamp_ns))
            last = rig.feed(20, gyro=(0, 0, 0.01))
        assert abs(last.angular_velocity.z) < 1e-3, "the bias stays learnt"
        return rpy(last.orientation)[2]

    assert hold(1.0, 6) == pytest.approx(1.0, abs=0.01)
    set_yaw(pose(2.0, 0.01), "call ~/restore_yaw")
    assert hold(1.0, 2) == pytest.approx(2.0, abs=0.01)
    rig.trigger("restore_yaw")
    assert hold(1.0, 1) == pytest.approx(1.0, abs=0.01)
    for yaw in -0.5, -0.4:  # a jump, and a correction that the filter takes little by little
        set_yaw(pose(yaw, 0.003))
        assert -0.06 < hold(yaw, 20) - yaw < 0.02  # the second may still be on its way, but is not overshot
    assert rig.node.log.count("/amcl_pose has followed ~/set_yaw") == 2
