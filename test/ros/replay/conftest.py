import pytest


@pytest.fixture
def rig(make_rig):
    """Without a driver, beside which a replay refuses to run."""
    rig = make_rig()
    rig.peer.destroy_publisher(rig.driver)
    rig.peer.destroy_publisher(rig.field)
    return rig
