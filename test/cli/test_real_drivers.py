"""What real drivers record, in small imitations: no false alarm, no bad advice, and a fair verdict."""

import json

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from qkde_ros.cli.main import main
from support.bag_files import START_NS, Messages, write_bag
from support.cases import G, rocking, score, simulate
from support.streams import wxyz

make = Messages()


@pytest.fixture
def qkde(capsys, tmp_path, monkeypatch):
    """Runs a command line in a folder of its own, and gives what it printed and what it said."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status, printed = main(line.split()), capsys.readouterr()
        assert status == 0, printed
        return json.loads(printed.out) if "--json" in line else " ".join(printed.out.split()), printed.err

    return run


def bag_of(s, topics, orientation=None):
    """Writes "bag" with the IMU. `topics` make each one's message from a stamp and a row."""
    messages = []
    for row, seconds in enumerate(s.t):
        stamp_ns = START_NS + round(seconds * 1e9)
        messages += [(name, stamp_ns, message(stamp_ns, row)) for name, message in topics.items()]
        own = (0, 0, 0, 0) if orientation is None else orientation
        messages.append(("/imu/data", stamp_ns, make.imu(stamp_ns, s.gyro[row], s.accel[row], own)))
    write_bag("bag", messages)


def csv_of(name, header, *columns):
    rows = ("".join(f"{x:.6f}," for x in row).replace("nan", "")[:-1] for row in np.column_stack(columns))
    with open(name, "w") as file:
        file.write("\n".join([header, *rows]) + "\n")


def test_gaps_and_faults_agree_on_bursty_stamps(qkde):
    rng = np.random.default_rng(0)
    steps = np.concatenate([[0.005] * rng.integers(5, 11) + [rng.uniform(0.044, 0.060)] for _ in range(100)])
    s = simulate(len(steps) / 50 + 1)
    csv_of(
        "imu.csv", "time_s,gx,gy,gz,ax,ay,az", np.cumsum(steps), s.gyro[: len(steps)], s.accel[: len(steps)]
    )
    found, _ = qkde("inspect imu.csv --json")
    assert found["timing"]["gaps"] == found["faults"]["dropout"]["count"]


@pytest.mark.parametrize("flags", ["", "--keep-yaw"])
def test_validate_leaves_out_and_counts_the_heading_before_the_first_field(qkde, flags):
    s = simulate(10, yaw=2.6)
    s.mag[np.arange(500) % 25 != 22] = np.nan
    csv_of("imu.csv", "time_s,gx,gy,gz,ax,ay,az,mx,my,mz", s.t, s.gyro, s.accel, s.mag)
    csv_of("ref.csv", "time_s,qx,qy,qz,qw", s.t, Rotation.from_matrix(s.truth).as_quat())
    line = f"validate imu.csv --set aiding=accel_mag --reference ref.csv --max-error-deg 5 {flags}"
    result, said = qkde(f"{line} --json")
    left_out = result["without_heading"]  # the first field is in row 22, and needs a settled tilt
    assert 22 <= left_out < 75 and f"first {left_out} of 500" in said
    assert "PASS" in qkde(f"{line} --report page.html")[0]


FLAT = {
    "/tf": lambda stamp_ns, _: make.transforms(stamp_ns, ("map", "base_link", (1, 0, 0, 0))),
    "/odom": lambda stamp_ns, _: make.odometry(stamp_ns),
}


@pytest.mark.parametrize("names", [["/tf"], ["/odom"], ["/tf", "/odom"]])
def test_validate_prefers_a_reference_that_tilts(qkde, names):
    bag_of(
        simulate(3, roll=-0.35), {name: FLAT[name] for name in names}, wxyz(Rotation.from_euler("x", -0.35))
    )
    result, said = qkde("validate bag --set aiding=accel --json")
    assert result["reference"] == "/imu/data" and result["tilt"]["rms_deg"] < 0.5 and names[0] in said
    assert "never tilts" in qkde(f"validate bag --set aiding=accel --reference {names[0]}")[1]


def test_a_velocity_that_was_never_used_is_reported(qkde):
    """The robot hardly accelerates, so GNSS gives no heading."""
    s = simulate(15, speed=lambda t: 0.3 * np.sin(0.3 * t), gyro_noise=3e-3, accel_noise=0.07)
    world = np.outer(0.3 * np.sin(0.3 * s.t), (1, 0, 0)) + s.rng.normal(0, 0.05, (750, 3))

    def velocity(stamp_ns, row):
        return make.new("geometry_msgs/TwistStamped", make.header(stamp_ns, "map"), make.twist(world[row]))

    bag_of(s, {"/gps/vel": velocity})
    printed, said = qkde("estimate bag --set aiding=accel --gnss-topic /gps/vel")
    assert "never used" in printed + said


def test_a_rotation_vector_is_no_magnetometer(qkde):
    """Android's geomagnetic rotation vector is three parts of a quaternion."""
    s = simulate(5)
    names = ["accelerometer", "gyroscope", "uncalibrated_Magnetic_Field", "geomagnetic_Rotation_Vector"]
    header = "time_s," + ",".join(f"{name}.{axis}" for name in names for axis in "xyz")
    csv_of("imu.csv", header, s.t, s.accel, s.gyro, s.mag, s.gyro + (0.1, -0.2, 0.6))
    assert (
        "magnetometer from uncalibrated_Magnetic_Field.x"
        in qkde("estimate imu.csv --set aiding=accel_mag")[1]
    )


