"""The names of the standard message types."""

IMU = "sensor_msgs/msg/Imu"
FIELD = "sensor_msgs/msg/MagneticField"
FIX = "sensor_msgs/msg/NavSatFix"
ODOMETRY = "nav_msgs/msg/Odometry"
POSE = "geometry_msgs/msg/PoseStamped"
POSE_WITH_COVARIANCE = "geometry_msgs/msg/PoseWithCovarianceStamped"
QUATERNION = "geometry_msgs/msg/QuaternionStamped"
TWIST = "geometry_msgs/msg/TwistStamped"
TWIST_WITH_COVARIANCE = "geometry_msgs/msg/TwistWithCovarianceStamped"
VECTOR = "geometry_msgs/msg/Vector3Stamped"
TRANSFORMS = "tf2_msgs/msg/TFMessage"

IMU_DOUBLES = 37  # orientation (x, y, z, w), angular velocity, acceleration, each followed by 9 covariances
FIELD_DOUBLES = 12  # field, 9 covariances
# The types that are a header followed only by doubles, and how many of those.
DOUBLES = {IMU: IMU_DOUBLES, FIELD: FIELD_DOUBLES, VECTOR: 3, POSE: 7, QUATERNION: 4}
