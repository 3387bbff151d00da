"""The node's cost beside an ordinary typed rclpy relay that computes nothing, with imu/data and /tf read."""

import contextlib
import time
from typing import Any

import numpy as np

from bench.node_stand import NODE, RELAY, Stand, stand

RATE = 1000.0
ROUNDS, SAMPLES_A_ROUND = 16, 500
CONTENDERS: dict[str, tuple[str, dict[str, Any]]] = {
    "plain relay": (RELAY, {}),
    "gyro only": (NODE, {}),
    "aiding:=accel": (NODE, {"aiding": "accel"}),
    "events_executor:=false": (NODE, {"events_executor": False}),
}


def highest_rate(ready: Stand) -> float:
    """The highest of a ladder of rates at which nothing is lost and no backlog is left after a second."""
    best = 0.0
    for rate in 1000 * 2 ** (np.arange(20) / 4):
        for _ in range(2):  # one stall of the machine is not the node's limit
            run = ready.drive(rate, round(rate))
            if held := not run.lost and run.latency_us[-1] < 50e3 and run.rate > 0.95 * rate:
                break
        if not held:
            break
        best = rate
    return best


def idle_load(ready: Stand, seconds: float = 4.0) -> float:
    """The share of a core that the node takes with no input."""
    before = ready.cpu_seconds()
    time.sleep(seconds)
    return (ready.cpu_seconds() - before) / seconds


def print_costs() -> None:
    with contextlib.ExitStack() as cleanup:
        stands = [
            cleanup.enter_context(stand(entry, **parameters)) for entry, parameters in CONTENDERS.values()
        ]
        # In short turns, so that a slow spell of the machine falls on all alike. The first only warms up.
        _, *rounds = [[ready.drive(RATE, SAMPLES_A_ROUND) for ready in stands] for _ in range(ROUNDS + 1)]
        memories = [ready.memory_mb() for ready in stands]
    cpu_us = np.mean([[run.cpu_us for run in runs] for runs in rounds], axis=0)
    print(f"The node at {RATE:.0f} Hz, {ROUNDS * SAMPLES_A_ROUND} messages each")
    print(f"{'':24}CPU us  of relay  median us  p99 us  memory MB  start-up s")
    for index, name in enumerate(CONTENDERS):
        median, worst = np.percentile(np.concatenate([runs[index].latency_us for runs in rounds]), [50, 99])
        print(
            f"{name:24}{cpu_us[index]:6.0f}{cpu_us[index] / cpu_us[0]:10.2f}{median:11.0f}{worst:8.0f}"
            f"{memories[index]:11.0f}{stands[index].start_up_seconds:12.2f}"
        )


def print_limits() -> None:
    print(f"{'':24}highest Hz with nothing lost  idle % of a core")
    for name, (entry_point, parameters) in CONTENDERS.items():
        with stand(entry_point, **parameters) as ready:
            idle = idle_load(ready)
            print(f"{name:24}{highest_rate(ready):28.0f}{100 * idle:18.1f}", flush=True)


def main() -> None:
    print_costs()
    print_limits()


if __name__ == "__main__":
    main()
