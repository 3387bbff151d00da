"""The node that starts from a `state_file`, and saves it."""

import json
import os
import re
import signal
import time
from pathlib import Path

import pytest

from support.restarts import AFTER, BEFORE, BIAS, drift_deg, drive
from support.rig import PATIENCE, imu_message, rpy, xyz
from support.tools import launched, needs

SAMPLE = json.loads((Path(__file__).parents[2] / "released" / "state_v1.json").read_text())


def start(rig, path, **parameters):
    """Without the reset by which a rig connects."""
    rig.spawn(**{"state_file": str(path), **parameters})
    assert rig.peer.connect(f"{rig.name}/zero_yaw", PATIENCE), rig.node.log
    return rig


def test_the_state_is_saved_at_exit_and_a_reset_forgets_it(rig, tmp_path):
    path = tmp_path / "new folder" / "state.json"
    rig.mount("base_link", "imu_link", (0, 0, 1.0))
    start(rig, path, base_frame="base_link", initial_rpy=[0.0, 0.0, 0.5]).feed(500, gyro=BIAS)
    yaw = rpy(rig.feed(50, gyro=(*BIAS[:2], BIAS[2] + 1.0)).orientation)[2]
    assert rig.node.stop() == 0 and yaw > 0.9

    first = start(rig, path, base_frame="base_link", initial_rpy=[0.0, 0.0, 0.5]).feed(1, gyro=BIAS)
    assert (
        xyz(first.angular_velocity) == pytest.approx([0, 0, 0], abs=5e-4) and "starting from" in rig.node.log
    )
    assert (
        rpy(first.orientation)[2] == pytest.approx(yaw, abs=1e-6) and first.orientation_covariance[8] > 0.01
    )
    rig.trigger("reset")
    rig.wait(lambda: not path.exists())
    cold = rig.feed(1, gyro=BIAS)
    assert cold.angular_velocity.z == pytest.approx(BIAS[2]) and rpy(cold.orientation)[2] == pytest.approx(
        0.5
    )
    assert rig.node.stop() == 0 and list(path.parent.iterdir()) == []


def test_after_a_kill_it_starts_with_the_yaw_at_which_it_parked(rig, tmp_path):
    path = tmp_path / "state.json"
    start(rig, path).feed(300, gyro=BIAS)
    for _ in range(2):  # by the schedule alone, the second save would come 8 s after the first
        rig.feed(75, gyro=(*BIAS[:2], 1.0))
        parked = rpy(rig.feed(300, gyro=BIAS).orientation)[2]
        for _ in range(5):
            rig.status()
            if path.exists() and json.loads(path.read_text())["yaw"]["value"] == pytest.approx([parked]):
                break
    assert rig.node.stop(signal.SIGKILL) == -signal.SIGKILL
    assert rpy(start(rig, path).feed(1, gyro=BIAS).orientation)[2] == pytest.approx(parked) and parked > 1.4


def test_a_second_node_says_so_and_does_not_write(make_rig, tmp_path):
    path = tmp_path / "state.json"
    first, second = (start(make_rig(name), path) for name in ("/first", "/second"))
    for rig in first, second:
        rig.feed(300)
    assert first.node.stop() == second.node.stop() == 0 and "another node is using it" in second.node.log
    assert json.loads(path.read_text())["learnt_with"]["topic"] == "/first/imu/data_raw"


def test_the_state_of_another_sensor_is_kept_beside_the_new_one(rig, tmp_path):
    path, theirs = tmp_path / "state.json", json.dumps(SAMPLE).replace("imu_link", "camera")
    path.write_text(theirs)
    assert rpy(start(rig, path).feed(300).orientation)[2] == 0
    assert rig.node.stop() == 0 and "another frame_id" in rig.node.log
    assert (tmp_path / "state.json.old").read_text() == theirs and "imu_link" in path.read_text()


@pytest.mark.parametrize("name", ["robot.yaml", "robot.yaml/state.json", "pipe"])
def test_a_path_that_is_not_the_nodes_to_write_gets_one_warning_and_stays_as_it_is(rig, tmp_path, name):
    theirs = {tmp_path / f"robot.yaml{end}": f"aiding: accel  # {end}" for end in ("", ".new", ".old")}
    for path, text in theirs.items():
        path.write_text(text)
    os.mkfifo(tmp_path / "pipe")
    start(rig, tmp_path / name).trigger("reset")
    rig.feed(300)
    assert rig.node.stop() == 0 and rig.node.log.count("cannot be written") == 1
    assert {path: path.read_text() for path in tmp_path.iterdir() if not path.is_fifo()} == theirs


def test_a_wrong_bias_is_unlearnt_and_that_is_said(rig, tmp_path):
    path = tmp_path / "state.json"
    path.write_text(json.dumps(SAMPLE | {"unix_time": time.time()}))
    true_bias = (*BIAS[:2], 0.02)
    start(rig, path).wait(lambda: rig.feed(20, gyro=true_bias) and "read afresh" in rig.node.log)
    assert xyz(rig.feed(300, gyro=true_bias).angular_velocity) == pytest.approx([0, 0, 0], abs=5e-4)


@needs("ros2launch", "qkde_ros")
def test_after_a_kill_and_a_respawn_in_mid_drive_the_yaw_hardly_drifts(rig, tmp_path):
    (rows, truth), path = drive(), tmp_path / "state.json"
    arguments = f"state_file:={path}", "respawn:=true"
    with launched("qkde_ros", "attitude.launch.py", *arguments) as run:
        assert rig.peer.connect("/qkde_node/zero_yaw", PATIENCE), run.log
        rig.exchange([imu_message(*row) for row in rows[BEFORE]])
        rig.wait(path.exists)
        os.kill(int(re.search(r"started with pid \[(\d+)", run.log)[1]), signal.SIGKILL)
        rig.wait(lambda: run.log.count("]: ready") == 2)
        assert rig.peer.connect("/qkde_node/zero_yaw", PATIENCE), run.log
        outputs = rig.exchange([imu_message(*row) for row in rows[AFTER]])
        assert run.stop() == 0 and "starting from" in run.log
    assert drift_deg([rpy(out.orientation)[2] for out in outputs], truth[AFTER]) < 3
