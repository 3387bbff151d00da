"""Output is whole or absent, never harms the input, and holds the numbers exactly."""

import os
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkde_ros.cli.main import main
from qkde_ros.messages.types import IMU
from qkde_ros.recordings import decimals
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.simulation.bag import write_simulated_bag


@pytest.fixture
def estimate(tmp_path, capsys):
    """Gives the exit status, and what was said."""
    write_simulated_bag(tmp_path / "input", "tumble", duration=0.1)

    def run(output, *flags, source="input"):
        status = main(["estimate", str(tmp_path / source), "-o", str(tmp_path / output), *flags])
        return status, capsys.readouterr().err

    return run


def test_an_existing_file_needs_force(estimate, tmp_path):
    assert estimate("new/out.csv")[0] == 0
    (out := tmp_path / "new/out.csv").write_text("old")
    status, said = estimate(out)
    assert (status, out.read_text()) == (2, "old") and "--force" in said
    assert estimate(out, "--force")[0] == 0
    assert list(out.parent.iterdir()) == [out] and out.read_text().startswith("stamp_ns")


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_failure_leaves_the_old_bag_and_nothing_else(storage, tmp_path):
    write_simulated_bag(tmp_path / "bag", "tumble", duration=0.1, storage=storage)
    before = {entry: entry.is_file() and entry.read_bytes() for entry in tmp_path.rglob("*")}
    with pytest.raises(KeyboardInterrupt), BagWriter(tmp_path / "bag", storage, force=True) as bag:
        bag.write("/other", IMU, 2, b"\0\1\0\0")
        raise KeyboardInterrupt
    assert before == {entry: entry.is_file() and entry.read_bytes() for entry in tmp_path.rglob("*")}


def test_force_replaces_a_bag_but_no_folder_with_other_things_in_it(estimate, tmp_path):
    assert estimate("bag")[0] == estimate("bag", "--format", "mcap", "--force")[0] == 0
    assert sorted(os.listdir(tmp_path / "bag")) == ["bag_0.mcap", "metadata.yaml"]
    (tmp_path / "bag/thesis.tex").write_text("mine")
    status, said = estimate("bag", "--force")
    assert status == 2 and "would lose thesis.tex" in said
    assert (tmp_path / "bag/thesis.tex").read_text() == "mine"


@pytest.mark.parametrize("output", ["bag", "bag/bag_0.db3", "bag/metadata.yaml", "link", ".", "bag/../bag"])
@pytest.mark.parametrize("source", ["bag", "bag/bag_0.db3", "bag/metadata.yaml", "link/bag_0.db3"])
def test_no_part_of_the_input_is_overwritten(source, output, estimate, tmp_path):
    assert estimate("bag")[0] == 0
    (tmp_path / "link").symlink_to(tmp_path / "bag")
    status, said = estimate(output, "--format", "csv", "--force", source=source)
    assert status == 2 and "would overwrite" in said


@pytest.mark.parametrize(
    "words",
    [
        "inspect bag/bag_0.db3 -o bag/metadata.yaml",
        "calibrate bag/bag_0.db3 -o bag/metadata.yaml",
        "inspect bag -o elsewhere.yaml",
        "estimate phone -o phone/mag.csv",
        "validate phone --reference bag/bag_0.db3 --report bag/metadata.yaml",
    ],
)
def test_no_command_replaces_a_part_of_its_input(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_simulated_bag(tmp_path / "bag", "tumble", duration=1)
    (tmp_path / "bag/metadata.yaml").rename("elsewhere.yaml")
    (tmp_path / "bag/metadata.yaml").symlink_to(tmp_path / "elsewhere.yaml")
    (tmp_path / "phone").mkdir()
    for name in "gyro", "mag":
        (tmp_path / f"phone/{name}.csv").write_text("time_s,x,y,z\n0.0,0.1,0,0\n0.1,0.1,0,0\n0.2,0.1,0,0\n")
    assert main([*words.split(), "--force"]) == 2 and "would overwrite" in capsys.readouterr().err


def test_a_pipe_is_not_replaced(estimate, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    status, said = estimate("pipe", "--force")
    assert status == 2 and "not an ordinary file" in said


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1), st.integers(0, 15))
def test_decimal_text_is_exact(integers, places):
    column = decimals.scaled(np.array(integers, np.int64), places)
    texts = [f"{Decimal(number).scaleb(-places):.{places}f}" for number in integers]
    assert decimals.lines([column, column], ",").decode() == "".join(f"{text},{text}\n" for text in texts)
