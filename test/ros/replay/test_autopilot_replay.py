"""An autopilot's log through the player and the node."""

from importlib.util import find_spec

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qkde_ros.playback.process import NodeProcess, parameter_arguments
from support import flight_logs as flight
from support.rig import PATIENCE, resume_player, rotation, stamp_of
from support.tools import launched, needs

pytestmark = pytest.mark.skipif(
    not (find_spec("pyulog") and find_spec("pymavlink")), reason="pyulog and pymavlink come only from pip"
)


def resume_and_hear_all(rig):
    assert resume_player(rig.peer)
    rig.wait(lambda: len(rig.data) == flight.COUNT)
    assert [stamp_of(message) for message in rig.data] == (flight.TIME_US * 1000).tolist()
    attitude = Rotation.concatenate([rotation(message.orientation) for message in rig.data])
    return np.degrees((attitude.inv() * flight.ATTITUDE).magnitude())


def test_the_player_sends_the_imu_and_the_field(rig, tmp_path):
    (path := tmp_path / "flight.BIN").write_bytes(flight.dataflash())
    reliable = {
        f"qos_overrides./imu/{topic}.subscription.reliability": "reliable" for topic in ("data_raw", "mag")
    }
    rig.start(aiding="accel_mag", world_frame="ned", **reliable)
    playing = {"gnss_topic": "none", "bag": str(path), "paused": True, "speed": 8.0}
    player = NodeProcess(parameter_arguments(playing), "qkde_ros.ros.main:player")
    try:
        assert resume_and_hear_all(rig)[-1] < 1
    finally:
        assert player.stop() == 0, player.log


@needs("ros2launch", "qkde_ros")
def test_the_launch_file_needs_no_argument_for_axes_sampling_or_start(rig, tmp_path):
    (path := tmp_path / "flight.ulg").write_bytes(flight.ulog())
    arguments = f"bag:={path}", "paused:=true", "speed:=4", "rviz:=false", "aiding:=none"
    with launched("qkde_ros", "replay.launch.py", *arguments) as run:
        assert rig.peer.connect("qkde_node/reset", PATIENCE), run.log
        assert rig.parameters("/qkde_node", "world_frame") == ["ned"]
        assert resume_and_hear_all(rig).max() < 0.02
        assert "imu_truth" in {link.child_frame_id for link in rig.transforms(4)}
        assert run.finish() == 0
