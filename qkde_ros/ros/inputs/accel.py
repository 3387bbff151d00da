"""An accelerometer on a topic of its own, at a rate of its own, paired with the gyro as in a recording."""

import math
from collections.abc import Sequence

from sensor_msgs.msg import Imu

from qkde_ros.inputs.pairing import SAME_CLOCK_NS, AccelHold
from qkde_ros.messages.cdr import MalformedMessage
from qkde_ros.messages.imu import ImuConstants, ImuDecoder
from qkde_ros.messages.types import IMU
from qkde_ros.ros.inputs.line import Input, Line, Sample


class AccelInput(Input):
    """Each gyro sample lies between two readings, so it waits for up to one period of the accelerometer."""

    patience = 0.3
    settled = False

    def __init__(self, line: Line, topic: str) -> None:
        super().__init__(line)
        self._topic, self._decoder, self._hold = (
            line.node.resolve_topic_name(topic),
            ImuDecoder(),
            AccelHold(),
        )
        self._newest_ns: int | None = None
        self._silent = False  # it was waited for in vain, and is not again until it speaks
        self._joined = self._decoder.constants
        self._paired = self._unpaired = 0
        line.node.listen(Imu, topic, self._on_message)

    def _on_message(self, blob: bytes) -> None:
        try:
            stamp_ns, _, accel = self._decoder.read(blob)
        except MalformedMessage:
            self._health.drop_malformed()
            return
        self._newest_ns, self._silent = stamp_ns or self._node.arrival_ns(), False
        self._hold.add(self._newest_ns, accel)
        self._line.advance()

    def complete(self, waiting: Sequence[Sample], may_wait: bool) -> bool:
        sample = waiting[0]
        # No reading is about to come for a stamp that is zero, wild, or from another clock.
        coming = self._newest_ns is None or 0 < sample.stamp_ns - self._newest_ns < SAME_CLOCK_NS
        if coming and not self._silent:
            if may_wait:
                return False
            self._silent = True
        sample.accel = self._hold.at(sample.stamp_ns or sample.arrival_ns)
        if math.isnan(sample.accel[0]):
            sample.accel = None
            self._unpaired += 1
            return True
        self._paired += 1
        # The outputs repack the covariances only when they get another object.
        frame_id, gyro_covariance, _ = sample.constants
        joined = ImuConstants(frame_id, gyro_covariance, self._decoder.constants.accel_covariance)
        sample.constants = self._joined = self._joined if joined == self._joined else joined
        return True

    def report(self) -> None:
        if self._unpaired > self._paired and (cause := self._node.wrong_type(self._topic, IMU)):
            self._health.flag(f"{cause}, so the tilt drifts: correct accel_topic")
        elif self._unpaired > self._paired:
            self._health.flag(
                f"most gyro samples have no recent reading on {self._topic}, so the tilt drifts: "
                "check accel_topic, and that both topics are stamped by one clock"
            )
        self._paired = self._unpaired = 0
