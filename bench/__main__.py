"""`python -m bench [NAME...]` runs the benchmarks named, or all. Run nothing else beside them."""

import argparse
import subprocess
import sys

NAMES = (
    "propagation",
    "accuracy",
    "floor",
    "tails",
    "velocity",
    "ablation",
    "aided_speed",
    "bags",
    "node",
    "node_load",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if not set(names) <= set(NAMES):
        parser.error(f"the benchmarks are {', '.join(NAMES)}")
    statuses = []
    for name in names:
        print(f"\n== {name}", flush=True)
        # A process each, so that none inherits another's memory or its ROS context.
        statuses.append(subprocess.call([sys.executable, "-m", f"bench.{name}"]))
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main())
