"""Short versions of the load and fault runs in bench/."""

import numpy as np
import pytest

from bench import node_hosts, node_load
from qkde_ros.core.faults import ADVICE, Fault


def test_many_messages_lose_nothing_and_leave_memory_flat():
    runs, memory = node_load.endure(12_000, rounds=5)
    assert [run.lost for run in runs] == [0] * 5 and memory[-1] < 100
    assert min(np.diff(memory)) < 0.25  # a leak of one float a message adds 0.38 MB in every round


def test_a_slow_frozen_or_killed_subscriber_does_not_stall_the_node():
    """Each state outlasts the node's queues. The driver waits for answers, so a busy machine loses none."""
    for state, run in node_load.bad_subscriber(rate=5000, seconds=0.6, in_flight=500).items():
        assert (state, run.lost) == (state, 0) and run.yaw_error < 1e-3
        assert run.rate > 20  # a full writer that waited for its reader would send 10 a second


def test_a_flood_is_reported_and_the_attitude_stays_sound():
    flooded, calm, gained, log = node_load.flood(80_000)
    assert flooded.lost > 0 and log.count("faster than the node can take") == 1
    assert calm.lost == 0 and calm.yaw_error < 1e-3 and gained < 3


def test_the_driver_can_restart():
    outcome = node_hosts.driver_restarts(seconds=0.5, times=1)
    assert outcome.longest_gap > 1 and outcome.yaw_error < 1e-4 and ADVICE[Fault.GAP] in outcome.log


def test_two_hosts_with_packet_loss_and_a_cut():
    if reason := node_hosts.why_no_hosts():
        pytest.skip(reason)
    outcome = node_hosts.bad_link(seconds=1.5, loss_percent=20, cut_seconds=4)
    assert outcome.lost_share > 0.08 and outcome.longest_gap > 3.9 and outcome.yaw_error < 1e-4
    assert ADVICE[Fault.GAP] in outcome.log and "no messages on /imu/data_raw any more" in outcome.log
