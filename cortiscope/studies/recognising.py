"""Telling a manifest from a table of signal, by its first rows."""

from itertools import islice
from pathlib import Path

from cortiscope.io.formats.choice import TABLE_ENDINGS, reader_for
from cortiscope.io.tables import NumberedRow, column_names, read_rows
from cortiscope.io.text import is_number
from cortiscope.studies.study import COLUMNS
from features.errors import InputError

_FIRST_ROWS = 60


def manifest_columns(path: Path, encoding: str | None) -> list[str]:
    """Return the columns of a manifest, and none for any other file, such as a table of signal.

    That may have a column of subjects too, but it names no files.
    """
    if not (path.name.lower().endswith(TABLE_ENDINGS) and path.is_file()):
        return []

    def matches(row: NumberedRow) -> int:
        return len(set(column_names(row[1])) & set(COLUMNS))

    try:
        table = read_rows(path, lambda rows: max(map(matches, rows), default=0), encoding)
        rows = list(islice(table, _FIRST_ROWS))
    except InputError:  # The reader of recordings will say the same.
        return []
    header = max(rows, key=matches, default=(0, []))
    columns = column_names(header[1])
    body = [cells for line, cells in rows if line > header[0]]
    if "path" in columns:
        paths = [cell for cells in body for cell in cells[columns.index("path") :][:1]]
        return [] if paths and all(map(is_number, paths)) else columns
    files = (cell for cells in body for cell in cells if reader_for(Path(cell)))
    return columns if {"subject", "label"} & set(columns) and len(set(files)) > 1 else []
