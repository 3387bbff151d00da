"""The files of config/ add up."""

import argparse
from pathlib import Path

import pytest

from qkde_ros.cli import options
from qkde_ros.core.settings import SPECS
from qkde_ros.parameters.options import OPTIONS
from support.parameter_files import read_parameters

ROBOT = {
    "aiding": "accel_mag",
    "integrator": "magnus6",
    "base_frame": "base_link",
    "odometry_topic": "/wheels",
}


@pytest.fixture
def layered(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "robot.yaml").write_text(f"/**: {{ros__parameters: {ROBOT}}}")
    parser = argparse.ArgumentParser()
    options.add_settings(parser)
    return lambda names: options.file_parameters(parser.parse_args(["--params", names]))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("wheeled.yaml,gnss.yaml", {"odometry_topic": "odom", "gnss_topic": "fix"}),
        ("robot.yaml,gnss.yaml", ROBOT | {"gnss_topic": "fix"}),
        ("nine_axis.yaml,wheeled.yaml", {"aiding": "accel_mag", "odometry_topic": "odom"}),
        ("six_axis.yaml", {"aiding": "accel"}),
    ],
)
def test_a_preset_sets_only_what_it_is_named_for(layered, names, expected, capsys):
    assert layered(names) == expected and capsys.readouterr().err == ""


def test_a_copy_of_an_old_preset_does_not_switch_a_sensor_off_in_silence(layered, capsys):
    layered(f"robot.yaml,{Path(__file__).parents[1]}/released/9fb1ea5/gnss.yaml")
    said = capsys.readouterr().err
    assert "sets odometry_topic back to its default" in said and "sets base_frame back" in said


def test_the_commented_file_holds_the_defaults():
    specs = SPECS | OPTIONS
    for name, value in read_parameters(Path(__file__).parents[2] / "config" / "attitude.yaml").items():
        assert specs[name].parse(name, value) == specs[name].default
