"""Tables as people and spreadsheets save them, in text or in Excel. Every cell stays text."""

import csv
import datetime
import re
import warnings
import zipfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from cortiscope.io.text import TextFile, decimal_mark, is_number, parse_number
from cortiscope.io.wording import listed
from features.errors import InputError, warn

_TITLE_ROWS = 50

# Far above real use: a larger file is refused before it is read.
MOST_MANIFEST_ROWS = 100_000

_MOST_EVENT_ROWS = 1_000_000

_LARGEST_WORKBOOK = 2**30
"""In bytes, unpacked."""

Cells = tuple[int, list[str]]
"""A line's number, and what it holds."""

_SEPARATORS = (",", "\t", ";", "|", " ")
_ROWS_TO_COMPARE = 200

_INSIDE = r'[^"]*(?:""[^"]*)*'
_UNCLOSED = re.compile(_INSIDE)
_FILE_OR_TIME = re.compile(r"(?P<file>.*\w\.[A-Za-z]\w{1,4})|(?P<time>\d+:\d\d[\d:.]*)")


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


def read_table(path: Path, expected: Sequence[str], most: int = _MOST_EVENT_ROWS) -> Table:
    """Read the rows under the header, which is the first line with the most `expected` names."""

    def matches(rows: list[Cells]) -> list[int]:
        return [len(set(_names(cells)) & set(expected)) for _, cells in rows[:_TITLE_ROWS]]

    all_rows = read_cells(path, lambda rows: max(matches(rows), default=0), whole=True)
    rows = list(islice(all_rows, most + _TITLE_ROWS + 1))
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


def read_cells(
    path: Path, merit: Callable[[list[Cells]], float], whole: bool = False
) -> Iterator[Cells]:
    """Yield the rows that are not empty, with the separator or sheet that has the most `merit`.

    That is judged on the first rows. If the table is needed `whole`, a file that is cut short or
    has several such sheets is refused.
    """
    if _begins_with(path, b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or as CSV.")
    if _begins_with(path, b"PK\x03\x04"):
        return _workbook(path, merit, whole)
    text = TextFile(path, whole)
    first = list(islice((line for line in text if line.strip(' \t\r\n,;"')), _ROWS_TO_COMPARE))

    def judged(separator: str) -> float:
        try:
            return merit(list(_split(path, first, separator, strict=False)))
        except InputError:
            return -1.0

    return _split(path, text, max(_SEPARATORS, key=judged))


def ends_in_mid_line(path: Path) -> bool:
    """Tell whether plain text stops with no line break, as a crash leaves it."""
    if _begins_with(path, b"PK\x03\x04") or _begins_with(path, b"\x1f\x8b"):
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        return not file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def _begins_with(path: Path, mark: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(mark)) == mark
    except OSError:
        return False


def _split(
    path: Path, lines: Iterable[str], separator: str, strict: bool = True
) -> Iterator[Cells]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    mended = _MendedLines(path, lines, separator, strict)
    reader = csv.reader(mended, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not (reader.line_num == 1 and cells[0].lower().startswith("sep=")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path} is no table (line {reader.line_num}: {error}). "
            "Close any open quotation mark, or save it as CSV."
        ) from error


def _workbook(path: Path, merit: Callable[[list[Cells]], float], whole: bool) -> Iterator[Cells]:
    import openpyxl

    try:
        with path.open("rb") as file:
            if (
                sum(member.file_size for member in zipfile.ZipFile(file).infolist())
                > _LARGEST_WORKBOOK
            ):
                raise InputError(
                    f"{path} unpacks to over {_LARGEST_WORKBOOK >> 30} GB. Save the table as CSV."
                )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of styles and drawings
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                merits = [merit(list(islice(_sheet(sheet), _ROWS_TO_COMPARE))) for sheet in sheets]
            best = [
                sheet for sheet, score in zip(sheets, merits, strict=True) if score == max(merits)
            ]
            if len(best) > 1 and max(merits) > 0:
                if whole:
                    raise InputError(
                        f"{path} has such a table in several sheets: "
                        f"{listed(sheet.title for sheet in best)}. Join them, or hide all but one."
                    )
                warn(f"{path} has several such tables. Only the sheet {best[0].title!r} is read.")
            yield from _sheet(best[0])
    except InputError:
        raise
    except Exception as error:  # openpyxl meets a damaged file with every kind of exception.
        raise InputError(
            f"{path} is no Excel workbook, or is damaged. Save the table as .xlsx or as CSV."
        ) from error


def _sheet(sheet: Any) -> Iterator[Cells]:
    sheet.reset_dimensions()  # Some writers state them wrongly.
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_shown(cell) for cell in row]
        if any(cells):
            yield number, cells


def _shown(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and float(value).is_integer():
        # Excel keeps subject 007 as the number 7 in the format 000.
        padded = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value).strip()


