"""Where the title, the header and the samples of a table of signals are."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cortiscope.io.channels.units import microvolts_in
from cortiscope.io.formats.shared import refuse_transposed
from cortiscope.io.formats.table_columns import Column, Role, columns_of, counts, is_unit
from cortiscope.io.formats.time_columns import CLOCK
from cortiscope.io.limits import check_channels
from cortiscope.io.text.cells import Cells
from cortiscope.io.text.numerals import decimal_mark, is_missing, is_number
from features.errors import InputError, warn

Rows = list[list[str]]

_LONG = 256
"""More rows than most manifests have, and fewer than any recording."""
_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|sfreq|srate)\b\s*(?:[(\[](?P<before>k?hz)[)\]])?"
    r"[\s=:,;]*(?P<whole>\d+)(?:(?P<mark>[ .,'])(?P<rest>\d+))?(?P<power>e[+-]?\d\d?)?"
    r"\s*(?P<after>k?hz)?",
    re.I | re.A,
)
_UNIT = re.compile(r"^[#% ]*(?:\w+ )?units?[\s=:]+(\S+)\s*$", re.I | re.M)


@dataclass
class Layout:
    columns: list[Column]
    first: int
    """The index of the first row of samples."""
    preamble: str
    header: list[str] = field(default_factory=list)
    decimal: str | None = None
    sfreq: float | None = None
    usual_rates: Sequence[float] = ()
    """Those that the device can have."""

    def having(self, *roles: Role) -> list[int]:
        return [index for index, own in enumerate(self.columns) if own.role in roles]


def numeric_share(numbered: list[Cells]) -> float:
    """Judge a separator by how much of the last rows it turns into numbers."""
    rows = [cells for _, cells in numbered]
    named = rows and len(rows[0]) == 1 < max(map(len, rows)) and not is_value(rows[0][0])
    if named and _may_be_one_column(rows[1:]):
        return 0.0  # Under a single name, the commas are decimal.
    rows = rows[len(rows) // 2 :][-40:]
    cells = [cell for own in rows for cell in own[:64]]
    share = sum(len(cell) for cell in cells if is_value(cell)) / max(sum(map(len, cells)), 1)
    return round(share, 2) + 0.001 * (len(cells) > len(rows))


def find_layout(path: Path, numbered: list[Cells]) -> Layout:
    """`numbered` are the first rows of the table."""
    rows = [cells for _, cells in numbered]
    first, width = _first_samples(path, rows)
    header, units, first = _heading(path, rows, first, width)
    width = max(width, _filled(header))
    if len(rows) < width and sum(map(is_number, header)) >= len(header) - 1:
        refuse_transposed(path, width, len(rows), "with a column for each channel")
    check_channels(width, path)
    if {"onset", "duration"} <= set(map(str.lower, header)):
        raise InputError(f"{path} is a table of events. Give the recording that it belongs to.")

    body = [padded(cells, width) for cells in rows[first:] if cells != header]
    if not header and width == 2 and _may_be_one_column(body):
        raise InputError(
            f"{path}: a line such as {','.join(body[0])} may be two channels, or one with a "
            "decimal comma. Add a header that names the channels."
        )
    columns = columns_of(padded(header, width)[:width], padded(units, width), body)
    preamble = "\n".join(" ".join(cells) for cells in rows[:first])
    if (stated := _UNIT.search(preamble)) and microvolts_in(stated[1]):
        for column in columns:
            column.unit = column.unit or stated[1]
    mark = decimal_mark(cell for row in body for cell in row)
    return Layout(columns, first, preamble, header, mark, _stated_rate(preamble))


def is_value(cell: str) -> bool:
    return is_number(cell) or CLOCK.fullmatch(cell) is not None


def is_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors, such as `#DIV/0!`, are none."""
    return cells[0][:1] in ("#", "%") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|##+", cells[0])


def padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _first_samples(path: Path, rows: Rows) -> tuple[int, int]:
    """Return where the rows begin to look like the later ones, and how wide those are."""
    numeric = [cells for cells in rows if _is_numeric(cells)]
    if len(rows) >= _LONG and len(numeric) < len(rows) / 2:  # Most of its columns may be text.
        numeric = [cells for cells in rows if any(map(is_number, cells[:64]))]
    if not numeric:
        raise InputError(
            f"{path} holds no columns of numbers. Give a table with a column for each channel."
        )
    length = Counter(map(len, numeric[len(numeric) // 2 :])).most_common(1)[0][0]
    model = [cells for cells in numeric[len(numeric) // 2 :] if len(cells) == length]
    width = max(map(_filled, model))
    valued = [
        index
        for index in range(min(width, 64))
        if sum(is_value(cells[index]) for cells in model[-20:]) > len(model[-20:]) / 2
    ]

    def fits(cells: list[str]) -> bool:
        if len(cells) < width or is_comment(cells):
            return False
        present = [cells[index] for index in valued if cells[index]]
        return 2 * len(present) >= len(valued) and all(map(_is_sample, present))

    # A title may hold numbers too, but hardly on three lines in a row.
    starts = (index for index in range(len(rows)) if all(map(fits, rows[index : index + 3])))
    return next(starts, rows.index(model[0])), width


def _heading(path: Path, rows: Rows, first: int, width: int) -> tuple[list[str], list[str], int]:
    """Return the names, the units, and the row after them. Either may be absent."""
    rows = [[cell.strip("'") for cell in cells] for cells in rows[:first]] + rows[first:]
    above = [index for index in range(first) if _is_header(rows[index], width)]
    if not above:
        if not _is_numbered_header(path, rows[first], rows[first + 1 :]):
            while first and len(rows[first - 1]) >= width and _is_numeric(rows[first - 1]):
                first -= 1  # a sample with empty or faulty cells
            return [], [], first
        above = [first]
    place = last = above[-1]
    while place - 1 in above and _describes(rows[place]):
        place -= 1
    last += last + 1 < first and _holds_units(rows[last + 1])
    units = next(filter(_holds_units, rows[place + 1 : last + 1]), [])

    names = [" ".join((cell.lstrip("#% ") if cell[1:] else cell).split()) for cell in rows[place]]
    if names[0] in ("#", "%") and len(names) > width:
        names = names[1:]
    if _filled(names) == width - 1 and counts([cells[0] for cells in rows[last + 1 :]]):
        names = ["", *names]  # R gives no title to its row numbers.
    return names, [cell.strip("()[]") for cell in units], last + 1


def _is_sample(cell: str) -> bool:
    return is_value(cell) or is_missing(cell) or cell.lower() in ("inf", "-inf")


def _is_numeric(cells: list[str]) -> bool:
    present = [cell for cell in cells[:64] if cell]
    values = sum(map(_is_sample, present))
    return 2 * values >= len(present) and any(map(is_number, present)) and not is_comment(cells)


def _is_header(cells: list[str], width: int) -> bool:
    if _filled(cells) < max(width - 1, min(width, 2)) or "=" in cells[0][1:]:
        return False
    present = [cell for cell in cells if cell]
    if any(map(CLOCK.fullmatch, present)):  # an event, on a row of its own
        return False
    numbers = [cell for cell in present if _is_sample(cell)]
    return 2 * len(numbers) <= len(present) or (len(numbers) < len(present) and _are_names(numbers))


def _is_numbered_header(path: Path, cells: list[str], body: Rows) -> bool:
    """Know numbers as names by their order, as pandas gives them, or by the decimals below."""
    names = cells if cells[0] else cells[1:]
    if not _are_names(names):
        return False
    in_order = names in ([str(first + step) for step in range(len(names))] for first in (0, 1))
    if in_order and (len(names) > 2 or not cells[0]):
        return True
    below = [cell for row in body for cell in row[: len(cells)] if is_number(cell)]
    if len(body) < 8 or not all("." in cell or "," in cell for cell in below):
        return False
    warn(
        f"{path}: its line {','.join(cells)[:40]!r} is taken for the names of the channels. "
        "If it is a sample, add a header above it."
    )
    return True


def _are_names(numbers: list[str]) -> bool:
    return all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers)


def _describes(cells: list[str]) -> bool:
    """Tell whether a row gives the channels' units or types, and not their names."""
    present = [cell for cell in cells if cell]
    return _holds_units(cells) or 2 * len(set(present)) <= len(present)


def _holds_units(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell]
    if any(microvolts_in(cell.strip("()[]")) for cell in present):
        return True
    return all(cell[0] in "([" for cell in present) or 2 * sum(map(is_unit, present)) > len(present)


def _may_be_one_column(body: Rows) -> bool:
    """A second channel would also have negative values, and no leading zeros."""
    lines = [",".join(row).rstrip(",") for row in body]
    halves = all(re.fullmatch(r"-?(0|[1-9]\d*)(,\d+)?", line) for line in lines)
    return halves and any(re.match(r"-\d+,|\d+,0\d", line) for line in lines)


def _filled(cells: Sequence[str]) -> int:
    """Count the cells up to the last that holds something."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _stated_rate(preamble: str) -> float | None:
    """A space may stand for a comma at which the line was split."""
    if not (found := _RATE.search(preamble)):
        return None
    whole, rest, power = found["whole"], found["rest"] or "", found["power"] or ""
    unit = (found["after"] or found["before"] or "").lower()
    if len(rest) == 3 and 0 < float(whole) < 100 and unit != "khz" and not power:
        return float(whole + rest) if len(whole) == 1 else None  # 30.000 may be either.
    if found["mark"] == " " and not found["after"]:
        rest = ""
    return float(f"{whole}.{rest}{power}") * (1000 if unit == "khz" else 1) or None
