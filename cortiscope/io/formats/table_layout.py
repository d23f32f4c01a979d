"""Where the header and the samples of a table of signals are, and what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from cortiscope.io.channels import check_channel_count, microvolts_in, on_scalp
from cortiscope.io.formats.shared import refuse_transposed
from cortiscope.io.formats.time_columns import (
    CLOCK,
    TIME_TITLE,
    is_unix_time,
    keeps_time,
    stated_scale,
)
from cortiscope.io.tables import NumberedRow
from cortiscope.io.text import decimal_mark, is_missing, is_number
from features.arrays import Array
from features.errors import InputError, warn

Role = Literal["signal", "time", "clock", "counter", "marker", "label", "part", "channel", "unused"]
"""A `part`, such as a trial, is recorded without a break. A `channel` names the row's channel."""

_COUNTER = re.compile(
    r"n|#|nr\.?|no\.?|idx|id|row|counter|unnamed: 0|"
    r"(sample|packet|package|frame)?[ _]?(s|index|number|num|no|nr|count|counter|id)?"
)
_NAMED_ROLES: dict[Role, str] = {
    "marker": r"(markers?|trig(gers?)?|events?|stim|stimulus|elements)"
    r"([ _]?(channel|id|code|value|type|name|label|\d+))?",
    "label": r"(labels?|class)([ _]?(id|name))?|state|(sleep[ _]?)?stage|condition|word|"
    r"trial[ _]type|annotations?",
    "part": r"(subject|participant|session|trial|epoch|run|block)([ _]?(id|number|no))?",
    "channel": r"(channel|electrode)([ _]?(name|id))?|ch_name",
}
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[]\s*([^)\]]*?)\s*[)\]]|[_ ]([uµμm]V))")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", re.I | re.A)

Rows = list[list[str]]

_MIN_RECORDING_ROWS = 256
"""More rows than most manifests have, and fewer than any recording."""
_STATED_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|sfreq|srate)\b\s*(?:[(\[](?P<before>k?hz)[)\]])?"
    r"[\s=:,;]*(?P<whole>\d+)(?:(?P<mark>[ .,'])(?P<rest>\d+))?(?P<power>e[+-]?\d\d?)?"
    r"\s*(?P<after>k?hz)?",
    re.I | re.A,
)
_STATED_UNIT = re.compile(r"^[#% ]*(?:\w+ )?units?[\s=:]+(\S+)\s*$", re.I | re.M)


@dataclass
class Column:
    name: str
    role: Role = "signal"
    unit: str = ""
    kind: str | None = None


def _classify_columns(titles: list[str], units: list[str], body: list[list[str]]) -> list[Column]:
    """The rows of `body` are as long as `titles` and `units`, whose cells may be empty."""
    cells = [[row[i] for row in body if not is_missing(row[i])] for i in range(len(titles))]
    columns = list(map(_column, titles, units, cells))
    signals = [index for index, column in enumerate(columns) if column.role == "signal"]
    for index in [] if any(titles) else signals:
        if is_unix_time(_values(cells[index])):
            columns[index] = Column(f"{index + 1}", "time")
    if any(column.role in ("time", "clock") for column in columns):
        return columns
    # With no title, or one in another language, time is known by its place and its even rise.
    for index in signals[:1] + ([] if any(titles) else signals[-1:]):
        title = titles[index]
        if on_scalp(title) or re.search(r"\d", title):
            continue
        if _counts_rows(cells[index]):
            columns[index] = Column(title, "counter")
        elif keeps_time(_values(cells[index])):
            columns[index] = Column(f"{title or index + 1} {units[index]}".strip(), "time")
            break
    return columns


def _counts_rows(cells: Sequence[str]) -> bool:
    """Tell whether the cells number their rows."""
    if len(cells) < 8 or not all(re.fullmatch(r"\d{1,15}([.,]0*)?", cell, re.A) for cell in cells):
        return False
    return bool(np.mean(np.diff(_values(cells)) == 1) > 0.9)


def _is_unit(text: str) -> bool:
    other_units = r"g|N|%|°\w?|deg(/s)?|m|cm|mm|m/s\S*|bpm|a\.u\."
    return microvolts_in(text) is not None or re.fullmatch(other_units, text) is not None


def _column(title: str, unit: str, cells: list[str]) -> Column:
    if (role := _role(title.lower(), cells)) == "time":
        return Column(f"{title} {unit}".strip(), role)
    if role != "signal":
        return Column(title, role)
    plain = title.replace("\uff08", "(").replace("\uff09", ")")  # as East Asian keyboards type them
    if (split := _WITH_UNIT.fullmatch(plain)) and _is_unit(split[2] or split[3] or ""):
        return Column(split[1], unit=split[2] or split[3])
    return Column(title, unit=unit)


