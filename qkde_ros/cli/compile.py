"""`qkde compile`: fill numba's cache, which a run does by itself only if it is long enough to pay for it."""

import argparse
from importlib.util import find_spec

from qkde_ros.core.batch.cache import looks_filled
from qkde_ros.core.batch.dispatch import COMPILE_SECONDS, load
from qkde_ros.core.errors import InputError

EXAMPLE = "qkde compile"


def run(args: argparse.Namespace) -> int:
    if not find_spec("numba"):
        raise InputError("there is no numba to compile with: pip install numba")
    for job in COMPILE_SECONDS:
        if not load(job):
            raise InputError("nothing more is compiled until numba works")
        if not looks_filled(job):
            raise InputError("numba cannot keep what it compiles: set NUMBA_CACHE_DIR to a writable folder")
    print("the estimator is compiled")
    return 0
