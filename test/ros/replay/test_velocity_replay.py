"""Recorded odometry, fixes and headings through the player, through --live and through the launch files."""

import json
import math

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, NavSatFix

from qkde_ros.analysis.running import run_chunk
from qkde_ros.cli.main import main
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import GNSS_HEADING, VELOCITY_USED
from qkde_ros.core.settings import Settings
from qkde_ros.messages.imu import decode_imus
from qkde_ros.playback.process import NodeProcess, parameter_arguments
from qkde_ros.recordings.bags.reader import Bag
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.recordings.source import open_recording
from qkde_ros.simulation.bag import write_simulated_bag
from qkde_ros.simulation.drive import ROVER
from qkde_ros.simulation.sensors import START_NS, Sensor
from support import drives
from support import flight_logs as flight
from support.rig import PATIENCE, RELIABLE, rpy, stamp_of, xyz
from support.tools import launched, needs

HUSKY = {"odometry_topic": "/husky_velocity_controller/odom", "gnss_topic": "/fix"}
HUSKY_SETTINGS = {"aiding": "accel", "mount_rpy": (math.pi / 2, 0.0, -math.pi / 2)}


def attitudes(messages):
    return [(message.orientation.w, *xyz(message.orientation)) for message in messages]


def test_the_huskys_own_messages_give_the_offline_attitude(shared_data, rig):
    pytest.importorskip("rosbags")
    path = shared_data / "bags" / "husky_on_its_side.bag"
    kinds = {HUSKY["odometry_topic"]: Odometry, "/fix": NavSatFix}
    outputs = {topic: rig.peer.create_publisher(kind, topic, 100) for topic, kind in kinds.items()}
    rig.start_driver()
    answers = rig.peer.collect(Imu, "/husky", raw=True)
    rig.start("-r", "imu/data:=/husky", publish_tf=False, **HUSKY, **HUSKY_SETTINGS)
    rig.wait(lambda: all(output.get_subscription_count() for output in outputs.values()))
    rig.trigger("reset")
    sent = 0
    for topic, _, blob in sorted(Bag(path).messages([*kinds, "/imu/data"]), key=lambda message: message[1])[
        :2000
    ]:
        if topic in outputs:
            rig.wait(lambda sent=sent: len(answers) == sent)
        outputs.get(topic, rig.driver).publish(blob)
        sent += topic not in outputs
    rig.wait(lambda: len(answers) == sent)
    (samples,) = open_recording(path, HUSKY, given=HUSKY_SETTINGS).chunks()
    rows = run_chunk(BatchEstimator(Settings(**HUSKY_SETTINGS)), samples)
    np.testing.assert_allclose(
        np.roll(decode_imus(answers)[1][:, :4], 1, 1), rows.quaternion[:sent], atol=1e-8
    )
    assert np.mean(rows.status & VELOCITY_USED > 0) > 0.95 and rows.status[-1] & GNSS_HEADING
    # Where it drives, the robot points along its track. A single difference of its fixes is too noisy.
    fast = np.flatnonzero(
        (np.hypot(*samples.values_of("world_velocity").T[:2]) > 0.7) & (rows.status & GNSS_HEADING > 0)
    )
    (w, _, _, z), (east, north, _) = rows.quaternion[fast].T, samples.values_of("world_velocity")[fast].T
    off_track = np.angle(np.sum((east + 1j * north) / (w + 1j * z) ** 2), deg=True)
    assert len(fast) > 500 and abs(off_track) < 5


@pytest.mark.parametrize("source", ["rover", "flight.ulg"])
def test_validate_live_sends_the_aids(tmp_path, capsys, source):
    if source == "rover":
        write_simulated_bag(tmp_path / source, "rover")
        flags = ["--odometry-topic", "odom", "--gnss-topic", "fix", "--heading-topic", "heading"]
        flags += ["--set", "mount_rpy=0,0,1"]
    else:
        pytest.importorskip("pyulog")
        (tmp_path / source).write_bytes(flight.ulog())
        flags = []
    assert (
        main(["validate", str(tmp_path / source), "--set", "aiding=accel", "--live", "--json", *flags]) == 0
    )
    assert json.loads(capsys.readouterr().out)["live"]["offline_difference_deg"] < 1e-6


