"""`qkde estimate`: the estimator over a recording."""

import argparse
import math
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from qkde_ros.analysis.diagnosis import advice_for, gyro_alone_note
from qkde_ros.analysis.report.page import write_report
from qkde_ros.analysis.running import run_chunks
from qkde_ros.analysis.trace import Trace
from qkde_ros.cli import options
from qkde_ros.cli.summary import print_findings, say_faults, unused_input
from qkde_ros.core.batch.dispatch import expecting
from qkde_ros.core.batch.estimation import BatchEstimator, Rows, passes
from qkde_ros.core.errors import InputError
from qkde_ros.core.geometry.euler import to_rpy
from qkde_ros.parameters.options import OPTIONS
from qkde_ros.recordings.attitude_output import Write, attitude_writer, format_for
from qkde_ros.recordings.output import atomic_output

EXAMPLE = """
qkde estimate my_bag -o attitude.csv
qkde estimate imu.csv --set aiding=accel -o attitude.tum --report report.html
qkde estimate my_bag --topic /imu/data_raw --params robot.yaml -o attitude_bag
qkde estimate my_bag --set aiding=accel --odometry-topic /odom --gnss-topic /fix --smooth -o attitude.csv
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_aids(parser)
    options.add_settings(parser)
    group = options.add_output(parser, "a .csv or .tum file, or a folder for a bag with imu/data and /tf")
    group.add_argument(
        "--format", choices=("csv", "tum", "sqlite3", "mcap"), help="what to write, whatever OUT is called"
    )
    group.add_argument("--report", type=Path, metavar="FILE", help="also write a page of plots, as HTML")
    options.add_smooth(group)


def run(args: argparse.Namespace) -> int:
    if args.format and not args.output:
        raise InputError("--format says how to write OUT: give -o OUT too")
    if args.report and args.output and args.output.resolve() in (args.report.resolve() / "x").parents:
        raise InputError("--report must be neither OUT nor inside it: choose another name")
    recording = options.recording_to_estimate(args)
    settings = options.settings_from(args, recording)
    estimator = BatchEstimator(settings)
    trace = Trace(settings, True, recording.idle_topics()) if args.report else Trace(settings, plots=False)
    with ExitStack() as stack:
        inputs = (args.input, *args.params, *recording.files)
        report = stack.enter_context(atomic_output(args.report, args.force, inputs)) if args.report else None
        write = _writer(args, stack, inputs) if args.output else None
        stack.enter_context(expecting(recording.count * passes(settings, args.smooth)))
        for samples, rows in run_chunks(estimator, options.read_aloud(recording, "Estimating"), args.smooth):
            if write:
                write(samples, rows)
            trace.add(samples, rows)
        for note in filter(None, [gyro_alone_note(estimator), *unused_input(settings, samples, args.smooth)]):
            options.say(note)
        facts = {"Input": recording.description, "Samples": str(trace.run.rows), **_outcome(estimator, rows)}
        facts["Settings"] += ", smoothed" if args.smooth else ""
        if report:
            title, notes = f"Attitude of {recording.description}", options.said()
            write_report(report, title, trace, facts, estimator.counts, advice_for(estimator), notes)
    say_faults(estimator.counts, trace.run.rows, advice_for(estimator))
    written = [str(path) for path in (args.output, args.report) if path]
    options.print_facts(
        facts | {"Wrote": ", ".join(written) or "nothing: give -o attitude.csv to keep every sample"}
    )
    print_findings(trace, estimator.counts)
    return 0


def _writer(args: argparse.Namespace, stack: ExitStack, inputs: Iterable[Path | None]) -> Write:
    given = options.file_parameters(args)
    parent, child = (str(given.get(name) or OPTIONS[name].default) for name in ("fixed_frame", "child_frame"))
    form = args.format or format_for(args.output)
    return stack.enter_context(attitude_writer(args.output, form, args.force, inputs, (parent, child)))


def _outcome(estimator: BatchEstimator, rows: Rows) -> dict[str, str]:
    quaternion = rows.quaternion[-1].tolist()
    angles = ", ".join(f"{round(math.degrees(angle), 2) + 0.0:.2f}" for angle in to_rpy(quaternion))
    facts = {
        "Settings": options.settings_line(estimator.settings),
        "Ends at": f"w, x, y, z = {', '.join(f'{part:.9f}' for part in quaternion)}",
        "As angles": f"roll, pitch, yaw = {angles} deg",
    }
    if not estimator.pipeline.run.attitude.aiding.gyro_alone:
        facts["Gyro bias"] = ", ".join(f"{part:.5f}" for part in rows.gyro_bias[-1]) + " rad/s"
    return facts
