"""The same node under imu_filter_madgwick's parameter names, meanings and defaults."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qkde_ros.core.settings import Spec
from qkde_ros.ros.node import AttitudeNode
from qkde_ros.ros.outputs import Outputs

_REPLACED = "aiding", "sample_rate", "remove_gravity"
_NATIVE = AttitudeNode.specs
_OWN = {
    "use_mag": Spec(True, "", "Use imu/mag; without it the node carries on with six axes"),
    "constant_dt": Spec(0.0, "s", "Seconds a step; 0 uses the stamps", low=0.0, high=1e3),
    "remove_gravity_vector": _NATIVE["remove_gravity"],
    "child_frame": replace(_NATIVE["child_frame"], default=""),
    "declination": replace(_NATIVE["declination"], description="Subtracted from yaw_offset"),
    **{f"mag_bias_{axis}": Spec(0.0, "the field's unit", f"Hard iron along {axis}") for axis in "xyz"},
    "publish_debug_topics": Spec(False, "", "Publish imu/rpy/filtered and imu/rpy/raw"),
    "gain": Spec(0.1, "", "Accepted, and without effect", tunable=True),
    "zeta": Spec(0.0, "", "Accepted, and without effect", tunable=True),
}
_TUNING_NOTE = (
    "gain and zeta have no effect here: the filter sets its own gains and learns the gyro bias; "
    "gyro_noise, accel_noise and gyro_bias_walk replace them"
)


class ImuFilterNode(AttitudeNode):
    """A drop-in for imu_filter_madgwick: its topics and its parameters, on this package's estimator."""

    specs = {name: spec for name, spec in _NATIVE.items() if name not in _REPLACED} | _OWN
    # Its launch file gives that executable the first name, and by itself it has the second.
    names = "imu_filter", "imu_filter_madgwick"
    to_use_the_field = "give use_mag:=true"

    def translate(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        if any(name in self.given or values[name] != _OWN[name].default for name in ("gain", "zeta")):
            self.say_once(_TUNING_NOTE)
        step = values["constant_dt"]
        mag_bias = (values[f"mag_bias_{axis}"] for axis in "xyz")
        return {
            **values,
            "aiding": "accel_mag" if values["use_mag"] else "accel",
            "sample_rate": 1.0 / step if step else 0.0,
            "max_gap": max(values["max_gap"], 2.0 * step),
            "remove_gravity": values["remove_gravity_vector"],
            "mag_hard_iron": [a + b for a, b in zip(values["mag_hard_iron"], mag_bias, strict=True)],
            # There declination turns the output with or without a field; ours turns only a field's heading.
            "yaw_offset": math.remainder(values["yaw_offset"] - values["declination"], math.tau),
            "declination": 0.0,
        }

    def make_outputs(self, options: Mapping[str, Any]) -> Outputs:
        topics = ["imu/rpy/filtered", "imu/rpy/raw"] if self.values["publish_debug_topics"] else []
        return Outputs(self, self._estimator, options, topics, madgwick_yaw_offset=self._settings.yaw_offset)
