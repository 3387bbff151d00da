"""The attitude node: topics in, one call to the core, topics out."""

import time
from collections.abc import Mapping
from typing import Any

from qkde_ros.analysis.diagnosis import gyro_alone_note
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.frames import frame_name
from qkde_ros.core.geometry.quaternion import Vector
from qkde_ros.core.output import Output
from qkde_ros.core.settings import SPECS, Settings
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.inputs.one_frame import OneFrame
from qkde_ros.messages.cdr import MalformedMessage
from qkde_ros.messages.imu import ImuConstants, ImuDecoder
from qkde_ros.messages.types import IMU
from qkde_ros.parameters.introduction import introduction
from qkde_ros.parameters.options import OPTIONS, remapping
from qkde_ros.parameters.ownership import unused_calibration
from qkde_ros.ros.health import Health
from qkde_ros.ros.inputs.accel import AccelInput
from qkde_ros.ros.inputs.aid import aid_inputs
from qkde_ros.ros.inputs.field import FieldInput
from qkde_ros.ros.inputs.line import TICK_SECONDS, Line, Sample
from qkde_ros.ros.inputs.memory import MemoryInput
from qkde_ros.ros.inputs.mount import MountInput
from qkde_ros.ros.inputs.px4 import SensorTopic
from qkde_ros.ros.inputs.yaw import YawInput
from qkde_ros.ros.markers import View
from qkde_ros.ros.outputs import Outputs
from qkde_ros.ros.parameters import SpecifiedNode
from qkde_ros.timing.pacing import Decimator

_POLL_NS = 50_000_000  # how soon a new subscriber of an optional topic is noticed
_ALL_MARKED_ABSENT = (
    "the IMU's messages have -1 in all three covariances, as some builds of ArduPilot send. That means "
    "'absent', but they hold readings, so those are used: to end this warning, have the driver send 0"
)


