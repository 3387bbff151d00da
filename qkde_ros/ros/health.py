"""/diagnostics and the log: what the node has seen, and what to do about it."""

import math
import re
import time
from collections import Counter
from collections.abc import Iterable

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from qkde_ros.analysis.diagnosis import Diagnosis, evidence_of
from qkde_ros.core.aiding.aids import AID_FAULTS
from qkde_ros.core.faults import ADVICE, DROPOUT, NO_STAMP, Fault, Status, flag_name
from qkde_ros.core.output import Output
from qkde_ros.core.streaming import StreamingEstimator
from qkde_ros.messages.types import IMU
from qkde_ros.parameters.options import remapping
from qkde_ros.ros.parameters import SpecifiedNode
from qkde_ros.timing.lateness import LATE_SECONDS, Lateness

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR

SILENCE_SECONDS = 2.5
# A passing fault keeps the level up for this long, so that a person watching can read it.
_LINGER_SECONDS = 2.5
# With these on most samples the attitude is not following the robot at all.
_CRIPPLING = Fault.NO_CLOCK | Fault.BAD_GYRO | Fault.GAP
_SLOW_CLOCK = (
    "samples without stamps come faster than /clock ticks, so their steps in time are unknown: "
    "set sample_rate, or play the bag with qkde_ros's replay.launch.py"
)
_OVERLOADED = "input comes faster than the node can take it: lower the driver's rate, or set output_rate"
_LATE = (
    f"the output is over {LATE_SECONDS} s late: set output_rate, lower the driver's rate, "
    "give the node more CPU, or check the link"
)
_STARVED_LOAD = 0.2  # of a core; a node that is late on less is being kept from running
_PAUSED = "simulated time is paused"
_ENDED = "the replay or simulation has ended, so this is the last attitude"
_UNUSABLE_TILT_DEG = 30.0  # one sigma


