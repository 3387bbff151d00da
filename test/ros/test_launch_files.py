"""`ros2 launch` of the installed files, as a user types it."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
from importlib.util import find_spec

import pytest

from support.rig import PATIENCE, rpy

pytestmark = pytest.mark.skipif(
    not (shutil.which("ros2") and find_spec("ros2launch")), reason="ros2 launch comes only with a ROS install"
)


@contextlib.contextmanager
def launched(*words):
    process = subprocess.Popen(
        ["ros2", "launch", "--noninteractive", "qkde_ros", *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        # A test run in the background inherits SIGINT as ignored, and launch would keep it so.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
        if process.poll() is None:
            process.send_signal(signal.SIGINT)
            output = process.communicate(timeout=PATIENCE)[0]
            assert "finished cleanly" in output and "Traceback" not in output, output
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def test_arguments_override_the_file_only_when_set(make_rig, tmp_path):
    entries = "{initial_rpy: [0, 0, 0.5], child_frame: hull, fixed_frame: map}"
    (tmp_path / "robot.yaml").write_text(f"qkde_node:\n  ros__parameters: {entries}\n")
    rig = make_rig("/rover")
    arguments = (
        f"params_file:={tmp_path}/robot.yaml",
        "namespace:=rover",
        "fixed_frame:=world",
        "aiding:=accel",
    )
    with launched("attitude.launch.py", *arguments):
        assert rig.peer.connect("/rover/qkde_node/reset", PATIENCE)
        assert rpy(rig.feed(2, accel=(0, 9.81, 0)).orientation) == pytest.approx([1.5708, 0, 0.5], abs=1e-4)
        link = rig.transforms(2)[0]
        assert (link.header.frame_id, link.child_frame_id) == ("world", "hull")


def test_the_drop_in_on_other_topics(make_rig):
    rig = make_rig("/camera")
    topics = "imu_topic:=/camera/imu/data_raw", "output_topic:=/camera/imu/data"
    with launched("imu_filter.launch.py", *topics, "use_mag:=false", "yaw_offset:=0.25"):
        assert rig.peer.connect("/imu_filter/reset", PATIENCE)
        assert rpy(rig.feed(2).orientation)[2] == pytest.approx(0.25)
        assert rig.transforms(2)[0].child_frame_id == "imu_link"


def test_the_demo_ends_by_itself_and_never_enters_the_callers_graph(rig):
    with launched("demo.launch.py", "duration:=1", "rviz:=false") as demo:
        rig.wait(lambda: demo.poll() is not None or rig.peer.get_node_names() != ["qkde_peer"])
        output = demo.communicate(timeout=PATIENCE)[0]
    assert demo.returncode == 0 and len(re.findall("finished cleanly", output)) == 2, output
    assert "the bag has ended" in output and not (rig.data or rig.tf or rig.diagnostics)


@pytest.mark.parametrize(
    ("argument", "expected"),
    [("aiding:=acel", "did you mean accel"), ("params_file:=none.yaml", "does not exist")],
)
def test_a_bad_argument_is_named(rig, argument, expected):
    with launched("attitude.launch.py", argument) as process:
        assert expected in process.communicate(timeout=PATIENCE)[0] and process.returncode
