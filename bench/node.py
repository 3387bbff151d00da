"""The node's cost beside the floor of rclpy, and beside imu_filter_madgwick where that is installed.

imu/data and /tf are both read. `python -m bench.node PART...` runs only some of: 200, 1000, limits.
"""

import contextlib
import sys
import time
from typing import Any

import numpy as np

from bench.node_peers import madgwick_executable
from bench.node_stand import FLOOR, MADGWICK, NODE, Stand, stand

ROUNDS = 30  # of one second, so that each holds one report on /diagnostics
WARM_UP_SECONDS = 3  # beyond the filter's start
CONTENDERS: dict[str, tuple[str, dict[str, Any]]] = {
    "the floor": (FLOOR, {}),
    "gyro only": (NODE, {"aiding": "none"}),
    "aiding:=accel": (NODE, {"aiding": "accel"}),
    "and output_rate:=100": (NODE, {"aiding": "accel", "output_rate": 100.0}),
}
if madgwick_executable():
    CONTENDERS["imu_filter_madgwick"] = MADGWICK, {"use_mag": False}


def highest_rate(ready: Stand) -> float:
    """The highest of a ladder of rates at which nothing is lost and no backlog is left after a second."""
    best = 0.0
    for rate in 1000 * 2 ** (np.arange(26) / 4):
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


def print_costs(rate: int) -> None:
    with contextlib.ExitStack() as cleanup:
        stands = [
            cleanup.enter_context(stand(entry, **parameters)) for entry, parameters in CONTENDERS.values()
        ]
        for ready in stands:
            ready.drive(rate, WARM_UP_SECONDS * rate)
        # In short turns, so that a slow spell of the machine falls on all alike.
        rounds = [[ready.drive(rate, rate) for ready in stands] for _ in range(ROUNDS)]
        memories = [ready.memory_mb() for ready in stands]
    cpu_us = np.array([[run.cpu_us for run in runs] for runs in rounds])
    print(f"At {rate} Hz: medians of {ROUNDS} interleaved rounds")
    print(f"{'':28}CPU us  of the floor     quartiles  latency us  p99 us  lost  MB  start-up s")
    for index, name in enumerate(CONTENDERS):
        runs = [runs[index] for runs in rounds]
        low, ratio, high = np.percentile(cpu_us[:, index] / cpu_us[:, 0], [25, 50, 75])
        median, worst = np.percentile(np.concatenate([run.latency_us for run in runs]), [50, 99])
        print(
            f"{name:28}{np.median(cpu_us[:, index]):6.0f}{ratio:14.2f}{low:6.2f} to {high:4.2f}"
            f"{median:12.0f}{worst:8.0f}{sum(run.lost for run in runs):6}{memories[index]:4.0f}"
            f"{stands[index].start_up_seconds:12.2f}",
            flush=True,
        )


def print_limits() -> None:
    print(f"{'':28}highest Hz with nothing lost  idle % of a core")
    for name, (entry_point, parameters) in CONTENDERS.items():
        if "output_rate" not in parameters:
            with stand(entry_point, **parameters) as ready:
                idle = idle_load(ready)
                print(f"{name:28}{highest_rate(ready):28.0f}{100 * idle:18.2f}", flush=True)


def main() -> None:
    if not madgwick_executable():
        print("imu_filter_madgwick is left out: no workspace on AMENT_PREFIX_PATH has it")
    for part in sys.argv[1:] or ("200", "1000", "limits"):
        if part == "limits":
            print_limits()
        else:
            print_costs(int(part))


if __name__ == "__main__":
    main()