def _role(title: str, cells: list[str]) -> Role:
    """A title such as `Stim`, `N` or `T` is a channel's if its cells behave like a signal."""
    if sum(bool(CLOCK.fullmatch(cell)) for cell in cells) > len(cells) / 2:
        return "clock"
    values = _values(cells)
    steps = np.diff(values)
    rising = len(steps) > 0 and np.median(steps) >= 0 and np.mean(steps < 0) < 0.25
    fluctuates = not rising and len(set(values)) > 16 and np.mean(steps != 0) > 0.5
    for role, pattern in _NAMED_ROLES.items():
        if re.fullmatch(pattern, title) and not fluctuates:
            return role
    text = sum(map(is_number, cells)) < len(cells) / 2
    if text or not (title or cells) or re.fullmatch(r"other([._]\d+)?|not used", title):
        return "unused"
    if not title:
        return "counter" if _counts_rows(cells) else "signal"
    if _COUNTER.fullmatch(title) and rising and (values % 1 == 0).all():
        return "counter" if steps.any() else "unused"
    if TIME_TITLE.fullmatch(title):
        if rising or title.startswith("time"):
            return "time"
        if "time" in title:  # such as a reaction time
            return "unused"
    return "signal"


def _values(cells: Sequence[str]) -> Array:
    values = np.array(
        [float(cell.replace(",", ".")) for cell in cells if _PLAIN_NUMBER.fullmatch(cell)]
    )
    return values[np.abs(values) < 1e30]


@dataclass
class TableLayout:
    columns: list[Column]
    first: int
    """The index of the first row of samples."""
    preamble: str
    header: list[str] = field(default_factory=list)
    decimal: str | None = None
    sfreq: float | None = None
    usual_rates: Sequence[float] = ()
    """The sampling rates that the headset can have."""

    def indices(self, *roles: Role) -> list[int]:
        return [index for index, column in enumerate(self.columns) if column.role in roles]


