"""`qkde demo`: the paper's coning motion through a real node, with no hardware and no file."""

import argparse
import tempfile
from pathlib import Path

from qkde_ros.cli import options, validate
from qkde_ros.core.settings import Settings
from qkde_ros.ros.install import require_ros
from qkde_ros.simulation.bag import write_simulated_bag

EXAMPLE = """
qkde demo
qkde demo --set integrator=magnus6 --report demo.html
"""

_DURATION, _RATE = 10.0, 100.0  # s and Hz
_MAX_ERROR_DEG = "0.01"  # the paper's steps drift 0.0037 degrees in this run, and the others less


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_settings(parser)
    validate.add_report(parser)


def run(args: argparse.Namespace) -> int:
    # The limit is the integrator's own, so it does not bind a run in which anything else was changed.
    if options.settings_from(args).aiding == "auto":
        args.set = [*args.set, "aiding=none"]
    given = options.settings_from(args)
    changed = given != Settings(aiding="none", integrator=given.integrator)
    require_ros()
    options.say(
        f"replaying {_DURATION:g} s of the paper's coning motion through a real node, on loopback only"
    )
    parser = argparse.ArgumentParser()
    validate.add_arguments(parser)
    with tempfile.TemporaryDirectory(prefix="qkde-demo-") as folder:
        bag = Path(folder) / "coning"
        write_simulated_bag(bag, "coning", _DURATION, _RATE)
        words = [str(bag), "--live", *([] if changed else ["--max-error-deg", _MAX_ERROR_DEG])]
        return validate.judge(parser.parse_args(words, namespace=args), "Demo: coning through a live node")
