"""The bag player as a real process."""

import math
import signal
import sys

import numpy as np
import pytest
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu
from visualization_msgs.msg import MarkerArray

from qkde_ros.cli.main import main
from qkde_ros.playback.process import NodeProcess, parameter_arguments
from qkde_ros.ros.replay.isolation import NO_DRIVER
from qkde_ros.simulation.bag import write_simulated_bag
from support.rig import RELIABLE, imu_message, resume_player, rotation, stamp_of, xyz
from support.tools import launched, needs, running


@pytest.fixture
def play(rig):
    players = []

    def start(**parameters):
        players.append(
            NodeProcess(parameter_arguments({**parameters, "paused": True}), "qkde_ros.ros.main:player")
        )
        assert resume_player(rig.peer), players[-1].log
        return players[-1]

    yield start
    assert all(player.stop() == 0 for player in players)


def test_a_looping_bag_with_its_clock_and_its_truth(rig, play, tmp_path):
    count = write_simulated_bag(tmp_path / "bag", "decaying", duration=2.0, rate=50.0)
    clocks, markers = rig.peer.collect(Clock, "/clock"), rig.peer.collect(MarkerArray, "imu/markers")
    rig.start(use_sim_time=True, aiding="none", **RELIABLE)
    play(bag=str(tmp_path / "bag"), truth_topic="/imu/truth", loop=True, speed=4)
    rig.wait(
        lambda: len(rig.data) >= 2 * count and {"estimate", "truth"} <= {a.markers[0].ns for a in markers}
    )
    assert rig.data[count : 2 * count] == rig.data[:count]
    assert clocks[0].clock == rig.data[0].header.stamp
    truth = {stamp_of(link): link for link in rig.transforms(1) if link.child_frame_id == "imu_truth"}
    for out in rig.data[:count]:
        assert (
            rotation(truth[stamp_of(out)].transform.rotation).inv() * rotation(out.orientation)
        ).magnitude() < 1e-3


@pytest.mark.parametrize("world_frame", ["nwu", "ned"])
def test_the_error_is_shown_and_the_truth_is_at_the_estimates_place(rig, play, tmp_path, world_frame):
    write_simulated_bag(tmp_path / "bag", "decaying", duration=2.0, rate=50.0)
    markers = rig.peer.collect(MarkerArray, "imu/markers", qos=5)
    rig.start(aiding="accel_mag", world_frame=world_frame, yaw_offset=math.radians(10))
    play(bag=str(tmp_path / "bag"), truth_topic="/imu/truth", loop=True, world_frame=world_frame)

    def errors():
        return [float(a.markers[-1].text.split()[1]) for a in markers if a.markers[0].ns == "truth"]

    rig.wait(lambda: len(errors()) >= 3)
    assert sorted(errors())[1] == pytest.approx(10, abs=1)
    assert not any(xyz(link.transform.translation).any() for link in rig.transforms(1))


def test_the_clock_goes_back_only_once_the_node_has_sent_its_last_transform(rig, play, tmp_path):
    count = write_simulated_bag(tmp_path / "bag", "decaying", duration=5.0, rate=100.0)
    heard = []  # at each tick: its time, and the number of transforms so far

    def on_tick(tick):
        rig.peer.drain()
        heard.append((tick.clock.sec, len(rig.tf)))

    rig.peer.create_subscription(Clock, "/clock", on_tick, 2000)
    node = rig.start(use_sim_time=True, **RELIABLE).node.process
    play(bag=str(tmp_path / "bag"), loop=True, speed=10)
    rig.wait(lambda: rig.tf)  # the node is the only subscriber, so the player has waited for it
    node.send_signal(signal.SIGSTOP)  # a node that is far behind at the end of the lap
    rig.peer.wait(lambda: False, 1.2)
    node.send_signal(signal.SIGCONT)

    def at_rewinds():
        return [now[1] for before, now in zip(heard, heard[1:], strict=False) if now[0] < before[0]]

    rig.wait(lambda: len(at_rewinds()) >= 3)
    assert all(transforms >= lap * count for lap, transforms in enumerate(at_rewinds(), 1)), at_rewinds()


def test_a_real_bag_plays_to_its_end(rig, play, shared_data):
    rig.start(aiding="accel_mag", **RELIABLE)
    player = play(bag=str(shared_data / "bags" / "microstrain_tumbling"), speed=50)
    rig.wait(lambda: player.process.poll() is not None and len(rig.data) >= 882)
    assert len(rig.data) == 882 and int(rig.status()[1]["fields"]) > 0


