"""Run the estimator over a recording and judge it against a reference."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from qkde_ros.analysis.running import Output, run_chunks
from qkde_ros.analysis.trace import Trace
from qkde_ros.analysis.validation.comparison import Alignment, Comparison, compare
from qkde_ros.analysis.validation.delivery import Delivery, LiveRun, check_delivery
from qkde_ros.analysis.validation.track import Track, first_common_stamp
from qkde_ros.core.aiding.states import UNKNOWN_VARIANCE
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import ADVICE, Fault, named_counts
from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.core.geometry.rotations import about_axis, conjugate, multiply
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.samples import Samples

Chunks = Callable[[], Iterable[Samples]]  # reads the recording from its start, each time it is called
Replay = Callable[[Iterable[Samples], Settings], LiveRun]

_LOW_COVERAGE = 0.9
_KNOWN_YAW_VARIANCE = 0.9 * UNKNOWN_VARIANCE
_OTHER_FRAME_DEG = 30.0  # an RMS tilt error that no working filter has


@dataclass(frozen=True)
class Plan:
    """How to compare, and what counts as failing."""

    max_error_deg: float | None = None  # of the worst total error
    lag: float | Literal["auto"] = 0.0  # s by which the estimate's stamps are later than the reference's
    keep_yaw: bool = False
    start_from_reference: bool = True  # for a gyro-only run, which has no other way to know its attitude
    smooth: bool = False


@dataclass
class Validation:
    """The outcome. It passes when there are no `failures`; `notes` say what was assumed."""

    plan: Plan
    settings: Settings
    lag_ns: int
    comparison: Comparison
    counts: dict[Fault, int]
    samples: int
    broken_rows: int  # whose quaternion is no rotation
    delivery: Delivery | None
    notes: list[str]
    advice: dict[Fault, str] = field(default_factory=lambda: dict(ADVICE))
    figures: dict[str, Any] = field(init=False)
    failures: list[str] = field(init=False)

    def __post_init__(self) -> None:
        self.figures = self.comparison.summary()
        self.failures = list(self.delivery.failures) if self.delivery else []
        if self.broken_rows:
            self.failures.append(f"{self.broken_rows} attitudes are not unit quaternions")
        worst, limit = self.figures["total"]["max_deg"], self.plan.max_error_deg
        if limit is not None and not worst <= limit:
            self.failures.append(f"the worst error, {worst:.4g} deg, is above the limit of {limit:g} deg")
        if left_out := self.figures["without_heading"]:
            self.notes.append(
                f"the heading of the first {left_out} of {self.figures['compared']} compared samples is left "
                "out, since the estimator did not know it yet"
            )
        if self.comparison.coverage < _LOW_COVERAGE:
            self.notes.append(f"the reference covers only {self.comparison.coverage:.1%} of the samples")
        if self.figures["tilt"]["rms_deg"] > _OTHER_FRAME_DEG:
            self.notes.append(
                "the tilt is far off: if this is not gyro drift, check that the reference has the same "
                "world (world_frame) and body (mount_rpy), and check gyro_unit"
            )

    def as_dict(self) -> dict[str, Any]:
        """Everything but the time series, ready for JSON."""
        return {
            "passed": not self.failures,
            "failures": self.failures,
            "max_error_deg": self.plan.max_error_deg,
            "samples": self.samples,
            **self.figures,
            "lag_s": self.lag_ns / 1e9,
            "live": self.delivery.as_dict() if self.delivery else None,
            "settings": self.settings.non_default(),
            "smoothed": self.plan.smooth,
            "faults": named_counts(self.counts),
            "notes": self.notes,
        }


def validate(
    chunks: Chunks,
    reference: Track,
    settings: Settings,
    plan: Plan,
    replay: Replay | None = None,
    trace: Trace | None = None,
) -> Validation:
    """With `replay`, the attitude that is judged is the one that a live node published.

    `trace`, if given, is filled for a report.
    """
    notes = []
    gyro_alone = _is_gyro_alone(chunks, settings)
    from_reference = plan.start_from_reference and gyro_alone
    if from_reference:
        settings = settings.changed(initial_rpy=(0, 0, 0), yaw_offset=0)
    if plan.lag == "auto":
        from qkde_ros.analysis.validation.lag import estimate_lag_ns  # brings in SciPy

        unaided = BatchEstimator(
            settings.changed(aiding="none", stateless=False)
        )  # corrections are not motion
        lag_ns = estimate_lag_ns(Track(_attitudes(_run(chunks, unaided))), reference)
    else:
        lag_ns = round(plan.lag * 1e9)
    reference = reference.shifted(lag_ns)
    if from_reference:
        settings = settings.changed(initial_rpy=_start_rpy(chunks, settings, reference))
        notes.append(
            "gyro only, so the run starts from the reference's attitude; set initial_rpy to override"
        )

    estimator, delivery, tally = BatchEstimator(settings), None, Tally()
    output = run_chunks(estimator, chunks(), plan.smooth)
    if replay:
        live = replay(chunks(), settings)
        offline = [rows.quaternion for _, rows in _run(chunks, BatchEstimator(settings))]
        delivery = check_delivery(live, np.concatenate(offline))
        notes += delivery.notes
        if delivery.failures:
            notes.append("the live run is incomplete, so the errors are those of the offline run")
        else:
            output = _published(output, live.quaternion)
    estimate = Track(_attitudes(tally.watch(output, trace)))

    # Without aiding the error starts at zero and grows, so removing its mean would hide half of it.
    alignment: Alignment = "start" if gyro_alone else "mean"
    alignment = "none" if plan.keep_yaw or from_reference else alignment
    comparison = compare(estimate, reference, alignment, tally.heading_from_ns)
    if trace:
        for stamp_ns, tilt, heading in comparison.errors():
            aligned = multiply(about_axis(2, comparison.yaw_offset), reference.at(stamp_ns))
            trace.add_reference(stamp_ns, aligned, tilt, heading)
    counts = dict(estimator.counts)
    notes += filter(None, [estimator.note()])
    return Validation(
        plan,
        settings,
        lag_ns,
        comparison,
        counts,
        tally.samples,
        tally.broken,
        delivery,
        notes,
        estimator.advice(),
    )


def _run(chunks: Chunks, estimator: BatchEstimator) -> Output:
    return run_chunks(estimator, chunks())


def _is_gyro_alone(chunks: Chunks, settings: Settings) -> bool:
    if settings.aiding != "auto":
        return settings.aiding == "none"
    estimator = BatchEstimator(settings)
    return all(estimator.pipeline.run.attitude.gyro_alone for _ in _run(chunks, estimator))


def _attitudes(output: Output) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return ((rows.stamp_ns, rows.quaternion) for _, rows in output)


@dataclass
class Tally:
    """Counts the samples, and the attitudes that are no rotation, and finds where the heading begins."""

    samples: int = 0
    broken: int = 0
    heading_from_ns: int | None = None  # the first stamp with a yaw, if it was unknown until then
    _has_yaw: bool = False

    def watch(self, output: Output, trace: Trace | None) -> Output:
        for chunk, rows in output:
            known = rows.covariance[:, 2, 2] < _KNOWN_YAW_VARIANCE
            if known.any() and not self._has_yaw:
                first, self._has_yaw = int(known.argmax()), True
                self.heading_from_ns = int(rows.stamp_ns[first]) if self.samples + first else None
            self.samples += len(chunk)
            self.broken += int(
                np.count_nonzero(~(np.abs(np.linalg.norm(rows.quaternion, axis=1) - 1) < 1e-6))
            )
            if trace:
                trace.add(chunk, rows)
            yield chunk, rows


def _published(offline: Output, attitude: np.ndarray) -> Output:
    """The offline rows, which alone have the flags and the bias, with the node's attitude in them."""
    for chunk, rows in offline:
        published, attitude = attitude[: len(chunk)], attitude[len(chunk) :]
        yield chunk, replace(rows, quaternion=published)


def _start_rpy(chunks: Chunks, settings: Settings, reference: Track) -> tuple[float, ...]:
    """The start that makes a gyro-only run meet the reference at the first compared sample.

    The reference may begin later than the recording, so its attitude is carried back along the gyro.
    """
    for attitudes in _attitudes(_run(chunks, BatchEstimator(settings))):
        turned = Track([attitudes])
        if len(first := first_common_stamp(turned, reference)):
            start = multiply(reference.at(first), conjugate(turned.at(first)))[0]
            return tuple(round(angle, 14) + 0.0 for angle in to_rpy(start))
    return settings.initial_rpy  # no overlap, which the comparison reports
