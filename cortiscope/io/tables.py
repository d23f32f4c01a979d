"""Tables as people and spreadsheets save them, in text or in Excel. Every cell stays text.

The csv module splits the text, and not pandas, which keeps no line numbers, cannot tell a short row
from one with empty cells, and joins the rows that lie between two stray quotation marks.

Format: Tables as people save them
----------------------------------
Manifests, events and signals may have commas, semicolons, tabs, bars or spaces between cells, a
title above the header, empty rows, stray spaces, and column names in any case. In a workbook, the
sheet that fits best is read. Cells stay text, so `007` and `NA` are kept. A manifest or table of
events is read whole or refused, so it cannot lie in several sheets, or in a gzip file that is cut
short.

A quoted cell may hold separators and line breaks. A quotation mark that opens a cell and is never
properly closed, as in `"noisy`, is dropped. If a mark in a later line closes it, and the lines
between look like rows, the error names both lines. With tabs or spaces between cells, they are read
as rows.

A decimal comma is read as one. `1,234` alone could mark thousands, so it is refused unless another
number of the table settles it. So is `1.234` as an event's time in milliseconds or samples.
"""

import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from itertools import islice, tee
from pathlib import Path
from typing import Any, NamedTuple

from cortiscope.io.text import (
    EMPTY_ROW,
    GZIP_SIGNATURE,
    decimal_mark,
    is_number,
    parse_number,
    read_lines,
    starts_with,
)
from cortiscope.io.wording import joined, listed
from features.errors import InputError, warn

# These limits lie far above real use.
MAX_MANIFEST_ROWS = 100_000
MAX_EVENT_ROWS = 1_000_000
_MAX_TITLE_ROWS = 50
_MAX_UNPACKED_BYTES = 2**30

_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SEPARATORS = (",", "\t", ";", "|", " ")
_ROWS_TO_SCORE = 200

_WITHIN_QUOTES = r'[^"]*(?:""[^"]*)*'
_NO_CLOSING_QUOTE = re.compile(_WITHIN_QUOTES)
_FILE_OR_TIME = re.compile(r"(?P<file>.*\w\.[A-Za-z]\w{1,4})|(?P<time>\d+:\d\d[\d:.]*)")

NumberedRow = tuple[int, list[str]]
"""A row's line number, and its cells."""
Scorer = Callable[[list[NumberedRow]], float]
"""Rates how much some first rows look like the table that is wanted."""


class Line(NamedTuple):
    number: int
    cells: dict[str, str]
    """By column name in lower case. Empty cells are left out."""
    fault: str | None = None
    decimal: str | None = None
    """The table's decimal mark, if its numbers show one."""
    name: str = ""
    """What messages call the line, if not by its number."""

    @property
    def place(self) -> str:
        return self.name or f"line {self.number}"


class Table(NamedTuple):
    columns: list[str]
    lines: list[Line]


def read_table(
    path: Path,
    expected: Sequence[str],
    max_rows: int = MAX_EVENT_ROWS,
    encoding: str | None = None,
) -> Table:
    """Read the rows under the header, which is the first line with the most `expected` names."""

    def matches(rows: list[NumberedRow]) -> list[int]:
        return [
            len(set(column_names(cells)) & set(expected)) for _, cells in rows[:_MAX_TITLE_ROWS]
        ]

    all_rows = read_rows(path, lambda rows: max(matches(rows), default=0), encoding, whole=True)
    rows = list(islice(all_rows, max_rows + _MAX_TITLE_ROWS + 1))
    if not rows:
        raise InputError(
            f"{path} is empty. It needs a header with {joined(expected[:3])}, and rows."
        )
    counts = matches(rows)
    (_, header), *body = rows[counts.index(max(counts)) :]
    if len(body) > max_rows:
        raise InputError(f"{path} has more rows than the limit of {max_rows:,}. Split it.")
    return table_of(path, header, body, expected)


def table_of(
    path: Path, header: list[str], body: Sequence[NumberedRow], expected: Sequence[str]
) -> Table:
    """Name the cells of rows by their header, in which no `expected` name may come twice."""
    columns = column_names(header)
    if repeated := [name for name in expected if columns.count(name) > 1]:
        raise InputError(f"{path} has two columns called {repeated[0]}. Rename or remove one.")
    mark = decimal_mark({cell for _, cells in body for cell in cells})
    lines = []
    for number, cells in body:
        is_alike = cells[0][:1].isdigit() == header[0][:1].isdigit()  # It is quick to see.
        if is_alike and column_names(cells[:1]) == columns[:1] and column_names(cells) == columns:
            continue  # the header again
        fault = None
        if any(cells[len(columns) :]):
            fault = "It has more cells than the header. Quote the cells that hold a separator."
        filled = {name: cell for name, cell in zip(columns, cells, strict=False) if cell}
        lines.append(Line(number, filled, fault, mark))
    return Table([name for name in columns if name], lines)


