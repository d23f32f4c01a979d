"""A table with named columns, such as a manifest, as people and spreadsheets save it."""

import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cortiscope.io.limits import MOST_EVENT_ROWS
from cortiscope.io.text.cells import Cells, read_cells
from cortiscope.io.text.numerals import decimal_mark, parse_number
from cortiscope.io.wording import listed
from features.errors import InputError

_TITLE_ROWS = 50


class Line(NamedTuple):
    number: int
    cells: dict[str, str]
    """By column name in lower case; empty cells are left out."""
    fault: str | None = None
    decimal: str | None = None
    """The table's decimal mark, if its numbers show one."""
    place: str = ""
    """What messages call it, if not its number."""


class Table(NamedTuple):
    columns: list[str]
    lines: list[Line]


def read_table(path: Path, expected: Sequence[str], most: int = MOST_EVENT_ROWS) -> Table:
    """Read the rows under the header, which is the first line with the most `expected` names."""

    def matches(rows: list[Cells]) -> list[int]:
        return [len(set(_names(cells)) & set(expected)) for _, cells in rows[:_TITLE_ROWS]]

    found = read_cells(path, lambda rows: max(matches(rows), default=0), whole=True)
    rows = list(islice(found, most + _TITLE_ROWS + 1))
    if not rows:
        raise InputError(
            f"{path} is empty. It needs a header with {listed(expected[:3])}, and rows."
        )
    counts = matches(rows)
    (_, header), *body = rows[counts.index(max(counts)) :]
    if len(body) > most:
        raise InputError(f"{path} has more rows than the limit of {most:,}. Split it.")
    columns = _names(header)
    if twice := [name for name in expected if columns.count(name) > 1]:
        raise InputError(f"{path} has two columns called {twice[0]}. Rename or remove one.")
    mark = decimal_mark({cell for _, cells in body for cell in cells})
    lines = []
    for number, cells in body:
        if _names(cells[:1]) == columns[:1] and _names(cells) == columns:
            continue
        fault = None
        if any(cells[len(columns) :]):
            fault = "It has more cells than the header. Quote the cells that hold a separator."
        filled = {name: cell for name, cell in zip(columns, cells, strict=False) if cell}
        lines.append(Line(number, filled, fault, mark))
    return Table([name for name in columns if name], lines)


def number(line: Line, column: str) -> float | None:
    """Return a cell's number, or None if the cell is empty."""
    return parse_number(line.cells.get(column, ""), column, line.decimal)


def column_name(cell: str) -> str:
    """Take `Trial Type` for `trial_type`."""
    return re.sub(r"[\s-]+", "_", cell.lower())


def _names(header: list[str]) -> list[str]:
    """NumPy and MNE put a `#` before the header."""
    return [column_name(cell.removeprefix("# ")) for cell in header]
