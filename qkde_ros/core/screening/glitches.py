"""Single gyro samples that are not measurements: zeros that mean "absent", and spikes."""

from dataclasses import dataclass

from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.geometry.vectors import minus, norm
from qkde_ros.core.kernel import kernel
from qkde_ros.core.screening.channel import FULL_HISTORY, Channel
from qkde_ros.core.screening.gravity import STILL_RATE

# A spike leaves the rate by more than this many rad/s and rad/s^2, and comes back with the next sample.
SPIKE_RATE, SPIKE_ACCELERATION = 2.0, 150.0
SPIKE_RATIO = 15.0  # of its height to the steps before it and across it
SPIKE_SAMPLES = 3  # a driver that outruns its sensor sends a bad reading more than once
SHOCK_RATE = 10.0  # rad/s; a knock that the accelerometer feels too can make a true spike of up to this
SHOCK_SHARE = 0.5  # of its size, by which the acceleration jumps in such a knock

# Zeros are taken as absent for this long after a reading. If they last, the sensor has stopped.
ABSENT_SECONDS = 0.11
REGULAR_REPEATS = 8  # zeros that have come this often at one spacing do not come by chance
DEAD_BAND = 0.05  # rad/s; some gyros send zeros for any rate below this
DEAD_BAND_SECONDS = 2.9  # zeros that last for longer are those of a rest, and not of a driver that starts
SPIN_UP = 10.0  # rad/s^2 at which a robot may start or stop turning
ABRUPT_STEPS = 5.0  # a drop into the dead band by this many times the last step is not motion or noise


@dataclass(slots=True)
class Zeros:
    """What is known of the samples in which all three of the gyro's axes are exactly zero."""

    seconds: float = 0.0  # since the last other reading
    mean_absent: bool = False  # whether this driver sends them where it has no reading
    sample: int = 0  # with which they last began
    spacing: int = 0  # samples from the time before
    repeats: int = 0  # how often in a row that spacing has been the same
    mean_rest: bool = False  # whether it sends them at rest


@kernel
def may_be_spike(gyro: Channel, accel: Channel, reading: Vector, force: Vector, period: float) -> bool:
    """Whether `reading` leaps away from a gyro that had been noisy but smooth. `force` is as sent."""
    height, step = norm(minus(reading, gyro.last)), norm(minus(gyro.last, gyro.before))
    knocked = norm(minus(force, accel.last)) > SHOCK_SHARE * norm(accel.last) and height < SHOCK_RATE
    changing = gyro.readings + gyro.changes >= FULL_HISTORY and gyro.unchanged == 0.0
    testable = gyro.noisy or (changing and step < STILL_RATE)
    return testable and not knocked and height > max(SPIKE_RATIO * step, SPIKE_ACCELERATION * period)


@kernel
def is_beside(reading: Vector, one: Vector, other: Vector) -> bool:
    """Whether `reading` is at the `one` end of a leap."""
    return SPIKE_RATIO * norm(minus(reading, one)) < norm(minus(other, one))


@kernel
def _stops_abruptly(gyro: Channel, period: float) -> bool:
    """Whether three exact zeros are too far from the last reading for motion or noise to reach them."""
    step = norm(minus(gyro.last, gyro.earlier if gyro.before == ZERO else gyro.before))
    return norm(gyro.last) > max(DEAD_BAND, SPIN_UP * period) + ABRUPT_STEPS * step


@kernel
def zeros_are_absent(zeros: Zeros, gyro: Channel, sample: int, period: float) -> bool:
    """Takes a sample of zeros, and its number. Gives whether the last reading should stand in for it."""
    if zeros.seconds == 0.0:
        zeros.repeats = zeros.repeats + 1 if sample - zeros.sample == zeros.spacing else 0
        zeros.sample, zeros.spacing = sample, sample - zeros.sample
        if gyro.noisy and gyro.last[0] * gyro.last[1] * gyro.last[2] != 0.0:
            abrupt = _stops_abruptly(gyro, period) and not zeros.mean_rest
            zeros.mean_absent = zeros.mean_absent or zeros.repeats > REGULAR_REPEATS or abrupt
    zeros.seconds += period
    zeros.mean_rest |= zeros.seconds > DEAD_BAND_SECONDS
    return zeros.mean_absent and zeros.seconds < ABSENT_SECONDS


@kernel
def end_zeros(zeros: Zeros, speed: float, period: float) -> float:
    """Takes the first reading after them. Gives the angle in rad that they may have hidden.

    A rate that no robot reaches in one sample was there before, unless this driver has a dead band.
    """
    seconds, zeros.seconds = zeros.seconds, 0.0
    hid_rate = seconds > ABSENT_SECONDS and not zeros.mean_rest and speed > max(DEAD_BAND, SPIN_UP * period)
    return 0.5 * speed * seconds if hid_rate else 0.0
