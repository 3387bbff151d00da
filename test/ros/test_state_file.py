"""`state_file`: its format, its writing, and the node that starts from it."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.ros import state_file
from support.restarts import AFTER, BEFORE, BIAS, drift_deg, drive
from support.rig import PATIENCE, imu_message, rpy, xyz
from support.tools import launched, needs

SAMPLE = Path(__file__).with_name("state_v1.json").read_text()
SETTINGS = Settings(aiding="accel")
OURS = state_file.identity("/imu/data_raw", "imu_link", SETTINGS)


def recalled(text, learnt_with=OURS):
    memory, seconds = state_file.decode(text.encode() if isinstance(text, str) else text, learnt_with)
    StreamingEstimator(SETTINGS).recall(memory, seconds)
    return memory, seconds


def changed(**entries):
    return json.dumps(
        {key: value for key, value in (json.loads(SAMPLE) | entries).items() if value is not None}
    )


def test_version_1_is_read_and_written_again():
    memory, seconds = recalled(SAMPLE)
    assert memory.parts["gyro_bias"] == ((0.004, -0.0059, 0.0081), (0.00015, 0.00015, 0.00014))
    assert (memory.yaw, seconds) == (-2.38, pytest.approx(time.time() - 1.7e9, abs=PATIENCE))
    again, seconds = recalled(state_file.encode(memory, OURS))
    assert again == memory and seconds < PATIENCE


def test_unknown_names_are_ignored_and_missing_ones_start_cold():
    parts = recalled(changed(temperature="warm", arm=None))[0].parts
    assert parts.keys() == recalled(SAMPLE)[0].parts.keys() - {"arm"}


def test_a_file_from_the_future_is_taken_to_be_old():
    assert recalled(changed(unix_time=time.time() + 100))[1] == 3600


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((text, "damaged") for text in ("", SAMPLE[:200], bytes(500), b"\xff" * 9, "[]", "[" * 50_000)),
        (changed(gyro_bias={"value": [0, float("nan"), 0], "sigma": [1, 1, 1]}), "damaged"),
        (changed(yaw={"value": ["1"], "sigma": [1]}), "damaged"),
        (changed(gyro_bias={"value": [0, 0], "sigma": [1, 1]}), "gyro_bias has the wrong length"),
        (changed(gyro_bias={"value": [0, 0, 9], "sigma": [1, 1, 1]}), "gyro_bias is out of range"),
        (changed(qkde_state_version=2), "version 2"),
        (SAMPLE.replace("imu_link", "camera"), "another frame_id"),
        (changed(learnt_with=OURS | {"mount_rpy": "1,0,0"}), "another mount_rpy"),
    ],
    ids=range(13),
)
def test_a_file_of_no_use_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        recalled(text)


def test_only_settings_that_cannot_be_tuned_tell_files_apart():
    tuned, mounted = SETTINGS.changed(gyro_noise=1e-3), SETTINGS.changed(mount_rpy=(1, 0, 0))
    assert state_file.identity("/imu/data_raw", "imu_link", tuned) == OURS
    assert state_file.identity("/imu/data_raw", "imu_link", mounted) == OURS | {"mount_rpy": "1,0,0"}


WRITER = """
import sys, pathlib
from qkde_ros.ros import state_file
while True:
    state_file.write(pathlib.Path(sys.argv[1]), sys.argv[2].replace("{", "{" + " " * 3000))
    print(flush=True)
"""


def test_a_kill_during_a_write_leaves_a_whole_file(tmp_path):
    path, cut_short = tmp_path / "state.json", 0
    for attempt in range(50):
        with subprocess.Popen([sys.executable, "-c", WRITER, path, SAMPLE], stdout=subprocess.PIPE) as writer:
            writer.stdout.readline()
            time.sleep(0.001 * attempt)
            writer.kill()
        assert recalled(path.read_text())[0] == recalled(SAMPLE)[0]
        cut_short += (tmp_path / "state.json.new").exists()
        if cut_short == 3:
            break
    assert cut_short == 3


def start(rig, path, **parameters):
    """Without the reset by which a rig connects."""
    rig.spawn(**{"aiding": "accel", "state_file": str(path), **parameters})
    assert rig.peer.connect("/qkde_node/zero_yaw", PATIENCE), rig.node.log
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


def test_another_file_gets_one_warning_and_is_kept(rig, tmp_path):
    path = tmp_path / "robot.yaml"
    path.write_text("aiding: accel\n")
    assert rpy(start(rig, path).feed(300).orientation)[2] == 0
    assert rig.node.stop() == 0 and rig.node.log.count("state_file") == 1 and "starts cold" in rig.node.log
    assert (tmp_path / "robot.yaml.old").read_text() == "aiding: accel\n" and recalled(path.read_text())


@pytest.mark.parametrize("name", ["file/state.json", "pipe", "."])
def test_a_path_that_cannot_be_written_gets_one_warning(rig, tmp_path, name):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    start(rig, tmp_path / name).feed(300)
    assert rig.node.stop() == 0 and rig.node.log.count("cannot be written") == 1
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["file", "pipe"]


def test_a_wrong_bias_is_unlearnt_and_that_is_said(rig, tmp_path):
    path = tmp_path / "state.json"
    path.write_text(changed(unix_time=time.time()))
    true_bias = (*BIAS[:2], 0.02)
    start(rig, path).wait(lambda: rig.feed(20, gyro=true_bias) and "read afresh" in rig.node.log)
    assert xyz(rig.feed(300, gyro=true_bias).angular_velocity) == pytest.approx([0, 0, 0], abs=5e-4)


@needs("ros2launch", "qkde_ros")
def test_after_a_kill_and_a_respawn_in_mid_drive_the_yaw_hardly_drifts(rig, tmp_path):
    (rows, truth), path = drive(), tmp_path / "state.json"
    arguments = "params_file:=six_axis", f"state_file:={path}", "respawn:=true"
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
