"""One of this package's executables as a child process."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import qkde_ros

# The first call is prctl(PR_SET_PDEATHSIG, SIGTERM): the child must not outlive a parent that is killed.
_START = (
    "import ctypes; ctypes.CDLL(None).prctl(1, 15); import {module} as m; raise SystemExit(m.{function}())"
)


def parameter_arguments(parameters: Mapping[str, Any]) -> list[str]:
    """`-p NAME:=VALUE` for each. JSON is YAML, and keeps text as text and every digit of a double."""
    return [word for name, value in parameters.items() for word in ("-p", f"{name}:={json.dumps(value)}")]


class NodeProcess:
    """Runs `entry_point` ("module:function") in this Python, with `--ros-args` and `arguments`."""

    def __init__(
        self,
        arguments: Sequence[str],
        entry_point: str = "qkde_ros.ros.main:node",
        prefix: Sequence[str] = (),
    ) -> None:
        module, function = entry_point.split(":")
        self._folder = tempfile.TemporaryDirectory(prefix="qkde_node_")
        self._log_path = Path(self._folder.name, "output")
        self._final_log: str | None = None
        start = _START.format(module=module, function=function)
        with self._log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*prefix, sys.executable, "-c", start, "--ros-args", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=Path(qkde_ros.__file__).parents[1],  # so that the child imports this very copy
                env={**os.environ, "ROS_LOG_DIR": self._folder.name, "RCUTILS_COLORIZED_OUTPUT": "0"},
            )

    @property
    def log(self) -> str:
        """All that it has printed so far."""
        return self._log_path.read_text(errors="replace") if self._final_log is None else self._final_log

    def stop(self, number: int = signal.SIGINT) -> int:
        """Signal it, kill it if it does not end, and return its exit status."""
        self.process.send_signal(number)
        try:
            self.process.wait(timeout=10)
        except subprocess.TimeoutExpired:
            self.process.kill()
        self.process.wait()
        self._final_log = self.log
        self._folder.cleanup()
        return self.process.returncode
