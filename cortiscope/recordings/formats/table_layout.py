"""Where a table of signals begins, and what each of its columns holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from cortiscope.recordings.cells import Cells
from cortiscope.recordings.formats.shared import refuse_transposed
from cortiscope.recordings.formats.time_columns import CLOCK
from cortiscope.recordings.limits import check_channels
from cortiscope.recordings.numerals import decimal_mark, is_missing, is_number
from cortiscope.recordings.units import microvolts_in
from features.errors import InputError

Role = Literal["signal", "time", "clock", "counter", "marker", "label", "unused"]

_TIME = re.compile(
    r"(t|ms|secs?|seconds|millis(econds)?|(\w+[ _])?(date[ _]?)?time[ _]?(stamp)?s?|\w+_ts)"
    r"([ _]+\w+| ?[(\[][^)\]]*[)\]]|ms|sec)?"
)
_COUNTER = re.compile(
    r"n|#|nr\.?|no\.?|idx|id|row|counter|unnamed: 0|"
    r"(sample|packet|package|frame)?[ _]?(s|index|number|num|no|nr|count|counter|id)?"
)
_MARKER = re.compile(r"(markers?|triggers?|events?|stim|stimulus|elements)([ _]?(channel|\d+))?")
_LABEL = re.compile(r"labels?|class|state|stage|condition|word|trial[ _]type|annotations?")
_BOOKKEEPING = re.compile(r"subject|participant|session|trial|epoch|run|block|other.*|not used")
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[]\s*([^)\]]*?)\s*[)\]]|[_ ]([uµμm]V))")
_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|sfreq|srate)\b\s*(?:[(\[]hz[)\]])?[\s=:,;]*"
    r"(\d+(?:[.,]\d+)?)\s*(khz)?",
    re.I,
)


@dataclass
class Column:
    name: str
    role: Role = "signal"
    unit: str = ""
    kind: str | None = None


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


def numeric_share(rows: list[Cells]) -> float:
    """Judge a separator by how much of the last rows it turns into numbers."""
    rows = rows[len(rows) // 2 :][-40:]
    cells = [cell for _, own in rows for cell in own[:64]]
    share = sum(len(cell) for cell in cells if _is_value(cell)) / max(sum(map(len, cells)), 1)
    return round(share, 2) + 0.001 * (len(cells) > len(rows))


def find_layout(path: Path, rows: list[Cells]) -> Layout:
    """`rows` are the first of the table."""
    numeric = [index for index, (_, cells) in enumerate(rows) if _holds_samples(cells)]
    if not numeric:
        raise InputError(
            f"{path} holds no columns of numbers. Give a table with a column for each channel."
        )
    width = Counter(_filled(rows[index][1]) for index in numeric).most_common(1)[0][0]
    first = next(index for index in numeric if _filled(rows[index][1]) >= width)
    above = [index for index in range(first) if _is_header(rows[index][1], width)]
    header: list[str] = []
    units: list[str] = []
    if above and above[-1] - 1 in above and _holds_units(rows[above[-1]][1]):
        units = [cell.strip("()[]") for cell in rows[above[-1]][1]]
        header, first = rows[above[-2]][1], above[-1] + 1
    elif above:
        header, first = rows[above[-1]][1], above[-1] + 1
    elif _is_range(rows[first][1]):  # as pandas names the columns of an array
        header, first = rows[first][1], first + 1
    header = [cell.lstrip("#% ") if len(cell) > 1 else cell for cell in header]
    header = [" ".join(cell.split()) for cell in header]
    header = header[1:] if header[:1] in (["#"], ["%"]) and len(header) > width else header
    if _filled(header) == width - 1 and header and _counts([own[0] for _, own in rows[first:]]):
        header = ["", *header]  # R gives no title to its row numbers.
    width = max(width, _filled(header))
    if len(rows) < width and sum(map(is_number, header)) >= len(header) - 1:
        refuse_transposed(path, width, len(rows), "with a column for each channel")
    check_channels(width, path)

    body = [cells + [""] * (width - len(cells)) for _, cells in rows[first:] if cells != header]
    titles, units = (own + [""] * (width - len(own)) for own in (header, units))
    if {"onset", "duration"} <= set(map(str.lower, titles)):
        raise InputError(f"{path} is a table of events. Give the recording that it belongs to.")
    columns = [
        _column(titles[i], units[i], [row[i] for row in body], i, bool(header))
        for i in range(width)
    ]
    preamble = "\n".join(" ".join(cells) for _, cells in rows[:first])
    mark = decimal_mark(cell for row in body for cell in row)
    layout = Layout(columns, first, preamble, header, mark)
    if stated := _RATE.search(re.sub(r"(?<=\d) (?=\d)", ".", preamble)):
        layout.sfreq = float(stated[1].replace(",", ".")) * (1000 if stated[2] else 1) or None
    if not header and width == 2 and _may_be_one_column(body):
        raise InputError(
            f"{path}: a line such as {','.join(body[0])} may be two channels, or one with a "
            "decimal comma. Add a header that names the channels."
        )
    return layout


def _column(title: str, unit: str, cells: Sequence[str], index: int, titled: bool) -> Column:
    present, key = [cell for cell in cells if not is_missing(cell)], title.lower()
    if present and sum(bool(CLOCK.fullmatch(cell)) for cell in present) > len(present) / 2:
        return Column(title, "clock")
    if _MARKER.fullmatch(key):
        return Column(title, "marker")
    if _LABEL.fullmatch(key):
        return Column(title, "label")
    if _BOOKKEEPING.fullmatch(key) or sum(map(is_number, present)) < len(present) / 2:
        return Column(title, "unused")
    if not (title or present):
        return Column(title, "unused")
    if not title and _counts(present):
        return Column(title, "counter" if index == 0 else "unused")
    if title and _COUNTER.fullmatch(key) and all(re.fullmatch(r"\d+([.,]0*)?", c) for c in present):
        return Column(title, "counter")
    values = np.array([float(cell.replace(",", ".")) for cell in present if _is_plain(cell)])
    steps = np.diff(values)
    rising = len(steps) > 0 and np.median(steps) >= 0 and np.mean(steps < 0) < 0.25
    if _TIME.fullmatch(key):
        if rising or key.startswith("time"):
            return Column(f"{title} {unit}".strip(), "time")
        if "time" in key:  # such as a reaction time
            return Column(title, "unused")
    elif not titled and rising and len(steps) > 7:
        even = index == 0 and steps.min() > 0 and steps.max() < 2.5 * np.median(steps)
        if (even and np.ptp(steps) < np.median(steps)) or np.median(values) > 6e8:
            return Column(f"{index + 1}", "time")
    if (split := _WITH_UNIT.fullmatch(title)) and _is_unit(split[2] or split[3] or ""):
        return Column(split[1], unit=split[2] or split[3])
    return Column(title, unit=unit)


def _is_value(cell: str) -> bool:
    return is_number(cell) or CLOCK.fullmatch(cell) is not None


def _is_plain(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", cell, re.I | re.A) is not None


def _holds_samples(cells: list[str]) -> bool:
    present = [cell for cell in cells[:64] if cell]
    values = sum(_is_value(cell) or is_missing(cell) for cell in present)
    return 2 * values >= len(present) and any(map(is_number, present)) and not is_comment(cells)


def is_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors, such as `#DIV/0!`, are none."""
    return cells[0][:1] in ("#", "%") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|##+", cells[0])