class Health:
    """Counts what comes in, says each kind of trouble once, and reports once a second."""

    def __init__(self, node: SpecifiedNode, input_topic: str, estimator: StreamingEstimator) -> None:
        self._estimator, self._texts = estimator, dict(ADVICE)
        self._node, self._input_topic = node, input_topic
        self._publisher = node.advertise(DiagnosticArray, "/diagnostics", 10)
        self._problems: dict[str, tuple[bytes, float]] = {}  # text: level, when it clears
        self._masks: Counter[int] = Counter()  # of the samples since the last report
        self._faults_said = 0
        self._on_one_tick = 0  # samples without a stamp that found /clock where the one before left it
        self.counts: Counter[str] = Counter()
        self.samples = self._reported_samples = 0
        self._stamps_ns: list[int] = []  # since the last report, and the one before them
        self._reported_at = self._heard_at = time.monotonic()
        self._reported_cpu = time.thread_time()
        self._silence_said = self._replayed = False
        self._ros_time_ns = 0  # at the last report
        self.lateness = Lateness()
        self.level, self.worst = OK, ""  # the worst trouble of the last report

    def record(self, out: Output) -> None:
        """Note one sample. This is on the fast path."""
        self.samples += 1
        self._stamps_ns.append(out.stamp_ns)
        if out.faults:
            self._record_faults(out.faults)

    def _record_faults(self, faults: int) -> None:
        if faults & NO_STAMP and self._node.get_parameter("use_sim_time").value:
            self._on_one_tick += self._stamps_ns[-2:-1] == self._stamps_ns[-1:]
            faults &= ~DROPOUT  # a late tick of /clock looks the same
        self._masks[faults] += 1
        if faults & ~self._faults_said:
            self._faults_said |= faults
            for fault in Fault:
                if fault & faults:
                    self._node.say_once(self._advice(fault))

    def _advice(self, fault: Fault) -> str:
        """The first values that the checks find are kept, so that the log has them once.

        A velocity has several kinds of trouble, and the present one is named.
        """
        if self._texts[fault] == ADVICE[fault] or fault in AID_FAULTS:
            self._texts[fault] = Diagnosis(self._estimator).advice(fault)
        return re.sub(r"\b(\w+)=", r"\1:=", self._texts[fault])  # a setting as ROS takes it

    def hear(self) -> None:
        """Note a sample that has come, and is not yet integrated."""
        self._heard_at = time.monotonic()

    def drop_malformed(self) -> None:
        self.counts["malformed"] += 1
        self.flag("a message is not valid CDR of its topic's type, and is dropped: check the publisher")

    def flag(self, text: str, level: bytes = WARN, seconds: float = _LINGER_SECONDS) -> None:
        """Raise the level for a while, and log `text` if it is new. It names the cause and the remedy."""
        self._problems[text] = level, time.monotonic() + seconds
        self._node.say_once(text)

    @property
    def running(self) -> bool:
        """Whether samples have come since the last report."""
        return self.samples > self._reported_samples

    def report(self) -> None:
        now, cpu = time.monotonic(), time.thread_time()
        elapsed, fresh = max(now - self._reported_at, 1e-3), self.samples - self._reported_samples
        self._count_faults(fresh)
        age = self.lateness.worst_seconds(self._node.behind)
        load = (cpu - self._reported_cpu) / elapsed
        self._check_delivery(age)
        self._node.starved = _LATE in self._problems and load < _STARVED_LOAD
        self._problems = {text: entry for text, entry in self._problems.items() if entry[1] > now}
        problems = [(level, text) for text, (level, _) in self._problems.items()]
        problems += self._silence(now) or self._unusable()
        problems.sort(key=lambda problem: problem[0], reverse=True)
        self.level, self.worst = problems[0] if problems else (OK, "")
        values = {
            "input_rate_hz": f"{fresh / elapsed:.1f}",
            "jitter_ms": f"{_jitter_ns(self._stamps_ns) / 1e6:.3f}",
            "cpu_load": f"{load:.3f}",
            "output_age_ms": f"{age * 1e3:.1f}",
            **(_estimate_values(self._estimator) | _source_values(self._estimator) if self.samples else {}),
            "samples": str(self.samples),
            **{name: str(count) for name, count in self.counts.items() if count},
        }
        status = DiagnosticStatus(
            level=self.level,
            name=f"{self._node.get_fully_qualified_name().lstrip('/')}: attitude",
            message="; ".join(text for _, text in problems) or "OK",
            hardware_id=self._input_topic,
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
        self._reported_at, self._reported_cpu, self._reported_samples = now, cpu, self.samples
        del self._stamps_ns[:-1]

    def _check_delivery(self, age: float) -> None:
        if self._node.overloaded:
            self.flag(_OVERLOADED)
        if age > LATE_SECONDS:
            self.flag(_LATE)
        self._node.overloaded = self._node.behind = False
        for topic in self._node.unmatched_topics():
            self.flag(
                f"a publisher of {topic} is best effort, so its messages do not come: "
                "remove the qos_overrides that make this node's subscription reliable"
            )

    def _count_faults(self, fresh: int) -> None:
        for fault in Fault if self._masks else ():
            if count := sum(times for mask, times in self._masks.items() if mask & fault):
                self.counts[flag_name(fault)] += count
                self.flag(self._advice(fault), ERROR if fault & _CRIPPLING and 2 * count > fresh else WARN)
        if 4 * self._on_one_tick > fresh:
            self.flag(_SLOW_CLOCK, ERROR)
        self._on_one_tick = 0
        self._masks.clear()

    def _silence(self, now: float) -> list[tuple[bytes, str]]:
        clocks = {clock.node_name for clock in self._node.get_publishers_info_by_topic("/clock")}
        before_ns, self._ros_time_ns = self._ros_time_ns, self._node.get_clock().now().nanoseconds
        self._replayed |= "qkde_player" in clocks
        if clocks and before_ns == self._ros_time_ns and not self.running:
            self._heard_at = now
            return [(OK, _PAUSED)]
        simulated = self._ros_time_ns and self._node.get_parameter("use_sim_time").value
        if simulated and self.samples and not (self.running or clocks):
            if not self._silence_said:
                self._node.get_logger().info(_ENDED)
            self._heard_at, self._silence_said = now, True
            return [(WARN if self._replayed else ERROR, _ENDED)]  # a simulator may have crashed
        if self.running:
            if self._silence_said:
                self._node.get_logger().info(f"messages are arriving on {self._input_topic}")
            self._heard_at, self._silence_said = now, False
        if now - self._heard_at < SILENCE_SECONDS:
            return []
        text = self._why_silent()
        if not self._silence_said:
            self._node.get_logger().warning(text)
            self._silence_said = True
        return [(ERROR, text)]

    def _why_silent(self) -> str:
        node, topic = self._node, self._input_topic
        wrong_type = node.wrong_type(topic, IMU)
        silence = f"no messages on {topic}{' any more' if self.samples else ''}"
        if node.count_publishers(topic) and not wrong_type:
            return f"{silence}: its publisher is there but silent. Check the sensor, and restart its driver"
        others = sorted(
            other
            for other, types in node.get_topic_names_and_types()
            if IMU in types
            and other not in (topic, node.resolve_topic_name("imu/data"))
            and node.count_publishers(other)
        )
        cause = f"{wrong_type}:" if wrong_type else f"{silence}: start the driver, or"
        remedy = remapping("imu/data_raw", *others[:1])
        return f"{cause} give {remedy}. Other Imu topics with a publisher: {', '.join(others) or 'none'}"

    def _unusable(self) -> list[tuple[bytes, str]]:
        """Why there is no attitude to steer by. The log has the cause already."""
        estimator = self._estimator
        if not self.samples:
            return [(WARN, f"waiting for input on {self._input_topic}")]
        if _tilt_sigma_deg(estimator.output) < _UNUSABLE_TILT_DEG:
            return []
        why = "gravity has not settled it yet, since the start or since a fault"
        if estimator.gyro_alone:
            remedy = (
                "give aiding:=auto" if estimator.settings.aiding == "none" else "publish the acceleration"
            )
            why = f"it drifts on the gyro alone. To hold it, {remedy}"
        return [(WARN, f"the tilt is unknown: {why}")]


def _jitter_ns(stamps_ns: list[int]) -> float:
    """The standard deviation of the steps, without the jumps."""
    steps = np.diff(np.array(stamps_ns, np.int64))
    steps = steps[abs(steps) < 1_000_000_000]
    return float(steps.std()) if len(steps) else 0.0


def status_text(out: Output) -> str:
    flags = ", ".join(flag_name(flag) for flag in Status if flag & out.status)
    return flags or ("tracking" if _tilt_sigma_deg(out) < _UNUSABLE_TILT_DEG else "tilt_unknown")


def _tilt_sigma_deg(out: Output) -> float:
    return math.degrees(math.sqrt(abs(out.covariance[0] + out.covariance[4])))


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.6f}" for value in values)


def _estimate_values(estimator: StreamingEstimator) -> dict[str, str]:
    out, body_from_gyro = estimator.output, np.reshape(estimator.pipeline.config.body_from_gyro, (3, 3))
    return {
        "status": status_text(out),
        "gyro_bias_rad_s": _listed(out.gyro_bias),
        "gyro_bias_setting": f"[{_listed(np.linalg.solve(body_from_gyro, out.gyro_bias))}]",
        "tilt_sigma_deg": f"{_tilt_sigma_deg(out):.3f}",
        "yaw_sigma_deg": f"{math.degrees(math.sqrt(abs(out.covariance[8]))):.3f}",
        "yaw_source": flag_name(estimator.yaw_source),
        "norm_error": f"{abs(math.hypot(*out.quaternion) - 1.0):.1e}",
    }


def _source_values(estimator: StreamingEstimator) -> dict[str, str]:
    values = {}
    for name, evidence in evidence_of(estimator).items():
        values[f"{name}_state"] = flag_name(evidence.state)
        values[f"{name}_innovation"] = _listed(evidence.innovation)
        values[f"{name}_test_ratio"] = f"{evidence.test_ratio:.3f}"
    return values
