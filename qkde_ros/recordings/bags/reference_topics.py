"""The attitudes on a bag's Imu, Pose, Odometry and TF topics."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.frames import Chain, ancestors, find_chain, frame_name
from qkde_ros.messages import cdr
from qkde_ros.messages.imu import ORIENTATION_COVARIANCE
from qkde_ros.messages.poses import NAMES_BEFORE_POSE, Orientation, orientations
from qkde_ros.messages.types import DOUBLES, IMU, ODOMETRY, POSE, QUATERNION, TRANSFORMS
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.topics import TRUTH_NAME, frame_of, named_topic, with_messages
from qkde_ros.recordings.samples import CHUNK_ROWS

Attitude = tuple[int, Sequence[float]]  # stamp in ns, quaternion (w, x, y, z)
Attitudes = tuple[np.ndarray, np.ndarray]  # the same, (N,) and (N, 4)

_FLAG = "--reference-topic"
# A header and then doubles, which are read directly: where the quaternion starts among those.
_FLAT = {IMU: 0, POSE: 3, QUATERNION: 0}
_TYPES = [*_FLAT, *NAMES_BEFORE_POSE]
_NOTHING = (math.nan,) * 4
_FLAT_TILT = math.radians(0.5)


def reference_topic(bag: Bag, name: str | None, imu_topic: str | None, notes: list[str]) -> str:
    """The topic as the bag spells it, followed by any frames that were named."""
    if name:
        topic, colon, frames = _topic_and_frames(bag, name)
        return named_topic(bag, topic, _TYPES, _FLAG) + colon + frames
    names = [name for name in with_messages(bag, _TYPES) if not name.endswith("tf_static")]
    names = [name for name in names if _has_attitude(bag, name)]
    likely = [name for name in names if TRUTH_NAME.search(name)] or _best(bag, names, imu_topic, notes)
    if len(likely) == 1:
        return likely[0]
    problem = f"has several attitudes ({', '.join(likely)})" if names else "has no topic with an attitude"
    raise InputError(f"{bag.path} {problem}: give {_FLAG} or a --reference file. Its topics:{bag.listing()}")


def _best(bag: Bag, names: list[str], imu_topic: str | None, notes: list[str]) -> list[str]:
    """Those that tilt come before flat ones, and then any other before the IMU's own."""
    tilting = [name for name in names if _tilts(bag, name)] if len(names) > 1 else []
    best = [name for name in tilting or names if name != imu_topic] or tilting or names
    if tilting and len(best) == 1 and (flat := [name for name in names if name not in [*tilting, imu_topic]]):
        notes.append(f"the reference is {best[0]}, which tilts; --reference chooses {', '.join(flat)}")
    return best


def _tilts(bag: Bag, topic: str) -> bool:
    try:
        return any(_has_tilt(quaternion) for _, quaternion in topic_attitudes(bag, topic, [])[1])
    except InputError:  # a TF topic with several moving frames, among which only the user can choose
        return False


def _has_tilt(quaternion: np.ndarray) -> bool:
    rotations = quaternion[is_rotation(quaternion)]
    return bool((np.hypot(rotations[:, 1], rotations[:, 2]) > _FLAT_TILT / 2).any())


def topic_attitudes(bag: Bag, name: str, notes: list[str]) -> tuple[str, Iterator[Attitudes]]:
    """A description, and the attitudes. A message without a stamp has its record time."""
    topic, _, frames = _topic_and_frames(bag, name)
    msgtype = bag.topics[topic].msgtype
    if msgtype == TRANSFORMS:
        description, attitudes = _transform_attitudes(bag, topic, frames)
        return description, _noting_flat(attitudes, description, "odom" in description, notes)
    if frames:
        raise InputError(f"{topic} is not a TF topic, so it takes no frames: drop :{frames}")
    if msgtype == IMU:
        notes.append(
            f"the reference is the orientation on {topic}, which on a real IMU is only another estimate"
        )
        return topic, _flat(bag, topic)
    attitudes = _flat(bag, topic) if msgtype in _FLAT else _batched(_nested(bag, topic))
    return topic, _noting_flat(attitudes, topic, msgtype == ODOMETRY, notes)


def body_frame(bag: Bag, name: str) -> str | None:
    """The last frame that a reference names. For a pose that is its world, and it has no other."""
    topic, _, frames = _topic_and_frames(bag, name)
    if frames:
        return frame_name(frames.rpartition(":")[2])
    if bag.topics[topic].msgtype in _FLAT:
        return frame_name(frame_of(bag, topic)) or ("" if bag.topics[topic].msgtype == IMU else None)
    names = next((found[0].frames for _, found in _decoded(bag, topic) if found), [])
    return (frame_name(names[-1]) or None) if names else None


