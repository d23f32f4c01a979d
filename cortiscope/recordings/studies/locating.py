"""Finding the file that a table names, even if the table was written on another system."""

import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from features.errors import warn


def located(cell: str, folder: Path) -> Path:
    """Resolve a path against `folder`. If nothing is found, return it as written."""
    written = folder / cell
    with suppress(OSError, ValueError, RuntimeError):
        if (written := folder / Path(cell).expanduser()).exists():
            return written
        plain = cell.replace("\\", "/")
        if found := _in_any_case(folder / Path(plain).expanduser()):
            return found
        if re.match(r"[A-Za-z]:/|//", plain):  # The folder was copied from a Windows machine.
            parts = plain.split("/")
            for first in range(1, len(parts)):
                if (found := _in_any_case(folder.joinpath(*parts[first:]))) and found.is_file():
                    warn(f"{cell} is not on this machine, so {found} is taken for it.")
                    return found
    return written


def _in_any_case(path: Path) -> Path | None:
    """Windows ignores letter case, and macOS also how an accent is composed."""
    if path.exists():
        return path
    parent = _in_any_case(path.parent) if path.parent != path else None
    if parent is None or not parent.is_dir():
        return None
    if (parent / path.name).exists():
        return parent / path.name
    alike = [own for own in parent.iterdir() if _folded(own.name) == _folded(path.name)]
    return alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
