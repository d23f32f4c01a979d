"""Finding the files that a table names, even if it was written on another system."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from cortiscope.io.paths import comparable_name
from cortiscope.io.tables import Line
from features.errors import warn


@dataclass(eq=False)
class Locator:
    """Call it with a cell to get the path of its file."""

    folder: Path
    cells: list[str]
    """All the paths in the table, which are relative to `folder`."""

    @classmethod
    def of(cls, path: Path, lines: Iterable[Line], columns: Sequence[str]) -> Self:
        """`path` is a manifest or the root of a BIDS dataset, and `columns` name files."""
        folder = path.absolute() if path.is_dir() else path.parent
        return cls(folder, [line.cells.get(column, "") for line in lines for column in columns])

    def __call__(self, cell: str) -> Path:
        """If nothing is found, return the path as written."""
        folder = self.folder
        written = folder / cell
        with suppress(OSError, ValueError, RuntimeError):
            if (written := folder / Path(cell).expanduser()).exists():
                return written
            plain = cell.replace("\\", "/")
            if path := _in_any_case(folder / Path(plain).expanduser()):
                return path
            if re.match(r"[A-Za-z]:/|//", plain):  # The folder was copied from a Windows machine.
                for ending in _endings(plain)[1:]:
                    if self._paths_by_ending[comparable_name(ending)] > 1:
                        break  # A file of that name may be another row's.
                    if (path := _in_any_case(folder / ending)) and path.is_file():
                        warn(f"{cell} is not on this machine, so {path} is taken for it.")
                        return path
        return written

    @cached_property
    def _paths_by_ending(self) -> Counter[str]:
        paths = {_endings(comparable_name(cell).replace("\\", "/"))[0] for cell in self.cells}
        return Counter(ending for path in paths for ending in _endings(path))


def _endings(path: str) -> list[str]:
    """For `a/b/c`, return `a/b/c`, `b/c` and `c`."""
    parts = [part for part in path.split("/") if part not in ("", ".")] or [""]
    return ["/".join(parts[first:]) for first in range(len(parts))]


def _in_any_case(path: Path) -> Path | None:
    """Find a path whatever its letter case and the encoding of its accents, as macOS does."""
    if path.exists():
        return path
    parent = _in_any_case(path.parent) if path.parent != path else None
    if parent is None or not parent.is_dir():
        return None
    if (parent / path.name).exists():
        return parent / path.name
    name = comparable_name(path.name)
    alike = [entry for entry in parent.iterdir() if comparable_name(entry.name) == name]
    return alike[0] if len(alike) == 1 else None
