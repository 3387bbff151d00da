"""package.xml names all that the code needs and nothing from pip, and that is enough."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

ROOT = Path(__file__).parents[1]
KEYS = {element.text for element in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}
# apt has none of these on every Ubuntu that ROS runs on, or rosdep has no key for it.
ONLY_FROM_PIP = {
    "rosbags",
    "numba",
    "llvmlite",
    "plotly",
    "pyulog",
    "pymavlink",
    "charset_normalizer",
    "pygeomag",
}


def test_every_import_has_its_key():
    imported = set()
    for path in [*ROOT.glob("qkde_ros/**/*.py"), *ROOT.glob("launch/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                imported.add(node.module.partition(".")[0])
    provided = {key.removeprefix("python3-") for key in KEYS}
    assert imported - provided - ONLY_FROM_PIP - sys.stdlib_module_names == {"qkde_ros"}
    assert not provided & ONLY_FROM_PIP and not any(key.endswith("-pip") for key in KEYS)


def test_the_oldest_versions_that_are_tested_are_the_lower_bounds():
    bounds = set(re.findall(r'"([\w-]+)>=([\d.]+)', (ROOT / "setup.py").read_text()))
    assert bounds == set(re.findall(r"^([\w-]+)==([\d.]+)", (ROOT / "oldest.txt").read_text(), re.M))


def without_pip(folder, words):
    hide = f"import sys; sys.modules.update(dict.fromkeys({sorted(ONLY_FROM_PIP)}))"
    code = f"{hide}; from qkde_ros.cli.main import main; sys.exit(main(sys.argv[1:]))"
    environment = {**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"}
    command = [sys.executable, "-c", code, *words.split()]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_ros2_bags_go_in_and_out_without_what_only_pip_has(tmp_path, storage):
    shutil.copytree(ROOT / f"test/released/4dac41d/simulated_{storage}", tmp_path / "in")
    for words in (
        "inspect in" if storage == "mcap" else "simulate coning --duration 1 -o simulated",
        "estimate in -o out",
        "validate in --reference out --reference-topic /tf --max-error-deg 0.001",
    ):
        done = without_pip(tmp_path, words)
        assert done.returncode == 0, done.stdout + done.stderr


def test_a_ros1_bag_says_what_to_install(shared_data):
    done = without_pip(shared_data / "bags", "estimate husky_on_its_side.bag")
    assert done.returncode == 2 and "pip install -U rosbags" in done.stderr