def test_static_transforms_in_a_namespace_reach_the_node_and_give_the_offline_attitude(rig, play, tmp_path):
    pytest.importorskip("rosbags")
    from support.bag_files import START_NS, STEP_NS, Messages, write_bag

    make, stamps = Messages(), range(START_NS, START_NS + 100 * STEP_NS, STEP_NS)
    quarter_turn = (math.sqrt(0.5), 0, 0, math.sqrt(0.5))
    messages = [("/a200/tf_static", START_NS, make.transforms(0, ("imu_link", "mag_link", quarter_turn)))]
    for stamp_ns in stamps:  # north lies along the IMU's y
        messages.append(("/a200/imu/mag", stamp_ns, make.field(stamp_ns, (2e-5, 0, -4e-5), "mag_link")))
        messages.append(("/a200/imu/data", stamp_ns, make.imu(stamp_ns, (0, 0, 0))))
    bag, out = write_bag(tmp_path / "bag", messages), tmp_path / "out.csv"
    rig.start(aiding="accel_mag")
    play(bag=str(bag))
    rig.wait(lambda: len(rig.data) == len(stamps))
    assert main(["estimate", str(bag), "--set", "aiding=accel_mag", "-o", str(out)]) == 0
    offline = np.genfromtxt(out, delimiter=",", names=True)["yaw_rad"][-1]
    assert abs(offline) < 1e-3 and rotation(rig.data[-1].orientation).magnitude() < 1e-3


PLAYER = sys.executable, "-c", "from qkde_ros.ros.main import player; raise SystemExit(player())"


@pytest.mark.parametrize(
    ("how", "topic"),
    [
        ("player", "/imu/data_raw"),
        pytest.param("launch", "/imu/data_raw", marks=needs("ros2launch", "qkde_ros")),
        pytest.param("launch", "/camera/imu", marks=needs("ros2launch", "qkde_ros")),
    ],
)
def test_a_replay_refuses_to_run_beside_a_driver(rig, tmp_path, monkeypatch, how, topic):
    monkeypatch.delenv(NO_DRIVER)
    write_simulated_bag(bag := tmp_path / "bag", "coning", duration=1.0)
    driver, clocks = rig.peer.create_publisher(Imu, topic, 1), rig.peer.collect(Clock, "/clock")
    with (
        running(*PLAYER, "--ros-args", "-p", f"bag:={bag}")
        if how == "player"
        else launched("qkde_ros", "replay.launch.py", f"bag:={bag}")
    ) as run:
        rig.wait(lambda: driver.publish(imu_message(1)) or run.ended())
        assert run.finish() and f"publishes {topic}" in run.log and "ROS_DOMAIN_ID=" in run.log, run.log
    assert not (clocks or rig.data or rig.tf or rig.diagnostics)


def test_a_filter_that_only_waits_is_no_driver_but_one_that_starts_later_ends_the_replay(
    rig, tmp_path, monkeypatch
):
    monkeypatch.delenv(NO_DRIVER)
    write_simulated_bag(bag := tmp_path / "bag", "coning", duration=1.0)
    rig.start()
    with running(*PLAYER, "--ros-args", "-p", f"bag:={bag}", "-p", "loop:=true") as run:
        rig.wait(lambda: rig.data)
        rig.start_driver()
        assert run.finish() == 2 and "publishes /imu/data_raw" in run.log, run.log


def test_the_node_says_that_a_replay_has_ended_and_asks_for_no_driver(rig, play, tmp_path):
    write_simulated_bag(tmp_path / "bag", "coning", duration=1.0)
    markers = rig.peer.collect(MarkerArray, "imu/markers", qos=5)
    rig.start(use_sim_time=True)
    play(bag=str(tmp_path / "bag"), speed=4)
    rig.status(lambda status, _: "has ended" in status.message)
    rig.wait(lambda: markers and "has ended" in " ".join(marker.text for marker in markers[-1].markers))
    assert "driver" not in rig.node.log.partition("has ended")[2]


@needs("ros2launch", "qkde_ros")
def test_with_a_viewer_open_the_launch_ends_when_that_is_closed(rig, tmp_path, monkeypatch):
    index, viewer = tmp_path / "share/ament_index/resource_index/packages", tmp_path / "lib/rviz2/rviz2"
    for path in index / "rviz2", viewer:  # a stand-in for RViz, which needs a screen
        path.parent.mkdir(parents=True)
        path.touch(0o755)
    viewer.write_text(f"#!/bin/sh\nuntil [ -e {tmp_path}/closed ]; do sleep 0.1; done\n")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=":")
    write_simulated_bag(tmp_path / "bag", "coning", duration=1.0)
    with launched("qkde_ros", "replay.launch.py", f"bag:={tmp_path}/bag", "rviz:=true", "speed:=4") as run:
        rig.wait(lambda: "finished cleanly" in run.log)
        status, _ = rig.status(lambda status, _: "has ended" in status.message)
        (tmp_path / "closed").touch()
        assert "driver" not in status.message and run.finish() == 0 and "has died" not in run.log
