"""The definitions that a bag stores beside its messages, for the types that this package writes."""

from pathlib import Path

from qkde_ros.messages.types import FIELD, FIX, IMU, ODOMETRY, POSE, QUATERNION, TRANSFORMS
from qkde_ros.recordings.libraries import typestore

# The standard messages, a paragraph each: its name, and then its constants and fields.
_PARAGRAPHS = Path(__file__).with_suffix(".txt").read_text().split("\n\n")
_FIELDS = {name: fields for name, *fields in map(str.splitlines, _PARAGRAPHS)}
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
