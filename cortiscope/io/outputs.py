"""Writing files whole or not at all, and tables that are safe to open in a spreadsheet.

A file is written under a hidden name, and takes its place once it and those written together with
it are whole.
"""

import io
import json
import math
import os
import re
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from cortiscope.io.paths import user_path
from cortiscope.io.wording import printable
from features.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


PRIVATE = 0o600

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
# A spreadsheet set to another separator begins a cell after that, whatever the quotes.
_FORMULA_START = re.compile(
    r"(?:^|(?<=[,;\t\n]))(?=[\s\"\0]*[-+=@\uff0d\uff0b\uff1d\uff20])|^(?=[\t\n])"
)
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_REMEDY_BY_ENDING = {
    **dict.fromkeys([".pdf", ".doc", ".docx"], "End it in .html, and print that from a browser"),
    **dict.fromkeys([".xls", ".ods"], "End it in .xlsx or .csv"),
}

_MAX_SHEET_ROWS = 2**20


class PendingFiles:
    """Files that are written under hidden names, and wait to replace their targets together."""

    def __init__(self) -> None:
        self._by_target: dict[Path, Path] = {}

    @property
    def targets(self) -> list[Path]:
        """The files that will be written, with links resolved."""
        return list(self._by_target)

    def draft_of(self, target: Path) -> Path:
        return self._by_target[target]

    def add(self, path: Path, source: IO[bytes]) -> None:
        target = path.resolve()
        draft = self._by_target.setdefault(target, _hidden_beside(target, "part"))
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            # One that replaces a file is private until it takes on that file's permissions.
            draft.touch(PRIVATE if target.exists() else 0o666)
            with draft.open("wb") as file:
                shutil.copyfileobj(source, file)
                file.flush()
                os.fsync(file.fileno())

    def put_in_place(self) -> None:
        """Replace the targets. If one fails, as when Excel holds it open, restore the others."""
        replaced = []
        with ExitStack() as undo:
            for number, (target, draft) in enumerate(self._by_target.items(), 1):
                with writing(target):
                    if target.is_file():
                        copy_permissions(target, draft)
                    if number < len(self._by_target):  # Nothing can fail after the last.
                        if target.is_file():
                            replaced.append(target.rename(_hidden_beside(target, "old")))
                            undo.callback(replaced[-1].replace, target)
                        elif not target.exists():
                            undo.callback(target.unlink, missing_ok=True)
                    draft.replace(target)
            undo.pop_all()
        for path in replaced:
            path.unlink()

    def discard(self) -> None:
        for draft in self._by_target.values():
            if draft.exists():
                draft.unlink()


_pending: ContextVar[PendingFiles | None] = ContextVar("pending drafts", default=None)


@contextmanager
def written_together() -> Iterator[PendingFiles]:
    """Hold back the files that are written within, so that a failure changes none of them."""
    if pending := _pending.get():
        yield pending
        return
    token = _pending.set(pending := PendingFiles())
    try:
        yield pending
        pending.put_in_place()
    finally:
        _pending.reset(token)
        pending.discard()


def copy_permissions(source: Path, path: Path) -> None:
    """Give a private file the owner, mode and access list of `source`, as far as is allowed."""
    original, copy = source.stat(), path.stat()
    with suppress(OSError):  # Some disks keep no permissions.
        try:
            if original.st_gid != copy.st_gid:
                os.chown(path, -1, original.st_gid)
        except PermissionError:  # The group's rights would go to another group.
            path.chmod(stat.S_IMODE(original.st_mode) & ~stat.S_IRWXG)
            return
        shutil.copystat(source, path)
        os.utime(path)
        if original.st_uid != copy.st_uid:
            os.chown(path, original.st_uid, -1)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a failure to write this file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. "
            "Close it in other programs, free some space, or choose another place."
        ) from error


def _hidden_beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.{ending}")


def check_writable(path: Path) -> None:
    """Fail before the work, and not after it, if `path` cannot be written."""
    if remedy := _REMEDY_BY_ENDING.get(path.suffix.lower()):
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
    write_from(path, io.BytesIO(content))


