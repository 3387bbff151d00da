"""Which of the parameters that reach a node are its own. A `/**` section serves a robot's other nodes too.

Free of ROS: the node, the launch files and the commands all judge a file here, so that they agree.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from typing import Any

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.settings import SPECS, Settings, Spec
from qkde_ros.parameters.files import EVERY_NODE, Section
from qkde_ros.parameters.options import OPTIONS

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
    values = {}
    for section in sections:
        for name, flaw in section.flaws.items():
            if not name or name in specs or not section.shared:  # or it may be another node's
                raise InputError(flaw)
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
    return {
        name: specs[name].parse(name, value) if name in specs else value for name, value in values.items()
    }


def layered(files: Iterable[tuple[object, Mapping[str, Any]]], warn: Callable[[str], None]) -> dict[str, Any]:
    """The last of each parameter in these (path, values). It warns where a default undoes an earlier file."""
    values: dict[str, Any] = {}
    for path, later in files:
        for name, value in later.items():
            spec = SPECS.get(name) or OPTIONS.get(name)
            if spec and value == spec.default != values.get(name, value):
                warn(f"{path} sets {name} back to its default: if that is not meant, remove that line")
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
        listed = ", ".join(section.name for section in sections[:10])
        warn(
            f"no section of {path} applies to {full_names[0]}: it has {listed}. If one is meant to, {remedy}"
        )
    elif bare := [
        section.name for section in sections if section.name in names and f"/{section.name}" not in full_names
    ]:
        warn(f"in {path}, {bare[0]} is a node without a namespace. If {full_names[0]} is meant, {remedy}")
    return applied
