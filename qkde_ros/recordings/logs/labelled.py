"""Logs that label every value instead of having a header, turned into a header and rows."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, count, islice

from qkde_ros.recordings.logs.text import Blocks

Records = Iterator[dict[str, str]]  # one for each line, so that the lines keep their numbers

_LINES = 20_000  # in a block
_PAIR = re.compile(r"([^\W\d][\w.()\[\]/°^²]{0,40}) ?[:=] *([-+]?(?:[\d.]+(?:e[-+]?\d+)?|nan|inf))", re.I)
_ECHO_LINE = re.compile(r"( *)(\w+):(?: (.*))?")


def as_table(blocks: Blocks) -> Blocks:
    """`ros2 topic echo`'s messages, or lines like `t:0,gx:0.1`, with tabs. Other text passes unchanged."""
    first = next(blocks, (1, "\n"))
    blocks = chain([first], blocks)
    head = [line[:2000].rstrip() for line in first[1].split("\n", 300)[:-1] if line.strip()]
    lines = (line[:2000] for _, text in blocks for line in text.split("\n")[:-1])
    if "header:" in head and "  stamp:" in head:
        return _rows(_echoed(lines))
    if sum(len(_PAIR.findall(line)) >= 3 for line in head[-40:]) > 0.75 * len(head[-40:]):
        return _rows(dict(_PAIR.findall(line)) for line in lines)
    return blocks


def _echoed(lines: Iterator[str]) -> Records:
    """Each message's single values, under names such as header.stamp.sec, at the line that ends it."""
    values: dict[str, str] = {}
    parents: list[str] = []
    for line in chain(lines, ["---"]):
        yield values if line.startswith("---") else {}
        if line.startswith("---"):
            values = {}
        elif match := _ECHO_LINE.fullmatch(line.rstrip()):
            parents[len(match[1]) // 2 :] = [match[2]]
            if match[3] and not match[3].startswith("["):
                values[".".join(parents)] = re.sub(r"^(-?)\.(nan|inf)$", r"\1\2", match[3].strip())


def _rows(records: Records) -> Blocks:
    """The header, as line 0, has the labels that recur. A row that has lost some has empty cells."""
    first = list(islice(records, _LINES))
    filled = list(filter(None, first))[:300]
    names = [name for name, seen in Counter(chain(*filled)).items() if seen > 1 or len(filled) == 1]
    rows = chain([names], ([values.get(name, "") for name in names] for values in chain(first, records)))
    texts = iter(lambda: "".join("\t".join(row) + "\n" for row in islice(rows, _LINES)), "")
    return zip(count(0, _LINES), texts)