def _is_header(cells: list[str], width: int) -> bool:
    present = [cell for cell in cells if cell]
    named = sum(not _is_value(cell) for cell in present) >= len(present) / 2
    named &= not any(map(CLOCK.fullmatch, present))  # an event, on a row of its own
    return named and _filled(cells) >= max(width - 1, min(width, 2)) and "=" not in cells[0][1:]


def _holds_units(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell]
    bracketed = all(cell[0] in "([" for cell in present)
    return bracketed or any(map(_voltage, present)) or 2 * len(set(present)) <= len(present)


def _is_range(cells: list[str]) -> bool:
    present = cells[1:] if not cells[0] else cells
    return len(cells) > 1 and any(
        present == [str(first + step) for step in range(len(present))] for first in (0, 1)
    )


def _counts(cells: Sequence[str]) -> bool:
    if len(cells) < 8 or not all(re.fullmatch(r"\d{1,15}(\.0*)?", cell, re.A) for cell in cells):
        return False
    return bool(np.mean(np.diff(np.array(cells, dtype=float)) == 1) > 0.9)


def _may_be_one_column(body: list[list[str]]) -> bool:
    halves = all(re.fullmatch(r"-?\d+,\d*", ",".join(row)) for row in body)
    return halves and any(row[0].startswith("-") for row in body)


def _filled(cells: Sequence[str]) -> int:
    """Count the cells up to the last that holds something."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _voltage(cell: str) -> bool:
    return microvolts_in(cell.strip("()[]")) is not None


def _is_unit(text: str) -> bool:
    return _voltage(text) or bool(
        re.fullmatch(r"g|N|%|°\w?|deg(/s)?|m|cm|mm|m/s\S*|bpm|a\.u\.", text)
    )
