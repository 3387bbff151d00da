"""The whole state of the estimator."""

from dataclasses import dataclass, field

from qkde_ros.core import faults
from qkde_ros.core.attitude import Attitude, new_attitude
from qkde_ros.core.config import Config, configure
from qkde_ros.core.geometry.quaternion import ZERO, Vector
from qkde_ros.core.output import Output, write_output
from qkde_ros.core.screening.sensors import Sensors
from qkde_ros.core.screening.timeline import Clock, Time, Timeline
from qkde_ros.core.settings import Settings
from qkde_ros.core.tuning import Tuning


@dataclass(slots=True)
class Run:
    """All that a reset forgets."""

    attitude: Attitude
    rate: Vector  # the last usable one, in the body frame and with its bias
    started: bool = False
    # The run's own clock, which no fault in the stamps disturbs. These two carry on through a loop.
    seconds: float = 0.0  # the steps and gaps so far; zero until a sample is used
    lap: float = 0.0  # how many loops there have been
    first_gyro: Vector = ZERO
    first_accel: Vector = ZERO
    start_force: Vector = ZERO  # without aiding: the mean acceleration at the start, in the world's axes
    timeline: Timeline = field(default_factory=Timeline)
    sensors: Sensors = field(default_factory=Sensors)


@dataclass(slots=True)
class Sample:
    """The sample in hand. Each step of `pipeline.advance` refines it."""

    time: Time = (0.0, 0.0)
    gyro: Vector = ZERO  # rad/s, in the sensor's axes
    speed: float = 0.0  # its size
    rate: Vector = ZERO  # the same in the body frame
    accel: Vector = ZERO  # in the driver's unit; once screened, in the body frame, and zero if unusable
    has_accel: bool = False  # the source of samples has an accelerometer
    accel_believed: bool = False
    step: float = 0.0  # s to integrate
    jump: int = 0  # the fault of a jump in time that it makes
    held: bool = False  # it does not move the attitude on
    looped: bool = False  # it may be the start of a new run, or else a wild stamp
    faults: int = 0


@dataclass(slots=True)
class Pipeline:
    config: Config
    run: Run
    fresh: Run  # what a reset goes back to
    before_jump: Run
    probation: int = 0  # samples left in which to go back to that
    unconfirmed: int = 0  # the jump's fault, reported once the next sample bears it out
    after_leap: int = 0  # samples left in which it may prove a spike; `before_jump` is from before it
    clock: Clock = field(default_factory=Clock)
    sample: Sample = field(default_factory=Sample)
    output: Output = field(default_factory=Output)


def new_pipeline(settings: Settings, tuning: Tuning | None = None) -> Pipeline:
    config = configure(settings, tuning)
    run, fresh, before_jump = (Run(new_attitude(config), config.gyro_bias) for _ in range(3))
    pipeline = Pipeline(config, run, fresh, before_jump)
    write_output(pipeline.output, run.attitude, run.sensors, config, run.rate, ZERO, False)
    pipeline.output.status = faults.STARTING
    return pipeline
