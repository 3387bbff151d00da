"""What the node publishes for each sample, written straight to CDR."""

import contextlib
import math
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, QuaternionStamped, Vector3Stamped
from rclpy.publisher import Publisher
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription
from sensor_msgs.msg import Imu

from qkde_ros.core.attitude import tilt_from_gravity
from qkde_ros.core.faults import BAD_GYRO
from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.core.geometry.quaternion import (
    IDENTITY,
    UNIT_MATRIX,
    Matrix,
    Quaternion,
    Vector,
    about_z,
    conjugate,
    multiply,
    rotate,
)
from qkde_ros.core.geometry.vectors import scaled
from qkde_ros.core.output import Output
from qkde_ros.core.run import Pipeline
from qkde_ros.core.screening.sensors import LARGEST_FIELD, calibrated_accel, calibrated_field, usable
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages.cdr import Encoder
from qkde_ros.messages.imu import ImuConstants, ImuEncoder
from qkde_ros.messages.poses import RotationEncoder
from qkde_ros.messages.types import TRANSFORMS
from qkde_ros.parameters.options import OPTIONS, QUEUE_DEPTH
from qkde_ros.ros.health import Health
from qkde_ros.ros.install import has_tf_messages, message_class
from qkde_ros.ros.parameters import SpecifiedNode
from qkde_ros.ros.serving import Unserved, raw_sender, take_all
from qkde_ros.timing.pacing import Grid, period_ns
from qkde_ros.timing.stamp_gate import CONFIRMING_SAMPLES, StampGate

_UNKNOWN = ImuEncoder.pack_covariance(*[0.0] * 9)
_ABSENT = ImuEncoder.pack_covariance(-1.0, *[0.0] * 8)
_TF_GLANCE = 200  # messages; with an IMU at 2 kHz, they still hold one of a 10 Hz odometry
_EXTRA_TYPES = {
    "imu/quaternion": QuaternionStamped,
    "imu/pose": PoseStamped,
    "imu/rpy/filtered": Vector3Stamped,
    "imu/rpy/raw": Vector3Stamped,
}


def _output_covariance(covariance: Any, scale: float, matrix: Matrix) -> bytes:
    """A driver's covariance in SI units and in the output's frame, packed."""
    if scale != 1.0 or matrix != UNIT_MATRIX:
        to_body = scale * np.reshape(matrix, (3, 3))
        with np.errstate(all="ignore"):
            covariance = (to_body @ np.reshape(covariance, (3, 3)) @ to_body.T).ravel().tolist()
    return ImuEncoder.pack_covariance(*covariance) if math.isfinite(sum(covariance)) else _UNKNOWN


def _instant_attitude(pipeline: Pipeline, accel: Vector, field: Vector | None) -> Quaternion:
    """From these two readings alone."""
    config, yaw = pipeline.config, pipeline.config.initial_yaw
    tilt = tilt_from_gravity(scaled(calibrated_accel(pipeline.run.sensors, config, accel), config.up), 0.0)
    if field is not None and usable(field, LARGEST_FIELD):
        x, y, _ = rotate(tilt, calibrated_field(config, field))
        yaw = config.north - math.atan2(y, x)
    return multiply(about_z(yaw + config.yaw_offset), tilt)