def write_tables(
    path: Path | None, tables: Iterable["pd.DataFrame"], separator: str = ",", missing: str = ""
) -> None:
    """Write the parts of one table to a file or to standard output, once all of them are made.

    The endings `.csv`, `.tsv` and `.xlsx` decide the format. `separator` is for all others.
    """
    if path and is_workbook(path):
        return write_atomically(path, _workbook_bytes(path, tables))
    separator = separator_for(path, separator)
    with tempfile.SpooledTemporaryFile(2**22) as spool:
        for number, table in enumerate(tables):
            content = csv_bytes(table, separator, not number, missing)
            with scratch_space():
                spool.write(content)
                spool.flush()
        spool.seek(0)
        if path is None:
            shutil.copyfileobj(spool, sys.stdout.buffer)
            sys.stdout.flush()
        else:
            write_from(path, spool)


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


def write_from(path: Path, source: IO[bytes]) -> None:
    if _is_device(path):
        with writing(path), path.open("wb") as file:
            shutil.copyfileobj(source, file)
    else:
        with written_together() as pending:
            pending.add(path, source)


def csv_bytes(
    table: "pd.DataFrame",
    separator: str = ",",
    header: bool = True,
    missing: str = "",
    float_format: str | None = None,
) -> bytes:
    """Return UTF-8 CSV in which text that a spreadsheet would run begins with an apostrophe."""
    table = table.rename(columns=escape_formula)
    for place, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            column = table.iloc[:, place]
            escaped = {text: escape_formula(text) for text in column.dropna().unique()}
            if changed := {text: new for text, new in escaped.items() if new != text}:
                table.isetitem(place, column.map(changed).fillna(column))
    text = table.to_csv(
        sep=separator,
        index=False,
        header=header,
        na_rep=missing,
        float_format=float_format,
        lineterminator="\n",
    )
    return text.encode(errors="backslashreplace")


def json_bytes(value: Any) -> bytes:
    """Return strict JSON, in which an undefined number is null."""
    return (strict_json(value, indent=2) + "\n").encode()


def map_nested(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to each plain value within nested dicts and lists. Keys stay as they are."""
    if isinstance(value, dict):
        return {key: map_nested(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_nested(function, item) for item in value]
    return function(value)


def strict_json(value: Any, indent: int | None = None) -> str:
    def finite(item: Any) -> Any:
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(map_nested(finite, value), indent=indent, allow_nan=False)


def _workbook_bytes(path: Path, tables: Iterable["pd.DataFrame"]) -> bytes:
    """Return the parts of one table as one sheet. Text is stored as text, never as a formula."""
    import pandas as pd
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    def cell(value: Any) -> Any:
        if pd.isna(value) or value == "":
            return None
        if isinstance(value, int | float) and math.isfinite(value):
            return value
        text = WriteOnlyCell(sheet, printable(str(value)))
        text.data_type = "s"
        return text

    book = Workbook(write_only=True)
    rows = 1
    sheet = book.create_sheet()
    sheet.freeze_panes = "A2"
    try:
        for number, table in enumerate(tables):
            if (rows := rows + len(table)) > _MAX_SHEET_ROWS:
                raise InputError(f"{path} would have more rows than Excel holds. Write CSV.")
            if not number:
                sheet.append([cell(name) for name in table.columns])
            for row in table.to_numpy(object).tolist():
                sheet.append([cell(value) for value in row])
    finally:
        book.save(content := io.BytesIO())  # Only this removes openpyxl's temporary file.
    return content.getvalue()


def _is_device(path: Path) -> bool:
    """Tell whether `path` is such as /dev/stdout or a pipe, which must not be replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def escape_formula(text: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run (CSV injection)."""
    if not isinstance(text, str) or _NUMBER.fullmatch(text):
        return text
    # The csv module would not quote a bare carriage return, which then ends the row.
    return _FORMULA_START.sub("'", re.sub("\r\n?", "\n", text))


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`, so that a class such as `+/+` is read back as it was written."""
    plain = re.sub(r"(?:^|(?<=[,;\t\n]))'", "", text) if "'" in text else text
    return plain if plain != text and escape_formula(plain) == text else text
