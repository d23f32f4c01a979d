"""A table as an Excel workbook, which opens alike whatever a machine's language and separators."""

import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell

from cortiscope.io.wording import printable
from features.errors import InputError

_MOST_ROWS = 2**20


def workbook_bytes(path: Path, tables: Iterable[pd.DataFrame]) -> bytes:
    """Return the parts of one table as one sheet. Text is stored as text, never as a formula."""

    def cell(value: Any) -> Any:
        if pd.isna(value) or value == "":
            return None
        if isinstance(value, int | float) and math.isfinite(value):
            return value
        text = WriteOnlyCell(sheet, printable(str(value)))
        text.data_type = "s"
        return text

    book, rows = Workbook(write_only=True), 1
    sheet = book.create_sheet()
    sheet.freeze_panes = "A2"
    try:
        for number, table in enumerate(tables):
            if (rows := rows + len(table)) > _MOST_ROWS:
                raise InputError(f"{path} would have more rows than Excel holds. Write CSV.")
            for row in [table.columns] * (not number) + table.to_numpy(object).tolist():
                sheet.append([cell(value) for value in row])
    finally:
        book.save(content := io.BytesIO())  # Only this removes openpyxl's temporary file.
    return content.getvalue()
