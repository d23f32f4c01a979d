"""Writing files whole or not at all, and tables that are safe to open in a spreadsheet."""

import json
import math
import os
import re
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

from features.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def check_writable(path: Path) -> None:
    """Fail before the work, and not after it, if `path` cannot be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir():
        raise InputError(f"{path} cannot be written, as {parent} is a file. Choose another place.")
    if not _is_device(path) and not os.access(parent, os.W_OK):
        raise InputError(
            f"{path} cannot be written, as {parent} is read-only. Choose another place."
        )


def write_atomically(path: Path, content: bytes) -> None:
    if _is_device(path):
        path.write_bytes(content)
        return
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. "
            "Close it in other programs, free some space, or choose another place."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def csv_bytes(table: "pd.DataFrame", separator: str = ",") -> bytes:
    """Return UTF-8 CSV in which text that a spreadsheet would run begins with an apostrophe."""
    text = table.select_dtypes(exclude="number")
    table = table.assign(**{name: text[name].map(_inert, na_action="ignore") for name in text})
    return table.to_csv(sep=separator, index=False, lineterminator="\n").encode()


def json_bytes(value: Any) -> bytes:
    """Return strict JSON, in which an undefined number is null."""
    return (json.dumps(_defined(value), indent=2, allow_nan=False) + "\n").encode()


def _is_device(path: Path) -> bool:
    """Tell whether `path` is such as /dev/stdout or a pipe, which must not be replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _inert(text: str) -> str:
    formula = text.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if formula else text


def _defined(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _defined(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_defined(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
