"""What each term of the aiding is worth: the rise of the fit's loss when its constant is zero.

python -m bench.ablation [STAGE...]
"""

import argparse
import logging
from dataclasses import asdict, replace

from bench import fit
from bench.recorded import NO_RECORDINGS, TRUTH
from qkde_ros.cli.tables import format_table
from qkde_ros.core.tuning import Tuning


def main() -> None:
    stages = ["imu", *fit.PREFIXES]
    parser = argparse.ArgumentParser(prog="python -m bench.ablation", description=__doc__.splitlines()[0])
    parser.add_argument("stages", nargs="*", default=stages, metavar="STAGE", help=", ".join(stages))
    logging.getLogger("qkde_ros").setLevel(logging.ERROR)
    if not TRUTH.is_dir():
        print(NO_RECORDINGS)
        return
    for stage in parser.parse_args().stages:
        loss, tuning = fit.stage_loss(stage), Tuning()
        terms = [name for name in asdict(tuning) if fit.stage_of(name) == stage and "_by_" in name]
        ours = loss(tuning)
        rises = {name: loss(replace(tuning, **{name: 0.0})) - ours for name in terms}
        print(format_table([{"without": name, "loss": f"{rise:+.2f}"} for name, rise in rises.items()]))


if __name__ == "__main__":
    main()
