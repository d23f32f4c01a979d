"""The files of `cortiscope sources`: estimates that MNE opens, and what an earlier run left.

Format: Source estimates
------------------------
Each analysis of `cortiscope sources` writes tables and estimates into the folder `--out`. Running
again into a folder replaces that analysis's earlier results; `power` and `group` replace each
other's. No other file is replaced or removed.

An estimate is `NAME-lh.stc` and `NAME-rh.stc` for a cortex. For any other model it is
`NAME-vl.stc`, with its sources in `NAME-src.fif`. `mne.read_source_estimate` opens both kinds.

Tables give a place as `source` (its index), `hemisphere`, `vertex`, `x`, `y` and `z`. These are mm
from the point between the ears: to the right, to the nose and up. `mne.head_to_mni` converts them
to MNI coordinates, once they are divided by 1000, since it takes metres.
"""

import csv
import os
import struct
import tempfile
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np

from cortiscope.io.mne_objects import quiet
from cortiscope.io.outputs import scratch_space, write_atomically
from cortiscope.io.overwriting import (
    SOURCE_TABLES,
    has_content,
    is_table,
    not_an_earlier_output,
)
from cortiscope.sources import METHODS
from cortiscope.sources.space import SourceSpace
from features.arrays import Array

TABLES = {
    "power": ("peaks.csv",),
    "group": ("peaks.csv", "subjects.csv"),
    "networks": ("networks.csv", "network_courses.csv"),
    "waves": ("spikes.tsv", "directions.tsv", "clusters.tsv"),
}
_SURFACE_ENDINGS = ("lh.stc", "rh.stc")
_VOLUME_ENDINGS = ("vl.stc", "src.fif")


def write_estimate(
    stem: Path, space: SourceSpace, values: Array, start: float = 0.0, step: float = 1.0
) -> list[Path]:
    """Write (sources,) or (sources, times) values, and return the files.

    A cortex gives STEM-lh.stc and STEM-rh.stc, and any other space STEM-vl.stc with its sources
    in STEM-src.fif. `mne.read_source_estimate` opens the first file. Times are in seconds.
    """
    data = np.asarray(values, float).reshape(len(space.positions), -1)
    vertices = [part["vertno"] for part in space.src]
    with scratch_space(), tempfile.TemporaryDirectory() as folder, quiet():
        draft = Path(folder, "estimate")
        if space.has_hemispheres:
            mne.SourceEstimate(data, vertices, start, step).save(draft, ftype="stc")
        else:
            # The format holds one list of vertices, so those of several spaces are numbered on.
            single = vertices if len(vertices) == 1 else [np.arange(len(data))]
            mne.VolSourceEstimate(data, single, start, step).save(draft, ftype="stc")
            src = space.src if len(vertices) == 1 else _as_points(space)
            mne.write_source_spaces(f"{draft}-src.fif", src)
        drafts = sorted(Path(folder).iterdir(), key=lambda file: (file.suffix != ".stc", file.name))
        written = [
            stem.with_name(stem.name + file.name.removeprefix(draft.name)) for file in drafts
        ]
        for drafted, path in zip(drafts, written, strict=True):
            write_atomically(path, drafted.read_bytes())
    return written


def _as_points(space: SourceSpace) -> mne.SourceSpaces:
    normals = np.concatenate([part["nn"][part["vertno"]] for part in space.src])
    points = mne.setup_volume_source_space(pos={"rr": space.positions, "nn": normals})
    points[0]["coord_frame"] = space.src[0]["coord_frame"]
    return points


def earlier_results(folder: Path, analysis: str) -> list[Path]:
    """Return the files that this analysis may replace, and removes if it does not.

    MNE's files have no room for a mark of who wrote them. So an estimate counts as an earlier run's
    only if that run's tables are there too, and they imply its name.
    """
    # `power` and `group` replace each other's map, so the rest of either would mislead.
    names = TABLES["group" if analysis == "power" else analysis]
    tables = [folder / name for name in names if (folder / name).is_file()]
    tables = [path for path in tables if is_table(path, [SOURCE_TABLES[path.name]])]
    stems = [stem for table in tables for stem in _estimate_stems(table)]
    return [*tables, *(path for stem in stems for path in _estimate_files(folder, stem))]


def check_replaceable(paths: list[Path], earlier: list[Path]) -> None:
    replaceable = {path.resolve() for path in earlier}
    for path in paths:
        if has_content(path) and path.resolve() not in replaceable:
            raise not_an_earlier_output(path)


def _estimate_stems(table: Path) -> list[str]:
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
    """Return a surface's files or a volume's. A run writes one kind, so with both return none."""
    forms = [
        [folder / f"{stem}-{ending}" for ending in form]
        for form in (_SURFACE_ENDINGS, _VOLUME_ENDINGS)
    ]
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
