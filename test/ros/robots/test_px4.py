"""A PX4 over DDS: a generated px4_msgs, the bridge's QoS, and the messages of a log."""

import ctypes
import hashlib
import importlib.util
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation

from qkde_ros.cli.main import main
from qkde_ros.core.settings import Settings
from qkde_ros.inputs.aids.world import WorldVelocity
from qkde_ros.inputs.static_tree import StaticTree
from qkde_ros.messages import px4
from qkde_ros.ros.install import build_messages
from support import flight_logs as flight
from support.rig import PATIENCE, rotation, stamp_of, xyz
from support.tools import launched, needs

pytestmark = [
    pytest.mark.skipif(
        not (importlib.util.find_spec("pyulog") and Path(sys.prefix, "share", "rosidl_cmake").is_dir()),
        reason="needs pyulog, and the ROS wheels to generate px4_msgs",
    ),
]

# SensorGps has another layout in each release, so this one is like none of them.
DEFINITIONS = {
    "SensorCombined": "uint64 timestamp; float32[3] gyro_rad; uint32 gyro_integral_dt; "
    "int32 accelerometer_timestamp_relative; float32[3] accelerometer_m_s2; uint32 accelerometer_integral_dt",
    "VehicleMagnetometer": "uint64 timestamp; uint64 timestamp_sample; float32[3] magnetometer_ga",
    "SensorGps": "uint64 timestamp; uint8 fix_type; float32 vel_n_m_s; float32 vel_e_m_s; float32 vel_d_m_s; "
    "bool vel_ned_valid",
}
TYPES = {
    "vehicle_magnetometer": "VehicleMagnetometer",
    "vehicle_gps_position": "SensorGps",
    "sensor_combined": "SensorCombined",
}
BRIDGE_QOS = QoSProfile(
    depth=50, reliability=ReliabilityPolicy.BEST_EFFORT, durability=DurabilityPolicy.TRANSIENT_LOCAL
)
IMU, FIELD, GNSS = (f"/fmu/out/{name}" for name in ("sensor_combined", *list(TYPES)[:2]))
ROLLED = Rotation.from_euler("x", np.pi)  # between forward, right, down and forward, left, up
ENU_FROM_NED = Rotation.from_euler("xz", (np.pi, np.pi / 2))


@pytest.fixture(scope="module")
def workspace(request, tmp_path_factory):
    """The folders of px4_msgs' libraries and modules. It is built once, and kept in pytest's cache."""
    cache = getattr(request.config, "cache", None)
    name = hashlib.sha1(f"{DEFINITIONS}{sys.prefix}{sys.version}".encode()).hexdigest()[:8]
    prefix = (cache.mkdir("px4_msgs") if cache else tmp_path_factory.mktemp("px4_msgs")) / name
    if not prefix.exists():
        draft = prefix.with_suffix(f".{os.getpid()}")
        messages = {name: text.replace("; ", "\n") for name, text in DEFINITIONS.items()}
        build_messages("px4_msgs", messages, draft)
        if not prefix.exists():
            draft.rename(prefix)
    # This process cannot change its own library path any more.
    for kind in (
        "generator_c",
        *(f"typesupport_{k}" for k in ("c", "fastrtps_c", "introspection_c")),
        "generator_py",
    ):
        ctypes.CDLL(prefix / "lib" / f"libpx4_msgs__rosidl_{kind}.so")
    return prefix / "lib", next(prefix.glob("lib/python*/*-packages"))


@pytest.fixture
def bridge(rig, workspace, monkeypatch):
    """Makes publishers for these of PX4's topics. Unless `sourced` is false, the node finds px4_msgs too."""
    monkeypatch.syspath_prepend(workspace[1])
    rig.peer.destroy_publisher(rig.driver)

    def advertise(*topics, sourced=True):
        for variable, folder in zip(("LD_LIBRARY_PATH", "PYTHONPATH"), workspace * sourced, strict=False):
            monkeypatch.setenv(variable, str(folder), prepend=os.pathsep)
        module = importlib.import_module("px4_msgs.msg")
        kinds = {topic: getattr(module, TYPES[topic.removeprefix("/fmu/out/")]) for topic in topics}
        return {topic: rig.peer.create_publisher(kind, topic, BRIDGE_QOS) for topic, kind in kinds.items()}

    return advertise


def logged(path, publishers):
    """Each topic and message of a log, in the order of their stamps, with the IMU's last."""
    import pyulog

    found = []
    for data in pyulog.ULog(str(path), [topic.removeprefix("/fmu/out/") for topic in publishers]).data_list:
        topic = f"/fmu/out/{data.name}"
        for row in range(len(data.data["timestamp"])):
            message = publishers[topic].msg_type()
            for name, column in data.data.items():
                field, _, index = name.rstrip("]").partition("[")
                if index and hasattr(message, field):
                    getattr(message, field)[int(index)] = column[row]
                elif hasattr(message, field):
                    setattr(message, field, type(getattr(message, field))(column[row]))
            found.append(
                (getattr(message, "timestamp_sample", 0) or message.timestamp, topic == IMU, message)
            )
    topics = {publisher.msg_type: topic for topic, publisher in publishers.items()}
    return [(topics[type(message)], message) for *_, message in sorted(found, key=lambda entry: entry[:2])]


