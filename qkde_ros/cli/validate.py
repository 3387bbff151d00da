"""`qkde validate`: the estimate's error against a reference, and a verdict."""

import argparse
import json
import math
from contextlib import nullcontext
from pathlib import Path
from typing import Literal

from qkde_ros.analysis.diagnosis import advice_for
from qkde_ros.analysis.report.findings import GOOD, sensors, verdicts
from qkde_ros.analysis.report.page import write_report
from qkde_ros.analysis.trace import Trace
from qkde_ros.analysis.validation.track import Track
from qkde_ros.analysis.validation.verdict import Plan, Replay, Validation, validate
from qkde_ros.cli import options
from qkde_ros.cli.summary import print_findings, say_faults, unused_input
from qkde_ros.core.batch.dispatch import expecting
from qkde_ros.core.batch.estimation import passes
from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import Settings
from qkde_ros.recordings.output import atomic_output
from qkde_ros.recordings.references import Sensor, open_reference
from qkde_ros.recordings.samples import Recording
from qkde_ros.ros.install import has_tf_messages, require_ros

EXAMPLE = """
qkde validate coning_bag --max-error-deg 0.01 --live
qkde validate my_bag --set aiding=accel --reference mocap.tum --lag auto --report report.html
qkde validate flight.ulg --set aiding=accel
"""

_MAX_LAG = 4e9  # s: any two clocks since 1970, and still within 64 bits as nanoseconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_aids(parser)
    options.add_settings(parser)
    group = parser.add_argument_group("comparison")
    group.add_argument(
        "--reference",
        metavar="SOURCE",
        help="an Imu, Pose, Odometry or TF topic of INPUT (default: found there, or the autopilot's own), "
        "or a TUM, CSV, bag or autopilot's file",
    )
    group.add_argument("--reference-topic", metavar="TOPIC", help="the topic, where SOURCE is another bag")
    group.add_argument(
        "--lag",
        type=_lag,
        default=0.0,
        metavar="S|auto",
        help="seconds by which the IMU's stamps are later than the reference's; auto estimates it",
    )
    group.add_argument("--keep-yaw", action="store_true", help="count a constant yaw offset as error")
    group.add_argument(
        "--max-error-deg",
        type=_limit,
        metavar="DEG",
        help="exit with 1 if the worst total error is above this",
    )
    group.add_argument(
        "--live",
        action="store_true",
        help="replay through a real node, on loopback in a ROS domain of its own",
    )
    options.add_smooth(group)
    add_report(parser).add_argument("--json", action="store_true", help="print the result as JSON")


