"""`qkde simulate`: a bag of a motion whose attitude is known exactly."""

import argparse
from functools import partial

from qkde_ros.cli.options import add_output, printable, progress
from qkde_ros.core.settings import SPECS
from qkde_ros.simulation.bag import FIELD_TOPIC, IMU_TOPIC, TRUTH_TOPIC, aid_topics, write_simulated_bag
from qkde_ros.simulation.drive import DRIVES, MOTIONS
from qkde_ros.simulation.sensors import MAX_SAMPLES, Sensor, sample_count

EXAMPLE = """
qkde simulate coning -o coning_bag
qkde simulate tumble -o noisy_bag --duration 60 --gyro-noise 2e-4 --gyro-bias 0.01,-0.02,0.005
qkde simulate drive -o drive_bag --duration 60
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    motions = "; ".join(f"{name}: {motion.description}" for name, motion in MOTIONS.items())
    parser.add_argument("trajectory", metavar="TRAJECTORY", nargs="?", default="coning", help=motions)
    length = f"seconds (default 10); at most {MAX_SAMPLES:,} samples"
    parser.add_argument("--duration", type=float, default=10.0, metavar="S", help=length)
    parser.add_argument(
        "--rate", type=float, default=100.0, metavar="HZ", help="samples a second (default 100)"
    )
    sensor = parser.add_argument_group("sensor errors (none by default)")
    for flag, metavar, meaning in (
        ("--gyro-noise", "DENSITY", "rad/s/sqrt(Hz)"),
        ("--accel-noise", "DENSITY", "m/s^2/sqrt(Hz)"),
        ("--mag-noise", "TESLA", "each sample's standard deviation"),
        ("--latency", "S", "how much older each reading is than its stamp"),
    ):
        sensor.add_argument(flag, type=float, default=0.0, metavar=metavar, help=meaning)
    sensor.add_argument(
        "--gyro-bias",
        default="0,0,0",
        metavar="X,Y,Z",
        help="rad/s; if X is negative, write --gyro-bias=X,Y,Z",
    )
    sensor.add_argument(
        "--gyro-sampling",
        choices=SPECS["gyro_sampling"].choices,
        default="instant",
        help="the rate at each stamp (default), or its mean since the sample before",
    )
    sensor.add_argument("--seed", type=int, default=0, help="of the noise (default 0)")
    output = add_output(parser, "the bag folder to write", required=True)
    output.add_argument("--storage", choices=("sqlite3", "mcap"), help="default: mcap if OUT ends in .mcap")


def run(args: argparse.Namespace) -> int:
    count = sample_count(args.duration, args.rate)
    bias = SPECS["gyro_bias"].parse("--gyro-bias", args.gyro_bias)
    assert isinstance(bias, tuple)
    sensor = Sensor(
        args.gyro_noise, args.accel_noise, args.mag_noise, bias, args.gyro_sampling, args.latency, args.seed
    )
    watch = partial(progress, total=count, label="Simulating")
    storage = args.storage or ("mcap" if args.output.suffix.lower() == ".mcap" else "sqlite3")
    write_simulated_bag(
        args.output, args.trajectory, args.duration, args.rate, sensor, storage, args.force, watch
    )
    driven = aid_topics(DRIVES[args.trajectory]).values() if args.trajectory in DRIVES else ()
    topics = f"{', '.join([IMU_TOPIC, FIELD_TOPIC, *driven])} and {TRUTH_TOPIC}"
    print(printable(f"Wrote {args.output}: {count} samples of {args.trajectory} on {topics}"))
    return 0
