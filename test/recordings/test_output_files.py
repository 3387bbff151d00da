"""Output is whole or absent, never harms the input, and holds the numbers exactly."""

import os
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkde_ros.cli.main import main
from qkde_ros.core.errors import InputError
from qkde_ros.messages.types import IMU
from qkde_ros.recordings import decimals
from qkde_ros.recordings.bags.writer import BagWriter
from qkde_ros.recordings.output import atomic_output
from qkde_ros.simulation.bag import write_simulated_bag


def write(path, text="new", **choices):
    with atomic_output(path, **choices) as draft:
        draft.write_text(text)


def write_bag(path, **choices):
    with BagWriter(path, **choices) as bag:
        bag.write("/imu", IMU, 1, b"\0\1\0\0")


def test_an_existing_file_needs_force(tmp_path):
    write(tmp_path / "new/out", "old")
    with pytest.raises(InputError, match="--force"):
        write(tmp_path / "new/out")
    assert (tmp_path / "new/out").read_text() == "old"
    write(tmp_path / "new/out", force=True)
    assert [(entry.name, entry.read_text()) for entry in (tmp_path / "new").iterdir()] == [("out", "new")]


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_failure_leaves_the_old_bag_and_nothing_else(storage, tmp_path):
    write_bag(tmp_path / "bag", storage=storage)
    before = {entry: entry.is_file() and entry.read_bytes() for entry in tmp_path.rglob("*")}
    with pytest.raises(KeyboardInterrupt), BagWriter(tmp_path / "bag", storage, force=True) as bag:
        bag.write("/other", IMU, 2, b"\0\1\0\0")
        raise KeyboardInterrupt
    assert before == {entry: entry.is_file() and entry.read_bytes() for entry in tmp_path.rglob("*")}


def test_force_replaces_a_bag_but_no_folder_with_other_things_in_it(tmp_path):
    write_bag(tmp_path / "bag")
    write_bag(tmp_path / "bag", storage="mcap", force=True)
    assert sorted(os.listdir(tmp_path / "bag")) == ["bag_0.mcap", "metadata.yaml"]
    (tmp_path / "bag/thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="would lose thesis.tex"):
        write_bag(tmp_path / "bag", force=True)
    assert (tmp_path / "bag/thesis.tex").read_text() == "mine"


@pytest.mark.parametrize("output", ["bag", "bag/bag_0.db3", "bag/metadata.yaml", "link", ".", "bag/../bag"])
@pytest.mark.parametrize("source", ["bag", "bag/bag_0.db3", "bag/metadata.yaml", "link/bag_0.db3"])
def test_no_part_of_the_input_is_overwritten(source, output, tmp_path):
    write_bag(tmp_path / "bag")
    (tmp_path / "link").symlink_to(tmp_path / "bag")
    with pytest.raises(InputError, match="would overwrite"):
        write(tmp_path / output, force=True, inputs=[tmp_path / source])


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


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        write(tmp_path / "pipe", force=True)


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1), st.integers(0, 15))
def test_decimal_text_is_exact(integers, places):
    column = decimals.scaled(np.array(integers, np.int64), places)
    texts = [f"{Decimal(number).scaleb(-places):.{places}f}" for number in integers]
    assert decimals.lines([column, column], ",").decode() == "".join(f"{text},{text}\n" for text in texts)