def _noting_flat(
    attitudes: Iterator[Attitudes], description: str, odometry: bool, notes: list[str]
) -> Iterator[Attitudes]:
    """What never tilts, and is not called the truth, has come from wheels or from a planar filter."""
    flat = not TRUTH_NAME.search(description)
    for stamp_ns, quaternion in attitudes:
        flat = flat and not _has_tilt(quaternion)
        yield stamp_ns, quaternion
    if flat:
        source = (
            "wheel odometry only, whose yaw drifts more than a gyro's" if odometry else "a planar estimate"
        )
        notes.append(
            f"the reference, {description}, never tilts and looks like {source}, so the errors may be its "
            "own: choose a better one with --reference"
        )


def _topic_and_frames(bag: Bag, name: str) -> tuple[str, str, str]:
    """A colon sets the frames apart, unless it is part of a topic's own name."""
    return (name, "", "") if name in bag.topics else name.partition(":")


def _batched(attitudes: Iterator[Attitude]) -> Iterator[Attitudes]:
    """Single attitudes, gathered into arrays."""
    while batch := list(islice(attitudes, CHUNK_ROWS)):
        yield np.array([row[0] for row in batch], np.int64), np.array([row[1] for row in batch], float)


def _has_attitude(bag: Bag, topic: str) -> bool:
    """An IMU's driver that has no orientation leaves it zero, or at the identity."""
    if bag.topics[topic].msgtype != IMU:
        return True
    _, quaternion = next(_flat(bag, topic), (None, np.empty((0, 4))))
    return bool((is_rotation(quaternion) & quaternion[:, 1:].any(axis=1)).any())


def is_rotation(quaternion: np.ndarray) -> np.ndarray:
    """Which rows of (N, 4) are of unit length, give or take rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(np.linalg.norm(quaternion, axis=1) - 1) < 0.1


def _flat(bag: Bag, topic: str) -> Iterator[Attitudes]:
    msgtype = bag.topics[topic].msgtype
    for record_ns, blobs in bag.batches(topic, CHUNK_ROWS):
        stamp_ns, values, _, _ = cdr.decode_many(blobs, DOUBLES[msgtype])
        quaternion = np.roll(values[:, _FLAT[msgtype] :][:, :4], 1, axis=1)
        if msgtype == IMU:
            quaternion[values[:, ORIENTATION_COVARIANCE.start] == -1] = np.nan
        yield np.where(stamp_ns, stamp_ns, record_ns), quaternion


def _decoded(bag: Bag, topic: str) -> Iterator[tuple[int, list[Orientation]]]:
    """Record times, and what each message holds: nothing, if it is malformed."""
    msgtype = bag.topics[topic].msgtype
    for _, record_ns, blob in bag.messages([topic]):
        try:
            found = orientations(blob, msgtype)
        except cdr.MalformedMessage:
            found = []
        yield record_ns, found


def _nested(bag: Bag, topic: str) -> Iterator[Attitude]:
    for record_ns, found in _decoded(bag, topic):
        yield (found[0].stamp_ns or record_ns, found[0].quaternion) if found else (record_ns, _NOTHING)


def _transforms(bag: Bag, topic: str) -> Iterator[tuple[str, str, Attitude]]:
    for record_ns, found in _decoded(bag, topic):
        for stamp_ns, (parent, child), quaternion, _ in found:
            yield frame_name(parent), frame_name(child), (stamp_ns or record_ns, quaternion)


def _transform_attitudes(bag: Bag, topic: str, frames: str) -> tuple[str, Iterator[Attitudes]]:
    """PARENT to CHILD through the tree. Without PARENT, from the root of CHILD's tree."""
    static = [name for name in with_messages(bag, [TRANSFORMS]) if name == f"{topic}_static"]
    fixed = {(parent, child): q for name in static for parent, child, (_, q) in _transforms(bag, name)}
    counts = Counter((parent, child) for parent, child, _ in _transforms(bag, topic))
    parents = {child: parent for parent, child in [*fixed, *counts]}
    world, _, body = map(frame_name, frames.rpartition(":"))
    body = body or (next(iter(counts))[1] if len(counts) == 1 else "")
    world = world or ancestors(parents, body)[-1]
    chain = find_chain(parents, world, body) or Chain([], [])
    moving = [link for link in chain.up + chain.down if link in counts]
    if not moving:
        lines = "".join(
            f"\n  {topic}:{parent}:{child}  {count} transforms" for (parent, child), count in counts.items()
        )
        raise InputError(
            f"choose two frames joined by a moving transform, with {_FLAG} {topic}:PARENT:CHILD:{lines}"
        )
    pacing = max(moving, key=counts.__getitem__)

    def attitudes() -> Iterator[Attitude]:
        # The busiest link sets the stamps; slower ones, such as map to odom, hold their newest value.
        newest: dict[tuple[str, str], Any] = dict(fixed)
        for parent, child, (stamp_ns, rotation) in _transforms(bag, topic):
            newest[parent, child] = rotation
            if (parent, child) == pacing and all(link in newest for link in moving):
                yield stamp_ns, chain.rotation(newest)

    return f"{topic} {world} to {body}", _batched(attitudes())
