"""Signals, lack of memory, and input that is meant to mislead."""

import os
import signal
import subprocess
import sys

import pytest

from qkde_ros.cli.main import main
from qkde_ros.simulation.bag import write_simulated_bag
from support.bag_files import START_NS, STEP_NS, Messages, imu_messages, write_bag
from support.log_files import log_text, read_all

QKDE = "import sys; from qkde_ros.cli.main import main; sys.exit(main())"


def run(prelude, *words):
    """The command in a process of its own, with the signals as a terminal leaves them."""
    usual = "import signal; signal.signal(2, signal.default_int_handler); signal.signal(1, signal.SIG_DFL)"
    command = [sys.executable, "-c", f"{usual}\n{prelude}\n{QKDE}", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def on_event(event, name, action):
    """Code that does something when Python first imports or opens what has this name."""
    return (
        "import os, sys\nonce = [1]\n"
        "def hook(event, args):\n"
        f"  if event == {event!r} and {name!r} in str(args[0]) and once and once.pop():\n"
        f"    {action}\nsys.addaudithook(hook)"
    )


@pytest.mark.parametrize(
    ("number", "moment"),
    [
        (signal.SIGINT, ("import", "numpy")),
        (signal.SIGTERM, ("open", "out.csv")),
        (signal.SIGHUP, ("open", "out.csv")),
    ],
)
def test_a_signal_early_or_late_is_clean(number, moment, tmp_path):
    (tmp_path / "log.csv").write_text(log_text())
    prelude = on_event(*moment, f"os.kill(os.getpid(), {int(number)})")
    done = run(prelude, "estimate", tmp_path / "log.csv", "-o", tmp_path / "out.csv")
    assert (done.returncode, done.stderr, os.listdir(tmp_path)) == (128 + number, "", ["log.csv"])


def test_nohup_is_respected(tmp_path):
    (tmp_path / "log.csv").write_text(log_text())
    prelude = "signal.signal(1, signal.SIG_IGN)\n" + on_event("open", "out.csv", "os.kill(os.getpid(), 1)")
    assert run(prelude, "estimate", tmp_path / "log.csv", "-o", tmp_path / "out.csv").returncode == 0


def test_running_out_of_memory_is_no_failed_validation(tmp_path):
    write_simulated_bag(tmp_path / "bag", "tumble", duration=100, storage="mcap")
    size = "int(open('/proc/self/statm').read().split()[0]) * 4096 + 2**20"
    prelude = "import resource\n" + on_event(
        "open", ".mcap", f"resource.setrlimit(resource.RLIMIT_AS, [{size}] * 2)"
    )
    done = run(prelude, "validate", tmp_path / "bag", "--lag", "auto")
    assert done.returncode == 2 and "out of memory" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("newline", ["\n", "\r", "\x85", "\u2028"])
def test_a_name_cannot_forge_a_verdict(newline, tmp_path, capsys):
    make, name = Messages(), f"/imu{newline}PASS: the worst error is within the limit{newline}"
    times = range(START_NS, START_NS + 20 * STEP_NS, STEP_NS)
    poses = [make.new("geometry_msgs/PoseStamped", make.header(at), make.pose((1, 0, 0, 0))) for at in times]
    messages = [*imu_messages(range(20), topic=name), *zip([f"{name}truth"] * 20, times, poses, strict=True)]
    bag = str(write_bag(tmp_path / "bag", messages))
    for words, status in (["--max-error-deg", "0"], 1), (["--topic", "/other"], 2):
        assert main(["validate", bag, *words]) == status
        lines = "".join(capsys.readouterr()).splitlines()
        assert any("PASS" in line for line in lines)
        assert not any(line.lstrip().startswith("PASS") for line in lines)


def test_a_huge_list_in_a_parameter_file_is_refused_at_a_limit(tmp_path, capsys):
    (tmp_path / "p.yaml").write_text(f"gyro_bias: [{'1,' * 500_000}]\n")
    assert main(["estimate", "log.csv", "--params", str(tmp_path / "p.yaml")]) == 2
    assert "over 30000 names and values" in capsys.readouterr().err


def test_a_huge_list_in_a_bags_metadata_is_not_parsed_to_its_end(tmp_path):
    bag = write_bag(tmp_path / "bag", imu_messages(range(3)))
    with (bag / "metadata.yaml").open("a") as file:
        file.write(f"extra: [{'1,' * 500_000}]\n")
    read = read_all(bag)
    assert len(read.gyro) == 3 and "no usable metadata.yaml" in read.notes