def test_inspect_recommends_only_velocities_that_work(qkde):
    def twist(stamp_ns, _):
        return make.new("geometry_msgs/TwistStamped", make.header(stamp_ns), make.twist((0, 0, 0)))

    topics = {
        "/mavros/global_position/local": lambda stamp_ns, _: make.odometry(stamp_ns, variance=-1.0),
        "/mavros/local_position/odom": lambda stamp_ns, _: make.odometry(stamp_ns),
        "/mavros/global_position/global": lambda stamp_ns, _: make.fix(stamp_ns, 47.0),
        "/mavros/global_position/raw/gps_vel": twist,
        "/vio/odom": lambda stamp_ns, _: make.odometry(stamp_ns, variance=1e6),
        "/spare/fix": lambda stamp_ns, _: make.fix(stamp_ns, 0.0, status=-1),
    }
    bag_of(simulate(3), topics)
    offered = qkde("inspect bag --json")[0]["velocity_topics"]
    assert "odometry" not in offered and "/spare/fix" not in offered["gnss"]
    flags = qkde("inspect bag")[0].partition("Settings ")[2]
    assert flags.endswith("--gnss-topic /mavros/global_position/raw/gps_vel")
    assert "left out" not in qkde(f"estimate bag {flags}")[1]


@pytest.mark.parametrize(
    ("latitude", "down", "advised"),
    [
        (-35.0, -1, False),
        (48.0, 1, False),
        (48.0, -1, True),
        (-35.0, 1, True),
        (5.0, -1, True),
        (-5.0, 1, False),
    ],
)
def test_the_latitude_says_which_way_the_field_should_point(qkde, latitude, down, advised):
    s = rocking(20)
    topics = {"/imu/mag": lambda stamp_ns, row: make.field(stamp_ns, down * 1e-6 * s.mag[row])}
    bag_of(s, topics | {"/fix": lambda stamp_ns, _: make.fix(stamp_ns, latitude)})
    assert ("mag_soft_iron=-1" in qkde("inspect bag")[0]) == advised


def test_a_field_that_negating_would_not_mend(qkde, shared_data):
    """It points 8 deg up at 63 deg north."""
    printed, _ = qkde(f"inspect {shared_data}/logs/px4.ulg")
    assert "mag_soft_iron" not in printed and "iron nearby or it has other axes" in printed


@pytest.mark.parametrize("axes", [np.eye(3), np.diag([1, -1, -1])])
def test_calibrate_leaves_a_southern_field_pointing_up(qkde, axes):
    s = simulate(60, 25, lambda t: 0.9 * t, lambda t: 1.2 * np.sin(0.37 * t), lambda t: 0.5 * t)
    field = -1e-6 * s.mag @ axes
    topics = {"/imu/mag": lambda stamp_ns, row: make.field(stamp_ns, field[row])}
    bag_of(s, topics | {"/fix": lambda stamp_ns, _: make.fix(stamp_ns, -35.0)})
    assert "negate" not in "".join(qkde("calibrate bag -o found.yaml"))
    with open("found.yaml") as file:
        (section,) = yaml.safe_load(file).values()
    np.testing.assert_allclose(section["ros__parameters"]["mag_soft_iron"], axes.ravel(), atol=0.03)


@pytest.mark.parametrize("topic", ["/tf_static", "/a200_0001/tf_static"])
@pytest.mark.parametrize("calibrated", [False, True])
def test_a_magnetometers_frame_is_taken_from_the_static_transforms(qkde, topic, calibrated):
    s, mount = rocking(10), Rotation.from_euler("xz", [180, 70], degrees=True)
    links = ("base", "imu_link", (1, 0, 0, 0)), ("base", "mag_link", wxyz(mount))
    field = mount.inv().apply(s.mag) * 1e-6
    topics = {topic: lambda stamp_ns, _: make.transforms(stamp_ns, *links)}
    bag_of(s, topics | {"/imu/mag": lambda stamp_ns, row: make.field(stamp_ns, field[row], "mag_link")})
    flag = f"--set mag_soft_iron={','.join(map(str, mount.as_matrix().ravel()))}" * calibrated
    assert "turn the field" in qkde(f"estimate bag --set aiding=accel_mag {flag} -o out.csv")[1]
    out = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert abs(score(s, np.column_stack([out[f"q{part}"] for part in "wxyz"]), True)[1][100:]).max() < 2


def test_a_turtlebot3_is_not_told_that_its_gyro_is_dead(qkde):
    t, rng = np.arange(160) / 20, np.random.default_rng(0)
    gyro = np.where(t[:, None] < 4, 0, rng.normal((0, 0, 0.3), 0.02, (160, 3)))
    csv_of("imu.csv", "time_s,gx,gy,gz,ax,ay,az", t, gyro, rng.normal((0, 0, G), 0.02, (160, 3)))
    assert not qkde("inspect imu.csv --json")[0]["faults"]
    qkde("estimate imu.csv --set aiding=accel -o out.csv")
    assert np.degrees(np.genfromtxt("out.csv", delimiter=",", names=True)["yaw_sigma_rad"][-1]) < 5
