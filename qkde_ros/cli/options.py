"""The flags that several commands share, and how they talk to the user."""

import argparse
import logging
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import SPECS, Settings, as_typed
from qkde_ros.inputs.aids.source import NO_TOPIC
from qkde_ros.inputs.static_tree import turned_soft_iron
from qkde_ros.parameters.files import example_name, find_files, sections_offline
from qkde_ros.parameters.options import AID_OPTIONS, OPTIONS
from qkde_ros.parameters.ownership import layered, own_parameters, unused_calibration
from qkde_ros.recordings.bags.source import BagRecording
from qkde_ros.recordings.samples import Recording, Samples
from qkde_ros.recordings.source import open_recording

Chunk = TypeVar("Chunk", bound=Sized)

LABEL_WIDTH = 15
_said: list[str] = []
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028\u2029]")


def add_input(parser: argparse.ArgumentParser) -> None:
    """INPUT, --topic, --accel-topic, --mag-topic and --columns."""
    group = parser.add_argument_group("input")
    group.add_argument(
        "input",
        type=Path,
        metavar="INPUT",
        help="a ROS 2 or ROS 1 bag, a PX4 or ArduPilot log, a text log, or a folder with one for each sensor",
    )
    group.add_argument("--topic", help="the Imu topic, or a log's sensor, where there are several")
    group.add_argument(
        "--accel-topic", metavar="TOPIC", help="the accelerometer's topic or file, if it is not the gyro's"
    )
    group.add_argument(
        "--mag-topic", metavar="TOPIC", help="the magnetometer's topic or file, where there are several"
    )
    group.add_argument(
        "--columns",
        metavar="LIST",
        help="a text log's columns, in order (time_ms,gx,gy,gz,_,ax,ay,az) or by name (time_s=Clock,gx=2)",
    )


def add_aids(parser: argparse.ArgumentParser) -> None:
    """--odometry-topic, --gnss-topic and --heading-topic."""
    group = parser.add_argument_group(
        "a bag's other topics (default: as in --params, or an autopilot's receiver; none turns one off)"
    )
    for name, spec in AID_OPTIONS.items():
        meaning = spec.description[0].lower() + spec.description[1:]
        group.add_argument(f"--{name.replace('_', '-')}", metavar="TOPIC", help=meaning)


def add_smooth(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--smooth", action="store_true", help="use the later samples too, holding the recording in memory"
    )


def add_settings(parser: argparse.ArgumentParser) -> None:
    """--params, --node and --set."""
    group = parser.add_argument_group("settings")
    group.add_argument(
        "--params",
        type=find_files,
        action="extend",
        default=[],
        metavar="FILE",
        help="the node's own YAML parameter file, or a preset such as six_axis; "
        "may be repeated, and a later one overrides",
    )
    group.add_argument(
        "--node", metavar="NAME", help="whose parameters to take from it, such as /left/qkde_node"
    )
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help=f"one setting, over the file's; may be repeated. The names: {', '.join(SPECS)}",
    )


def add_output(parser: argparse.ArgumentParser, help: str, **more: Any) -> argparse._ArgumentGroup:
    """-o and --force, in a group to which a command can add."""
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--output", type=Path, metavar="OUT", help=help, **more)
    group.add_argument("--force", action="store_true", help="replace output that exists")
    return group


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that the user asked for, each checked.

    A parameter file may list every default, so only what it changes counts as asked for.
    """
    in_file = file_parameters(args).items()
    given = {name: value for name, value in in_file if name in SPECS and value != SPECS[name].default}
    for item in args.set:
        name, equals, value = item.partition("=")
        name = name.strip().removesuffix(":")  # ROS users type name:=value
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as aiding=accel, not {item!r}")
        if name in AID_OPTIONS:
            raise InputError(
                f"{name} is not a setting: give --{name.replace('_', '-')}, or put it in --params"
            )
        if name in OPTIONS:
            raise InputError(f"{name} is the node's own parameter, not a setting: it can only be in --params")
        if name not in SPECS:
            Settings.parse({name: value})  # raises, naming the nearest setting
        given[name] = SPECS[name].parse(name, value)
    return given


def file_parameters(args: argparse.Namespace) -> dict[str, Any]:
    """The settings and the node's own parameters in --params, each checked."""
    if not hasattr(args, "file_parameters"):
        files = [(path, _from_file(path, args.node)) for path in args.params]
        args.file_parameters = layered(files, say)
    return args.file_parameters


