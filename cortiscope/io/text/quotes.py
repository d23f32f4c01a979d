"""Telling a quoted cell from a stray quotation mark, which would swallow the rows after it.

A spreadsheet quotes a cell that holds a line break. A person may type `"noisy` in one row and `24"`
in another, which has the same form. What tells them apart is whether the lines between are rows.
"""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from cortiscope.io.text.numerals import is_number
from features.errors import InputError

_INSIDE = r'[^"]*(?:""[^"]*)*'
_UNCLOSED = re.compile(_INSIDE)
_FILE_OR_TIME = re.compile(r"(?P<file>.*\w\.[A-Za-z]\w{1,4})|(?P<time>\d+:\d\d[\d:.]*)")


class MendedLines:
    """A table's lines, less any quotation mark that begins a cell and is not properly closed.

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
        found = self._cells.match(line, start)
        return found.end() if found else start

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
    found = _FILE_OR_TIME.fullmatch(cell)
    return "number" if is_number(cell) else (found and found.lastgroup) or "text"
