"""How the node's callbacks are served: in order, one at a time, promptly, and not at all when idle."""

import signal
from collections import Counter
from pathlib import Path

import pytest
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Empty

from qkde_ros.playback import process
from qkde_ros.playback.process import NodeProcess
from support.rig import PATIENCE, RELIABLE, field_message, imu_message, rpy, stamp_of


def wake_ups(rig):
    """How often each of the node's threads has gone to sleep, by its id and name."""
    threads = Path(f"/proc/{rig.node.process.pid}/task").iterdir()
    states = (dict(line.split(":", 1) for line in (t / "status").read_text().splitlines()) for t in threads)
    return Counter({(int(s["Pid"]), s["Name"].strip()): int(s["voluntary_ctxt_switches"]) for s in states})


def test_a_message_does_not_wake_the_executor_and_an_idle_node_wakes_only_to_report(rig):
    rig.start().feed(5)
    before = wake_ups(rig)
    if not any(name.startswith("dds.") for _, name in before):
        pytest.skip("this middleware does not name its threads")
    for _ in range(300):
        rig.feed(1)
    busy = [
        thread
        for (thread, name), count in (wake_ups(rig) - before).items()
        if count > 100 and "dds." not in name
    ]
    assert busy == [rig.node.process.pid]
    before = wake_ups(rig)
    rig.status()
    rig.status()
    (main,) = (thread for thread in before if thread[0] == rig.node.process.pid)
    assert wake_ups(rig)[main] - before[main] < 30


def test_a_backlog_on_two_topics_is_served_in_the_order_of_arrival(rig):
    process = rig.start(aiding="accel_mag", stateless=True).node.process
    for _ in range(10):  # Fast DDS drops the lot if the node is stopped while it holds its port's lock
        rig.feed(5, field=(0, 2e-5, -4e-5))
        before = len(rig.data)
        process.send_signal(signal.SIGSTOP)
        try:
            for index, message in enumerate(rig.messages(30)):
                if index == 20:
                    rig.field.publish(field_message((2e-5, 0, -4e-5)))
                rig.driver.publish(message)
        finally:
            process.send_signal(signal.SIGCONT)
        if rig.peer.wait(lambda before=before: len(rig.data) == before + 30, 3):
            break
    yaws = [rpy(message.orientation)[2] for message in rig.data[before:]]
    assert yaws == pytest.approx([0.0] * 20 + [1.5708] * 10, abs=1e-3)


def test_services_in_the_midst_of_samples_never_cut_one_short(rig):
    """A reset between a sample's step and its output would publish the empty output, whose stamp is 0."""
    rig.start(aiding="accel")
    sent = []
    for _ in range(15):
        sent.extend(burst := rig.messages(60))
        for message in burst:
            rig.driver.publish(message)
        rig.trigger("reset")
        rig.wait(lambda: len(rig.data) == len(sent))
    assert list(map(stamp_of, rig.data)) == list(map(stamp_of, sent))


def test_simulated_time_can_be_set_and_unset_while_it_runs(rig):
    clock = rig.peer.create_publisher(Clock, "/clock", 1)
    rig.start()

    def stamp_of_a_sample_without_one():
        clock.publish(Clock(clock=imu_message(5 * 10**9).header.stamp))
        return stamp_of(rig.exchange([imu_message(0)])[0])

    for _ in range(2):
        assert rig.set("use_sim_time", True).successful
        rig.wait(lambda: stamp_of_a_sample_without_one() == 5 * 10**9)
        assert rig.set("use_sim_time", False).successful
        rig.wait(lambda: stamp_of_a_sample_without_one() > 10**18 and not clock.get_subscription_count())


def test_overrides_that_are_misspelt_or_too_strict_for_the_driver_are_named(rig):
    rig.start(odometry_topic="/odom", **RELIABLE, **{"qos_overrides./odom.subscription.dept": 5})
    assert "the nearest parameter is qos_overrides./odom.subscription.depth" in rig.node.log
    rig.status(lambda status, _: "a publisher of /imu/data_raw is best effort" in status.message)


@pytest.mark.parametrize(("policy", "value"), [("reliability", "relyable"), ("depth", -1)])
def test_a_bad_override_for_a_velocity_is_refused_at_the_start(rig, policy, value):
    name = f"qos_overrides./odom.subscription.{policy}"
    said = rig.refusal(aiding="accel", odometry_topic="/odom", **{name: value})
    assert name in said and "ready" not in said


def test_a_private_call_that_rclpy_lacks_is_named_at_the_start(rig, monkeypatch):
    """rclpy is untouched: the node is made to ask for a call that no version has."""
    ask = "import qkde_ros.ros.serving as serving; serving._PRIVATE_CALLS['WaitSet'] += ('nap',); "
    monkeypatch.setattr(process, "_START", ask + process._START)
    assert "this version of rclpy lacks nap" in rig.refusal()


def test_a_take_that_raises_costs_only_its_message(rig, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=":")
    trouble = rig.peer.create_publisher(Empty, "/trouble", 10)
    rig.node = NodeProcess([], "support.unreadable:main")
    assert rig.peer.connect("/qkde_node/reset", PATIENCE), rig.node.log
    for count in 1, 2:
        trouble.publish(Empty())
        rig.wait(lambda count=count: rig.node.log.count("refused to take") == count)
        rig.trigger("zero_yaw")
        assert rig.feed(3).orientation.w == 1.0
    assert rig.node.stop() == 0 and rig.node.log.count("cannot be read (RuntimeError)") == 1
