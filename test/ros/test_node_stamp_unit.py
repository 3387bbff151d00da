"""A driver that puts microseconds into nanosec."""

import time

import pytest

from support.rig import imu_message, rpy


def test_the_node_keeps_the_whole_turn_and_blames_the_stamps(rig):
    rig.start(aiding="none")
    start_ns, began = 1_700_000_000_300_000_000, time.monotonic()
    for index in range(251):
        seconds, fraction = divmod(start_ns + index * 10**7, 10**9)
        time.sleep(max(began + index * 0.01 - time.monotonic(), 0.0))
        rig.driver.publish(imu_message(seconds * 10**9 + fraction // 1000, (0, 0, 0.5)))
    rig.wait(lambda: len(rig.data) == 251)
    assert rpy(rig.data[-1].orientation)[2] == pytest.approx(1.25, abs=0.01)
    assert "fill nanosec with nanoseconds" in rig.node.log and "check the link" not in rig.node.log