def number(line: Line, column: str) -> float | None:
    """Return a cell's number, or None if the cell is empty."""
    return parse_number(line.cells.get(column, ""), column, line.decimal)


def column_name(title: str) -> str:
    """Return `trial_type` for `Trial Type`."""
    return re.sub(r"[\s-]+", "_", title.lower())


def column_names(header: Iterable[str]) -> list[str]:
    """Return each `column_name`, without the `#` that NumPy and MNE put before a header."""
    return [column_name(cell.removeprefix("# ")) for cell in header]


def read_rows(
    path: Path, score: Scorer, encoding: str | None = None, whole: bool = False
) -> Iterator[NumberedRow]:
    """Yield the rows that are not empty, with the separator or sheet of the highest `score`.

    If the table is needed `whole`, a file that is cut short or has several such sheets is refused.
    """
    if starts_with(path, _XLS_SIGNATURE):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or as CSV.")
    if starts_with(path, _XLSX_SIGNATURE):
        return _workbook_rows(path, score, whole)
    filled = (line for line in read_lines(path, encoding, whole) if line.strip(EMPTY_ROW))
    first_lines = list(islice(filled, _ROWS_TO_SCORE))

    def separator_score(separator: str) -> float:
        try:
            return score(list(_split(path, first_lines, separator, strict=False)))
        except InputError:
            return -1.0

    return _split(path, read_lines(path, encoding, whole), max(_SEPARATORS, key=separator_score))


def warn_of_empty_lines(
    path: Path, rows: Iterable[NumberedRow], consequence: str
) -> Iterator[NumberedRow]:
    """Yield the rows, and then warn of the first empty line, unless one follows every row."""
    line_by_step: dict[int, int] = {}
    previous = None
    for line, cells in rows:
        if previous:
            line_by_step.setdefault(line - previous, previous + 1)
        previous = line
        yield line, cells
    if empty := [line for step, line in line_by_step.items() if step > min(line_by_step)]:
        warn(f"{path}: line {min(empty)} is empty, and {consequence}")


def holds_workbook(path: Path) -> bool:
    return starts_with(path, _XLSX_SIGNATURE) or starts_with(path, _XLS_SIGNATURE)


def ends_in_mid_line(path: Path) -> bool:
    """Tell whether a plain text file stops with no line break, as a crash leaves it."""
    if starts_with(path, _XLSX_SIGNATURE) or starts_with(path, GZIP_SIGNATURE):
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        return not file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def _split(
    path: Path, lines: Iterable[str], separator: str, strict: bool = True
) -> Iterator[NumberedRow]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    lines = _without_stray_quotes(path, lines, separator, strict)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells) and not (reader.line_num == 1 and cells[0].lower().startswith("sep=")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path} is not a table (line {reader.line_num}: {error}). Close any open quotation "
            "mark, or save it as CSV."
        ) from error


def _without_stray_quotes(
    path: Path, lines: Iterable[str], separator: str, strict: bool
) -> Iterator[str]:
    """Yield the lines, less any quotation mark that begins a cell and is not properly closed.

    A spreadsheet quotes a cell that holds a line break. A person may type `"noisy` in one row and
    `24"` in another, which has the same form. They differ in whether the lines between are rows.
    A quoted cell whose lines look like rows is refused if `strict`, or else is read as rows.
    """
    mark = re.escape(separator)
    # Text may follow a closing quote, as in `"very" noisy`, unless that quote opens a cell.
    quoted = rf'"{_WITHIN_QUOTES}"(?!")(?:(?<!{mark}")|(?= *(?:{mark}|$)))'
    whole_cell = re.compile(rf' *(?! )(?:{quoted}|(?!"))[^{mark}]*(?:{mark}|\Z)')
    whole_cells: Any = re.compile(f"(?:{whole_cell.pattern})*")  # It always matches.
    rest_of_cell = re.compile(rf'{_WITHIN_QUOTES}" *(?:{mark}|\n?\Z)')

    (numbered,) = tee(enumerate(lines, 1), 1)  # A copy of this looks ahead.
    for number, line in numbered:
        start = column = 0
        while '"' in line and (opening := whole_cells.match(line, start).end()) < len(line):
            column += len(whole_cell.findall(line[start:opening])) - 1
            quote = line.index('"', opening)
            before, after = line[:quote], line[quote + 1 :]
            later = _up_to_quote(copy(numbered)) if _NO_CLOSING_QUOTE.fullmatch(after) else []
            closing = rest_of_cell.match(later[-1]) if later else None
            # No spreadsheet separates by spaces, and a table of one column has an entry a line.
            if closing and separator != " " and (column or closing[0].endswith(separator)):
                cell = "".join([after, *later[:-1], closing[0].removesuffix(separator)])
                if separator not in cell or not _spans_rows(before, cell, later, separator, column):
                    yield from [line, *later[:-1]]
                    *_, (number, line) = islice(numbered, len(later))
                    start, column = closing.end(), column + 1
                    continue
                if strict and separator != "\t":
                    raise InputError(
                        f"{path}, line {number}: a quotation mark opens here and closes in line "
                        f"{number + len(later)}, which makes one cell of what look like rows. "
                        "Remove both marks, or if it is one cell, its line breaks."
                    )
            if not after.partition(separator)[0].strip():  # A mark alone means ditto, and stays.
                before += '""""'
            line, start = before + after, opening
        yield line


