"""A bag's reference attitude in RViz: a pale shell around the estimate, and the angle between the two."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qkde_ros.analysis.validation.track import Track
from qkde_ros.core.geometry import rotations
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.core.settings import Settings
from qkde_ros.messages import cdr
from qkde_ros.messages.types import TRANSFORMS
from qkde_ros.parameters.options import QUEUE_DEPTH
from qkde_ros.recordings.bags.reference_topics import Attitudes
from qkde_ros.recordings.references import open_reference
from qkde_ros.ros import markers
from qkde_ros.ros.install import message_class
from qkde_ros.ros.parameters import SpecifiedNode
from qkde_ros.simulation.bag import TRUTH_TOPIC
from qkde_ros.timing.stamp_gate import StampGate

TRUTH_FRAME = "imu_truth"
# A slow RViz takes one message a frame, and lets the node's markers expire if these crowd them out.
_DRAW_SECONDS = 0.7
_HALF = math.sqrt(0.5)
_WORLD_FROM_ENU = {"nwu": (_HALF, 0.0, 0.0, -_HALF), "ned": (0.0, _HALF, _HALF, 0.0)}


def read_truth(values: Mapping[str, Any]) -> Attitudes:
    """The player's `truth_topic` in its `world_frame`. A simulated one is in ENU, an autopilot's in NED.

    Any other is taken as given.
    """
    settings = Settings(world_frame=values.get("world_frame", "enu"))
    chunks = open_reference(values["bag"], values["truth_topic"], settings=settings).attitudes
    stamp_ns, quaternion = map(np.concatenate, zip(*chunks, strict=True))
    if settings.world_frame != "enu" and values["truth_topic"] == TRUTH_TOPIC:
        quaternion = rotations.multiply(np.array(_WORLD_FROM_ENU[settings.world_frame]), quaternion)
    return stamp_ns, quaternion


class TruthView:
    """Turns the frame imu_truth, at the estimate's own place so that perspective treats both alike."""

    def __init__(self, node: SpecifiedNode, truth: Attitudes) -> None:
        self.answer = b""  # the newest message on imu/data
        self._stamp_ns, self._quaternion = truth
        self._track, self._world_frame = Track([truth]), node.values["world_frame"]
        self._fixed_frame = frame_name(node.values["fixed_frame"])
        self._encode = cdr.Encoder(7, self._fixed_frame, TRUTH_FRAME).one
        self._gate = StampGate[bytes]()
        self._tf = node.create_publisher(message_class(TRANSFORMS), "/tf", QUEUE_DEPTH)
        self._markers = node.create_publisher(markers.MarkerArray, markers.TOPIC, markers.QUEUE_DEPTH)
        upright = markers.upright(self._world_frame, tuple(self._quaternion[0].tolist()))
        self._shell = markers.airframe(TRUTH_FRAME, "truth", upright, shell=True)
        node.every(_DRAW_SECONDS, self._draw)

    def publish(self, stamp_ns: int) -> None:
        if row := int(np.searchsorted(self._stamp_ns, stamp_ns, side="right")):
            w, x, y, z = self._quaternion[row - 1]
            for transform in self._gate.offer(stamp_ns, self._encode(stamp_ns, 0.0, 0.0, 0.0, x, y, z, w)):
                self._tf.publish(transform)

    def _draw(self) -> None:
        if self.answer and self._markers.get_subscription_count():
            stamp_ns, _, (x, y, z, w) = cdr.decode(self.answer, 4)
            (error,) = rotations.angle_between(self._track.at(np.array([stamp_ns])), np.array([w, x, y, z]))
            text = "no truth" if math.isnan(error) else f"error {math.degrees(error):.2f} deg"
            height = -0.68 if self._world_frame == "ned" else 0.68
            caption = markers.caption(self._fixed_frame, "truth", 0, text, height, markers.BLUE)
            self._markers.publish(markers.MarkerArray(markers=[*self._shell, caption]))
