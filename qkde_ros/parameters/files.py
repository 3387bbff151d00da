"""ROS parameter files, read as ROS reads them. Needs only PyYAML, so that launch files can use it too."""

import json
import os
import re
import textwrap
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.settings import SPECS
from qkde_ros.parameters.options import OPTIONS

MAX_FILE_SIZE, MAX_VALUES = 1 << 20, 30_000  # PyYAML takes most of a minute over a list of one megabyte
MAX_NAME_LENGTH = 500  # ROS allows 255 characters for a node's name, and 245 for its namespace
MAX_NODES = 50  # of this package, among which a command finds its own without --node
EVERY_NODE = "/**"
_OURS = SPECS | OPTIONS
_SECTION = "ros__parameters"
_EXPONENT_FORM = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
_ALIAS = "alias"
# Text that ROS and PyYAML both read as text without quotes.
_PLAIN_TEXT = re.compile(r"(?!(y|n|nan|inf|infinity)$)[a-z_/][\w/^]*", re.IGNORECASE)
# What a copy from a web page or a word processor has in place of a space, a minus and quotes.
_LOOKALIKES = str.maketrans("\u00a0\u2212\u2018\u2019\u201c\u201d", " -''\"\"", "\u200b\ufeff")
# Kalibr's imu.yaml, whose units are ours.
_KALIBR = {
    "gyroscope_noise_density": "gyro_noise",
    "gyroscope_random_walk": "gyro_bias_walk",
    "accelerometer_noise_density": "accel_noise",
}
_KALIBR_IMU = re.compile(r"imu\d+")
# Drivers and other filters use many of our names, but not these, so they give away a renamed node of ours.
_TELLTALES = {"aiding", "integrator"}


@dataclass
class Section:
    """What a file gives to the nodes that `name` matches. Lines outside any section have no name."""

    name: str
    values: dict[str, Any] = field(default_factory=dict)  # nested names are joined by dots
    flaws: dict[str, str] = field(default_factory=dict)  # by parameter; they matter only to its node
    reasons: dict[str, str] = field(default_factory=dict)  # one line each, written beside the value
    for_ros: bool = True  # false for bare lines and for Kalibr's, which ROS itself would refuse

    @property
    def shared(self) -> bool:
        """Whether it is for nodes of any name."""
        return self.name.endswith("*")

    def applies_to(self, full_name: str) -> bool:
        """ROS's rule, for a name such as /robot/qkde_node: `*` is one part of it, and `**` any number."""
        parts, matched = full_name.strip("/").split("/"), {0}  # how many parts the patterns so far can cover
        for pattern in (self.name or EVERY_NODE).removeprefix("/").split("/"):
            if pattern == "**" and matched:
                matched = set(range(min(matched), len(parts) + 1))
            else:
                matched = {at + 1 for at in matched if at < len(parts) and pattern in ("*", parts[at])}
        return len(parts) in matched


class _Loader(yaml.SafeLoader):
    """Leaves aliases unexpanded, since ROS refuses them."""

    bool_values = yaml.SafeLoader.bool_values | {"y": True, "n": False}
    _values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._values += 1
        if self._values > MAX_VALUES:
            problem = f"it has over {MAX_VALUES} names and values, so move the long lists to another file"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=self.get_mark())
        if self.check_event(yaml.AliasEvent):
            mark = self.get_event().start_mark
            return yaml.ScalarNode(_ALIAS, "", mark, mark)
        return super().compose_node(parent, index)


# ROS reads 1e-3 as a number, where PyYAML alone takes it for text.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT_FORM, list("-+.0123456789"))
_Loader.add_implicit_resolver("tag:yaml.org,2002:bool", re.compile("[yYnN]$"), list("yYnN"))


