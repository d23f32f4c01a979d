"""A study of Python objects as files in a run's folder: private, and with anonymous headers."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
from mne import BaseEpochs
from mne.io import BaseRaw

from cortiscope.experiments import run_folder
from cortiscope.experiments.inventory import Inventory
from cortiscope.io.labels import is_break
from cortiscope.io.mne_objects import events_of, quiet
from cortiscope.io.outputs import write_atomically
from cortiscope.io.paths import user_path
from cortiscope.io.run_files import CONFIG
from cortiscope.io.tables import column_name
from cortiscope.studies.study import COLUMNS
from features.errors import InputError

_MANIFEST = "manifest.txt"
_SAVED = re.compile(r"row\d+_(raw|epo)(-\d+)?\.fif")
# MNE's `anonymize` keeps parts of these, such as the age and the make of the device.
_CLEARED = ("subject_info", "device_info", "helium_info")


@contextmanager
def as_manifest(
    study: Iterable[Mapping[str, Any]] | pd.DataFrame | str | os.PathLike[str],
    out: Path,
    annotated: bool = True,
) -> Iterator[str | os.PathLike[str]]:
    """Give the path of the study's manifest. Rows are saved in a new folder within `out`.

    That folder is removed again if the run fails. If the run succeeds, the saved study of the run
    that it replaced is removed instead. If `annotated`, a row with no label takes its annotations.
    """
    if isinstance(study, str | os.PathLike):
        yield study
        return
    rows = study.to_dict("records") if isinstance(study, pd.DataFrame) else study
    table = [_row_cells(row, number, annotated) for number, row in enumerate(rows, 1)]
    if not table:
        raise InputError("The study has no rows. Give one for each recording.")
    old = _study_of_run(out)
    inputs = _files_read_by(table)
    before = run_folder.run_inventory(out).intact()
    names = ("study" if number == 1 else f"study-{number}" for number in count(1))
    home = next(out / name for name in names if not os.path.lexists(out / name))
    home.mkdir(mode=0o700, parents=True)
    try:
        _save(table, home)
        yield home / _MANIFEST
    except BaseException:
        if run_folder.run_inventory(out).intact() == before:  # Or else the new run is in place.
            shutil.rmtree(home)
        raise
    if old and not any(path.resolve().is_relative_to(old) for path in inputs):
        for name in _study_inventory(old).files():
            (old / name).unlink()
        with suppress(OSError):  # The user has put files of their own there.
            old.rmdir()


def _row_cells(row: Mapping[str, Any], number: int, annotated: bool) -> dict[str, Any]:
    """Return a manifest's cells, but with an MNE object still in place of its path."""
    if not isinstance(row, Mapping):
        raise InputError(
            f"Row {number} is a {type(row).__name__}. "
            "Give each as in {'recording': raw, 'subject': '01', 'label': 'rest'}."
        )
    cells = {
        _column(key): value
        for key, value in row.items()
        if not (pd.api.types.is_scalar(value) and pd.isna(value))
    }
    cells["path"] = recording = cells.pop("recording", cells.get("path"))
    if isinstance(recording, str | os.PathLike):
        cells["path"] = user_path(recording).absolute()
    elif not isinstance(recording, BaseRaw | BaseEpochs):
        raise InputError(
            f"Row {number} has a {type(recording).__name__} as its recording. "
            "Give a path, or an MNE Raw or Epochs."
        )
    for key in {"events", "audio"} & cells.keys():
        is_file = str(cells[key]).lower() != "annotations"
        cells[key] = user_path(cells[key]).absolute() if is_file else "annotations"
    if isinstance(cells.get("target"), list | tuple):
        cells["target"] = "|".join(cells["target"])
    if annotated and not {"label", "events", "target"} & cells.keys():
        cells["events"] = "annotations"
    return cells


def _column(title: str) -> str:
    """Return `label` for `Label`, as a manifest's file is read. Further columns stay as typed."""
    name = column_name(str(title).strip())
    return name if name in (*COLUMNS, "recording") else title


def _save(table: list[dict[str, Any]], home: Path) -> None:
    annotated = {id(cells["path"]) for cells in table if cells.get("events") == "annotations"}
    names: dict[int, str] = {}
    lines = []
    for number, cells in enumerate(table, 1):
        recording = cells["path"]
        if not isinstance(recording, Path) and id(recording) not in names:
            kind = "epo" if isinstance(recording, BaseEpochs) else "raw"
            path = home / f"row{number}_{kind}.fif"
            try:
                with quiet():
                    _anonymous_copy(recording, id(recording) in annotated).save(path, fmt="double")
            except (OSError, ValueError) as error:
                raise InputError(f"Row {number} cannot be saved to {path}: {error}") from error
            names[id(recording)] = path.name
        cells = cells | {"path": names.get(id(recording), recording)}
        lines.append({key: str(value) for key, value in cells.items()})
    # Only training reads this table, so its cells are not guarded for a spreadsheet.
    # The byte-order mark keeps it UTF-8, whatever data.encoding names for the user's files.
    write_atomically(home / _MANIFEST, pd.DataFrame(lines).to_csv(index=False).encode("utf-8-sig"))
    for path in home.iterdir():
        path.chmod(0o600)
    _study_inventory(home).record([path.name for path in home.iterdir()])


def _anonymous_copy(recording: Any, annotated: bool) -> Any:
    """Return a copy whose header names no person, device or day.

    Annotations are free text. Unless they are the labels, only bad marks and joins are kept.
    """
    copy = recording.copy()
    for field in _CLEARED:
        copy.info[field] = None
    if isinstance(copy, BaseEpochs):
        copy.metadata = None
    # With a date, MNE would shift the other dates by as much, and fail where one overflows.
    copy.set_meas_date(None).anonymize()
    if began := recording.info["meas_date"]:  # Events may be timed by the clock, so the hour stays.
        copy.set_meas_date(began.replace(year=2000, month=1, day=1))
    if (annotations := copy.annotations) is not None:
        annotations.extras = [None] * len(annotations)
        if not annotated:
            needed = (
                event.marks_bad_signal or is_break(event.label) for event in events_of(annotations)
            )
            annotations.delete([index for index, kept in enumerate(needed) if not kept])
    return copy


def _files_read_by(table: list[dict[str, Any]]) -> list[Path]:
    paths = [cell for cells in table for cell in cells.values() if isinstance(cell, Path)]
    for recording in (cells["path"] for cells in table):
        files = getattr(recording, "filenames", [getattr(recording, "filename", None)])
        paths += map(Path, filter(None, files))
    return paths


def _study_of_run(out: Path) -> Path | None:
    """Return the folder in which the run in `out` has its study, if that was saved with it."""
    if CONFIG not in run_folder.run_inventory(out).intact():
        return None
    manifest = Path(run_folder.read_config(out)["data"].get("path") or "")
    home = out / manifest.parent.name
    saved_here = manifest.name == _MANIFEST and re.fullmatch(r"study(-\d+)?", home.name)
    return home.resolve() if saved_here and home.is_dir() else None


def _study_inventory(home: Path) -> Inventory:
    return Inventory(home, ".study-files.json", _unlisted_files)


def _unlisted_files(home: Path) -> list[str]:
    """Version 0.1 listed no checksums, and its copies still have the people's names in them."""
    names = [path.name for path in home.iterdir() if _SAVED.fullmatch(path.name)]
    return [*names, _MANIFEST] if names and (home / _MANIFEST).is_file() else []
