import contextlib
import gc
import logging
import os
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

from qkde_ros.ros.replay.isolation import private_graph

# The workers fill every core already, and OpenBLAS's idle threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The other tests make or check their files with libraries that only pip has.
NEED_ONLY_APT = ["inputs", "ros", "test_packaging.py"]
collect_ignore = [
    entry.name
    for entry in Path(__file__).parent.iterdir()
    if entry.name not in NEED_ONLY_APT and not find_spec("rosbags")
]
# Beside launch_testing, a module that skips as it is imported ends the whole collection, and nothing fails.
NEED_MORE = {
    "playwright": "analysis/report/test_report_in_a_browser.py",
    "vqf": "core/aiding/test_recorded_accuracy.py",
}
collect_ignore += [path for library, path in NEED_MORE.items() if not find_spec(library)]


def pytest_report_header():
    if not find_spec("rosbags"):
        return f"rosbags is missing, so only {', '.join(NEED_ONLY_APT)} are run"
    return [
        f"{name} is missing, so {path} is not run" for name, path in NEED_MORE.items() if not find_spec(name)
    ]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        folder, _, name = item.nodeid.partition("::")[0].rpartition("/")
        if "ros" in folder.split("/") or "make_rig" in getattr(item, "fixturenames", ()):
            item.add_marker("node")
        if "browser" in name:
            item.add_marker("browser")


@pytest.fixture(scope="session")
def shared_data():
    """Other people's recordings, which are never kept in the checkout."""
    folder = Path(os.environ.get("QKDE_RECORDINGS") or Path(__file__).resolve().parents[2] / "shared/data")
    if not folder.is_dir():
        pytest.skip("set QKDE_RECORDINGS to the folder of the real recordings")
    return folder.resolve()


@pytest.fixture(autouse=True)
def _logs_reach_caplog():
    """Importing ROS's `launch` makes every later logger keep its records to itself."""
    logging.getLogger("qkde_ros").propagate = True


@pytest.fixture
def make_rig():
    """Makes rigs that share one graph, on loopback in a domain of its own."""
    from support.rig import Rig

    gc.freeze()  # collecting all that earlier tests have left would stall a driver for too long
    with private_graph(), contextlib.ExitStack() as cleanup:
        cleanup.callback(gc.unfreeze)

        def make(namespace=""):
            rig = Rig(namespace)
            cleanup.callback(rig.close)
            return rig

        yield make


@pytest.fixture
def rig(make_rig):
    return make_rig()


@pytest.fixture(scope="session", autouse=True)
def _quick_discovery(request):
    """Saves up to 3 s for each node. Fast DDS reads its profile once, with a process's first participant."""
    if any("make_rig" in item.fixturenames for item in request.session.items):
        from qkde_ros.ros.replay.peer import Peer

        with private_graph():  # which takes the variable back, so that nodes run as a user's do
            profile = Path(__file__).parent / "ros" / "quick_discovery.xml"
            os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(profile)
            Peer().close()