class _Dumper(yaml.SafeDumper):
    """Quotes the text that ROS would take for a number or a truth value."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = None if _PLAIN_TEXT.fullmatch(text) else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def find_files(names: str) -> list[Path]:
    """The files of a list with commas. Each is a path, or the name of a preset such as six_axis.yaml."""
    if os.path.isfile(os.path.expanduser(names)):  # a comma may be part of a path
        return [Path(names).expanduser()]
    paths = [Path(os.path.expanduser(name.strip())) for name in names.split(",") if name.strip()]
    return [
        path if path.is_file() else _presets().get(str(path).removesuffix(".yaml"), path) for path in paths
    ]


def _presets() -> dict[str, Path]:
    """The files of config/, in a checkout or under the prefix that this package is installed in."""
    above = Path(__file__).resolve().parents
    for folder in above[2] / "config", *(prefix / "share" / "qkde_ros" / "config" for prefix in above):
        if (folder / "attitude.yaml").is_file():
            return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    return {}


def read_sections(path: str | Path) -> list[Section]:
    """The file's sections in ROS's order, in which a later one overrides an earlier one."""
    return joined(section for document in _load(Path(path)) for section in _sections_of(document, path))


def joined(sections: Iterable[Section]) -> list[Section]:
    """ROS merges sections of one name into the place of the first."""
    by_name: dict[str, Section] = {}
    for section in sections:
        first = by_name.setdefault(section.name, Section(section.name, for_ros=section.for_ros))
        first.values |= section.values
        first.flaws |= section.flaws
    return list(by_name.values())


def _sections_of(document: yaml.Node, path: str | Path) -> list[Section]:
    sections: dict[str, Section] = {}
    for keys, node in _leaves(document, (), path):
        owner, heading, name = _locate(keys)
        name = name.lower() if name.lower() in _OURS else name
        section = sections.setdefault(owner, Section(owner, for_ros=heading == _SECTION))
        place = f"{path}, line {node.start_mark.line + 1}"
        if heading not in ("", _SECTION):
            section.flaws[""] = f"{path}: {heading} should be {_SECTION}, with two underscores"
        try:
            value = _Loader("").construct_document(node)
        except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:
            # PyYAML's constructors raise all of these for a value that does not fit its tag.
            problem = "ROS takes no aliases" if node.tag == _ALIAS else getattr(error, "problem", error)
            section.flaws[name] = f"{place}: not a valid parameter file: {problem}"
            continue
        if not name and value is not None:
            section.flaws[name] = f"{place}: {_SECTION} should be followed by lines like 'aiding: accel'"
        elif name and value is None:
            section.flaws[name] = f"{place}: {name} has no value: give one, or remove the line"
        elif "\ufffd" in str(value):
            section.flaws[name] = f"{place}: {name} has a letter that is not UTF-8: save the file as UTF-8"
        elif name:
            if name in section.values:
                section.flaws[name] = f"{place}: {name} is given twice"
            section.values[name] = value
    imus = [section for section in sections.values() if _KALIBR_IMU.fullmatch(section.name)]
    if len(imus) == 1 and "" in sections:  # the rest of Kalibr's lines are outside any section
        sections[""].values |= sections.pop(imus[0].name).values
    return list(sections.values())


def _locate(keys: tuple[str, ...]) -> tuple[str, str, str]:
    """The section that these nested keys name, its `ros__parameters` as spelt, and the parameter."""
    lowered = [key.lower() for key in keys]
    slips = [
        key for key in lowered[:-1] if key.startswith("ros") and "param" in key and nearest(key, [_SECTION])
    ]
    heading = _SECTION if _SECTION in lowered else next(iter(slips), "")
    if heading:
        at = lowered.index(heading)
        owner, names = re.sub("//+", "/", "/".join(keys[:at])), keys[at + 1 :]
    elif lowered[-1] in _KALIBR:  # at the top, or under imu0, imu1 and so on
        return "/".join(keys[:-1]), "", _KALIBR[lowered[-1]]
    else:
        owner, names = "", keys
    return owner, heading, ".".join(names)


def sections_offline(
    path: str | Path, full_name: str | None = None, known: Container[str] = SPECS
) -> tuple[list[Section], list[Section]]:
    """The sections that apply to the node `full_name`, and those that do not.

    Without a name, it is the one node of ours that the file is for. Raises InputError if there are several.
    """
    sections = read_sections(path)
    if full_name is None:
        relevant = [section for section in sections if any(name in known for name in section.values)]
        if len(relevant) > MAX_NODES:
            raise InputError(f"{path} has parameters for over {MAX_NODES} nodes: choose one with --node NAME")
        names = _nodes_of_ours(relevant, known, alone=len(sections) == 1)
        if len(names) > 1:
            flags = " or ".join(f"--node {name}" for name in names)
            raise InputError(f"{path} has parameters for several nodes: add {flags}")
        full_name = names[0]
    applied = {section.name: section for section in sections if section.applies_to(full_name)}
    return list(applied.values()), [section for section in sections if section.name not in applied]


def updated_sections(
    paths: Iterable[Path], full_name: str | None, known: Container[str], parameters: Mapping[str, Any]
) -> list[Section]:
    """The files' sections as one file, in which our node has `parameters`, and other nodes what they had."""
    everyones, ours = [], []
    for path in paths:
        everyones += [section for section in read_sections(path) if section.for_ros]
        ours += [section.name for section in sections_offline(path, full_name, known)[0]]
    sections = [section for section in joined(everyones) if section.name and section.values]
    applied = [section for section in sections if section.name in ours]
    if named := [section for section in applied if not section.shared]:
        target = named[-1]
    elif full_name and sections != applied:  # a shared section would reach another node of ours
        target = Section("/" + full_name.strip("/"))
    else:
        target = applied[-1] if applied else Section(EVERY_NODE)
    if not target.shared:  # it must override the shared ones
        sections = [*(section for section in sections if section is not target), target]
    elif not applied:
        sections.insert(0, target)
    target.values |= ros_values(parameters)
    return sections


