"""A node that falls behind says so, and blames nothing else."""

import signal
import time

import pytest
from diagnostic_msgs.msg import DiagnosticStatus

from qkde_ros.timing.lateness import Lateness
from support.rig import imu_message

MS = 10**6


def ages(seconds_of_delays_ms, behind=False):
    lateness, found = Lateness(), []
    for delays_ms in seconds_of_delays_ms:
        lateness.delays_ns += [delay * MS for delay in delays_ms]
        found.append(round(lateness.worst_seconds(behind) * 1e3))
    return found


@pytest.mark.parametrize("offset_ms", [0, 90_000, -90_000])
def test_the_publishers_clock_may_be_wrong(offset_ms):
    growing = [[1, 3], [1, 900], [600, 1500], [1200, 2100], [1, 2]]
    assert ages([[delay + offset_ms for delay in second] for second in growing]) == [2, 899, 1499, 2099, 1]


def test_a_steady_delay_is_a_clock_that_was_set_unless_there_is_a_backlog():
    delays = [[0, 2], *[[5000, 5002]] * 3]
    assert ages(delays) == [2, 5002, 2, 2] and ages(delays, behind=True) == [2, 5002, 5002, 5002]


def test_a_starved_node_says_that_it_is_late_and_stops_without_working_off_its_backlog(rig):
    process = rig.start(aiding="accel").node.process

    def drive(seconds):
        for _ in range(round(seconds * 200)):
            rig.driver.publish(imu_message(time.time_ns()))
            time.sleep(0.005)

    def starve():
        process.send_signal(signal.SIGSTOP)
        drive(0.8)
        process.send_signal(signal.SIGCONT)
        time.sleep(0.006)
        process.send_signal(signal.SIGSTOP)

    rig.status(lambda status, values: status.message == "OK", lambda: drive(0.1))
    try:
        # The stamps would be blamed from a lag of 6 s on.
        status, values = rig.status(lambda _, values: float(values["output_age_ms"]) > 8000, starve, 90)
        assert status.level == DiagnosticStatus.WARN and "late: set output_rate" in status.message
        assert "stamp_pace" not in values and "sample_rate" not in rig.node.log
        answered = len(rig.data)
        process.send_signal(signal.SIGINT)
    finally:
        process.send_signal(signal.SIGCONT)
    assert process.wait(30) == 0
    rig.peer.drain()
    assert len(rig.data) - answered < 300