def numeric_share(numbered: list[NumberedRow]) -> float:
    """Score a separator or a sheet by how much of the later rows reads as numbers."""
    rows = [cells for _, cells in numbered]
    named = rows and len(rows[0]) == 1 < max(map(len, rows)) and not is_value(rows[0][0])
    if named and _may_be_one_column(rows[1:]):
        return 0.0  # Under a single name, the commas are decimal.
    rows = rows[len(rows) // 2 :][-40:]
    cells = [cell for row in rows for cell in row[:64]]
    share = sum(len(cell) for cell in cells if is_value(cell)) / max(sum(map(len, cells)), 1)
    tie_break = 0.001 if len(cells) > len(rows) else 0.0  # for the one that splits anything
    return round(share, 2) + tie_break


def find_layout(path: Path, numbered: list[NumberedRow]) -> TableLayout:
    """Find the header, the units and the role of each column, from the first rows of a table."""
    rows = [cells for _, cells in numbered]
    first, width = _first_samples(path, rows)
    header, units, first = _find_header(path, rows, first, width)
    width = max(width, _filled_width(header))
    if len(rows) < width and sum(map(is_number, header)) >= len(header) - 1:
        refuse_transposed(path, width, len(rows), "with a column for each channel")
    check_channel_count(width, path)
    if {"onset", "duration"} <= set(map(str.lower, header)):
        raise InputError(f"{path} is a table of events. Give the recording that it belongs to.")

    body = [padded(cells, width) for cells in rows[first:] if cells != header]
    if not header and width == 2 and _may_be_one_column(body):
        raise InputError(
            f"{path}: a line such as {','.join(body[0])} may be two channels, or one with a "
            "decimal comma. Add a header that names the channels."
        )
    columns = _classify_columns(padded(header, width)[:width], padded(units, width), body)
    preamble = "\n".join(" ".join(cells) for cells in rows[:first])
    if (stated := _STATED_UNIT.search(preamble)) and microvolts_in(stated[1]):
        for column in columns:
            column.unit = column.unit or stated[1]
    mark = decimal_mark(cell for row in body for cell in row)
    return TableLayout(columns, first, preamble, header, mark, _stated_rate(preamble))


def is_value(cell: str) -> bool:
    return is_number(cell) or CLOCK.fullmatch(cell) is not None


def is_comment(cells: list[str]) -> bool:
    """Tell whether a row is a comment. A spreadsheet's error, such as `#DIV/0!`, is none."""
    return cells[0][:1] in ("#", "%") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|##+", cells[0])


def padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _first_samples(path: Path, rows: Rows) -> tuple[int, int]:
    """Return where the rows begin to look like the later ones, and how wide those are."""
    numeric = [cells for cells in rows if _is_numeric(cells)]
    if len(rows) >= _MIN_RECORDING_ROWS and len(numeric) < len(rows) / 2:
        # Most of its columns may be text.
        numeric = [cells for cells in rows if any(map(is_number, cells[:64]))]
    if not numeric:
        raise InputError(
            f"{path} holds no columns of numbers. Give a table with a column for each channel."
        )
    length = Counter(map(len, numeric[len(numeric) // 2 :])).most_common(1)[0][0]
    typical = [cells for cells in numeric[len(numeric) // 2 :] if len(cells) == length]
    width = max(map(_filled_width, typical))
    value_columns = [
        index
        for index in range(min(width, 64))
        if sum(is_value(cells[index]) for cells in typical[-20:]) > len(typical[-20:]) / 2
    ]

    def fits(cells: list[str]) -> bool:
        if len(cells) < width or is_comment(cells):
            return False
        present = [cells[index] for index in value_columns if cells[index]]
        return 2 * len(present) >= len(value_columns) and all(map(_is_sample, present))

    # A title may hold numbers too, but hardly on three lines in a row.
    starts = (index for index in range(len(rows)) if all(map(fits, rows[index : index + 3])))
    return next(starts, rows.index(typical[0])), width


def _find_header(
    path: Path, rows: Rows, first: int, width: int
) -> tuple[list[str], list[str], int]:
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
    while place - 1 in above and _gives_units_or_types(rows[place]):
        place -= 1
    below = rows[last + 1] if last + 1 < len(rows) else []
    if (last + 1 < first and _holds_units(below)) or _gives_no_units(below):
        last += 1
    units = next(filter(_holds_units, rows[place + 1 : last + 1]), [])

    names = [" ".join((cell.lstrip("#% ") if cell[1:] else cell).split()) for cell in rows[place]]
    if names[0] in ("#", "%") and len(names) > width:
        names = names[1:]
    if _filled_width(names) == width - 1 and _counts_rows([cells[0] for cells in rows[last + 1 :]]):
        names = ["", *names]  # R gives no title to its row numbers.
    return names, [cell.strip("()[]-\N{EN DASH}") for cell in units], last + 1


def _is_sample(cell: str) -> bool:
    return is_value(cell) or is_missing(cell) or cell.lower() in ("inf", "-inf")


def _is_numeric(cells: list[str]) -> bool:
    present = [cell for cell in cells[:64] if cell]
    values = sum(map(_is_sample, present))
    return 2 * values >= len(present) and any(map(is_number, present)) and not is_comment(cells)


def _is_header(cells: list[str], width: int) -> bool:
    if _filled_width(cells) < max(width - 1, min(width, 2)) or "=" in cells[0][1:]:
        return False
    present = [cell for cell in cells if cell]
    if any(map(CLOCK.fullmatch, present)):  # an event, on a row of its own
        return False
    numbers = [cell for cell in present if _is_sample(cell)]
    return 2 * len(numbers) <= len(present) or (
        len(numbers) < len(present) and _are_distinct_integers(numbers)
    )


def _is_numbered_header(path: Path, cells: list[str], body: Rows) -> bool:
    """Tell whether integers name the channels: by their order, or by the decimals below them."""
    names = cells if cells[0] else cells[1:]
    if not _are_distinct_integers(names):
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


def _are_distinct_integers(numbers: list[str]) -> bool:
    return all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers)


def _gives_units_or_types(cells: list[str]) -> bool:
    """Tell whether a row gives the channels' units or types, and not their names."""
    present = [cell for cell in cells if cell]
    return _holds_units(cells) or 2 * len(set(present)) <= len(present)


def _holds_units(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell]
    if any(microvolts_in(cell.strip("()[]")) for cell in present) or _gives_no_units(cells):
        return True
    bracketed = all(cell[0] in "([" for cell in present)
    return bracketed or 2 * sum(map(_is_unit, present)) > len(present)


def _gives_no_units(cells: list[str]) -> bool:
    """Tell a row of units in which the channels have a dash, such as `s,-,-`."""
    units = [cell.strip("()[]") for cell in cells if cell]
    stated = [unit for unit in units if unit.strip("-\N{EN DASH}")]
    is_unit = (_is_unit(unit) or (unit.isalpha() and stated_scale(unit)) for unit in stated)
    return len(stated) < len(units) and all(is_unit)


def _may_be_one_column(body: Rows) -> bool:
    """Tell whether two columns of integers may be one column with decimal commas.

    A real second channel would also have negative values, and no leading zeros.
    """
    lines = [",".join(row).rstrip(",") for row in body]
    all_decimal = all(re.fullmatch(r"-?(0|[1-9]\d*)(,\d+)?", line) for line in lines)
    return all_decimal and any(re.match(r"-\d+,|\d+,0\d", line) for line in lines)


def _filled_width(cells: Sequence[str]) -> int:
    """Count the cells up to the last that holds something."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _stated_rate(preamble: str) -> float | None:
    """Return the rate that the title states. A space may stand for a comma that split the line."""
    if not (match := _STATED_RATE.search(preamble)):
        return None
    whole, rest, power = match["whole"], match["rest"] or "", match["power"] or ""
    unit = (match["after"] or match["before"] or "").lower()
    if len(rest) == 3 and 0 < float(whole) < 100 and unit != "khz" and not power:
        return float(whole + rest) if len(whole) == 1 else None  # 30.000 may be either.
    if match["mark"] == " " and not match["after"]:
        rest = ""
    return float(f"{whole}.{rest}{power}") * (1000 if unit == "khz" else 1) or None
