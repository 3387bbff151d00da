"""Run the estimator over a recording and judge it against a reference."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from qkde_ros.analysis.diagnosis import gyro_alone_note
from qkde_ros.analysis.running import Output, run_chunks
from qkde_ros.analysis.trace import Trace
from qkde_ros.analysis.validation.comparison import Alignment, compare
from qkde_ros.analysis.validation.delivery import Delivery, LiveRun, check_delivery
from qkde_ros.analysis.validation.track import Track, common_stamps
from qkde_ros.core.batch.estimation import BatchEstimator
from qkde_ros.core.faults import named_counts
from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.core.geometry.rotations import about_axis, conjugate, multiply
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.bags.reference_topics import Attitudes
from qkde_ros.recordings.samples import Samples

Chunks = Callable[[], Iterable[Samples]]  # reads the recording from its start, each time it is called
Replay = Callable[[Iterable[Samples], Settings], LiveRun]

_LOW_COVERAGE = 0.9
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
    estimator: BatchEstimator
    lag_ns: int
    figures: dict[str, Any]  # of `Comparison.summary`
    delivery: Delivery | None
    failures: list[str]
    notes: list[str]

    def __post_init__(self) -> None:
        figures, limit = self.figures, self.plan.max_error_deg
        if limit is not None and not (worst := figures["total"]["max_deg"]) <= limit:
            self.failures.append(f"the worst error, {worst:.4g} deg, is above the limit of {limit:g} deg")
        if left_out := figures["without_heading"]:
            self.notes.append(
                f"the heading of the first {left_out} of {figures['compared']} compared samples is left "
                "out, since the estimator did not know it yet"
            )
        if figures["coverage"] < _LOW_COVERAGE:
            self.notes.append(f"the reference covers only {figures['coverage']:.1%} of the samples")
        if figures["tilt"]["rms_deg"] > _OTHER_FRAME_DEG:
            self.notes.append(
                "the tilt is far off: if this is not gyro drift, check that the reference has the same "
                "world (world_frame) and body (mount_rpy), and check gyro_unit"
            )

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {
            "passed": not self.failures,
            "failures": self.failures,
            "max_error_deg": self.plan.max_error_deg,
            **self.figures,
            "lag_s": self.lag_ns / 1e9,
            "live": self.delivery.as_dict() if self.delivery else None,
            "settings": self.estimator.settings.non_default(),
            "smoothed": self.plan.smooth,
            "faults": named_counts(self.estimator.counts),
            "notes": self.notes,
        }


def validate(
    chunks: Chunks, reference: Track, plan: Plan, trace: Trace, replay: Replay | None = None
) -> Validation:
    """Fills `trace`, with whose settings it runs. With `replay`, it judges what a live node published."""
    settings, notes, failures = trace.settings, [], []
    gyro_alone = _is_gyro_alone(chunks, settings)
    if plan.lag == "auto":
        from qkde_ros.analysis.validation.lag import estimate_lag_ns  # brings in SciPy

        unaided = settings.changed(aiding="none", stateless=False)  # corrections are not motion
        lag_ns = estimate_lag_ns(Track(_attitudes(chunks, unaided)), reference)
    else:
        lag_ns = round(plan.lag * 1e9)
    reference = reference.shifted(lag_ns)
    if from_reference := plan.start_from_reference and gyro_alone:
        settings = _starting_at(reference, chunks, settings)
        notes.append(
            "gyro only, so the run starts from the reference's attitude; set initial_rpy to override"
        )

    estimator, delivery = BatchEstimator(settings), None
    output = run_chunks(estimator, chunks(), plan.smooth)
    if replay:
        live = replay(chunks(), settings)
        delivery = check_delivery(live, np.concatenate([each for _, each in _attitudes(chunks, settings)]))
        notes, failures = notes + delivery.notes, list(delivery.failures)
        if failures:
            notes.append("the live run is incomplete, so the errors are those of the offline run")
        else:
            output = _published(output, live.quaternion)
    estimate = Track(_traced(output, trace))
    notes += filter(None, [gyro_alone_note(estimator)])
    if trace.broken:
        failures.append(f"{trace.broken} attitudes are not unit quaternions")

    # Without aiding the error starts at zero and grows, so removing its mean would hide half of it.
    alignment: Alignment = "none" if plan.keep_yaw or from_reference else "start" if gyro_alone else "mean"
    comparison = compare(estimate, reference, alignment, trace.heading_from_ns)
    for stamp_ns, tilt, heading in comparison.errors():
        aligned = multiply(about_axis(2, comparison.yaw_offset), reference.at(stamp_ns))
        trace.add_reference(stamp_ns, aligned, tilt, heading)
    return Validation(plan, estimator, lag_ns, comparison.summary(), delivery, failures, notes)


def _is_gyro_alone(chunks: Chunks, settings: Settings) -> bool:
    if settings.aiding != "auto":
        return settings.aiding == "none"
    estimator = BatchEstimator(settings)
    return all(estimator.pipeline.run.attitude.aiding.gyro_alone for _ in run_chunks(estimator, chunks()))


def _attitudes(chunks: Chunks, settings: Settings) -> Iterator[Attitudes]:
    return ((rows.stamp_ns, rows.quaternion) for _, rows in run_chunks(BatchEstimator(settings), chunks()))


def _traced(output: Output, trace: Trace) -> Iterator[Attitudes]:
    for samples, rows in output:
        trace.add(samples, rows)
        yield rows.stamp_ns, rows.quaternion


def _published(offline: Output, attitude: np.ndarray) -> Output:
    """The offline rows, which alone have the flags and the bias, with the node's attitude in them."""
    for chunk, rows in offline:
        published, attitude = attitude[: len(chunk)], attitude[len(chunk) :]
        yield chunk, replace(rows, quaternion=published)


def _starting_at(reference: Track, chunks: Chunks, settings: Settings) -> Settings:
    """With the start that makes a gyro-only run meet the reference at the first compared sample.

    The reference may begin later than the recording, so its attitude is carried back along the gyro.
    """
    settings = settings.changed(initial_rpy=(0, 0, 0), yaw_offset=0)
    for turned in (Track([attitudes]) for attitudes in _attitudes(chunks, settings)):
        for stamp_ns in common_stamps(turned, reference):
            start = multiply(reference.at(stamp_ns[:1]), conjugate(turned.at(stamp_ns[:1])))[0]
            return settings.changed(initial_rpy=[round(angle, 14) + 0.0 for angle in to_rpy(start)])
    return settings  # no overlap, which the comparison reports
