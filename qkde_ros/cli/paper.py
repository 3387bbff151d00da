"""`qkde paper`: the paper's four figures with their numbers, and our integrators beside them."""

import argparse
import json
from contextlib import ExitStack

from qkde_ros.cli.options import add_output, printable, say
from qkde_ros.cli.tables import format_table
from qkde_ros.paper.figures import EXPERIMENTS
from qkde_ros.paper.rivals import compiler
from qkde_ros.recordings.output import atomic_output

EXAMPLE = "qkde paper -o figures"

_NUMBERS = "numbers.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, f"the folder for the pictures and {_NUMBERS}", required=True)


def run(args: argparse.Namespace) -> int:
    compiled = compiler() is not None
    if not compiled:
        say("numba is not installed, so every method runs interpreted: this takes a few minutes")
    files = [f"{name}.png" for name, (_, draw) in EXPERIMENTS.items() if draw] + [_NUMBERS]
    numbers: dict[str, object] = {"compiled": compiled}
    with ExitStack() as stack:
        # File by file, so that whatever else is in the folder stays.
        drafts = {name: stack.enter_context(atomic_output(args.output / name, args.force)) for name in files}
        for name, (measure, draw) in EXPERIMENTS.items():
            result = measure()
            numbers[name] = {"title": result.title, "rows": result.table}
            print(f"{result.title}\n{format_table(result.table)}\n", flush=True)
            if draw:
                draw(result).savefig(drafts[f"{name}.png"])
        drafts[_NUMBERS].write_text(json.dumps(numbers, indent=2) + "\n", encoding="utf-8")
    print(printable(f"Wrote {', '.join(files)} in {args.output}"))
    return 0
