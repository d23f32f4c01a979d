"""What an earlier run of `cortiscope sources` left in a folder.

MNE's files have no room for a mark of who wrote them. So an estimate counts as an earlier run's
only if that run's tables are there too, and they imply its name.
"""

import csv
import os
import struct
from contextlib import suppress
from pathlib import Path

from cortiscope.io.overwriting import (
    SOURCE_TABLES,
    has_content,
    is_table,
    not_an_earlier_output,
)
from cortiscope.sources.methods import METHODS

TABLES = {
    "power": ("peaks.csv",),
    "group": ("peaks.csv", "subjects.csv"),
    "networks": ("networks.csv", "network_courses.csv"),
    "waves": ("spikes.tsv", "directions.tsv", "clusters.tsv"),
}
_SURFACE, _VOLUME = ("lh.stc", "rh.stc"), ("vl.stc", "src.fif")


def earlier_results(folder: Path, analysis: str) -> list[Path]:
    """Return the files that this analysis may replace, and removes if it does not."""
    # `power` and `group` replace each other's map, so the rest of either would mislead.
    names = TABLES["group" if analysis == "power" else analysis]
    tables = [folder / name for name in names if (folder / name).is_file()]
    tables = [path for path in tables if is_table(path, [SOURCE_TABLES[path.name]])]
    stems = [stem for table in tables for stem in _stems(table)]
    return [*tables, *(path for stem in stems for path in _estimate_files(folder, stem))]


def check_replaceable(paths: list[Path], earlier: list[Path]) -> None:
    replaceable = {path.resolve() for path in earlier}
    for path in paths:
        if has_content(path) and path.resolve() not in replaceable:
            raise not_an_earlier_output(path)


def _stems(table: Path) -> list[str]:
    if table.name == "peaks.csv":
        methods = [name for name in _distinct(table, "method") if name in METHODS]
        if not methods:  # of a group
            return ["power"]
        endings = [f"-{method}" for method in methods[1:]]
        return [f"{kind}{ending}" for kind in ("power", "courses") for ending in ("", *endings)]
    if table.name == "subjects.csv":
        numbers = [cell for cell in _distinct(table, "subject") if cell.isdecimal()]
        return [f"subject-{number}-{kind}" for number in numbers for kind in ("power", "courses")]
    return {"networks.csv": ["networks"], "spikes.tsv": ["starts", "wave"]}.get(table.name, [])


def _distinct(table: Path, column: str) -> list[str]:
    with table.open(encoding="utf-8", errors="replace", newline="") as file:
        return list(dict.fromkeys(row.get(column) or "" for row in csv.DictReader(file)))


def _estimate_files(folder: Path, stem: str) -> list[Path]:
    """A run leaves a surface's files or a volume's. With both there, neither is known to be its."""
    forms = [[folder / f"{stem}-{ending}" for ending in form] for form in (_SURFACE, _VOLUME)]
    present = [paths for paths in forms if _is_estimate(paths[0])]
    return [path for path in present[0] if path.is_file()] if len(present) == 1 else []


def _is_estimate(path: Path) -> bool:
    """An STC file has a start, a step, a count of vertices, those, a count of times, and values."""
    with suppress(OSError, struct.error), path.open("rb") as file:
        (vertices,) = struct.unpack(">8xI", file.read(12))
        file.seek(4 * vertices, os.SEEK_CUR)
        (times,) = struct.unpack(">I", file.read(4))
        return path.stat().st_size == 16 + 4 * vertices * (1 + times)
    return False