def test_the_player_waits_for_the_node_to_find_its_velocities(rig, tmp_path):
    count = write_simulated_bag(tmp_path / "bag", "drive")
    rig.start(odometry_topic="imu/odometry", gnss_topic="imu/gnss", **RELIABLE)
    playing = {"bag": str(tmp_path / "bag"), "odometry_topic": "odom", "gnss_topic": "fix", "speed": 8.0}
    player = NodeProcess(parameter_arguments(playing), "qkde_ros.ros.main:player")
    try:
        rig.wait(lambda: len(rig.data) == count)
    finally:
        assert player.stop() == 0, player.log
    drives.assert_ends_on_course(list(map(stamp_of, rig.data)), attitudes(rig.data))
    assert "imu/odometry is a nav_msgs/msg/Odometry" in rig.node.log


@needs("ros2launch", "qkde_ros")
def test_the_launched_demo_of_a_slow_robot_uses_all_three():
    with launched(
        "qkde_ros", "demo.launch.py", "trajectory:=rover", "duration:=6", "speed:=6", "rviz:=false"
    ) as demo:
        assert demo.finish() == 0
        log = demo.log
    assert all(f"{name}_topic /imu/{name} is a" in log for name in ("odometry", "gnss", "heading")), log
    assert "the heading is found from /imu/heading" in log and "left out" not in log, log


@needs("ros2launch", "qkde_ros")
def test_a_launched_node_follows_a_heading_through_an_outage(rig, tmp_path):
    sensor = Sensor(2e-4, 2e-3, gyro_bias=(0.004, -0.003, 0.01))
    count = write_simulated_bag(tmp_path / "whole", "rover", 45.0, 50.0, sensor)
    whole = Bag(tmp_path / "whole")
    with BagWriter(tmp_path / "bag") as bag:
        for topic, record_ns, blob in whole.messages(whole.topics):
            if not (topic == "/heading" and 20e9 < record_ns - START_NS < 35e9):
                bag.write(topic, whole.topics[topic].msgtype, record_ns, blob)
    arguments = (
        f"bag:={tmp_path / 'bag'}",
        "aiding:=accel",
        "heading_topic:=/heading",
        "speed:=15",
        "rviz:=false",
    )
    with launched("qkde_ros", "replay.launch.py", *arguments, "initial_rpy:=0,0,0") as run:
        rig.wait(lambda: rig.data and stamp_of(rig.data[-1]) == START_NS + 45 * 10**9)
        assert run.finish() == 0, run.log
    t = (np.array([stamp_of(message) for message in rig.data]) - START_NS) * 1e-9
    yaw, variance = np.array([(rpy(m.orientation)[2], m.orientation_covariance[8]) for m in rig.data]).T
    error = np.abs(np.angle(np.exp(1j * (yaw - ROVER.yaw(t))), deg=True))
    assert len(t) > count / 2 and error[t > 3].max() < 1.5 and error[t > 40].max() < 0.5
    before, during, after = np.interp((20, 34.9, 45), t, variance)
    assert before < during > after


@needs("ros2launch", "qkde_ros")
def test_an_argument_changes_a_presets_topic_or_turns_it_off(rig):
    rig.peer.create_publisher(NavSatFix, "/gps/fix", 1)
    arguments = "params_file:=wheeled.yaml", "odometry_topic:=none", "gnss_topic:=/gps/fix"
    with launched("qkde_ros", "attitude.launch.py", *arguments) as run:
        rig.wait(lambda: "gnss_topic /gps/fix is a sensor_msgs/msg/NavSatFix" in run.log, PATIENCE)
        assert rig.parameters("/qkde_node", "odometry_topic") == ["none"]