def fly(rig, publishers, path):
    """Sends the log, and gives the attitudes that come back."""
    rig.wait(lambda: all(publisher.get_subscription_count() for publisher in publishers.values()))
    assert rig.peer.connect("/qkde_node/reset", PATIENCE)
    sent = 0
    for topic, message in logged(path, publishers):
        if sent > 20 and (topic != IMU or sent % 20 == 0):  # DDS keeps no order between topics
            rig.wait(lambda sent=sent: len(rig.data) == sent)
        publishers[topic].publish(message)
        sent += topic == IMU
    rig.wait(lambda: len(rig.data) == sent)
    return Rotation.concatenate([rotation(message.orientation) for message in rig.data])


def offline(path, folder, *flags):
    """The stamps, and the attitudes from forward, right, down to north, east, down."""
    assert main(["estimate", str(path), *flags, "-o", str(folder / "out.csv")]) == 0
    rows = np.genfromtxt(folder / "out.csv", delimiter=",", names=True)
    return rows["stamp_ns"].tolist(), Rotation.from_quat(
        np.column_stack([rows[f"q{axis}"] for axis in "xyzw"])
    )


def worst_deg(first, second):
    return np.degrees((first.inv() * second).magnitude().max())


@needs("ros2launch", "qkde_ros")
def test_the_real_log_gives_the_offline_attitude_in_ros_axes(rig, bridge, shared_data, tmp_path):
    path, publishers = shared_data / "logs" / "px4.ulg", bridge(IMU)
    with launched("qkde_ros", "attitude.launch.py", f"imu_topic:={IMU}"):
        live = fly(rig, publishers, path)
    stamps, expected = offline(path, tmp_path, "--gnss-topic", "none")
    assert list(map(stamp_of, rig.data)) == stamps and xyz(rig.data[0].linear_acceleration)[2] > 9
    assert worst_deg(live, ROLLED * expected * ROLLED) < 1e-4  # both count the yaw from the start


def test_in_ned_the_real_log_with_its_gnss_gives_the_offline_attitude(rig, bridge, shared_data, tmp_path):
    path, publishers = shared_data / "logs" / "px4.ulg", bridge(IMU, GNSS)
    rig.start("-r", f"imu/data_raw:={IMU}", gnss_topic=GNSS, world_frame="ned")
    assert worst_deg(fly(rig, publishers, path), offline(path, tmp_path)[1]) < 0.01
    assert rig.status()[1]["gnss_state"] != "never_heard"


def test_a_known_flight_with_a_magnetometer_is_in_east_north_up(rig, bridge, tmp_path):
    (path := tmp_path / "flight.ulg").write_bytes(flight.ulog())
    publishers = bridge(IMU, FIELD)
    rig.start("-r", f"imu/data_raw:={IMU}", "-r", f"imu/mag:={FIELD}", aiding="accel_mag")
    assert worst_deg(fly(rig, publishers, path)[-100:], (ENU_FROM_NED * flight.ATTITUDE * ROLLED)[-100:]) < 1


@pytest.mark.parametrize("every", [1, 2], ids=["all samples", "skipped samples"])
def test_the_gyros_sampling_is_that_of_a_recording_of_the_same(rig, bridge, tmp_path, every):
    (path := tmp_path / "flight.ulg").write_bytes(
        flight.ulog_of(sensor_combined=flight.sensor_combined(every))
    )
    publishers = bridge(IMU)
    rig.start("-r", f"imu/data_raw:={IMU}", aiding="none", world_frame="ned")
    assert worst_deg(fly(rig, publishers, path), offline(path, tmp_path, "--set", "aiding=none")[1]) < 1e-6


def test_a_velocity_is_turned_into_east_north_up_and_one_without_a_fix_is_named():
    fields = dict(zip(("vel_n_m_s", "vel_e_m_s", "vel_d_m_s"), flight.VELOCITY_NED, strict=True))
    fields |= {"timestamp": 5, "vel_ned_valid": True}
    source = WorldVelocity(GNSS, StaticTree(), Settings())
    for fix_type in 3, 2:
        source.receive(*px4.as_standard(px4.GPS, fields | {"fix_type": fix_type}), 0)
    assert [(twist.stamp_ns, twist.linear) for twist in source.pending] == [(5000, flight.VELOCITY_ENU)]
    assert "has no fix" in "".join(source.troubles)


def test_without_px4_msgs_the_node_says_what_to_build(rig, bridge):
    bridge(IMU, sourced=False)
    rig.start("-r", f"imu/data_raw:={IMU}")
    status, _ = rig.status(lambda status, _: "build the px4_msgs of the firmware" in status.message)
    assert status.level == status.ERROR and IMU in status.message
