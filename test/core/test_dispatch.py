"""When batches are compiled: each case is a new process, with a cache of its own."""

import os
import subprocess
import sys

import pytest

pytest.importorskip("numba")

START = """
import sys, numpy as np, qkde_ros
from qkde_ros.core.batch import dispatch
def propagate(rows):
    qkde_ros.propagate(np.arange(rows) / 400, np.ones((rows, 3)))
"""
END = "\nprint('numba' in sys.modules)"


def run(cache, script):
    """Whether numba was imported, and what was said."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", START + script + END],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout.split()[-1] == "True", done.stderr


def test_a_call_compiles_only_when_that_pays_and_says_so(tmp_path):
    assert run(tmp_path, "propagate(250_000)") == (False, "")
    loaded, said = run(tmp_path, "propagate(2_000_000)")
    assert loaded and said.count("compiling `propagate`") == 1
    assert run(tmp_path, "propagate(250_000)") == (True, "")
    assert run(tmp_path, "propagate(20_000)") == (False, "")
    assert run(tmp_path, "for _ in range(25): propagate(20_000)") == (True, "")

    for index in tmp_path.rglob("*.nbc"):  # the cache now only looks filled
        index.unlink()
    assert run(tmp_path, "propagate(250_000)") == (True, "") and not list(tmp_path.rglob("*.nbc"))


def test_a_long_run_without_the_cache_names_the_remedy(tmp_path):
    chunks = """
with dispatch.expecting(1_000_000):
    for _ in range(2):
        qkde_ros.estimate(np.arange(50) / 400, np.zeros((50, 3)))
"""
    loaded, said = run(tmp_path, chunks)
    assert not loaded and said.count("`qkde compile`") == 1


def test_the_command_fills_the_cache_or_names_what_is_missing():
    command = "import sys; {}; from qkde_ros.cli.main import main; sys.exit(main(['compile']))"
    assert subprocess.call([sys.executable, "-c", command.format("pass")]) == 0
    check = "from qkde_ros.core.batch.dispatch import load; assert load('estimate', may_compile=False)"
    assert subprocess.call([sys.executable, "-c", check]) == 0
    without = subprocess.run(
        [sys.executable, "-c", command.format("sys.modules['numba'] = None")], capture_output=True, text=True
    )
    assert without.returncode == 2 and "pip install numba" in without.stderr


def test_the_requirements_of_a_colcon_script_do_not_stop_the_compiler(tmp_path):
    """numba 0.55 imports pkg_resources, which refuses to load while one of `__requires__` is missing."""
    pytest.importorskip("setuptools")
    old_numba = """
__requires__ = "a-package-that-apt-lacks"
class Importer:
    def find_spec(self, name, *_):
        if name == "numba" and importlib.util.find_spec("pkg_resources"):
            import pkg_resources
import importlib.util
sys.meta_path.insert(0, Importer())
assert dispatch.load("propagate") is not None and "__requires__" not in globals()
"""
    assert "numba fails" not in run(tmp_path, old_numba)[1]