class AttitudeNode(SpecifiedNode):
    """Estimates attitude from imu/data_raw and imu/mag, and publishes it on imu/data and /tf."""

    specs = SPECS | OPTIONS
    names: tuple[str, ...] = ("qkde_node",)
    to_use_the_field = "give aiding:=accel_mag"

    def __init__(self) -> None:
        super().__init__()
        self._settings, options = self._split(self.values)
        self._check_wiring(options)
        self.say_once(unused_calibration(self._settings, self.to_use_the_field))
        self._estimator = StreamingEstimator(self._settings)
        self._outputs = self.make_outputs(options)
        self._publish = self._outputs.publish
        if options["output_rate"]:
            self._decimator = Decimator(options["output_rate"], self._settings.sample_rate)
            self._publish, self.sleep_until_ns = self._publish_if_due, 0
        self._health = Health(self, self.resolve_topic_name("imu/data_raw"), self._estimator)
        self._view = View(self, self._estimator, self._health, options["fixed_frame"])
        self._delays_ns = self._health.lateness.delays_ns
        self._implied: dict[str, Any] = {}  # settings that the IMU's type gives
        self._one_frame = OneFrame()
        self._decoder = ImuDecoder()
        self._line = Line(self, self._health, self._estimator, self._step)
        self._ros_clock: Any = self.get_clock()
        self._polled_ns, self._simulated_time = 0, False
        self._subscribe(options)
        self.every(1.0, self._report)
        if options["base_frame"] or not all(source.settled for source in self._line.inputs):
            self.every(TICK_SECONDS, self._line.tick)
        self.close_parameters(source.topic for source in self._aids)
        self.offer("~/zero_yaw", self._yaw.zero)
        self.offer("~/restore_yaw", self._yaw.restore)
        self.offer("~/assume_rest", self._assume_rest)
        self.offer("~/reset", self._reset)
        for line in introduction(self._settings, options, self.resolve_topic_name, self.files):
            self.get_logger().info(line)

    def translate(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """This node's parameters under the names of SPECS and OPTIONS."""
        return values

    def make_outputs(self, options: Mapping[str, Any]) -> Outputs:
        return Outputs(self, self._estimator, options, ["imu/quaternion", "imu/pose", "imu/rpy/filtered"])

    def _split(self, values: Mapping[str, Any]) -> tuple[Settings, dict[str, Any]]:
        native = self.translate(values)
        return Settings.parse({key: native[key] for key in SPECS}), {key: native[key] for key in OPTIONS}

    def _check_wiring(self, options: Mapping[str, Any]) -> None:
        output = self.resolve_topic_name("imu/data")
        for topic in "imu/data_raw", options["accel_topic"]:
            if topic and self.resolve_topic_name(topic) == output:
                raise InputError(
                    f"{output} is both an input and the output, so the node would feed on its own output: "
                    f"give {remapping('imu/data', 'imu/attitude')}"
                )
        if frame_name(options["fixed_frame"]) in ("", frame_name(options["child_frame"])):
            raise InputError("fixed_frame must have a name, and another one than child_frame")

    def _subscribe(self, options: Mapping[str, Any]) -> None:
        """The IMU comes last, because this order decides where the order of arrival is unknown."""
        line, topic = self._line, options["accel_topic"]
        self._mount = MountInput(line, options, self._adopt_mount)
        with_field = self._settings.aiding == "accel_mag"
        self._field = FieldInput(line, self._mount, self._adopt_mount) if with_field else None
        if topic and self.resolve_topic_name(topic) != self.resolve_topic_name("imu/data_raw"):
            AccelInput(line, topic)
        self._aids = aid_inputs(line, options)
        self._yaw = YawInput(line, options["fixed_frame"], {aid.parameter: aid.topic for aid in self._aids})
        if options["state_file"] and (self._settings.aiding == "none" or self._settings.stateless):
            self.say_once(
                "with aiding none or stateless nothing is learnt, so there is no use for state_file"
            )
        elif options["state_file"]:
            MemoryInput(line, self._mount, options["state_file"])
        SensorTopic(line, IMU, "imu/data_raw", self._on_imu, self._adopt_px4)

    def _adopt_px4(self, gyro_sampling: str) -> None:
        """The first sample then brings these settings to the estimator, with the mount."""
        self._implied = {} if "gyro_sampling" in self.given else {"gyro_sampling": gyro_sampling}
        if self._settings.world_frame != "ned":
            self._mount.take_as_z_down()

    def _assume_rest(self) -> str:
        if self._estimator.gyro_alone:
            raise InputError(
                "only the gyro is used, so no bias is learnt: set gyro_bias, which qkde calibrate measures"
            )
        self._estimator.assume_rest()
        return "the gyro's bias is read afresh: keep still for 3 s"

    def _reset(self) -> str:
        self._estimator.reset()
        for source in self._line.inputs:
            source.forget()
        return "the estimator starts afresh"

    def on_stop(self) -> None:
        for source in self._line.inputs:
            source.close()

    def retune(self, values: Mapping[str, Any]) -> None:
        self._settings, options = self._split(values)
        self._estimator.retune(self._mounted_settings())
        self._outputs.retune(options)

    def _mounted_settings(self) -> Settings:
        """The parameters, with what /tf_static says of the IMU's and the magnetometer's frames."""
        soft_iron = self._settings.mag_soft_iron
        soft_iron = self._field.turned(soft_iron) if self._field else soft_iron
        return self._settings.changed(mount_rpy=self._mount.rpy, mag_soft_iron=soft_iron, **self._implied)

    def _adopt_mount(self) -> None:
        mount = self._mount
        if (settings := self._mounted_settings()) != self._estimator.settings:
            self._estimator.retune(settings)
        self._outputs.set_frame(mount.output_frame, with_tf=not mount.missing)

    def _on_imu(self, blob: bytes) -> None:
        now_ns = time.time_ns()
        if not 0 <= now_ns - self._polled_ns < _POLL_NS:
            self._polled_ns = now_ns
            self._poll()
        # The time of sending, so that the node's own backlog is never taken for a fault of the stamps.
        arrival_ns = self.sent_ns or now_ns
        self._delays_ns.append(now_ns - arrival_ns)
        if self._simulated_time:
            arrival_ns = now_ns = self._ros_clock.now().nanoseconds
        try:
            stamp_ns, gyro, accel = self._decoder.read(blob)
        except MalformedMessage:
            self._health.drop_malformed()
            return
        constants = self._decoder.constants
        if not self._one_frame.accepts(constants.frame_id, now_ns):
            self._health.counts["two_sensors"] += 1
            self._health.flag(self._one_frame.warning)
            return
        field = self._field.take() if self._field else None
        aids = [source.take(stamp_ns) for source in self._aids] if self._aids else ()
        sample = Sample(stamp_ns, arrival_ns, gyro, accel, field, constants, aids)
        if self._line.idle and constants.frame_id == self._mount.input_frame:
            self._step(sample)
        else:
            self._health.hear()
            self._line.add(sample)

    def _step(self, sample: Sample) -> None:
        out = self._estimator.push(
            sample.stamp_ns, sample.arrival_ns, sample.gyro, sample.accel, sample.field
        )
        if sample.aids:
            for source, message in zip(self._aids, sample.aids, strict=True):
                source.push(sample, message)
            self._yaw.follow()
        field = self._field.newest if self._field else None
        self._publish(out, sample.constants, sample.accel, field)
        self._health.record(out)

    def _publish_if_due(
        self, out: Output, constants: ImuConstants, accel: Vector | None, field: Vector | None
    ) -> None:
        if mean := self._decimator.add(out):
            # The node wakes when the next output's last sample should have come.
            sleep_ns = self._decimator.until_next_ns - self._health.lateness.newest_ns()
            self.sleep_until_ns = time.monotonic_ns() + sleep_ns
            self._outputs.publish(mean, constants, accel, field)

    def _poll(self) -> None:
        self._simulated_time = self._ros_clock.ros_time_is_active
        self._outputs.poll_subscribers()
        self._view.update(self._outputs.tf_turning_frame)

    def _report(self) -> None:
        for source in self._line.inputs:
            source.report()
        self.say_once(gyro_alone_note(self._estimator))
        self.say_once(_ALL_MARKED_ABSENT if self._decoder.mismarked else "")
        self._outputs.report(self._health, self._line.tree)
        self._health.report()
        self._view.update(self._outputs.tf_turning_frame)