def _nodes_of_ours(sections: list[Section], known: Container[str], alone: bool) -> list[str]:
    """A full name for each node of this package that the sections tell apart."""
    ours = [
        section
        for section in sections
        if section.shared
        or section.name.rpartition("/")[2] in ("", "qkde_node")
        or section.values.keys() & _TELLTALES
        or _KALIBR_IMU.fullmatch(section.name)
        or (alone and all(name in known for name in section.values))
    ]
    names = ["/qkde_node", *map(example_name, ours)]
    by_sections = {frozenset(s.name for s in sections if s.applies_to(name)): name for name in names}
    # A name that gets only what another gets too is that same node, described less exactly.
    return [
        name for matched, name in by_sections.items() if not any(matched < other for other in by_sections)
    ]


def example_name(section: Section) -> str:
    """The shortest full name that a section applies to."""
    *namespace, name = (section.name or EVERY_NODE).strip("/").split("/")
    parts = [part.replace("*", "any") for part in namespace if part != "**"]
    return "/" + "/".join([*parts, "qkde_node" if name in ("*", "**") else name])


def ros_values(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Ours as plain Python. ROS refuses a list that mixes integers and doubles."""
    values = {
        name: value.tolist() if hasattr(value, "tolist") else value for name, value in parameters.items()
    }
    return {
        name: [float(item) for item in value] if isinstance(value, (list, tuple)) else value
        for name, value in values.items()
    }


def write_sections(path: str | Path, sections: Iterable[Section], comment: str = "") -> None:
    lines = [f"# {line}".rstrip() for line in comment.splitlines()]
    for section in sections:
        name = section.name if section.name[0] != "*" else f"/{section.name}"  # or it would be an alias
        lines += [f"{name}:", f"  {_SECTION}:"]
        for key, value in section.values.items():
            text = yaml.dump(
                {key: value}, Dumper=_Dumper, default_flow_style=isinstance(value, list) and None
            )
            reason = f"  # {section.reasons[key]}" if key in section.reasons else ""
            lines.append(textwrap.indent(text.rstrip(), "    ") + reason)
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _load(path: Path) -> list[yaml.Node]:
    """Each document as a tree of YAML nodes, which keeps repeated keys and line numbers."""
    if not path.is_file():
        presets = f", and is none of the presets: {', '.join(_presets())}" if str(path) == path.name else ""
        raise InputError(f"the parameter file {path} does not exist{presets}")
    if path.stat().st_size > MAX_FILE_SIZE:
        raise InputError(f"{path} is not a parameter file: it is over the limit of {MAX_FILE_SIZE} bytes")
    content = path.read_bytes()
    text = content.decode(json.detect_encoding(content), "replace")
    # OpenCV starts its files, such as OpenVINS's copies of Kalibr's, with a directive that is not YAML.
    text = re.sub("^%YAML:.*", "", text.expandtabs(4).translate(_LOOKALIKES))
    try:
        documents = [each for each in yaml.compose_all(text, _Loader) if not each.tag.endswith(":null")]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: not a valid parameter file: {error.problem}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not a valid parameter file: {error}") from error
    if not all(isinstance(document, yaml.MappingNode) for document in documents):
        raise InputError(f"{path} is not a parameter file: it should hold lines like 'aiding: accel'")
    return documents


def _leaves(tree: Any, keys: tuple[str, ...], path: str | Path) -> Iterator[tuple[tuple[str, ...], Any]]:
    if len("/".join(keys)) > MAX_NAME_LENGTH:
        raise InputError(f"{path} is not a parameter file: a name has over {MAX_NAME_LENGTH} characters")
    for key, node in tree.value:
        if isinstance(node, yaml.MappingNode):
            yield from _leaves(node, (*keys, str(key.value).strip()), path)
        else:
            yield (*keys, str(key.value).strip()), node
