"""Which of the parameters that reach a node are its own. A `/**` section serves a robot's other nodes too.

Free of ROS: the node, the launch files and the commands all judge a file here, so that they agree.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from typing import Any

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.settings import SPECS, Settings, Spec
from qkde_ros.parameters.files import EVERY_NODE, Section, merge, read_sections

# Parameters that every ROS node has.
ROS_PARAMETERS = ("use_sim_time", "start_type_description_service", "qos_overrides")
_SLIP_LIKENESS = 0.75  # one letter wrong in four
_OF_THE_FIELD = "mag_hard_iron", "mag_soft_iron"


def misspelling_of(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is a slip of the finger for. Another word makes another name."""
    words = name.lower().split("_")
    for candidate in known:
        its_words = candidate.split("_")
        if "".join(words) == "".join(its_words):
            return candidate
        if len(words) == len(its_words):
            differing = [pair for pair in zip(words, its_words, strict=True) if pair[0] != pair[1]]
            if len(differing) == 1 and SequenceMatcher(None, *differing[0]).ratio() >= _SLIP_LIKENESS:
                return candidate
    return None


def is_anothers(name: str, value: Any, specs: Mapping[str, Spec]) -> bool:
    """Whether one of our names is meant for another node: robot_localization's world_frame is a TF frame."""
    return name == "world_frame" and name in specs and not nearest(str(value), specs[name].choices)


def own_parameters(
    sections: Sequence[Section], specs: Mapping[str, Spec], warn: Callable[[str], None], strict: bool = False
) -> dict[str, Any]:
    """The checked values that `sections` give, ROS's own parameters included.

    A misspelt name raises InputError. In a shared section it gets only a warning, unless `strict`.
    """
    kept = []
    for section in sections:
        values = {}
        for name, value in section.values.items():
            if section.shared and is_anothers(name, value, specs):
                warn(f"ignored {name}: {value}, which is taken to be for another node")
            elif name in specs or name.partition(".")[0] in ROS_PARAMETERS:
                values[name] = value
            elif guess := misspelling_of(name, [*specs, *ROS_PARAMETERS]):
                complaint = f"there is no parameter {name!r}: did you mean {guess}?"
                if strict or not section.shared:
                    raise InputError(complaint)
                warn(complaint)
            else:
                warn(f"ignored {name!r}, which is no parameter of this node")
        kept.append(Section(section.name, values, section.flaws))
    merged = merge(kept, specs).items()
    return {name: specs[name].parse(name, value) if name in specs else value for name, value in merged}


def layered(files: Iterable[tuple[object, Mapping[str, Any]]], warn: Callable[[str], None]) -> dict[str, Any]:
    """The last of each parameter in these (path, values). It warns where a default undoes a calibration."""
    values: dict[str, Any] = {}
    for path, later in files:
        for name, value in later.items():
            is_default = name in SPECS and isinstance(value, tuple) and value == SPECS[name].default
            if is_default and values.get(name, value) != value:
                warn(f"{path} sets {name} back to its default: put the file with the calibration last")
        values |= later
    return values


def unused_calibration(settings: Settings, remedy: str) -> str:
    """A warning if the magnetometer is calibrated and not used, or else nothing."""
    names = [name for name in _OF_THE_FIELD if name in settings.non_default()]
    if not names or settings.aiding == "accel_mag":
        return ""
    return f"the magnetometer is not used, so there is no use for {' or '.join(names)}: {remedy}"


def applying(
    path: str, sections: Sequence[Section], full_names: Sequence[str], warn: Callable[[str], None]
) -> list[Section]:
    """The sections for a node that has any of `full_names`, with a warning if its own seem to be left out."""
    applied = [section for section in sections if any(map(section.applies_to, full_names))]
    names = [name.rpartition("/")[2] for name in full_names]
    remedy = f"name it {EVERY_NODE}/{names[0]} or {EVERY_NODE}"
    if sections and not applied:
        listed = ", ".join(section.name for section in sections)
        warn(
            f"no section of {path} applies to {full_names[0]}: it has {listed}. If one is meant to, {remedy}"
        )
    elif bare := [section.name for section in sections if section.name in names and section not in applied]:
        warn(f"in {path}, {bare[0]} is a node without a namespace. If {full_names[0]} is meant, {remedy}")
    return applied


def command_line_sections(
    words: Sequence[str], full_names: Sequence[str], warn: Callable[[str], None]
) -> list[Section]:
    """What `--params-file` and `-p` give a node, in ROS's order.

    The value of a `-p` is left as None, since ROS has read it.
    """
    found: list[tuple[str, Section]] = []
    for flag, word in zip(words, words[1:], strict=False):
        if flag in ("-p", "--param"):
            node, _, name = word.partition(":=")[0].rpartition(":")
            if any(map(Section(node).applies_to, full_names)):
                found.append((node or EVERY_NODE, Section(node, {name: None})))
        elif flag == "--params-file":
            try:
                in_file = read_sections(word)
            except InputError:  # ROS has accepted the file, and that is what counts
                continue
            found += [(section.name, section) for section in applying(word, in_file, full_names, warn)]
    # ROS merges sections of one name into the place of the first.
    places = [place for place, _ in found]
    return [section for _, section in sorted(found, key=lambda entry: places.index(entry[0]))]
