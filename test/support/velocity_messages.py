"""Twists, fixes and orientations as ROS's own message classes."""

from geometry_msgs.msg import (
    PoseStamped,
    PoseWithCovarianceStamped,
    QuaternionStamped,
    TwistStamped,
    TwistWithCovarianceStamped,
)
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Imu, NavSatFix

from qkde_ros.inputs.aids.source import ImuSample
from support.rig import LEVEL, START_NS

TWIST_TYPES = Odometry, TwistStamped, TwistWithCovarianceStamped
HEADING_TYPES = Imu, QuaternionStamped, PoseStamped, PoseWithCovarianceStamped, Odometry


def type_name(kind):
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"


def twist_message(kind, stamp_ns, linear, frame_id="imu_link", yaw_rate=0.0, variance=(0.0, 0.0)):
    message = kind()
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
    message.header.frame_id = frame_id
    if kind is Odometry:
        message.header.frame_id, message.child_frame_id = "odom", frame_id
    twist = message.twist
    if kind is not TwistStamped:
        twist.covariance[: 7 * len(variance) : 7] = variance
        twist = twist.twist
    twist.linear.x, twist.linear.y, twist.linear.z = map(float, linear)
    twist.angular.z = yaw_rate
    return message


def fix_message(stamp_ns, latitude, longitude, altitude=0.0, status=0, variance=0.0, frame_id="gps"):
    message = NavSatFix(latitude=float(latitude), longitude=float(longitude), altitude=float(altitude))
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
    message.header.frame_id, message.status.status = frame_id, status
    message.position_covariance[0] = message.position_covariance[4] = variance
    message.position_covariance_type = int(variance > 0)
    return message


def heading_message(kind, stamp_ns, xyzw, variance=0.0, body="imu_link", world="map"):
    message = kind()
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
    message.header.frame_id = body if kind is Imu else world
    if kind is Odometry:
        message.child_frame_id = body
    if kind is Imu:
        q, message.orientation_covariance[8] = message.orientation, variance
    elif kind in (QuaternionStamped, PoseStamped):
        q = message.quaternion if kind is QuaternionStamped else message.pose.orientation
    else:
        q, message.pose.covariance[35] = message.pose.pose.orientation, variance
    q.x, q.y, q.z, q.w = map(float, xyzw)
    return message


def readings(source, message, stamp_ns=START_NS + 3600 * 10**9, gyro=(0, 0, 0), accel=LEVEL, arrival_ns=0):
    """What a source makes of one message at the IMU sample with this stamp, by kind."""
    source.take(0)  # the IMU has been running
    source.receive(serialize_message(message), type_name(type(message)), arrival_ns)
    taken, sample = source.take(stamp_ns), ImuSample(stamp_ns, "imu_link", gyro, accel)
    return {reading.kind: reading for reading in source.readings(taken, sample)} if taken else {}
