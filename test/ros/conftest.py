import contextlib

import pytest

from qkde_ros.ros.isolation import private_graph


@pytest.fixture
def make_rig():
    """Makes rigs that share one graph, on loopback in a domain of its own."""
    from support.rig import Rig

    with private_graph(), contextlib.ExitStack() as cleanup:

        def make(namespace=""):
            rig = Rig(namespace)
            cleanup.callback(rig.close)
            return rig

        yield make


@pytest.fixture
def rig(make_rig):
    return make_rig()
