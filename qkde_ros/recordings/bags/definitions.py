"""The definitions that a bag stores beside its messages, for the types that this package writes."""

from qkde_ros.messages.types import FIELD, FIX, IMU, ODOMETRY, POSE, QUATERNION, TRANSFORMS
from qkde_ros.recordings.libraries import typestore

_HEADER = "std_msgs/Header header"
_XYZ = ["float64 x", "float64 y", "float64 z"]
_COVARIANCE = "float64[36] covariance"
_FIELDS = {
    "builtin_interfaces/Time": ["int32 sec", "uint32 nanosec"],
    "std_msgs/Header": ["builtin_interfaces/Time stamp", "string frame_id"],
    "geometry_msgs/Point": _XYZ,
    "geometry_msgs/Vector3": _XYZ,
    "geometry_msgs/Quaternion": [*_XYZ, "float64 w"],
    "geometry_msgs/QuaternionStamped": [_HEADER, "geometry_msgs/Quaternion quaternion"],
    "geometry_msgs/Pose": ["geometry_msgs/Point position", "geometry_msgs/Quaternion orientation"],
    "geometry_msgs/PoseStamped": [_HEADER, "geometry_msgs/Pose pose"],
    "geometry_msgs/Transform": ["geometry_msgs/Vector3 translation", "geometry_msgs/Quaternion rotation"],
    "geometry_msgs/TransformStamped": [_HEADER, "string child_frame_id", "geometry_msgs/Transform transform"],
    "tf2_msgs/TFMessage": ["geometry_msgs/TransformStamped[] transforms"],
    "geometry_msgs/PoseWithCovariance": ["geometry_msgs/Pose pose", _COVARIANCE],
    "geometry_msgs/Twist": ["geometry_msgs/Vector3 linear", "geometry_msgs/Vector3 angular"],
    "geometry_msgs/TwistWithCovariance": ["geometry_msgs/Twist twist", _COVARIANCE],
    "nav_msgs/Odometry": [
        _HEADER,
        "string child_frame_id",
        "geometry_msgs/PoseWithCovariance pose",
        "geometry_msgs/TwistWithCovariance twist",
    ],
    "sensor_msgs/NavSatStatus": [
        *(f"int8 STATUS_{name}" for name in ("UNKNOWN=-2", "NO_FIX=-1", "FIX=0", "SBAS_FIX=1", "GBAS_FIX=2")),
        *(f"uint16 SERVICE_{name}" for name in ("UNKNOWN=0", "GPS=1", "GLONASS=2", "COMPASS=4", "GALILEO=8")),
        "int8 status",
        "uint16 service",
    ],
    "sensor_msgs/NavSatFix": [
        *(
            f"uint8 COVARIANCE_TYPE_{name}"
            for name in ("UNKNOWN=0", "APPROXIMATED=1", "DIAGONAL_KNOWN=2", "KNOWN=3")
        ),
        _HEADER,
        "sensor_msgs/NavSatStatus status",
        *(f"float64 {name}" for name in ("latitude", "longitude", "altitude")),
        "float64[9] position_covariance",
        "uint8 position_covariance_type",
    ],
    "sensor_msgs/MagneticField": [
        _HEADER,
        "geometry_msgs/Vector3 magnetic_field",
        "float64[9] magnetic_field_covariance",
    ],
    "sensor_msgs/Imu": [
        _HEADER,
        "geometry_msgs/Quaternion orientation",
        "float64[9] orientation_covariance",
        "geometry_msgs/Vector3 angular_velocity",
        "float64[9] angular_velocity_covariance",
        "geometry_msgs/Vector3 linear_acceleration",
        "float64[9] linear_acceleration_covariance",
    ],
}
_LATCHED = (
    "- {history: 1, depth: 1, reliability: 1, durability: 1, deadline: {sec: 0, nsec: 0}, "
    "lifespan: {sec: 0, nsec: 0}, liveliness: 1, liveliness_lease_duration: {sec: 0, nsec: 0}, "
    "avoid_ros_namespace_conventions: false}"
)
TYPE_HASHES = {
    IMU: "RIHS01_7d9a00ff131080897a5ec7e26e315954b8eae3353c3f995c55faf71574000b5b",
    FIELD: "RIHS01_e80f32f56a20486c9923008fc1a1db07bbb273cbbf6a5b3bfa00835ee00e4dff",
    POSE: "RIHS01_10f3786d7d40fd2b54367835614bff85d4ad3b5dab62bf8bca0cc232d73b4cd8",
    QUATERNION: "RIHS01_381add86c6c3160644d228ca342182c7fd6c7fab11c7a85ad817a9cc22dbac6e",
    ODOMETRY: "RIHS01_3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0",
    FIX: "RIHS01_62223ab3fe210a15976021da7afddc9e200dc9ec75231c1b6a557fc598a65404",
    TRANSFORMS: "RIHS01_e369d0f05a23ae52508854b66f6aa0437f3449d652e8cbf22d5abe85d020f087",
}


def describe(msgtype: str) -> tuple[str, str]:
    """A type's definition followed by those of its parts, and its hash. Other types need rosbags."""
    if msgtype not in TYPE_HASHES:
        return typestore().generate_msgdef(msgtype, ros_version=2)[0], typestore().hash_rihs01(msgtype)
    own, *parts = dict.fromkeys(_with_parts(msgtype.replace("/msg/", "/")))
    lines = list(_FIELDS[own])
    for part in parts:
        lines += ["=" * 80, f"MSG: {part}", *_FIELDS[part]]
    return "\n".join(lines) + "\n", TYPE_HASHES[msgtype]


def offered_qos(topic: str) -> str:
    """As rosbag2 stores it. Static transforms must be played latched, or no listener takes them."""
    return _LATCHED if topic == "/tf_static" else ""


def _with_parts(name: str) -> list[str]:
    types = [line.split()[0].removesuffix("[]") for line in _FIELDS[name]]
    return [name, *(part for kind in types if kind in _FIELDS for part in _with_parts(kind))]
