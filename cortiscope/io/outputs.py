"""Writing files whole or not at all, and tables that are safe to open in a spreadsheet."""

import io
import json
import math
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from cortiscope.io.drafts import written_together
from cortiscope.io.paths import user_path
from features.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
# A spreadsheet set to another separator begins a cell after that, whatever the quotes.
_FORMULA = re.compile(r"(?:^|(?<=[,;\t\n]))(?=[\s\"\0]*[-+=@\uff0d\uff0b\uff1d\uff20])|^(?=[\t\n])")
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_NOT_WRITTEN = {
    **dict.fromkeys([".pdf", ".doc", ".docx"], "End it in .html, and print that from a browser"),
    **dict.fromkeys([".xls", ".ods"], "End it in .xlsx or .csv"),
}


def check_writable(path: Path) -> None:
    """Fail before the work, and not after it, if `path` cannot be written."""
    if remedy := _NOT_WRITTEN.get(path.suffix.lower()):
        raise InputError(f"{path} is in a format that cortiscope does not write. {remedy}.")
    if user_path(path).is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir():
        raise InputError(f"{path} cannot be written, as {parent} is a file. Choose another place.")
    if not _is_device(path) and not os.access(parent, os.W_OK):
        raise InputError(
            f"{path} cannot be written, as {parent} is read-only. Choose another place."
        )


def write_atomically(path: Path, content: bytes) -> None:
    _write_from(path, io.BytesIO(content))


def write_tables(
    path: Path | None, tables: Iterable["pd.DataFrame"], separator: str = ",", missing: str = ""
) -> None:
    """Write the parts of one table to a file or to standard output, once all of them are made.

    The endings `.csv`, `.tsv` and `.xlsx` decide the format. `separator` is for all others.
    """
    if path and is_workbook(path):
        from cortiscope.io.workbooks import workbook_bytes

        return write_atomically(path, workbook_bytes(path, tables))
    separator = separator_for(path, separator)
    with tempfile.SpooledTemporaryFile(2**22) as whole:
        for number, table in enumerate(tables):
            content = csv_bytes(table, separator, not number, missing)
            with scratch_space():
                whole.write(content)
                whole.flush()
        whole.seek(0)
        if path is None:
            shutil.copyfileobj(whole, sys.stdout.buffer)
            sys.stdout.flush()
        else:
            _write_from(path, whole)


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def separator_for(path: Path | None, otherwise: str = ",") -> str:
    return _SEPARATORS.get(path.suffix.lower(), otherwise) if path else otherwise


@contextmanager
def scratch_space() -> Iterator[None]:
    """Explain a failure to write a temporary file."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"A temporary file cannot be written: {error.strerror}. Free some space, or set TMPDIR "
            "to another folder."
        ) from error


def _write_from(path: Path, source: IO[bytes]) -> None:
    if _is_device(path):
        with path.open("wb") as file:
            shutil.copyfileobj(source, file)
    else:
        with written_together() as drafts:
            drafts.add(path, source)


def csv_bytes(
    table: "pd.DataFrame", separator: str = ",", header: bool = True, missing: str = ""
) -> bytes:
    """Return UTF-8 CSV in which text that a spreadsheet would run begins with an apostrophe."""
    table = table.rename(columns=inert)
    for place, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            column = table.iloc[:, place]
            changed = {own: new for own in column.dropna().unique() if (new := inert(own)) != own}
            if changed:
                table.isetitem(place, column.map(changed).fillna(column))
    text = table.to_csv(
        sep=separator, index=False, header=header, na_rep=missing, lineterminator="\n"
    )
    return text.encode(errors="backslashreplace")


def json_bytes(value: Any) -> bytes:
    """Return strict JSON, in which an undefined number is null."""
    return (json.dumps(_defined(value), indent=2, allow_nan=False) + "\n").encode()


def _is_device(path: Path) -> bool:
    """Tell whether `path` is such as /dev/stdout or a pipe, which must not be replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def inert(text: Any) -> Any:
    if not isinstance(text, str) or _NUMBER.fullmatch(text):
        return text
    # The csv module would not quote a bare carriage return, which then ends the row.
    return _FORMULA.sub("'", re.sub("\r\n?", "\n", text))


def _defined(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _defined(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_defined(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