def add_report(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    group.add_argument("--report", type=Path, metavar="HTML", help="write a page of plots")
    group.add_argument("--force", action="store_true", help="replace a report that exists")
    return group


def run(args: argparse.Namespace) -> int:
    return judge(args, args.input.absolute().name)


def judge(args: argparse.Namespace, title: str) -> int:
    """Validate, print the outcome, write the report under `title` if asked, and return the exit status."""
    if args.live and args.smooth:
        raise InputError("a live node cannot use later samples: leave out --smooth or --live")
    replay = _replay() if args.live else None
    recording = options.recording_to_estimate(args)
    settings = options.settings_from(args, recording)
    start_given = "initial_rpy" in options.given_settings(args)
    plan = Plan(args.max_error_deg, args.lag, args.keep_yaw, not start_given, args.smooth)
    inputs = (args.input, *args.params, args.reference, *recording.files)
    with atomic_output(args.report, args.force, inputs) if args.report else nullcontext() as draft:
        first = next(recording.chunks())
        reference, description, notes = _reference(args, recording, settings, first.frame_id)
        trace = Trace(settings, bool(draft), recording.idle_topics())
        runs = passes(settings, args.smooth) + (args.lag == "auto") + bool(replay)
        with expecting(recording.count * runs):
            result = validate(
                lambda: options.progress(recording.chunks(), recording.count), reference, plan, trace, replay
            )
        result.notes[:0] = dict.fromkeys(recording.notes + notes + unused_input(settings, first, args.smooth))
        facts = {"Input": recording.description, "Reference": description, **_facts(result)}
        counts, advice = result.estimator.counts, advice_for(result.estimator)
        for note in result.notes:
            options.say(note)
        if draft:
            write_report(draft, title, trace, facts, counts, advice, options.said(), result)
    say_faults(counts, trace.run.rows, advice)
    if args.json:
        _print_json(result, facts, trace)
    else:
        options.print_facts(facts | ({"Report": str(args.report)} if args.report else {}))
        print_findings(trace, counts, result.figures)
        _print_outcome(result)
    return 1 if result.failures else 0


def _replay() -> Replay:
    require_ros()
    from qkde_ros.ros.replay.live import replay_live

    if not has_tf_messages():
        options.say("building tf2_msgs for /tf, which is needed only once")
    return replay_live


def _reference(
    args: argparse.Namespace, recording: Recording, settings: Settings, imu_frame: str
) -> tuple[Track, str, list[str]]:

    source, topic = recording.files[0], args.reference_topic
    if args.reference and (topic or _is_file(args.reference)):
        source = Path(args.reference)
    elif args.reference:
        topic = args.reference
    is_own = any(source.resolve() == file.resolve() for file in recording.files)
    sensor = Sensor(imu_frame, is_own)
    reference = open_reference(source, topic, recording.topic if is_own else None, settings, sensor)
    track = Track(reference.attitudes)
    if len(track) < 2:
        raise InputError(
            f"The reference, {reference.description}, has no two valid attitudes at different times. "
            "Choose another with --reference."
        )
    heading = args.heading_topic or options.file_parameters(args).get("heading_topic")
    if heading and is_own and heading.lstrip("/") == reference.description.lstrip("/"):
        reference.notes.append(
            f"the reference, {reference.description}, also gives the estimate its heading, so the heading's "
            "error proves little: choose another with --reference"
        )
    return track, reference.description, reference.notes


def _is_file(source: str) -> bool:
    """Topics look like paths, but have no dot. /tmp or /sys alone is likelier a topic than a bag."""
    path = Path(source)
    return "." in source or path.is_file() or (path.is_dir() and path.parent != Path("/"))


def _facts(result: Validation) -> dict[str, str]:
    figures, settings = result.figures, result.estimator.settings
    facts = {
        "Settings": options.settings_line(settings) + (", smoothed" if result.plan.smooth else ""),
        "Compared": f"{figures['compared']} samples over {figures['duration_s']:.1f} s",
        "Yaw offset": f"{figures['yaw_offset_deg']:.4g} deg removed"
        if figures["yaw_offset_deg"]
        else "none removed",
    }
    if result.plan.lag:
        facts["Lag"] = f"{round(result.lag_ns / 1e9, 5) + 0:.5f} s removed"
    if result.delivery:
        facts["Live node"] = str(result.delivery)
    return facts


def _print_json(result: Validation, facts: dict[str, str], trace: Trace) -> None:
    for found in *verdicts(trace, result.figures), *sensors(trace):
        if found.quality > GOOD:
            options.say(f"{found.label}: {found.lead} {found.detail}")
    names = {"input": facts["Input"], "reference": facts["Reference"], "samples": trace.run.rows}
    sources = {name: use.as_dict() for name, use in trace.sources.items() if use.given}
    print(json.dumps({**names, **result.as_dict(), "sources": sources}, indent=2))


def _print_outcome(result: Validation) -> None:
    if result.failures:
        print(f"\nFAIL: {'; '.join(result.failures)}")
    elif result.plan.max_error_deg is not None:
        worst = result.figures["total"]["max_deg"]
        print(f"\nPASS: the worst error, {worst:.4g} deg, is within {result.plan.max_error_deg:g} deg")


def _number(text: str, low: float, high: float, expected: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not low <= number <= high:
        raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")
    return number


def _lag(text: str) -> float | Literal["auto"]:
    return "auto" if text == "auto" else _number(text, -_MAX_LAG, _MAX_LAG, "a number of seconds, or auto")


def _limit(text: str) -> float:
    return _number(text, 0.0, 1e6, "a number of degrees, 0 or more")
