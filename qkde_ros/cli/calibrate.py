"""`qkde calibrate`: a parameter file for the node, from a recording of still poses and turns."""

import argparse
from collections.abc import Callable
from itertools import chain, islice
from pathlib import Path

from qkde_ros.analysis.calibration.procedure import calibrate, calibrate_field
from qkde_ros.analysis.calibration.result import Calibration
from qkde_ros.cli import options
from qkde_ros.core.errors import InputError
from qkde_ros.core.settings import SPECS, Settings
from qkde_ros.parameters.files import updated_sections, write_sections
from qkde_ros.parameters.options import OPTIONS
from qkde_ros.recordings.output import atomic_output
from qkde_ros.recordings.source import read_field

EXAMPLE = """
qkde calibrate my_bag -o calibration.yaml
qkde calibrate my_bag --params robot.yaml -o robot_calibrated.yaml
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_settings(parser)
    options.add_output(parser, "the parameter file (default %(default)s)", default="calibration.yaml")


def _opened(args: argparse.Namespace) -> tuple[Callable[[], Calibration], str, list[Path], Settings]:
    """The fit to make, the input's description and files, and the settings."""
    settings = options.settings_from(args)
    try:
        recording = options.recording_from(args)
    except InputError as no_imu:
        field = read_field(args.input, args.mag_topic, args.columns)
        try:
            first = [] if args.topic else list(islice(field, 1))
        except InputError:
            first = []
        if not first:
            raise no_imu from None
        options.say(f"only the magnetometer is calibrated, since {no_imu}")
        return lambda: calibrate_field(chain(first, field), settings), args.input.name, [], settings
    settings = options.settings_from(args, recording)
    return (
        lambda: calibrate(options.read_aloud(recording), settings, recording.position_deg()),
        recording.description,
        recording.files,
        settings,
    )


def run(args: argparse.Namespace) -> int:
    fit, description, files, settings = _opened(args)
    with atomic_output(args.output, args.force, (args.input, *args.params, *files)) as draft:
        result = fit()
        by_reason: dict[str, list[str]] = {}
        for name, reason in result.refused.items():
            by_reason.setdefault(reason, []).append(name)
        refusals = [f"{', '.join(names)}: {reason}" for reason, names in by_reason.items()]
        if not result.parameters:
            raise InputError("this recording determines nothing, so no file is written:" + _lines(refusals))
        summary = f"Quality:{_lines(result.quality)}"
        summary += f"\nNot determined:{_lines(refusals)}" if refusals else ""
        # What the user gave stays, so that the new file can take the old one's place.
        given = options.file_parameters(args) | options.given_settings(args)
        if "mag_hard_iron" in result.parameters and "mag_soft_iron" in given:
            given["mag_soft_iron"] = SPECS["mag_soft_iron"].default  # it belongs to the fit that is replaced
        sections = updated_sections(args.params, args.node, SPECS | OPTIONS, given | result.parameters)
        settings.changed(**result.parameters)  # the node must accept the file
        source = options.printable(description).encode(errors="replace").decode()
        write_sections(draft, sections, f"From qkde calibrate, on {source}\n{summary}")
    for name, value in result.parameters.items():
        items = value if isinstance(value, tuple) else [value]
        numbers = ", ".join(item if isinstance(item, str) else f"{item:g}" for item in items)
        print(f"{name:<15}{numbers}" + (f"  ({SPECS[name].unit})" if SPECS[name].unit else ""))
    print(options.printable(f"{summary}\nWrote {args.output}"))
    return 0


def _lines(items: list[str]) -> str:
    return "".join(f"\n  {item}" for item in items)
