"""Tables of figures as plain text, which reads the same on a terminal and in a CI log."""

from collections.abc import Mapping, Sequence


def format_table(rows: Sequence[Mapping[str, str | float]], digits: int = 4) -> str:
    """A heading from the keys, then a line for each row. The first column is set left, the others right."""
    cells = [list(rows[0])]
    cells += [
        [cell if isinstance(cell, str) else f"{cell:.{digits}g}" for cell in row.values()] for row in rows
    ]
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "   ".join([line[0].ljust(first), *map(str.rjust, line[1:], others)]).rstrip() for line in cells
    )
