"""`qkde inspect`: whether a recording is sound, and the settings that suit it."""

import argparse
import json
import shlex
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

from qkde_ros.analysis.inspection.procedure import inspect
from qkde_ros.analysis.readings import Position, expected_dip_sign
from qkde_ros.cli import options, robot_file
from qkde_ros.core.settings import Settings, as_typed
from qkde_ros.inputs.aids.table import AID_TOPICS
from qkde_ros.parameters.options import AID_OPTIONS, OPTIONS
from qkde_ros.recordings.output import atomic_output
from qkde_ros.recordings.samples import Recording

EXAMPLE = """
qkde inspect my_bag -o robot.yaml
qkde inspect imu.csv --json
"""

_FIELD_HEALTH = {
    "good": "good",
    "uneven": "iron nearby or a disturbance: run qkde calibrate on a recording turned every way",
    "misaligned": "it does not turn as the gyro says: run qkde calibrate on a recording turned every way",
    "unconfirmed": "the motion does not confirm that it turns as the gyro says: record slow turns every way",
    "frozen": "it is stuck: check the driver",
    "unusable": "check the driver",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_aids(parser)
    options.add_settings(parser)
    group = options.add_output(parser, "the parameter file to write, for the node and for --params")
    group.add_argument("--json", action="store_true", help="print the findings as JSON")


def run(args: argparse.Namespace) -> int:
    recording = options.recording_from(args)
    settings = options.settings_from(args, recording)
    flags = {name: getattr(args, name) for name in AID_OPTIONS if getattr(args, name)}
    asked = (options.file_parameters(args) | flags).items()
    given = {name: value for name, value in asked if name in OPTIONS and value != OPTIONS[name].default}
    inputs = (args.input, *args.params, *recording.files)
    with atomic_output(args.output, args.force, inputs) if args.output else nullcontext() as draft:
        watch = partial(options.progress, total=recording.count, label="Inspecting")
        found = inspect(recording, settings, options.given_settings(args) | given, watch)
        if draft:
            robot_file.write(draft, recording, found)
    for note in found.notes:
        options.say(note)
    launch = robot_file.launch_line(args.output, recording, found) if args.output else None
    if args.json:
        print(json.dumps({"input": recording.description, **found.as_dict(), "launch": launch}, indent=2))
        return 0
    _print_findings(recording, settings, found.as_dict())
    if launch:
        options.print_facts({"Wrote": f"{args.output}, for --params and for the node. On the robot, run:"})
        print(options.printable(launch))
    return 0


def _print_findings(recording: Recording, settings: Settings, found: dict[str, Any]) -> None:
    facts = {"Input": recording.description, **_timing(found["samples"], found["timing"])}
    facts |= {
        "Gyro": _gyro(found["gyro"]),
        "Accelerometer": _accel(found["accel"]),
        "Up": _up(found["up"], found["mount"]),
    }
    field = _field(found["field"], recording.position_deg(), settings)
    options.print_facts(facts | _rest(found["rest"]) | {"Magnetometer": field})
    flags = [f"--set {as_typed(name, value)}" for name, value in found["settings"].items()]
    for kind, source in AID_TOPICS.items():
        chosen = found["parameters"].get(f"{kind}_topic", {"value": ""})
        if topic := chosen["value"]:
            judged, label = (topic, *found["left_out"]), source.title[0].upper() + source.title[1:]
            others = (f"; or {name}" for name in found["velocity_topics"].get(kind, ()) if name not in judged)
            options.print_facts({label: f"{topic}: {chosen['reason']}{''.join(others)}"})
            flags.append(f"--{kind}-topic {shlex.quote(topic)}")
    for fault in found["faults"].values():
        options.print_facts({"Fault": f"{fault['advice']} ({fault['count']} samples)"})
    remarks = [f"Left out {name}: {reason}" for name, reason in found["left_out"].items()]
    remarks += [f"Cannot tell {what}" for what in found["cannot_tell"]]
    options.print_facts(dict.fromkeys(remarks, "") | {"Settings": " ".join(flags)})


def _listed(values: Iterable[float], form: str) -> str:
    return ", ".join(f"{value:{form}}" for value in values)


def _timing(samples: int, timing: dict[str, Any]) -> dict[str, str]:
    kinds = ("zero_stamps", "repeated_stamps", "backward_stamps", "clock_jumps")
    faults = ", ".join(f"{timing[kind]} {kind.replace('_', ' ')}" for kind in kinds if timing[kind])
    rate, gaps = "unknown: time does not advance", "none"
    if timing["rate_hz"]:
        rate = f"{timing['rate_hz']:.5g} Hz by the {timing['clock']}"
        rate += f", jitter {timing['jitter_s'] * 1e3:.3f} ms"
    if timing["gaps"]:
        gaps = f"{timing['gaps']}, the longest {timing['longest_gap_s']:.3f} s"
        gaps += f"; about {timing['samples_missing']} samples are missing"
    return {
        "Samples": f"{samples} over {timing['duration_s']:.2f} s",
        "Rate": rate,
        "Gaps": gaps,
        "Stamps": faults or "in order",
    }


def _clipping(sensor: dict[str, Any]) -> str:
    return f"{sensor['clipped']} readings clip" if sensor["clipped"] else "no clipping"


def _gyro(gyro: dict[str, Any]) -> str:
    unit = gyro["unit"] or "check its axes and scale"
    return f"{unit} ({gyro['evidence']}); peak {gyro['peak_rad_s']:.3g} rad/s, {_clipping(gyro)}"


def _accel(accel: dict[str, Any] | None) -> str:
    if not accel:
        return "none"
    if not accel["has_gravity"]:
        return f"median size {accel['norm_m_s2']:.3g}: gravity is removed"
    sizes = f"median size {accel['norm_m_s2']:.2f} m/s^2, peak {accel['peak_m_s2']:.2f} m/s^2"
    return f"{accel['unit']}; {sizes}, {_clipping(accel)}"


def _up(up: dict[str, Any] | None, mount: dict[str, Any]) -> str:
    if not up:
        return "unknown without gravity"
    when = "at rest" if up["at_rest"] else "at the start"
    text = f"{up['axis']} (roll {up['roll_deg']:.1f}, pitch {up['pitch_deg']:.1f} deg {when})"
    return f"{text}: {mount['evidence']}" if mount["evidence"] else text


def _rest(rest: dict[str, Any] | None) -> dict[str, str]:
    if not rest:
        return {"At rest": "not for certain"}
    noise = f"gyro {_listed(rest['gyro_noise_rad_s_sqrt_hz'], '.2g')} rad/s/sqrt(Hz)"
    if rest["accel_noise_m_s2_sqrt_hz"]:
        noise += f"; accel {_listed(rest['accel_noise_m_s2_sqrt_hz'], '.2g')} m/s^2/sqrt(Hz)"
    return {
        "At rest": f"{rest['seconds']:.1f} s in {rest['stretches']} stretch{'es' * (rest['stretches'] > 1)}",
        "Gyro bias": f"{_listed(rest['gyro_bias_rad_s'], '.5f')} rad/s",
        "Noise": noise,
    }


def _field(field: dict[str, Any] | None, position: Position, settings: Settings) -> str:
    if not field:
        return "none"
    text = f"{field['samples']} samples" + (f" at {field['rate_hz']:.4g} Hz" if field["rate_hz"] else "")
    text += f", {field['unusable']} unusable" if field["unusable"] else ""
    if field["norm"] is not None:
        text += f"; strength {field['norm']:.3g} {field['unit'] or '(unknown unit)'}"
        text += f", varying by {field['norm_spread'] * 100:.0f} %"
    text += f"; {_FIELD_HEALTH[field['health']]}"
    is_even = field["health"] in ("good", "unconfirmed")
    return text + (_dip(field["dip_deg"], position, settings) if is_even else "")


def _dip(dip_deg: float | None, position: Position, settings: Settings) -> str:
    """Nothing for a field that points as it should, which is down unless the latitude says otherwise."""
    expected = expected_dip_sign(position)
    if not dip_deg or dip_deg * (expected or 1) > 0.0:
        return ""
    text = f"; it points {abs(dip_deg):.0f} deg {'up' if dip_deg < 0.0 else 'down'}, "
    latitude = position[0] if expected and position else 0.0
    south = "as it does only south of the magnetic equator"
    text += f"which it cannot at a latitude of {latitude:.0f} deg" if latitude else south
    if abs(dip_deg) < abs(latitude) / 2:  # negated, it would still be far too shallow
        return f"{text}: there is iron nearby or it has other axes, so run qkde calibrate"
    negated = as_typed("mag_soft_iron", [0.0 - part for part in settings.mag_soft_iron])
    return f"{text}: in Gazebo, set use_earth_frame_ned to false; if a sensor negates it, add {negated}"