class Outputs:
    """imu/data, /tf, and the topics that are built only while they have a subscriber.

    With `madgwick_yaw_offset` they follow imu_filter_madgwick: that offset is on neither /tf nor
    imu/rpy/raw, and the angles carry the IMU's frame.
    """

    def __init__(
        self,
        node: SpecifiedNode,
        estimator: StreamingEstimator,
        options: Mapping[str, Any],
        extra_topics: Iterable[str],
        madgwick_yaw_offset: float | None = None,
    ) -> None:
        self._node, self._estimator = node, estimator
        self._angles_in_imu_frame = madgwick_yaw_offset is not None
        self._undo_offset = about_z(-madgwick_yaw_offset) if madgwick_yaw_offset else None
        self._fixed_frame = frame_name(options["fixed_frame"])
        self._child_frame = frame_name(options["child_frame"])
        self._reverse = options["reverse_tf"]
        self._publish_imu = raw_sender(self._advertise(Imu, "imu/data"))
        self._extras = {topic: self._advertise(_EXTRA_TYPES[topic], topic) for topic in extra_topics}
        self._gate = StampGate[tuple[int, bytes]](period_ns(options["output_rate"]))
        self._tf: Publisher | None = None
        self._tf_reader: Subscription | None = None
        self._own_transforms: deque[bytes] = deque(maxlen=QUEUE_DEPTH)
        self._wanted: list[str] = []
        self._encode_extra = {count: Encoder(count, self._fixed_frame).one for count in (3, 4, 7)}
        self._tf_encoder: RotationEncoder | None = None
        self._accel_scale = 1.0
        self._turning_frame = ""
        self.retune(options)

    def _advertise(self, message_type: type, topic: str) -> Publisher:
        overrides = QoSOverridingOptions.with_default_policies()
        return self._node.advertise(message_type, topic, QUEUE_DEPTH, qos_overriding_options=overrides)

    def retune(self, options: Mapping[str, Any]) -> None:
        variance = options["orientation_stddev"] ** 2
        self._fixed_covariance = (variance, 0, 0, 0, variance, 0, 0, 0, variance) if variance else None
        self._covariance: Matrix | None = None  # the one that is packed
        self._tf_grid = Grid(options["tf_rate"]) if options["tf_rate"] else None
        if options["publish_tf"] and self._tf is None and has_tf_messages():
            self._tf = self._advertise(message_class(TRANSFORMS), "/tf")
        self._publish_tf = raw_sender(self._tf) if self._tf and options["publish_tf"] else None

    def set_frame(self, frame_id: str, with_tf: bool) -> None:
        """Set the frame of imu/data."""
        self._imu_encoder = ImuEncoder(frame_id)
        if self._angles_in_imu_frame:
            self._encode_extra[3] = Encoder(3, frame_id).one
        self._constants: ImuConstants | None = None
        self._turning_frame = self._child_frame or frame_id or str(OPTIONS["child_frame"].default)
        if self._turning_frame == self._fixed_frame:
            self._node.say_once(
                "the IMU's frame is fixed_frame itself, so /tf is left out: change fixed_frame"
            )
            with_tf = False
        self._tf_encoder = RotationEncoder(*self._tf_link()) if with_tf else None

    def _tf_link(self) -> tuple[str, str]:
        turning = self._turning_frame or self._child_frame
        return (turning, self._fixed_frame) if self._reverse else (self._fixed_frame, turning)

    @property
    def tf_turning_frame(self) -> str:
        """The frame that /tf turns as the body of imu/data does; empty if none."""
        return self._turning_frame if self._publish_tf and self._tf_encoder else ""

    def poll_subscribers(self) -> None:
        self._wanted = [topic for topic, output in self._extras.items() if output.get_subscription_count()]

    def report(self, health: Health, tree: StaticTree) -> None:
        """Call once a second."""
        child = self._tf_link()[1] if self._publish_tf else ""
        for topic, parent in ("/tf_static", tree.parent(child)), ("/tf", self._other_parent(child)):
            if parent:
                health.flag(
                    f"{child} already has the parent {parent} on {topic}, and a second transform breaks the "
                    "tree: set publish_tf:=false, or another child_frame, or reverse_tf:=true"
                )
        if self._gate.dropped > CONFIRMING_SAMPLES:
            health.flag("the stamps jump about, so those samples are left off /tf: check the driver's clock")
        self._gate.dropped = 0
        if not health.running:
            self._send_transforms(self._gate.release_lone())

    def _other_parent(self, child: str) -> str:
        """The parent that another node gives `child` among the newest messages on /tf, if any.

        Hearing /tf costs CPU, so the node does so only where a clash is likely.
        """
        node, tf = self._node, self._tf
        if not tf or child in ("", OPTIONS["child_frame"].default) or node.count_publishers("/tf") < 2:
            return ""
        if self._tf_reader is None:
            qos = QoSProfile(depth=_TF_GLANCE, reliability=ReliabilityPolicy.BEST_EFFORT)
            self._tf_reader = node.create_subscription(
                tf.msg_type, "/tf", lambda blob: None, qos, callback_group=Unserved(), raw=True
            )
        own, name = set(self._own_transforms), child.encode()
        for blob in take_all(self._tf_reader):
            if name in blob and blob not in own:
                with contextlib.suppress(RuntimeError):  # a damaged message is none of this node's concern
                    for link in deserialize_message(blob, tf.msg_type).transforms:
                        if frame_name(link.child_frame_id) == child:
                            return frame_name(link.header.frame_id)
        return ""

    def publish(
        self, out: Output, constants: ImuConstants, accel: Vector | None, field: Vector | None
    ) -> None:
        """Publish the estimator's newest result, given what came with its sample."""
        if out.covariance is not self._covariance:
            self._covariance = out.covariance
            self._of_attitude = ImuEncoder.pack_covariance(*self._fixed_covariance or out.covariance)
        if constants is not self._constants or out.accel_scale != self._accel_scale:
            self._pack_sensor_covariances(constants, out.accel_scale)
        stamp_ns, attitude = out.stamp_ns, out.quaternion
        covariances = (
            self._of_attitude,
            _ABSENT if out.faults & BAD_GYRO else self._of_rate,
            self._of_accel if out.accel_ok else _ABSENT,
        )
        message = self._imu_encoder.imu(stamp_ns, attitude, out.rate, out.accel, covariances)
        self._publish_imu(message)
        if self._publish_tf and self._tf_encoder:
            if self._undo_offset:
                attitude = multiply(self._undo_offset, attitude)
            transform = self._tf_encoder.rotation(message, conjugate(attitude) if self._reverse else attitude)
            if self._tf_grid or not self._gate.passes(stamp_ns):
                self._send_transforms(self._gate.offer(stamp_ns, (stamp_ns, transform)))
            else:
                self._publish_tf(transform)
            self._own_transforms.append(transform)
        if self._wanted:
            self._publish_extras(out, accel, field)

    def _pack_sensor_covariances(self, constants: ImuConstants, accel_scale: float) -> None:
        self._constants, self._accel_scale = constants, accel_scale
        config = self._estimator.pipeline.config
        of_gyro, of_accel = config.body_from_gyro, config.body_from_accel
        self._of_rate = _output_covariance(constants.gyro_covariance, config.gyro_scale, of_gyro)
        self._of_accel = _output_covariance(constants.accel_covariance, accel_scale, of_accel)

    def _publish_extras(self, out: Output, accel: Vector | None, field: Vector | None) -> None:
        w, x, y, z = out.quaternion
        for topic in self._wanted:
            values: tuple[float, ...]
            if topic == "imu/quaternion":
                values = x, y, z, w
            elif topic == "imu/pose":
                values = 0.0, 0.0, 0.0, x, y, z, w
            elif topic == "imu/rpy/filtered":
                values = to_rpy(out.quaternion)
            elif out.accel_ok and accel:
                instant = _instant_attitude(self._estimator.pipeline, accel, field)
                values = to_rpy(multiply(self._undo_offset or IDENTITY, instant))
            else:
                continue
            self._extras[topic].publish(self._encode_extra[len(values)](out.stamp_ns, *values))

    def _send_transforms(self, transforms: Iterable[tuple[int, bytes]]) -> None:
        for stamp_ns, transform in transforms:
            if self._publish_tf and (not self._tf_grid or self._tf_grid.is_due(stamp_ns)):
                self._publish_tf(transform)
