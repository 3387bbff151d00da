"""A driver that restarts, and a driver on another host behind a bad link."""

import contextlib
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bench.node_peers import DRIVER_RATE, DRIVER_YAW_RATE
from bench.node_stand import NODE
from qkde_ros.core.settings import Settings
from qkde_ros.playback.process import NodeProcess
from qkde_ros.ros.replay.isolation import private_graph

# Reserved for documentation, and here known only inside two network namespaces with no other link.
_ADDRESSES = "192.0.2.1", "192.0.2.2"
_PATIENCE_SECONDS = 60.0


@dataclass(frozen=True)
class Outcome:
    received: int
    longest_gap: float  # s
    lost_share: float  # of the samples, outside gaps longer than max_gap
    yaw_error: float  # rad, against the turn outside those gaps, where the attitude is held
    log: str


class _Robot:
    """Driver, node and observer as three processes."""

    def __init__(
        self, cleanup: contextlib.ExitStack, driver_host: Sequence[str], node_host: Sequence[str]
    ) -> None:
        self._cleanup, self._driver_host = cleanup, driver_host
        self.node = self._start(NODE, node_host, "-p", "aiding:=none")
        self._observer = self._start("bench.node_peers:observer", node_host)
        self.start_driver()

    def _start(self, entry_point: str, host: Sequence[str], *arguments: str) -> NodeProcess:
        process = NodeProcess(arguments, entry_point, host)
        self._cleanup.callback(process.stop)
        return process

    def start_driver(self) -> None:
        self.driver = self._start("bench.node_peers:driver", self._driver_host)

    def _seen(self) -> list[list[str]]:
        return [line.split()[1:] for line in self._observer.log.split("\n")[:-1] if line.startswith("yaw ")]

    def run(self, seconds: float) -> None:
        """Wait until this much more data has come through."""
        wanted, deadline = (
            len(self._seen()) + seconds * DRIVER_RATE,
            time.monotonic() + seconds + _PATIENCE_SECONDS,
        )
        while len(self._seen()) < wanted:
            if time.monotonic() > deadline:
                raise TimeoutError(f"no data comes through:\n{self.node.log}{self.driver.log}")
            time.sleep(0.1)

    def outcome(self) -> Outcome:
        stamps, yaws = zip(*self._seen(), strict=True)
        steps = np.diff([int(stamp) for stamp in stamps]) * 1e-9
        followed = steps[steps <= Settings().max_gap]
        turned = np.unwrap([float(yaw) for yaw in yaws])
        yaw_error = abs(turned[-1] - turned[0] - DRIVER_YAW_RATE * followed.sum())
        lost_share = max(0.0, 1 - len(followed) / (DRIVER_RATE * followed.sum()))
        return Outcome(len(stamps), steps.max(), lost_share, yaw_error, self.node.log)


def driver_restarts(seconds: float, times: int) -> Outcome:
    with private_graph(), contextlib.ExitStack() as cleanup:
        robot = _Robot(cleanup, (), ())
        for _ in range(times):
            robot.run(seconds)
            robot.driver.stop(signal.SIGKILL)
            time.sleep(Settings().max_gap)
            robot.start_driver()
        robot.run(seconds)
        return robot.outcome()


def _run(*command: str, script: str | None = None) -> str:
    return subprocess.run(command, input=script, text=True, check=True, capture_output=True).stdout


@contextlib.contextmanager
def _two_hosts() -> Iterator[list[list[str]]]:
    """For each of two new network namespaces, joined by one cable, the words that run a command in it."""
    names = [f"qkde{os.getpid()}{end}" for end in "ab"]
    with contextlib.ExitStack() as cleanup:
        for name in names:
            _run("ip", "netns", "add", name)
            cleanup.callback(_run, "ip", "netns", "delete", name)
        _run("ip", "-n", names[0], *f"link add cable type veth peer name cable netns {names[1]}".split())
        for name, address in zip(names, _ADDRESSES, strict=True):
            _run(
                "ip",
                "-n",
                name,
                "-batch",
                "-",
                script=f"addr add {address}/24 dev cable\nlink set cable up\nlink set lo up",
            )
        # DDS looks once for running interfaces, and Linux takes up to a second to call a new one so.
        for _ in range(100):
            if all("state UP" in _run("ip", "-n", name, "link", "show", "cable") for name in names):
                break
            time.sleep(0.05)
        peers = [f"ROS_STATIC_PEERS={address}" for address in reversed(_ADDRESSES)]
        yield [["ip", "netns", "exec", name, "env", peer] for name, peer in zip(names, peers, strict=True)]


def _lose(hosts: Sequence[Sequence[str]], percent: int) -> None:
    """Drop this share of the packets on the cable, both ways."""
    rule = f"iifname cable numgen random mod 100 >= {100 - percent} drop;" if percent else ""
    table = f"table inet link {{ chain input {{ type filter hook input priority 0; {rule} }}; }}"
    for host in hosts:
        _run(*host, "nft", "-f", "-", script=f"table inet link\ndelete table inet link\n{table}\n")


def why_no_hosts() -> str | None:
    """What stops this machine from making two hosts, if anything."""
    if not (shutil.which("ip") and shutil.which("nft")):
        return "two hosts need iproute2 and nftables"
    try:
        with _two_hosts() as hosts:
            _lose(hosts, 10)
    except subprocess.CalledProcessError as error:
        return f"two hosts need the privilege to make network namespaces: {error.stderr.strip()}"
    return None


def bad_link(seconds: float, loss_percent: int, cut_seconds: float) -> Outcome:
    """A clean link, then packet loss, then the link cut, then restored with the same loss."""
    with private_graph(), _two_hosts() as hosts, contextlib.ExitStack() as cleanup:
        robot = _Robot(cleanup, *hosts)
        robot.run(0.5)
        _lose(hosts, loss_percent)
        robot.run(seconds)
        _lose(hosts, 100)
        time.sleep(cut_seconds)
        _lose(hosts, loss_percent)
        robot.run(seconds)
        return robot.outcome()
