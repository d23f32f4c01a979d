"""A number for each row of a study, such as an age or a dose, from the column of `data.target`."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cortiscope.io.tables import Table, column_name
from cortiscope.io.text import decimal_mark, is_missing, is_number, parse_number
from cortiscope.io.wording import counted, joined, listed
from cortiscope.studies.study import COLUMNS, NumberColumn, Study
from features.errors import InputError, warn

_TITLE_WITH_UNIT = re.compile(r"(.+?)_?[(\[](.+)[)\]]")
_NUMBER_WITH_UNIT = re.compile(r"(.*\d\.?) ?((?:[^\W\d_]|[%°])(?:[^\W\d_]|[/. ]|(?<=m)[23])*)")
_NO_VALUE = re.compile(r"\?+|\.|[-–—]+|n\.[ad]\.?|nd|unknown|missing|#.*[!?]", re.I)
_CODE_FOR_MISSING = re.compile(r"-9+|9{2,}")
_SPELLINGS = {
    "years": ("y", "yr", "yrs", "year", "yo", "years old"),
    "months": ("mo", "mos", "month"),
    "weeks": ("w", "wk", "wks", "week"),
    "days": ("d", "day"),
    "hours": ("h", "hr", "hrs", "hour"),
    "points": ("pt", "pts", "point"),
}
_UNITS = {short: unit for unit, spellings in _SPELLINGS.items() for short in (unit, *spellings)}
_NO_NUMBERS = ("path", "subject", "events", "audio")
_MAX_SIZE = 1e15
_MAX_RANGES_AWAY = 2
"""How far a number such as 999 may lie from the others, in multiples of their range."""


class Numbers(NamedTuple):
    column: NumberColumn
    title: str
    """The column as the table calls it."""
    table: Table
    """Without the lines that leave that column empty."""
    by_place: dict[str, float]
    faults: list[str]


def read_numbers(
    table: Table, path: Path, names: Sequence[str], or_channels: bool
) -> Numbers | None:
    """Read the column that `data.target` names. Return None if it names nothing, or channels."""
    titles = [_title_for(name, table.columns) for name in names]
    if not names or (or_channels and not any(titles)):
        return None
    if len(names) > 1:
        raise InputError(
            f"data.target takes one column, and not {joined(names)}. Train once for each; for "
            "channels, add experiment=kinematics."
        )
    if (title := titles[0]) is None:
        offered = [name for name in table.columns if name == "label" or name not in COLUMNS]
        raise InputError(
            f"data.target names {names[0]}, but {path} has no such column, or it is empty. Its "
            f"further columns are: {listed(offered) or 'none'}. For a channel, add "
            "experiment=kinematics."
        )
    name, title_unit = (
        match.groups() if (match := _TITLE_WITH_UNIT.fullmatch(title)) else (title, "")
    )
    lines = [line for line in table.lines if line.fault or _is_filled(line.cells.get(title, ""))]
    if table.lines and not lines:
        raise InputError(f"{path}: the column {title} is empty. Fill it in, or name another.")
    if len(lines) < len(table.lines):
        kept = {line.number for line in lines}
        empty = [line.place for line in table.lines if line.number not in kept]
        warn(
            f"{path}: {counted(len(empty), 'row')} with no {name}, left out: {listed(empty, 8)}.",
            gravity="minor",
        )

    cells = {line.place: _parted(line.cells[title]) for line in lines if not line.fault}
    mark = decimal_mark(text for text, _ in cells.values()) or (lines[0].decimal if lines else None)
    numbers, faults = {}, []
    for place, (text, _) in cells.items():
        try:
            numbers[place] = _parsed(text, name, mark)
        except InputError as error:
            faults.append(f"{place}: {error}")
    # Zero is zero in any unit.
    units = {place: cells[place][1] or _unit(title_unit) for place in numbers if numbers[place]}
    faults += [*_mixed_units(units, name), *_codes_for_missing(cells, numbers, name)]
    column = NumberColumn(name, next(iter(units.values()), ""))
    return Numbers(column, title, Table(table.columns, lines), numbers, faults)


def with_numbers(study: Study, numbers: Numbers, whole_rows: bool) -> Study:
    """Give each row its number in place of its labels. Unless `whole_rows`, its events stay."""
    rows = [
        replace(
            row.unlabelled() if whole_rows and not row.states else row,
            number=numbers.by_place[row.place],
            # It would be a covariate that tells the number perfectly.
            columns={name: cell for name, cell in row.columns.items() if name != numbers.title},
        )
        for row in study.rows
        if row.place in numbers.by_place
    ]
    rows = [replace(row, events=[event._replace(label="") for event in row.events]) for row in rows]
    return replace(
        study,
        rows=rows,
        faults=[*study.faults, *numbers.faults],
        unread_labels=frozenset(),
        number_column=numbers.column,
    )


def _title_for(name: str, columns: Sequence[str]) -> str | None:
    """Find `age` also under the title `Age (years)`."""
    wanted, usable = column_name(name), [title for title in columns if title not in _NO_NUMBERS]
    if wanted in usable:
        return wanted
    matches = filter(None, map(_TITLE_WITH_UNIT.fullmatch, usable))
    titles = [match[0] for match in matches if match[1] == wanted]
    return titles[0] if len(titles) == 1 else None


def _is_filled(cell: str) -> bool:
    return not (is_missing(cell) or _NO_VALUE.fullmatch(cell))


def _parted(cell: str) -> tuple[str, str]:
    """Return a cell's number, as text, and its unit."""
    match = _NUMBER_WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", cell))
    return (match[1], _unit(match[2])) if match and is_number(match[1]) else (cell, "")


def _unit(written: str) -> str:
    plain = unicodedata.normalize("NFKC", written).strip(" .")
    return _UNITS.get(plain.casefold(), plain)


def _parsed(text: str, name: str, mark: str | None) -> float:
    number = parse_number(text, f"The {name}", mark)
    if number is None or abs(number) > _MAX_SIZE:
        raise InputError(f"The {name} is {text[:40]!r}, which is too large. Correct it.")
    return number


def _mixed_units(units: Mapping[str, str], name: str) -> Iterator[str]:
    first: dict[str, str] = {}
    for place, unit in units.items():
        first.setdefault(unit.casefold(), f"{unit or 'no unit'} ({place})")
    if len(first) > 1:
        yield f"The {name} is given in {joined(first.values(), most=6)}. Write all in one unit."


def _codes_for_missing(
    cells: Mapping[str, tuple[str, str]], numbers: Mapping[str, float], name: str
) -> Iterator[str]:
    """Find a 999 or -9 that lies far from the other numbers. One such would sway every fit."""
    suspects = {place for place in numbers if _CODE_FOR_MISSING.fullmatch("".join(cells[place]))}
    others = [number for place, number in numbers.items() if place not in suspects]
    low, high = min(others, default=0), max(others, default=0)
    reach = _MAX_RANGES_AWAY * (high - low)
    for place, number in numbers.items():
        apart = number < 0 <= low or not low - reach <= number <= high + reach
        if place in suspects and reach and apart:
            yield (
                f"{place}: The {name} is {number:g}, far from the others, and may be a code for a "
                f"missing value. Leave the cell empty, or if it is meant, write {number:.1f}."
            )
