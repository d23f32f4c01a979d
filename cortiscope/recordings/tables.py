"""Reading a text table as people and spreadsheets save it. Every cell stays text."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cortiscope.wording import listed
from features.errors import InputError, warn

_DELIMITERS = (",", "\t", ";", "|")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Line(NamedTuple):
    number: int
    cells: dict[str, str]
    """By column name in lower case; empty cells are left out."""
    fault: str | None


class Table(NamedTuple):
    columns: list[str]
    lines: list[Line]


def read_table(path: Path, expected: Sequence[str]) -> Table:
    """Read the rows under the header, which is the first line with the most `expected` names."""
    text = _decoded(path)

    def header_of(rows: list[tuple[int, list[str]]]) -> tuple[int, int]:
        found = [
            len({column_name(cell) for cell in cells} & set(expected)) for _, cells in rows[:50]
        ]
        return max(found, default=0), found.index(max(found)) if found else 0

    rows = max((_rows(path, text, mark) for mark in _DELIMITERS), key=lambda own: header_of(own)[0])
    if not rows:
        raise InputError(f"{path} is empty. It needs a header with {listed(expected)}, and rows.")
    (_, header), *body = rows[header_of(rows)[1] :]
    columns = [column_name(cell) for cell in header]
    if twice := [name for name in expected if columns.count(name) > 1]:
        raise InputError(f"{path} has two columns called {twice[0]}. Rename or remove one.")
    lines = []
    for number, cells in body:
        if [column_name(cell) for cell in cells] == columns:
            continue
        fault = None
        if any(cells[len(columns) :]):
            fault = "It has more cells than the header. Quote the cells that hold a separator."
        lines.append(Line(number, {k: v for k, v in zip(columns, cells, strict=False) if v}, fault))
    return Table([name for name in columns if name], lines)


def number(line: Line, column: str) -> float | None:
    """Return a cell's number, with a decimal point or comma, or None if the cell is empty."""
    text = unicodedata.normalize("NFKC", line.cells.get(column, "")).replace("−", "-")
    if text.lower() in ("", "n/a", "na", "nan"):
        return None
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(
            f"{column} is {text!r}, in which the comma may mark thousands or decimals. "
            f"Write {text.replace(',', '')} or {text.replace(',', '.')}."
        )
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{column} is {text!r}. Write a plain number, such as 2.5.")
    return value


def column_name(cell: str) -> str:
    """Take `Trial Type` for `trial_type`."""
    return re.sub(r"[\s-]+", "_", cell.lower())


def _rows(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [
            (reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in row])
            for row in reader
        ]
    except csv.Error as error:
        raise InputError(f"{path} is no table ({error}). Save it as CSV.") from error
    return [(line, cells) for line, cells in rows if any(cells)]


def _decoded(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        problem = f"cannot be read: {error.strerror}" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give the path of a CSV or TSV table.") from error
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save the table as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8, so it is read as Windows-1252. "
                "If its names come out wrong, save it as CSV UTF-8."
            )
    if "\0" in text:
        raise InputError(f"{path} is not text. Give a CSV or TSV table.")
    return unicodedata.normalize("NFC", text).rstrip("\x1a")
