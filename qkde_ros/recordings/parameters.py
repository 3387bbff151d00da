"""The node's YAML parameter files. Needs only PyYAML, so that launch files can use it too."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.core.settings import SPECS
from qkde_ros.recordings.text import read_lines

MAX_FILE_SIZE = 1 << 20
_SECTION = "ros__parameters"
_MAX_DEPTH = 12
_TELLTALES = SPECS.keys() - {"world_frame"}  # which robot_localization has too
_EXPONENT_FORM = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")


class _Loader(yaml.SafeLoader):
    """Refuses what ROS refuses (aliases) and what would silently lose a value (a repeated name)."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise yaml.MarkedYAMLError(problem="ROS takes no aliases", problem_mark=self.get_mark())
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            name = str(key.value).lower()
            if name in seen:
                raise yaml.MarkedYAMLError(problem=f"{name} is given twice", problem_mark=key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


# ROS reads 1e-3 as a number, where PyYAML alone takes it for text.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT_FORM, list("-+.0123456789"))


def read_parameters(path: str | Path, node_name: str = "qkde_node") -> dict[str, Any]:
    """The parameters that the file gives this node, with nested names joined by dots.

    Sections for `node_name` override wildcard sections. Failing those, the one section that holds
    settings is taken, since the node may have been renamed. Bare `name: value` lines will do too.
    """
    document = _load(Path(path))
    if document is None:
        return {}
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a parameter file: it should hold lines like 'aiding: accel'")
    sections: dict[str, dict[str, Any]] = {}
    for keys, value in _leaves(document, (), path):
        lowered = [key.lower() for key in keys]
        for key in lowered[:-1]:
            if key != _SECTION and nearest(key, [_SECTION]) and key.startswith("ros"):
                raise InputError(f"{path}: {key} should be {_SECTION}, with two underscores")
        start = lowered.index(_SECTION) + 1 if _SECTION in lowered else 0
        section = sections.setdefault("/".join(lowered[: max(start - 1, 0)]).strip("/"), {})
        if keys[start:] and value is None:
            raise InputError(f"{path}: {keys[-1]} has no value: give one, or remove the line")
        if keys[start:]:
            section[".".join(keys[start:]) if keys[start + 1 :] else lowered[-1]] = value
        elif value is not None:
            raise InputError(f"{path}: {_SECTION} should be followed by lines like 'aiding: accel'")
    shared = [name for name in sections if name.rpartition("/")[2] in ("", "*", "**")]
    named = [name for name in sections if name not in shared]
    own = [name for name in named if name.rpartition("/")[2] == node_name]
    own = own or [name for name in named if sections[name].keys() & _TELLTALES] or ([] if shared else named)
    if len(own) > 1:
        raise InputError(
            f"{path} has parameters for several nodes ({', '.join(own)}): "
            f"keep one, or name only one of them {node_name}"
        )
    return {name: value for section in shared + own for name, value in sections[section].items()}


def write_parameters(path: str | Path, parameters: Mapping[str, Any], comment: str = "") -> None:
    """Write a file that the node loads under any name and namespace."""
    lines = [f"# {line}".rstrip() for line in comment.splitlines()] + ["/**:", f"  {_SECTION}:"]
    for name, value in parameters.items():
        value = value.tolist() if hasattr(value, "tolist") else value
        # ROS refuses a list that mixes integers and doubles.
        value = [float(item) for item in value] if isinstance(value, (list, tuple)) else value
        entry = yaml.safe_dump({name: value}, default_flow_style=None if isinstance(value, list) else False)
        lines.append(textwrap.indent(entry.rstrip(), "    "))
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _load(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"the parameter file {path} does not exist")
    if path.stat().st_size > MAX_FILE_SIZE:
        raise InputError(f"{path} is not a parameter file: it is over the limit of {MAX_FILE_SIZE} bytes")
    text = "\n".join(line.expandtabs(4) for line in read_lines(path))
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: not a valid parameter file: {error.problem}") from error
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        # PyYAML's constructors raise all of these for a value that does not fit its tag.
        raise InputError(f"{path} is not a valid parameter file: {error}") from error


def _leaves(tree: dict, keys: tuple[str, ...], path: str | Path) -> Iterator[tuple[tuple[str, ...], Any]]:
    if len(keys) > _MAX_DEPTH:
        raise InputError(f"{path} is not a parameter file: it nests more than {_MAX_DEPTH} levels deep")
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*keys, str(key).strip()), path)
        else:
            yield (*keys, str(key).strip()), value
