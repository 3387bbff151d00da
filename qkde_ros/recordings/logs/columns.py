"""Which columns of a text log hold what: from their names, or from `--columns`."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

from qkde_ros.core.errors import InputError, nearest
from qkde_ros.recordings.logs.preamble import implied_units
from qkde_ros.recordings.logs.table import Table
from qkde_ros.recordings.logs.units import plain, split_unit, unit_in_words, unit_named

COLUMNS_HINT = (
    "--columns, either in order (time_s,gx,gy,gz,ax,ay,az with _ to skip one) "
    "or by name or number (time_s=1,gx=NAME,gy=NAME,gz=NAME)"
)
_ROLE = re.compile(r"(t|time|stamp|timestamp|[gam][xyz]|(gyro|accel|mag) ?[xyz]|q[wxyz])( .*)?")
_AXES = ("wxyz", "xyz", "rpy", "pqr", "0123", "012", "123")
_ANGLES = {"roll": "r", "pitch": "p", "yaw": "y"}
_WORDS = {
    "gyro": r"gyr|ang(ular)? ?(vel|rate|speed)|rot(ation)? ?(rate|vel)|omega|ω",
    "accel": r"acc(?!ur|um)|specific ?force|g ?force",
    "mag": r"(?<!i)mag(?!nitude)|compass",
}
_LETTERS = {
    "gyro": r"(^| )(g|w|as|angular) ?\*|^w |(^| |\*)(rates?|speed)( |\*|$)|^\*$",
    "accel": r"(^| )(a|f|gf) ?\*|^a |^alpha \*$",
    "mag": r"(^| )(m|h|b) ?\*|^m ",
}
_NOT_A_READING = re.compile(
    r"covar|bias|drift|stddev|sigma|varian|offset|clip|error|ang(ular)? ?acc|delta|integral|setpoint|target"
    r"|rot(ation)? ?vec|quat|(^| )(cov|std|var|err|cmd)( |\*|$)"
)
# Kalibr calls the accelerometer alpha, which elsewhere is the angular acceleration.
_SECOND_BEST = re.compile(r"alpha|gravity|free|user|uncal|world|earth|global")
_INCREMENT = re.compile(r"\b(d|del|delta|δ) ?(th(eta)?|θ|ang(le)?|v(el(ocity)?)?) ?[xyz\d]?\b|increment")
# What `ros2 topic echo --csv` writes for an Imu, with no header.
_ECHO = ["header.stamp.sec", "header.stamp.nanosec", "frame_id", "qx", "qy", "qz", "qw", *[""] * 9]
_ECHO += [*(f"g{axis}[rad/s]" for axis in "xyz"), *[""] * 9, "ax", "ay", "az", *[""] * 9]


@dataclass(frozen=True)
class Column:
    """One column. `words` and `unit` come from its name, or from the role that `--columns` gave it."""

    index: int
    name: str
    words: str
    unit: str
    chosen: bool = False


@dataclass(frozen=True)
class Group:
    """Columns whose names differ only in the axis. `stem` is their words with * for the axis."""

    stem: str
    axes: str
    columns: tuple[Column, ...]

    @property
    def indices(self) -> list[int]:
        return [column.index for column in self.columns]

    @property
    def label(self) -> str:
        return ", ".join(column.name for column in self.columns)


def name_columns(table: Table, choice: str | None) -> list[Column]:
    """The table's columns, with the user's `--columns` applied."""
    names = table.header or [f"column {index + 1}" for index in range(table.width)]
    columns = [
        Column(index, name, *split_unit(name if table.header else "")) for index, name in enumerate(names)
    ]
    if not table.header and table.width == len(_ECHO) and all(map(str.isdigit, table.sample[:1, :2].flat)):
        columns = [Column(index, name, *split_unit(name)) for index, name in enumerate(_ECHO)]
    for index, unit in implied_units(table).items():
        columns[index] = replace(columns[index], unit=columns[index].unit or unit)
    items = [item.strip() for item in choice.split(",")] if choice else []
    if len(items) > table.width:
        raise InputError(f"--columns names {len(items)} columns, but {table.path} has {table.width}")
    for position, item in enumerate(items):
        role, named, target = (part.strip() for part in item.partition("="))
        index = _find(target, names) if named else position
        words, unit = split_unit(role)
        if words and not _ROLE.fullmatch(words):
            raise InputError(
                f"--columns: {role!r} is not one of time, gx, gy, gz, ax, ay, az, mx, my, mz. "
                f"Use {COLUMNS_HINT}"
            )
        old = columns[index]
        if old.chosen:
            raise InputError(f"--columns gives {old.name} two roles")
        columns[index] = Column(index, names[index], words, unit or _own_unit(words, old), chosen=True)
    return columns


def _own_unit(role: str, column: Column) -> str:
    """The header's unit for a column, unless its role brings one."""
    kind = {"t": "time", "s": "time", "g": "gyro", "a": "accel", "m": "mag"}.get(role[:1])
    if not kind or unit_in_words(kind, role):
        return ""
    return column.unit or unit_in_words(kind, re.sub(r" [xyz\d]$", "", column.words)) or ""


