"""`state_file`: the estimator starts from it, and it is saved as the estimator learns."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from qkde_ros.core.errors import InputError
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.ros import state_file
from qkde_ros.ros.health import Health
from qkde_ros.ros.inputs.line import Input, Sample
from qkde_ros.ros.inputs.mount import MountInput
from qkde_ros.ros.parameters import SpecifiedNode

# Most is learnt early, so the pause between two saves doubles from the first to the longest.
_FIRST_PAUSE, _LONGEST_PAUSE = 4.0, 60.0  # s


class MemoryInput(Input):
    """It comes last in the line, because the file must fit the mount that the other inputs have found.

    A thread of its own writes, so that no sample waits for the disk.
    """

    def __init__(
        self, node: SpecifiedNode, health: Health, estimator: StreamingEstimator, mount: MountInput, path: str
    ) -> None:
        self._node, self._health, self._estimator, self._mount = node, health, estimator, mount
        self._path = Path(os.path.realpath(os.path.expanduser(path)))
        self._writer = ThreadPoolExecutor(1)
        self._started, self._saved_samples = False, 0
        self._pause, self._save_at = _FIRST_PAUSE, 0.0
        self._content: bytes | None = None
        self._foreign = False  # the file was of no use, and may be one that the user wants
        self._failure = ""  # of the last write
        try:
            state_file.prepare(self._path)
            self._content, self._usable = state_file.read(self._path), True
        except OSError as error:
            self._usable = False
            node.say_once(self._unwritable(error))
        self._job: Future[None] | None = None

    def _unwritable(self, error: OSError) -> str:
        return (
            f"state_file {self._path} cannot be written ({error.strerror}), so nothing is remembered: "
            "choose a file in a folder that this user may write to, on a disk with space"
        )

    def _identity(self) -> dict[str, str]:
        topic = self._node.resolve_topic_name("imu/data_raw")
        return state_file.identity(topic, self._mount.sensor_frame, self._estimator.settings)

    def complete(self, waiting: Sequence[Sample], may_wait: bool) -> bool:
        if self._usable and not (self._started or self._mount.missing):
            self._started, self._save_at = True, time.monotonic() + self._pause
            if self._content is None:
                self._node.get_logger().info(f"what is learnt will be kept in {self._path}")
            else:
                self._recall(self._content)
        return True

    def _recall(self, content: bytes) -> None:
        try:
            memory, seconds = state_file.decode(content, self._identity())
            self._estimator.recall(memory, seconds)
        except InputError as error:
            self._foreign = True
            self._node.say_once(
                f"state_file {self._path} is not used, because {error}. The node starts cold, and moves it "
                f"to {self._path.name}.old: nothing to do, unless another node or program uses that file"
            )
        else:
            self._node.get_logger().info(f"starting from {self._path}, taken to be {seconds:.0f} s old")

    def forget(self) -> None:
        """For a reset, after which a restart must be cold too."""
        self._foreign |= not self._started and self._content is not None
        self._content, self._pause = None, _FIRST_PAUSE
        self._save_at = time.monotonic() + self._pause
        if self._usable:
            self._job = self._writer.submit(self._store, None)

    def report(self) -> None:
        if self._estimator.check_memory():
            self._node.say_once("the gyro's bias is not the one in state_file, so it is read afresh")
        if self._failure:
            self._health.flag(self._failure, seconds=0.5)
        writing = self._job is not None and not self._job.done()
        if time.monotonic() >= self._save_at and not writing and self._save():
            self._pause = min(2.0 * self._pause, _LONGEST_PAUSE)
            self._save_at = time.monotonic() + self._pause

    def close(self) -> None:
        self._save()
        self._writer.shutdown()
        if self._failure:
            self._node.say_once(self._failure)

    def _save(self) -> bool:
        """False if there is nothing new."""
        fresh = self._started and self._health.samples > self._saved_samples and not self._mount.missing
        if not (fresh and (memory := self._estimator.memory())):
            return False
        self._saved_samples = self._health.samples
        self._job = self._writer.submit(self._store, state_file.encode(memory, self._identity()))
        return True

    def _store(self, text: str | None) -> None:
        """None removes the file."""
        try:
            if self._foreign and self._path.exists():
                self._path.replace(self._path.with_name(self._path.name + ".old"))
            self._foreign = False
            if text is None:
                self._path.unlink(missing_ok=True)
            else:
                state_file.write(self._path, text)
            self._failure = ""
        except OSError as error:
            self._failure = self._unwritable(error)
