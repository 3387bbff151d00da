"""The node under load and faults. Every run is bounded; the tests make short versions of them."""

import math
import signal
import time

from bench import node_hosts
from bench.node_stand import Run, stand
from qkde_ros.playback.process import NodeProcess

_FLOOD_RATE = 200_000.0  # Hz: more than this process can send
_WARM_UP = 40_000  # messages; the queues of DDS grow by about 1.5 MB until they are full


def hold(rate: float, seconds: float) -> Run:
    """A steady rate on reliable QoS."""
    with stand(reliable=True, aiding="accel") as ready:
        return ready.drive(rate, round(rate * seconds))


def endure(count: int, rounds: int) -> tuple[list[Run], list[float]]:
    """Rounds of `count` messages, as fast as they are answered, and the memory in MB before and after each.

    A leak shows in every round. The queues of DDS grow once, in whichever round first fills them.
    """
    with stand(reliable=True, aiding="accel") as ready:
        runs, memory = [], [ready.memory_mb()]
        for _ in range(rounds):
            runs.append(ready.drive(_FLOOD_RATE, count, in_flight=50))
            memory.append(ready.memory_mb())
        return runs, memory


def bad_subscriber(rate: float, seconds: float, in_flight: float = math.inf) -> dict[str, Run]:
    """What a healthy subscriber gets while another one is slow, then frozen, then killed."""
    with stand(reliable=True, aiding="none") as ready:
        other, runs = NodeProcess([], "bench.node_peers:slow_subscriber"), {}
        try:
            deadline = time.monotonic() + 30
            while "heard" not in other.log:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"the slow subscriber hears nothing:\n{other.log}")
                ready.drive(min(rate, 1000), 100)
            for state, number in ("slow", 0), ("frozen", signal.SIGSTOP), ("killed", signal.SIGKILL):
                other.process.send_signal(number)
                runs[state] = ready.drive(rate, round(rate * seconds), in_flight)
        finally:
            other.stop(signal.SIGKILL)
        return runs


def flood(count: int) -> tuple[Run, Run, float, str]:
    """Input as fast as it can be sent, then at 1 kHz again; the memory gained in MB, and the node's log."""
    with stand(aiding="accel") as ready:
        ready.drive(_FLOOD_RATE, _WARM_UP)
        before = ready.memory_mb()
        flooded = ready.drive(_FLOOD_RATE, count)
        return flooded, ready.drive(1000, 1200), ready.memory_mb() - before, ready.node.log


def _show(name: str, run: Run) -> None:
    print(
        f"{name:28}{run.sent:8} sent at {run.rate:6.0f} Hz, {run.lost} lost, "
        f"worst latency {run.latency_us.max() / 1e3:.0f} ms",
        flush=True,
    )


def _show_outcome(name: str, outcome: node_hosts.Outcome) -> None:
    print(
        f"{name:28}{outcome.received:8} came, {100 * outcome.lost_share:.0f} % lost, "
        f"longest gap {outcome.longest_gap:.1f} s, yaw error {outcome.yaw_error:.1e} rad",
        flush=True,
    )


def main() -> None:
    for rate in 4000, 6000, 8000:
        _show(f"{rate // 1000} kHz for 60 s, reliable", hold(rate, 60))
    runs, memory = endure(500_000, 3)
    for run, before, after in zip(runs, memory, memory[1:], strict=False):
        _show(f"from {before:.1f} to {after:.1f} MB", run)
    for state, run in bad_subscriber(1000, 8).items():
        _show(f"beside a {state} subscriber", run)
    flooded, calm, gained, _ = flood(500_000)
    _show("flooded", flooded)
    _show("then at 1 kHz", calm)
    print(f"{'':28}yaw error {calm.yaw_error:.1e} rad, {gained:.1f} MB gained")
    _show_outcome("the driver killed 3 times", node_hosts.driver_restarts(2, 3))
    if reason := node_hosts.why_no_hosts():
        print(f"skipped: {reason}")
    else:
        # Longer than the 20 s after which DDS forgets a silent peer.
        _show_outcome("two hosts, 20 % loss, cut", node_hosts.bad_link(5, 20, cut_seconds=25))


if __name__ == "__main__":
    main()
