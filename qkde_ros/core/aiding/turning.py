"""Whether another sensor turns as the gyro does about the vertical, which gravity cannot show."""

from dataclasses import dataclass

from qkde_ros.core.kernel import kernel

SLOWEST_RATE = 0.05  # rad/s; slower turning may be bias
MEMORY = 6.0  # rad^2/s of turning, by both sensors, in which the sums fade
EVIDENCE = 0.15  # rad^2/s; a quarter turn in 4 s has 0.6
COHERENT = 0.8  # the squared correlation that it takes to speak of a ratio


@dataclass(slots=True)
class Turning:
    """Integrals of the products of the two rates."""

    gyro: float = 0.0
    shared: float = 0.0
    other: float = 0.0
    ratio: float = 0.0  # of the other's rate to the gyro's; zero until they have turned enough


@kernel
def follow_turning(turning: Turning, gyro: float, other: float, seconds: float) -> None:
    if max(abs(gyro), abs(other)) < SLOWEST_RATE:
        return
    kept = 1.0 / (1.0 + (gyro * gyro + other * other) * seconds / MEMORY)
    turning.gyro = kept * (turning.gyro + gyro * gyro * seconds)
    turning.shared = kept * (turning.shared + gyro * other * seconds)
    turning.other = kept * (turning.other + other * other * seconds)
    if abs(turning.shared) > EVIDENCE and turning.shared**2 > COHERENT * turning.gyro * turning.other:
        turning.ratio = turning.shared / turning.gyro


@kernel
def disagrees(turning: Turning, smallest: float, largest: float) -> bool:
    return turning.ratio != 0.0 and not smallest < turning.ratio < largest
