"""Finding the file that a table names, even if the table was written on another system."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from features.errors import warn


class Locator:
    """Resolves the paths of one table against its `folder`. `cells` are all of those paths."""

    def __init__(self, folder: Path, cells: Iterable[str]) -> None:
        self._folder, self._cells = folder, list(cells)

    def __call__(self, cell: str) -> Path:
        """If nothing is found, return the path as written."""
        written, folder = self._folder / cell, self._folder
        with suppress(OSError, ValueError, RuntimeError):
            if (written := folder / Path(cell).expanduser()).exists():
                return written
            plain = cell.replace("\\", "/")
            if found := _in_any_case(folder / Path(plain).expanduser()):
                return found
            if re.match(r"[A-Za-z]:/|//", plain):  # The folder was copied from a Windows machine.
                for ending in _endings(plain)[1:]:
                    if self._paths_by_ending[_folded(ending)] > 1:
                        break  # A file of that name may be another row's.
                    if (found := _in_any_case(folder / ending)) and found.is_file():
                        warn(f"{cell} is not on this machine, so {found} is taken for it.")
                        return found
        return written

    @cached_property
    def _paths_by_ending(self) -> Counter[str]:
        paths = {_endings(_folded(cell).replace("\\", "/"))[0] for cell in self._cells}
        return Counter(ending for path in paths for ending in _endings(path))


def _endings(path: str) -> list[str]:
    """Return `a/b/c`, `b/c` and `c`."""
    parts = [part for part in path.split("/") if part not in ("", ".")] or [""]
    return ["/".join(parts[first:]) for first in range(len(parts))]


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
