"""What the node publishes for each sample, written straight to CDR."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from geometry_msgs.msg import PoseStamped, QuaternionStamped, Vector3Stamped
from rclpy.publisher import Publisher
from rclpy.qos_overriding_options import QoSOverridingOptions
from sensor_msgs.msg import Imu

from qkde_ros.core import faults
from qkde_ros.core.engine import Engine, Output
from qkde_ros.core.quaternion import Vector, from_rpy, rotate_covariance, to_rpy
from qkde_ros.recordings.cdr import IMU_DOUBLES, Encoder
from qkde_ros.ros import markers
from qkde_ros.ros.frames import frame_name
from qkde_ros.ros.install import has_tf_messages
from qkde_ros.ros.options import OPTIONS, QUEUE_DEPTH
from qkde_ros.ros.parameters import SpecifiedNode

Covariance = tuple[float, ...]

_UNKNOWN: Covariance = (0.0,) * 9
_ABSENT: Covariance = (-1.0,) + (0.0,) * 8
_EXTRA_TYPES = {
    "imu/quaternion": QuaternionStamped,
    "imu/pose": PoseStamped,
    "imu/rpy/filtered": Vector3Stamped,
    "imu/rpy/raw": Vector3Stamped,
}


class _SensorCovariance:
    """A driver's covariance in SI units and in the output's frame. Drivers seldom change it."""

    def __init__(self, mount_rpy: Iterable[float]) -> None:
        self._mount = from_rpy(tuple(mount_rpy))
        self._source: tuple[Covariance, float] = _UNKNOWN, 1.0
        self._converted = _UNKNOWN

    def convert(self, covariance: Covariance, scale: float) -> Covariance:
        if (covariance, scale) != self._source:
            self._source = covariance, scale
            converted: Covariance = tuple(scale * scale * value for value in covariance)
            if self._mount[0] != 1.0:
                converted = rotate_covariance(self._mount, converted)  # type: ignore[arg-type]
            self._converted = converted if math.isfinite(sum(converted)) else _UNKNOWN
        return self._converted


class Outputs:
    """imu/data, /tf, the markers, and the topics that are built only while they have a subscriber."""

    def __init__(self, node: SpecifiedNode, options: Mapping[str, Any], extra_topics: Iterable[str]) -> None:
        self._node = node
        self._fixed_frame = frame_name(options["fixed_frame"])
        self._child_frame = frame_name(options["child_frame"])
        self._reverse = options["reverse_tf"]
        self._imu = self._advertise(Imu, "imu/data")
        self._extras = {topic: self._advertise(_EXTRA_TYPES[topic], topic) for topic in extra_topics}
        self._markers = node.create_publisher(markers.MarkerArray, markers.TOPIC, 1)
        self._tf: Publisher | None = None
        self._wanted: list[str] = []
        self._encode_world = {count: Encoder(count, self._fixed_frame).one for count in (3, 4, 7)}
        self._encode_tf: Callable[..., bytes] | None = None
        self._next_tf_ns = 0
        self._turning_frame = ""
        self.retune(options)

    def _advertise(self, message_type: type, topic: str) -> Publisher:
        overrides = QoSOverridingOptions.with_default_policies()
        return self._node.create_publisher(message_type, topic, QUEUE_DEPTH, qos_overriding_options=overrides)

    def retune(self, options: Mapping[str, Any]) -> None:
        variance = options["orientation_stddev"] ** 2
        self._fixed_covariance = (variance, 0, 0, 0, variance, 0, 0, 0, variance) if variance else None
        self._tf_period_ns = round(1e9 / max(options["tf_rate"], 1e-6)) if options["tf_rate"] else 0
        self._next_tf_ns = 0
        if options["publish_tf"] and self._tf is None and has_tf_messages():
            from tf2_msgs.msg import TFMessage

            self._tf = self._advertise(TFMessage, "/tf")
        self._active_tf = self._tf if options["publish_tf"] else None

    def set_frame(self, frame_id: str, mount_rpy: Iterable[float], with_tf: bool) -> None:
        """Set the frame of imu/data, and how the sensor is mounted in it."""
        self._encode_imu = Encoder(IMU_DOUBLES, frame_id).one
        self._gyro_covariance = _SensorCovariance(mount_rpy)
        self._accel_covariance = _SensorCovariance(mount_rpy)
        self._turning_frame = self._child_frame or frame_id or str(OPTIONS["child_frame"].default)
        if self._turning_frame == self._fixed_frame:
            self._node.say_once(
                "the IMU's frame is fixed_frame itself, so /tf is left out: change fixed_frame"
            )
            with_tf = False
        self._encode_tf = Encoder(7, *self._tf_link()).one if with_tf else None

    def _tf_link(self) -> tuple[str, str]:
        turning = self._turning_frame or self._child_frame
        return (turning, self._fixed_frame) if self._reverse else (self._fixed_frame, turning)

    @property
    def tf_child(self) -> str:
        """The frame that /tf gives a parent; empty if none, or none yet."""
        return self._tf_link()[1] if self._active_tf else ""

    def poll_subscribers(self) -> None:
        self._wanted = [topic for topic, output in self._extras.items() if output.get_subscription_count()]

    def publish_markers(self) -> None:
        """Again and again, because RViz forgets its markers whenever time goes back."""
        if self._turning_frame and self._markers.get_subscription_count():
            self._markers.publish(markers.airframe(self._turning_frame, "estimate"))

    def publish(self, out: Output, sample: tuple[float, ...], engine: Engine, field: Vector | None) -> None:
        """Publish `out`, which `engine` made of the Imu message's doubles in `sample`."""
        stamp_ns = out.stamp_ns
        w, x, y, z = out.quaternion
        gyro_ok = not out.faults & faults.BAD_GYRO
        self._imu.publish(
            self._encode_imu(
                stamp_ns,
                *(x, y, z, w),
                *(self._fixed_covariance or out.covariance),
                *out.rate,
                *(self._gyro_covariance.convert(sample[16:25], engine.gyro_scale) if gyro_ok else _ABSENT),
                *out.accel,
                *(
                    self._accel_covariance.convert(sample[28:], engine.accel_scale)
                    if out.accel_ok
                    else _ABSENT
                ),
            )
        )
        if self._active_tf and self._encode_tf and (not self._tf_period_ns or self._tf_is_due(stamp_ns)):
            rotation = (-x, -y, -z, w) if self._reverse else (x, y, z, w)
            self._active_tf.publish(self._encode_tf(stamp_ns, 0.0, 0.0, 0.0, *rotation))
        for topic in self._wanted:
            values: tuple[float, ...]
            if topic == "imu/quaternion":
                values = x, y, z, w
            elif topic == "imu/pose":
                values = 0.0, 0.0, 0.0, x, y, z, w
            elif topic == "imu/rpy/filtered":
                values = to_rpy(out.quaternion)
            elif out.accel_ok:
                values = to_rpy(engine.instant_attitude((sample[25], sample[26], sample[27]), field))
            else:
                continue
            self._extras[topic].publish(self._encode_world[len(values)](stamp_ns, *values))

    def _tf_is_due(self, stamp_ns: int) -> bool:
        """Keeps to a grid, so that jitter in the stamps does not lower the rate."""
        period_ns = self._tf_period_ns
        if self._next_tf_ns - 2 * period_ns <= stamp_ns < self._next_tf_ns:
            return False
        on_grid = 0 <= stamp_ns - self._next_tf_ns < period_ns
        self._next_tf_ns = (self._next_tf_ns if on_grid else stamp_ns) + period_ns
        return True
