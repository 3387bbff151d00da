"""`state_file`: its format, and how it is written."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import Settings
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.parameters import state_file

SAMPLE = (Path(__file__).parents[1] / "released" / "state_v1.json").read_text()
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
    assert (memory.yaw, seconds) == (-2.38, pytest.approx(time.time() - 1.7e9, abs=60))
    again, seconds = recalled(state_file.encode(memory, OURS))
    assert again == memory and seconds < 60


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


def test_what_the_last_release_wrote_is_read_whole_with_the_default_settings():
    text = (Path(__file__).parents[1] / "released" / "2adcf4c" / "state.json").read_text()
    ours = state_file.identity("/imu/data_raw", "imu_link", Settings(integrator="magnus4"))
    stored = {
        name: entry for name, entry in json.loads(text).items() if name != "yaw" and "sigma" in str(entry)
    }
    read = {name: part._asdict() for name, part in recalled(text, ours)[0].parts.items()}
    assert json.loads(json.dumps(read)) == stored


def test_no_file_of_the_users_is_moved_replaced_or_deleted(tmp_path):
    theirs = {tmp_path / name: name for name in ("robot.yaml", "state.json.new", "state.json.old")}
    for path, text in theirs.items():
        path.write_text(text)
    for text in SAMPLE, None:
        with pytest.raises(InputError, match="no state file"):
            state_file.write(tmp_path / "robot.yaml", text, keep_old=True)
    for text in SAMPLE, SAMPLE + " ", None:
        state_file.write(tmp_path / "state.json", text, keep_old=True)
    found = {path: path.read_text() for path in tmp_path.iterdir()}
    assert found == theirs | {tmp_path / "state.json.old.old": SAMPLE + " "}


def test_only_settings_that_cannot_be_tuned_tell_files_apart():
    tuned, mounted = SETTINGS.changed(gyro_noise=1e-3), SETTINGS.changed(mount_rpy=(1, 0, 0))
    assert state_file.identity("/imu/data_raw", "imu_link", tuned) == OURS
    assert state_file.identity("/imu/data_raw", "imu_link", mounted) == OURS | {"mount_rpy": "1,0,0"}


WRITER = """
import sys, pathlib
from qkde_ros.parameters import state_file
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
        cut_short = len(list(tmp_path.iterdir())) - 1
        if cut_short:
            break
    assert cut_short
