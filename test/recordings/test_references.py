"""References from topics and files, held to SciPy's rotations."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros.core.errors import InputError
from support.bag_files import START_NS, STEP_NS, Messages, imu_messages, write_bag
from support.log_files import read_reference

TURNS = Rotation.from_rotvec(np.random.default_rng(1).normal(size=(12, 3)))
STAMPS = [START_NS + row * STEP_NS for row in range(len(TURNS))]
SECONDS = [f"{stamp // 10**9}.{stamp % 10**9:09d}" for stamp in STAMPS]


def wxyz(rotation):
    return np.roll(rotation.as_quat(), 1, axis=-1)


def assert_reference(reference, turns=TURNS):
    assert reference.stamp_ns.tolist() == STAMPS
    assert (
        Rotation.from_quat(np.roll(reference.quaternion, -1, axis=1)).inv() * turns
    ).magnitude().max() < 1e-12


def odometry(make, stamp, q):
    twist = make.new("geometry_msgs/Twist", make.vector((0, 0, 0)), make.vector((0, 0, 0)))
    pose = make.new("geometry_msgs/PoseWithCovariance", make.pose(q), np.zeros(36))
    twist = make.new("geometry_msgs/TwistWithCovariance", twist, np.zeros(36))
    return make.new("nav_msgs/Odometry", make.header(stamp), "base", pose, twist)


KINDS = {
    "imu": lambda make, stamp, q: make.imu(stamp, (0, 0, 0), wxyz=q),
    "pose": lambda make, stamp, q: make.new("geometry_msgs/PoseStamped", make.header(stamp), make.pose(q)),
    "odometry": odometry,
    "tf": lambda make, stamp, q: make.transforms(stamp, ("/odom", "base", q)),
}


@pytest.mark.parametrize("storage", ["mcap", "ros1"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_only_attitude_topic_is_found(kind, storage, tmp_path):
    make = Messages(storage == "ros1")
    messages = [
        ("/other", stamp + 5, KINDS[kind](make, stamp, q))
        for stamp, q in zip(STAMPS, wxyz(TURNS), strict=True)
    ]
    bag = write_bag(tmp_path / "a.bag", [*messages, *imu_messages(range(3), make.ros1)], storage)
    assert_reference(read_reference(bag))


def test_a_topic_named_as_truth_wins_and_otherwise_the_user_chooses(tmp_path):
    make = Messages()
    for name, topics in {"clear": ("/odom", "/ground_truth"), "unclear": ("/odom", "/slam")}.items():
        write_bag(tmp_path / name, [(topic, 1, odometry(make, 1, (1, 0, 0, 0))) for topic in topics])
    assert read_reference(tmp_path / "clear").description == "/ground_truth"
    with pytest.raises(InputError, match=r"several attitudes \(/odom, /slam\): give --reference-topic"):
        read_reference(tmp_path / "unclear")


def test_an_orientation_marked_absent_is_no_reference(tmp_path):
    message = Messages().imu(1, (0, 0, 0), wxyz=(0, 1, 0, 0), absent=["orientation"])
    bag = write_bag(tmp_path / "bag", [("/imu", 1, message)])
    with pytest.raises(InputError, match="no topic with an attitude"):
        read_reference(bag)
    with pytest.raises(InputError, match="holds no attitude"):
        read_reference(bag, "/imu")


def test_tf_is_followed_through_the_tree(tmp_path):
    make, (drift, mount) = Messages(), Rotation.from_rotvec([(0, 0, 1), (1, 2, 0)])
    messages = [("/tf_static", 1, make.transforms(0, ("base", "imu", wxyz(mount))))]
    messages.append(("/tf", 2, make.transforms(2, ("map", "odom", wxyz(drift)))))
    for stamp, q in zip(STAMPS, wxyz(TURNS), strict=True):
        messages.append(("/tf", stamp, make.transforms(stamp, ("odom", "base", q), ("base", "wheel", q))))
    bag = write_bag(tmp_path / "bag", messages)
    assert_reference(read_reference(bag, "/tf:odom:base"))
    assert_reference(read_reference(bag, "/tf:imu"), drift * TURNS * mount)
    assert_reference(read_reference(bag, "/tf:imu:odom"), (TURNS * mount).inv())
    for topic in ("/tf", "/tf:nowhere", "/tf:base:imu"):
        with pytest.raises(InputError, match="/tf:odom:base  12 transforms"):
            read_reference(bag, topic)


def table(header, times, values, separator=","):
    rows = [separator.join(map(str, [time, *row])) for time, row in zip(times, values.tolist(), strict=True)]
    return "\n".join([header, *rows]) + "\n"


POSES = np.hstack([np.ones((len(TURNS), 3)), TURNS.as_quat()])
ANGLES = TURNS.as_euler("xyz")
FILES = {
    "tum": table("", SECONDS, POSES, " "),
    "tum with comments": table("# ground truth\n# timestamp tx ty tz qx qy qz qw", SECONDS, POSES, " "),
    "tum with tabs": table("", SECONDS, POSES, "\t"),
    "our own": table("stamp_ns,qw,qx,qy,qz", STAMPS, wxyz(TURNS)),
    "scalar last": table("time,x,y,z,qx,qy,qz,qw", SECONDS, POSES),
    "euroc": table("#timestamp,q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []", STAMPS, wxyz(TURNS)),
    "numbered": table("t,q[0],q[1],q[2],q[3]", SECONDS, wxyz(TURNS)),
    "degrees": table("t;Roll (°);Pitch (°);Yaw (°)", SECONDS, np.degrees(ANGLES), ";").replace(".", ","),
    "radians": table("t,roll_rad,pitch_rad,yaw_rad", SECONDS, ANGLES),
    "lost track": table("t,w,x,y,z", SECONDS, wxyz(TURNS))
    + "1700000001,0,0,0,0\n1700000002,nan,nan,nan,nan\n",
}


@pytest.mark.parametrize("form", FILES)
def test_files(form, tmp_path):
    (tmp_path / "truth.txt").write_text(FILES[form], encoding="utf-8")
    assert_reference(read_reference(tmp_path / "truth.txt"))


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (table("t,roll,pitch,yaw", SECONDS, ANGLES), "degrees or radians"),
        (table("", SECONDS, POSES), "in which order"),
        (table("t,x,y,z", SECONDS, ANGLES), "no attitude columns"),
    ],
    ids=["angles", "no header", "positions"],
)
def test_doubtful_files_are_refused(text, remedy, tmp_path):
    (tmp_path / "truth.csv").write_text(text)
    with pytest.raises(InputError, match=remedy):
        read_reference(tmp_path / "truth.csv")