def _from_file(path: Path, node: str | None) -> dict[str, Any]:
    specs = SPECS | OPTIONS
    applied, others = sections_offline(path, node, specs)
    try:
        given = own_parameters(applied, specs, lambda warning: say(f"{path}: {warning}"), strict=True)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}, ')}") from None
    values = {name: value for name, value in given.items() if name in specs}
    for section in others if node is None or not values else ():
        if section.values.keys() & specs.keys():
            say(
                f"{path}: {section.name} is taken for another node; --node {example_name(section)} applies it"
            )
    if not values:
        say(f"{path} sets nothing for this node")
    return values


def settings_from(args: argparse.Namespace, recording: Recording | None = None) -> Settings:
    """The defaults, under what the recording implies, under --params, under --set."""
    if not recording:
        return Settings.parse(given_settings(args))

    settings = Settings.parse({**recording.defaults, **given_settings(args)})
    return settings.changed(mag_soft_iron=turned_soft_iron(settings.mag_soft_iron, recording.imu_from_field))


def recording_from(args: argparse.Namespace, with_field: bool = True) -> Recording:
    """Open INPUT. Without `with_field` the magnetometer is not read."""
    given = given_settings(args)
    aids = {name: getattr(args, name, NO_TOPIC) or file_parameters(args).get(name) for name in AID_OPTIONS}
    recording = open_recording(args.input, vars(args) | aids, args.columns, given, with_field)
    base_frame = "" if any(given.get("mount_rpy", ())) else file_parameters(args).get("base_frame")
    if base_frame and not (isinstance(recording, BagRecording) and recording.mount_in(base_frame)):
        say(
            f"the recording has no /tf_static that joins base_frame {base_frame} to the IMU, so the output "
            "stays in the IMU's axes: give the mount as mount_rpy"
        )
    return recording


def recording_to_estimate(args: argparse.Namespace) -> Recording:
    """Open INPUT, with the magnetometer if the aiding uses it or a report can show it."""
    settings = settings_from(args)
    if warning := unused_calibration(settings, "add --set aiding=accel_mag"):
        say(warning)
    needed = settings.aiding == "accel_mag"
    if args.report and not needed:
        with suppress(InputError):  # a field that is unclear must not stop a run that does not use it
            return recording_from(args)
    return recording_from(args, with_field=needed)


def progress(chunks: Iterable[Chunk], total: int | None = None, label: str = "Reading") -> Iterator[Chunk]:
    """Pass `chunks` on, with a bar on a terminal that counts their rows towards `total`."""
    if not sys.stderr.isatty():
        yield from chunks
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        for chunk in chunks:
            yield chunk
            bar.advance(task, len(chunk))


def read_aloud(recording: Recording, label: str = "Reading") -> Iterator[Samples]:
    """The recording's chunks with a progress bar, saying each of its notes once, as soon as it is known."""
    said = recording.notes
    for note in said:
        say(note)
    yield from progress(recording.chunks(), recording.count, label)
    for note in recording.notes:
        if note not in said:
            say(note)


def printable(text: str) -> str:
    """Text from a recording, unable to steer the terminal."""
    return _CONTROL.sub("?", text)


def say(message: str) -> None:
    """A note, warning or error, on standard error. Each line is marked, so no name can pass for a result."""
    _said.append(message)
    for line in printable(message).split("\n"):
        print(f"qkde: {line}", file=sys.stderr)


def said() -> list[str]:
    """All that this command has said so far, each once, for its report."""
    return list(dict.fromkeys(_said))


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def saying_warnings() -> Iterator[None]:
    """Within this, what the library logs is said like the command's own notes."""
    logger, handler = logging.getLogger("qkde_ros"), _Say()
    logger.addHandler(handler)
    _said.clear()
    try:
        yield
    finally:
        logger.removeHandler(handler)


def settings_line(settings: Settings) -> str:
    """The integrator, the aiding and every setting that is not at its default, as --set takes them."""
    shown = {"integrator": settings.integrator, "aiding": settings.aiding, **settings.non_default()}
    return " ".join(as_typed(name, value) for name, value in shown.items())


def print_facts(facts: Mapping[str, str]) -> None:
    """Results on standard output, a labelled line each."""
    for label, text in facts.items():
        print(printable(f"{label:<{LABEL_WIDTH}}{text}").replace("\n", "?"))