class _MendedLines:
    """A table's lines, less any quotation mark that begins a cell and is not properly closed.

    A spreadsheet quotes a cell that holds a line break. A person may type `"noisy` in one row and
    `24"` in another, which has the same form. They differ in whether the lines between are rows.
    A quoted cell whose lines look like rows is refused if `strict`, or else is read as rows.
    """

    def __init__(self, path: Path, lines: Iterable[str], separator: str, strict: bool) -> None:
        self._path = path
        self._source, self._separator, self._strict = iter(lines), separator, strict
        self._ahead = deque[str]()
        self._number = 0
        mark = re.escape(separator)
        # Text may follow a closing quote, as in `"very" noisy`, unless that quote opens a cell.
        quoted = rf'"{_INSIDE}"(?!")(?:(?<!{mark}")|(?= *(?:{mark}|$)))'
        self._cell = re.compile(rf' *(?! )(?:{quoted}|(?!"))[^{mark}]*(?:{mark}|\Z)')
        self._cells = re.compile(f"(?:{self._cell.pattern})*")
        self._closing = re.compile(rf'{_INSIDE}" *(?:{mark}|\n?\Z)')

    def __iter__(self) -> Iterator[str]:
        while (line := self._next_line()) is not None:
            self._number += 1
            if '"' in line:
                yield from self._row(line)
            else:
                yield line

    def _next_line(self) -> str | None:
        return self._ahead.popleft() if self._ahead else next(self._source, None)

    def _row(self, line: str) -> Iterator[str]:
        """Yield the lines of the row that begins with this one."""
        start, width = 0, 0
        while (opened := self._end_of_cells(line, start)) < len(line):
            width += len(self._cell.findall(line[start:opened])) - 1
            quote = line.index('"', opened)
            later = self._until_closed() if _UNCLOSED.fullmatch(line, quote + 1) else []
            closing = self._closing.match(later[-1]) if later else None
            if closing and self._is_one_cell(line, quote, later, closing.end(), width):
                yield from [line, *later[:-1]]
                for _ in later:
                    self._ahead.popleft()
                self._number += len(later)
                line, start, width = later[-1], closing.end(), width + 1
            else:
                rest = line[quote + 1 :]
                is_ditto = not rest.partition(self._separator)[0].strip()
                line, start = line[:quote] + ('""""' if is_ditto else "") + rest, opened
        yield line

    def _end_of_cells(self, line: str, start: int) -> int:
        """Return where the first cell begins whose quote does not close within the line."""
        match = self._cells.match(line, start)
        return match.end() if match else start

    def _until_closed(self) -> list[str]:
        """Look ahead to the next lone quotation mark. Return no lines if there is none in reach."""
        later: list[str] = []
        size = 0
        while size < csv.field_size_limit():
            if len(later) == len(self._ahead):
                if (line := next(self._source, None)) is None:
                    break
                self._ahead.append(line)
            later.append(self._ahead[len(later)])
            if not _UNCLOSED.fullmatch(later[-1]):
                return later
            size += len(later[-1])
        return []

    def _is_one_cell(self, line: str, quote: int, later: list[str], end: int, before: int) -> bool:
        """The cell would follow `before` others, and end at `end` in the last of `later`."""
        separator, last = self._separator, later[-1][:end]
        if separator == " " or not (before or last.endswith(separator)):
            return False  # No spreadsheet separates by spaces, and a list has an entry a line.
        text = "".join([line[quote:], *later[:-1], last.removesuffix(separator)])
        if separator not in text:
            return True
        if separator == "\t":  # A spreadsheet's cell holds no tab.
            return False
        spaced = f"{separator} "
        is_prose = text.count(spaced) == text.count(separator) and spaced not in line[:quote]
        row, others = line.split(separator), (other.split(separator) for other in later)
        if not any(_is_like_row(cells, row, before, is_prose) for cells in others):
            return True
        if not self._strict:
            return False
        raise InputError(
            f"{self._path}, line {self._number}: a quotation mark opens here and closes in line "
            f"{self._number + len(later)}, which makes one cell of what look like rows. Remove "
            "both marks, or if it is one cell, its line breaks."
        )


def _is_like_row(cells: list[str], row: list[str], before: int, is_prose: bool) -> bool:
    """Tell whether a line is built like `row`, in which a quote opens after `before` cells."""
    if len(cells) < max(before, 2):
        return False
    kinds = zip(map(_kind, cells), map(_kind, row), strict=False)
    as_wide = len(cells) in (before + 1, len(row))
    return any(one == other != "text" for one, other in kinds) or (as_wide and not is_prose)


def _kind(cell: str) -> str:
    cell = cell.strip().strip('"')
    match = _FILE_OR_TIME.fullmatch(cell)
    return "number" if is_number(cell) else (match and match.lastgroup) or "text"