def _up_to_quote(numbered: Iterator[tuple[int, str]]) -> list[str]:
    """Return the lines up to the next lone quotation mark, or none if no cell could be so long."""
    lines = []
    size = 0
    for _, line in numbered:
        lines.append(line)
        if not _NO_CLOSING_QUOTE.fullmatch(line):
            return lines
        if (size := size + len(line)) >= csv.field_size_limit():
            break
    return []


def _spans_rows(before: str, cell: str, later: list[str], separator: str, column: int) -> bool:
    """Tell whether any `later` line of a quoted `cell` is built like the line where it opens.

    `before` is the text before its quotation mark, which holds `column` cells.
    """
    if separator == "\t":  # A spreadsheet's cell holds no tab.
        return True
    spaced = f"{separator} "
    is_prose = cell.count(spaced) == cell.count(separator) and spaced not in before
    row = f'{before}"{cell}'.partition("\n")[0].split(separator)
    for cells in (text.split(separator) for text in later):
        kinds = zip(map(_cell_kind, cells), map(_cell_kind, row), strict=False)
        same_kind = any(below == above != "text" for below, above in kinds)
        same_width = len(cells) in (column + 1, len(row)) and not is_prose
        if len(cells) >= max(column, 2) and (same_kind or same_width):
            return True
    return False


def _cell_kind(cell: str) -> str:
    cell = cell.strip().strip('"')
    match = _FILE_OR_TIME.fullmatch(cell)
    return "number" if is_number(cell) else (match and match.lastgroup) or "text"


def _workbook_rows(path: Path, score: Scorer, whole: bool) -> Iterator[NumberedRow]:
    """Unlike `pandas.read_excel`, stream the rows, and see hidden sheets and number formats."""
    import openpyxl

    try:
        with path.open("rb") as file:
            unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            if unpacked > _MAX_UNPACKED_BYTES:
                raise InputError(f"{path} unpacks to over 1 GB. Save the table as CSV.")
            with warnings.catch_warnings(action="ignore"):  # of styles and drawings
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                scores = {
                    sheet.title: score(list(islice(_sheet_rows(sheet), _ROWS_TO_SCORE)))
                    for sheet in book.worksheets
                    if sheet.sheet_state == "visible"
                }
            best = [title for title in scores if scores[title] == max(scores.values())]
            if len(best) > 1 and scores[best[0]] > 0:
                if whole:
                    raise InputError(
                        f"{path} has such a table in several sheets: {listed(best)}. "
                        "Join them, or hide all but one."
                    )
                warn(f"{path} has several such tables. Only the sheet {best[0]!r} is read.")
            yield from _sheet_rows(book[best[0]])
    except InputError:
        raise
    except Exception as error:  # openpyxl meets a damaged file with every kind of exception.
        raise InputError(
            f"{path} is not an Excel workbook, or is damaged. Save the table as .xlsx or as CSV."
        ) from error


def _sheet_rows(sheet: Any) -> Iterator[NumberedRow]:
    sheet.reset_dimensions()  # Some writers state them wrongly.
    for number, row in enumerate(sheet.iter_rows(), 1):
        if any(cells := [_as_displayed(cell) for cell in row]):
            yield number, cells


def _as_displayed(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and float(value).is_integer():
        # Excel keeps subject 007 as the number 7 in the format 000.
        zeros = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(zeros[0]) if zeros else 0)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value).strip()
