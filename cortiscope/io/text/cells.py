"""The cells of a table, from text or from an Excel workbook. Every cell stays text."""

import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from cortiscope.io.limits import LARGEST_WORKBOOK
from cortiscope.io.text.quotes import MendedLines
from cortiscope.io.text.text_files import TextFile
from cortiscope.io.wording import listed
from features.errors import InputError, warn

Cells = tuple[int, list[str]]
"""A line's number, and what it holds."""

_SEPARATORS = (",", "\t", ";", "|", " ")
_FIRST_ROWS = 200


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
    first = list(islice((line for line in text if line.strip(' \t\r\n,;"')), _FIRST_ROWS))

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
    mended = MendedLines(path, lines, separator, strict)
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
            if sum(own.file_size for own in zipfile.ZipFile(file).infolist()) > LARGEST_WORKBOOK:
                raise InputError(
                    f"{path} unpacks to over {LARGEST_WORKBOOK >> 30} GB. Save the table as CSV."
                )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of styles and drawings
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                sheets = [own for own in book.worksheets if own.sheet_state == "visible"]
                merits = [merit(list(islice(_sheet(own), _FIRST_ROWS))) for own in sheets]
            best = [own for own, found in zip(sheets, merits, strict=True) if found == max(merits)]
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
