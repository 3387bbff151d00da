"""The magnetometer. Each reading goes with the next IMU sample."""

import math
import time
from collections.abc import Callable, Sequence

from qkde_ros.core.faults import BAD_VECTOR
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion, Vector
from qkde_ros.inputs.static_tree import turned_soft_iron
from qkde_ros.messages.cdr import MalformedMessage, decode
from qkde_ros.messages.types import FIELD, FIELD_DOUBLES
from qkde_ros.parameters.options import remapping
from qkde_ros.ros.health import SILENCE_SECONDS
from qkde_ros.ros.inputs.line import Input, Line, Sample
from qkde_ros.ros.inputs.mount import MountInput
from qkde_ros.ros.inputs.px4 import SensorTopic

_SAME_HEADING = math.radians(3.0)  # about what a single reading errs by anyway


class FieldInput(Input):
    """The first samples wait for the first reading and its frame, so that no yaw is made up."""

    patience = 0.5

    def __init__(self, line: Line, mount: MountInput, on_new_frame: Callable[[], None]) -> None:
        super().__init__(line)
        self._mount, self._on_new_frame = mount, on_new_frame
        self._topic, self._frame_id, self._blanks = line.node.resolve_topic_name("imu/mag"), "", 0
        self._heard_at = time.monotonic()
        self._fresh: Vector | None = None
        self.newest: Vector | None = None  # of the usable readings
        self.settled = False
        SensorTopic(line, FIELD, "imu/mag", self._on_message)

    def take(self) -> Vector | None:
        """The newest reading since the last call, if any."""
        fresh, self._fresh = self._fresh, None
        return fresh

    def _imu_from_field(self) -> Quaternion | None:
        """None where the two have different frames, and /tf_static does not join them."""
        imu, own = frame_name(self._mount.sensor_frame), frame_name(self._frame_id)
        return self._line.tree.rotation(imu, own) if imu and own else IDENTITY

    def turned(self, soft_iron: tuple[float, ...]) -> tuple[float, ...]:
        return turned_soft_iron(soft_iron, self._imu_from_field() or IDENTITY)

    def _on_message(self, blob: bytes) -> None:
        try:
            _, frame_id, values = decode(blob, FIELD_DOUBLES)
        except MalformedMessage:
            self._health.drop_malformed()
            return
        x, y, z = values[:3]  # mavros writes -1 into the covariance, which only an Imu reads as absent
        if math.isnan(x) and math.isnan(y) and math.isnan(z):
            self._blanks += 1  # as Phidgets' driver sends between two readings
            return
        if frame_id != self._frame_id and (not self._frame_id or time.monotonic() - self._heard_at > 1.0):
            self._frame_id = frame_id
            if self._mount.input_frame is not None:
                self._on_new_frame()
        self._health.counts["fields"] += 1
        self._heard_at = time.monotonic()
        if not math.isfinite(x + y + z):
            self._fresh = BAD_VECTOR
            return
        self._fresh = self.newest = x, y, z
        if not self.settled:
            self._line.advance()

    def complete(self, waiting: Sequence[Sample], may_wait: bool) -> bool:
        if not self.settled:
            if may_wait and (self.newest is None or self._imu_from_field() is None):
                return False
            self.settled = True
            if waiting[0].field in (None, BAD_VECTOR) and self._turn(waiting) < _SAME_HEADING:
                waiting[0].field = self.newest or waiting[0].field
        return True

    def _turn(self, waiting: Sequence[Sample]) -> float:
        """About how far the sensor turned while these samples waited, in rad."""
        first, last = waiting[0], waiting[-1]
        span_ns = last.stamp_ns - first.stamp_ns or last.arrival_ns - first.arrival_ns
        mean_rate = [sum(axis) / len(waiting) for axis in zip(*(s.gyro for s in waiting), strict=True)]
        return math.hypot(*mean_rate) * self._estimator.pipeline.config.gyro_scale * abs(span_ns) * 1e-9

    def report(self) -> None:
        if self._health.running and time.monotonic() - self._heard_at > SILENCE_SECONDS:
            cause = self._node.wrong_type(self._topic, FIELD)
            remedy = f"{'' if cause else 'start the magnetometer, or '}give {remapping('imu/mag')}"
            cause = cause or f"{'only NaN' if self._blanks else 'no messages'} on {self._topic}"
            self._health.flag(
                f"{cause}, so the node carries on with six axes and yaw drifts: {remedy}", seconds=0.5
            )
        self._blanks = 0
