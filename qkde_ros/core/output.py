"""What the estimator reports for a sample."""

from dataclasses import dataclass

from qkde_ros.core import faults
from qkde_ros.core.aiding.reported import under_faults
from qkde_ros.core.attitude import Attitude
from qkde_ros.core.config import GRAVITY, Config
from qkde_ros.core.geometry.quaternion import (
    IDENTITY,
    ZERO,
    ZERO_MATRIX,
    Matrix,
    Quaternion,
    Vector,
    conjugate,
    multiply,
    rotate,
)
from qkde_ros.core.geometry.vectors import plus, scaled
from qkde_ros.core.integration.symplectic_step import exponential
from qkde_ros.core.kernel import kernel
from qkde_ros.core.screening.sensors import Sensors


@dataclass(slots=True)
class Output:
    """The result for one sample: all finite, in SI units, in the body frame but for the covariance."""

    stamp_ns: int = 0
    quaternion: Quaternion = IDENTITY
    rate: Vector = ZERO
    accel: Vector = ZERO
    accel_ok: bool = False
    accel_scale: float = 1.0  # from the driver's unit to m/s^2
    gyro_bias: Vector = ZERO
    covariance: Matrix = ZERO_MATRIX
    status: int = 0
    faults: int = 0


@kernel
def write_output(
    output: Output,
    attitude: Attitude,
    sensors: Sensors,
    config: Config,
    rate: Vector,
    accel: Vector,
    accel_ok: bool,
) -> None:
    """All but the stamp and the faults. `rate` has its bias, and `accel` is in the driver's unit."""
    output.gyro_bias = attitude.gyro_bias
    (x, y, z), (bx, by, bz) = rate, attitude.gyro_bias
    output.rate = (x - bx, y - by, z - bz)
    output.covariance = attitude.covariance
    output.quaternion = attitude.world_from_body
    if attitude.yaw_turn[3]:
        output.quaternion = multiply(attitude.yaw_turn, output.quaternion)
    if config.latency != 0.0:
        output.quaternion = multiply(output.quaternion, exponential(scaled(output.rate, config.latency)))
    output.accel_ok, output.accel_scale = accel_ok, sensors.accel_scale
    output.accel = accel if sensors.accel_scale == 1.0 else scaled(accel, sensors.accel_scale)
    output.status = attitude.status
    if not (accel_ok and sensors.has_gravity):
        output.status |= 0 if attitude.aiding.gyro_alone else faults.ACCEL_REJECTED
    elif config.remove_gravity:
        up = rotate(conjugate(attitude.world_from_body), (0.0, 0.0, config.up))
        output.accel = plus(output.accel, up, -GRAVITY)


@kernel
def apply_verdict(output: Output, verdict: int) -> None:
    """Adds the standing faults to a sample's own, and takes away those that merely follow from them."""
    output.faults |= verdict
    if output.faults & faults.UNSOUND_RATE:
        output.faults &= ~(faults.FAST_ROTATION | faults.TILT_LOST)
    if output.faults & faults.STAMP_PACE:
        output.faults &= ~(faults.GAP | faults.DROPOUT)
    if verdict & (faults.FIELD_STUCK | faults.FIELD_MISMATCH):
        output.status |= faults.FIELD_REJECTED
    output.covariance = under_faults(output.covariance, output.faults)
