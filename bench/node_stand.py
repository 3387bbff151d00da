"""A test stand: one node process, fed at a chosen rate from this process, with imu/data and /tf both read."""

import contextlib
import math
import os
import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from qkde_ros.messages import cdr
from qkde_ros.messages.types import IMU_DOUBLES
from qkde_ros.parameters.options import QUEUE_DEPTH
from qkde_ros.playback.process import NodeProcess, parameter_arguments
from qkde_ros.ros.replay.isolation import private_graph
from qkde_ros.ros.replay.peer import Peer

NODE, FLOOR, MADGWICK = "qkde_ros.ros.main:node", "bench.node_peers:floor", "bench.node_peers:madgwick"
YAW_RATE = 0.5  # rad/s
_START_NS = 1_700_000_000 * 10**9 + 10**8  # tiny steps from a whole second would look like microseconds
_NOISY_SAMPLES = 4096
_QUIET_SECONDS = 2.0  # after which what has not come is lost


@dataclass(frozen=True)
class Run:
    sent: int
    lost: int  # on whichever of imu/data and /tf lost more
    rate: float  # Hz, as achieved
    cpu_us: float  # an input message, over all threads of the node's process
    latency_us: np.ndarray  # from the driver's publish call until the consumer's DDS has imu/data
    yaw_error: float  # rad, at the last output


class Stand:
    def __init__(self, peer: Peer, reliable: bool, output_rate: float = 0.0) -> None:
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        self.peer, self._output_rate = peer, output_rate
        self._driver = peer.create_publisher(
            Imu, "imu/data_raw", QoSProfile(depth=QUEUE_DEPTH, reliability=reliability)
        )
        self._readers = [
            peer.create_subscription(kind, topic, len, QUEUE_DEPTH, raw=True)
            for kind, topic in [(Imu, "imu/data"), (TFMessage, "/tf")]
        ]
        self.diagnostics = peer.collect(DiagnosticArray, "/diagnostics")
        self._stamp_ns, self._origin_ns = _START_NS, 0
        self._newest = cdr.Encoder(4, "").one(0, 0.0, 0.0, 0.0, 1.0)
        # Noise, so that no branch of the estimator is spared by a perfect sensor.
        values = np.zeros((_NOISY_SAMPLES, IMU_DOUBLES))
        noise = np.random.default_rng(0).normal(size=(_NOISY_SAMPLES, 6))
        values[:, [13, 14, 15, 25, 26, 27]] = (noise - noise.mean(axis=0)) * np.repeat([0.002, 0.02], 3)
        values[:, [15, 27]] += YAW_RATE, 9.81
        values[:, [16, 20, 24, 28, 32, 36]] = 1e-4
        self._samples = values.tolist()

    def start(self, entry_point: str, parameters: dict[str, Any]) -> NodeProcess:
        self.node = NodeProcess(parameter_arguments(parameters), entry_point)
        self._started = time.monotonic()
        return self.node

    def connect(self, by_service: bool) -> None:
        """With the service no first message is lost. The rivals have none, and are only waited for."""
        if by_service:
            connected = self.peer.connect("qkde_node/reset", 30.0, self.node.process.poll)
        else:
            connected = self.peer.wait(self._driver.get_subscription_count, 30.0)
        if not connected:
            raise RuntimeError(f"the node did not start:\n{self.node.log}")
        self.start_up_seconds = time.monotonic() - self._started

    def cpu_seconds(self) -> float:
        """Over all threads. This is how Linux numbers the CPU clock of another process."""
        return time.clock_gettime(~self.node.process.pid << 3 | 2)

    def memory_mb(self) -> float:
        """Resident now."""
        pages = Path(f"/proc/{self.node.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE") / 1e6

    def drive(self, rate: float, count: int, in_flight: float = math.inf) -> Run:
        """Send `count` samples as near `rate` Hz as this process can, at most `in_flight` unanswered."""
        encode, step_ns = cdr.Encoder(IMU_DOUBLES, "imu_link").one, round(1e9 / rate)
        first_ns, sent_at = self._stamp_ns + step_ns, np.zeros(count, np.int64)
        self._received_at, self._counts, self._first_ns, self._step_ns = (
            sent_at.copy(),
            [0, 0],
            first_ns,
            step_ns,
        )
        self._quiet = _QUIET_SECONDS if in_flight == math.inf else 30.0  # a paced run should lose none
        publish = self._driver.handle.publish_raw  # the stand must leave the node its core
        cpu_before, began = self.cpu_seconds(), time.monotonic()
        for row in range(count):
            if (early := began + row / rate - time.monotonic()) > 0:
                time.sleep(early)
            message = encode(first_ns + row * step_ns, *self._samples[row % _NOISY_SAMPLES])
            sent_at[row] = time.time_ns()
            publish(message)
            if row % 64 == 63:
                self._read_until(row - in_flight)
        achieved = count / (time.monotonic() - began)
        self._stamp_ns += count * step_ns
        due = round(count * self._output_rate / rate) if 0 < self._output_rate < rate else count
        self._read_until(due)
        cpu_us = (self.cpu_seconds() - cpu_before) / count * 1e6
        stamp_ns, _, (_, _, z, w) = cdr.decode(self._newest, 4)
        yaw_error = math.remainder(
            2 * math.atan2(z, w) - YAW_RATE * (stamp_ns - self._origin_ns) * 1e-9, math.tau
        )
        latency_us = (self._received_at - sent_at)[self._received_at > 0] / 1e3
        return Run(count, due - min(self._counts), achieved, cpu_us, latency_us, abs(yaw_error))

    def _read_until(self, count: float) -> None:
        """Read what has come, and go on until each topic has given `count` messages or is quiet."""
        deadline = time.monotonic() + self._quiet
        while True:
            for index, reader in enumerate(self._readers):
                while taken := reader.handle.take_message(reader.msg_type, True):
                    deadline = time.monotonic() + self._quiet
                    self._counts[index] += 1
                    if index == 0:
                        self._note(taken[0], taken[1]["received_timestamp"])
            if min(self._counts) >= count or time.monotonic() > deadline:
                return
            time.sleep(0.001)

    def _note(self, blob: bytes, received_ns: int) -> None:
        seconds, nanoseconds = struct.unpack_from("<iI", blob, 4)
        self._newest, stamp_ns = blob, seconds * 10**9 + nanoseconds
        self._origin_ns = self._origin_ns or stamp_ns
        if (row := (stamp_ns - self._first_ns) // self._step_ns) >= 0:
            self._received_at[row] = received_ns


@contextlib.contextmanager
def stand(entry_point: str = NODE, reliable: bool = False, **parameters: Any) -> Iterator[Stand]:
    """A connected stand, on loopback in a domain of its own."""
    if reliable:
        parameters["qos_overrides./imu/data_raw.subscription.reliability"] = "reliable"
    with private_graph(), contextlib.closing(Peer()) as peer:
        ready = Stand(peer, reliable, parameters.get("output_rate", 0.0))
        node = ready.start(entry_point, parameters)
        try:
            ready.connect(entry_point == NODE)
            yield ready
        finally:
            node.stop()
