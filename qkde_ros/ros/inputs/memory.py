"""`state_file`: the estimator starts from it, and it is saved as the estimator learns."""

import math
import os
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from qkde_ros.core.errors import InputError
from qkde_ros.core.faults import Status
from qkde_ros.core.geometry.quaternion import yaw_of
from qkde_ros.core.geometry.vectors import wrapped
from qkde_ros.parameters import state_file
from qkde_ros.ros.inputs.line import Input, Line, Sample
from qkde_ros.ros.inputs.mount import MountInput

# Most is learnt early, so the pause between two saves doubles from the first to the longest.
_FIRST_PAUSE, _LONGEST_PAUSE = 4.0, 60.0  # s
_SAME_YAW = math.radians(0.5)


class MemoryInput(Input):
    """It comes last in the line, because the file must fit the mount that the other inputs have found.

    A thread of its own writes, so that no sample waits for the disk.
    """

    def __init__(self, line: Line, mount: MountInput, path: str) -> None:
        super().__init__(line)
        self._mount = mount
        self._path = Path(os.path.realpath(os.path.expanduser(path)))
        self._writer = ThreadPoolExecutor(1)
        self._started = self._usable = self._keep_old = False
        self._pause, self._save_at, self._saved_samples = _FIRST_PAUSE, 0.0, 0
        self._yaw = self._saved_yaw = 0.0  # at the last report, and in the file
        self._failure = ""  # at the start, or of the last write
        self._job: Future[None] | None = None
        try:
            self._reservation = state_file.reserve(self._path)
            self._content = state_file.read(self._path)
            self._path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._path.parent).close()
            self._usable = True
        except (InputError, OSError) as error:
            self._fail(error)
            line.node.say_once(self._failure)

    def _fail(self, error: Exception) -> None:
        self._failure = (
            f"state_file {self._path} cannot be written ({getattr(error, 'strerror', error)}), so nothing is "
            "remembered: give state_file:= a new name, in a folder that this user may write to"
        )

    def _identity(self) -> dict[str, str]:
        topic = self._node.resolve_topic_name("imu/data_raw")
        return state_file.identity(topic, self._mount.sensor_frame, self._estimator.settings)

    def complete(self, waiting: Sequence[Sample], may_wait: bool) -> bool:
        if self._usable and not (self._started or self._mount.missing):
            self._started, self._save_at = True, time.monotonic() + self._pause
            if self._content:
                self._recall(self._content)
        return True

    def _recall(self, content: bytes) -> None:
        try:
            memory, seconds = state_file.decode(content, self._identity())
            self._estimator.recall(memory, seconds)
        except InputError as error:
            self._keep_old = True
            self._node.say_once(
                f"state_file {self._path} is not used, because {error}. The node starts cold, and keeps it "
                f"as {self._path.name}.old"
            )
        else:
            self._saved_yaw = memory.yaw
            self._node.get_logger().info(f"starting from {self._path}, taken to be {seconds:.0f} s old")

    def forget(self) -> None:
        """After a reset, a restart must be cold too."""
        if self._usable:
            self._keep_old |= not self._started and self._content is not None  # it may be another sensor's
            self._content, self._pause, self._save_at = None, _FIRST_PAUSE, time.monotonic() + _FIRST_PAUSE
            self._job = self._writer.submit(self._store, None)

    def report(self) -> None:
        if self._estimator.pipeline.run.attitude.aiding.rest.refuted:
            self._node.say_once("the gyro's bias is not the one in state_file, so it is read afresh")
        if self._failure:
            self._health.flag(self._failure, seconds=0.5)
        before, self._yaw = self._yaw, yaw_of(self._estimator.output.quaternion)
        still = self._estimator.output.status & Status.AT_REST or abs(wrapped(self._yaw - before)) < _SAME_YAW
        parked_anew = still and abs(wrapped(self._yaw - self._saved_yaw)) > _SAME_YAW
        writing = self._job and not self._job.done()
        if (parked_anew or time.monotonic() >= self._save_at) and not writing and self._save():
            self._pause = min(2.0 * self._pause, _LONGEST_PAUSE)
            self._save_at = time.monotonic() + self._pause

    def close(self) -> None:
        self._save()
        self._writer.shutdown()
        self._node.say_once(self._failure)

    def _save(self) -> bool:
        """False if there is nothing new."""
        fresh = self._started and self._health.samples > self._saved_samples and not self._mount.missing
        if not (fresh and (memory := self._estimator.memory())):
            return False
        self._saved_samples, self._saved_yaw = self._health.samples, memory.yaw
        self._job = self._writer.submit(self._store, state_file.encode(memory, self._identity()))
        return True

    def _store(self, text: str | None) -> None:
        try:
            state_file.write(self._path, text, self._keep_old)
            self._keep_old, self._failure = False, ""
        except (InputError, OSError) as error:
            self._fail(error)
