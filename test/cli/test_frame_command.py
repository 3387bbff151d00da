"""What all commands share: help, settings and exit statuses."""

import argparse
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from qkde_ros.cli.main import COMMANDS, main

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    examples = [
        line for line in capsys.readouterr().out.partition("example:")[2].splitlines() if "qkde " in line
    ]
    parser = argparse.ArgumentParser()
    if hasattr(module := import_module(f"qkde_ros.cli.{command.replace('-', '_')}"), "add_arguments"):
        module.add_arguments(parser)
    own = [words[2:] for line in examples if (words := shlex.split(line, comments=True))[1] == command]
    assert own
    for words in own:
        parser.parse_args(words)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "qkde_ros", "--help"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "argparse" in imported and all(command in run.stdout for command in COMMANDS)
    assert not imported & {"numba", "scipy", "matplotlib", "rosbags", "rich", "rclpy"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["estimat"], "did you mean estimate"),
        (["estimate", "nowhere"], "nowhere does not exist"),
        (["estimate", "x", "--set", "aiding"], "NAME=VALUE"),
        (["estimate", "x", "--set", "integrater=magnus4"], "did you mean integrator"),
        (["inspect", "x", "--params", "nowhere.yaml"], "nowhere.yaml does not exist"),
    ],
)
def test_bad_input_is_exit_status_2(words, cause, capsys):
    assert main(words) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and not printed.out