def _find(target: str, names: list[str]) -> int:
    if target.isdecimal() and len(target) < 9 and 1 <= int(target) <= len(names):
        return int(target) - 1
    for same in (plain, lambda name: split_unit(name)[0]):
        matches = [index for index, name in enumerate(names) if same(name) == same(target)]
        if len(matches) == 1:
            return matches[0]
    guess = nearest(target, names)
    hint = f"did you mean {guess!r}?" if guess else f"give a name or a number from 1 to {len(names)}"
    raise InputError(f"--columns: there is no single column {target!r}: {hint}")


def find_groups(columns: list[Column]) -> list[Group]:
    """Every vector, quaternion and set of angles among the columns."""
    stems: dict[tuple[bool, str], list[tuple[str, Column]]] = defaultdict(list)
    for column in columns:
        for match in re.finditer(r"roll|pitch|yaw|[wxyzpqr\d]", column.words):
            stem = f"{column.words[: match.start()]}*{column.words[match.end() :]}"
            stems[column.chosen, stem].append((_ANGLES.get(match[0], match[0]), column))
    groups = []
    used: set[int] = set()
    for axes in _AXES:
        for (_, stem), members in stems.items():
            free = [(axis, column) for axis, column in members if column.index not in used]
            found = {axis for axis, _ in free if axis in axes or axis.isdigit() or not axes.isalpha()}
            if found != set(axes):
                continue
            # Two columns of one name make two groups, so that chance does not pick one.
            by_axis = ([column for axis, column in free if axis == want] for want in axes)
            for repeat in zip(*by_axis, strict=False):
                groups.append(Group(stem, axes, repeat))
                used.update(column.index for column in repeat)
    return groups


def is_reading(group: Group) -> bool:
    """Whether a group may be a sensor's reading, and not its bias or variance."""
    return len(group.axes) == 3 and not _NOT_A_READING.search(group.stem)


def holds_increments(group: Group, kind: str) -> bool:
    """Whether the header names them so, as dtheta or dvel. With a rate's unit, the d is a derivative."""
    words, unit = split_unit(group.columns[0].name)
    endings = (words.split(maxsplit=count)[-1] for count in range(1, len(words.split())))
    return bool(_INCREMENT.search(words)) and not any(unit_named(kind, text) for text in (unit, *endings))


def sensor_of(group: Group) -> tuple[str, int] | None:
    """Whether a group is gyro, accel or mag, and how sure that is (more is surer)."""
    if not is_reading(group):
        return None
    sureness = 4 * group.columns[0].chosen - bool(_SECOND_BEST.search(group.stem))
    # The last word counts: in /camera/gyro/linear_acceleration the first is only the topic.
    found = [
        (match.start(), kind) for kind, form in _WORDS.items() for match in re.finditer(form, group.stem)
    ]
    if found and not (group.stem.endswith("*") and "orientation" in group.stem):
        return max(found)[1], sureness + 3
    unit = group.columns[0].unit
    by_unit = [kind for kind in _WORDS if unit_named(kind, unit)]
    by_letter = [kind for kind, form in _LETTERS.items() if re.search(form, group.stem)]
    bare = group.stem == "*" and group.axes != "pqr"
    if bare or ("speed" in group.stem and group.axes != "rpy"):
        by_letter = []
    kinds = [kind for kind in by_letter if kind in by_unit] or by_unit or by_letter
    return (kinds[0], sureness + 1) if kinds else None


def within(groups: list[Group], topic: str) -> list[Group]:
    """The groups whose names begin with a topic, as in PlotJuggler's exports."""
    prefix = f"/{topic.strip('/')}/".lower()
    return [group for group in groups if f"/{group.columns[0].name.lstrip('/')}".lower().startswith(prefix)]


def topic_of(group: Group) -> str:
    """The topic in a name like /imu/data/angular_velocity/x, or nothing."""
    match = re.match(
        r"(.+?)/(angular_velocity|linear_acceleration|magnetic_field|orientation|pose/)",
        group.columns[0].name.lower(),
    )
    return match[1] if match else ""
