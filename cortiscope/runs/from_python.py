"""Training on objects of a Python session, through the same path as the command."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cortiscope.outputs import write_atomically
from cortiscope.recordings.mne_files import quiet
from cortiscope.runs import folder
from cortiscope.runs.explaining import in_quotes
from cortiscope.runs.launch import launch
from features.errors import InputError


def train(
    study: Iterable[Mapping[str, Any]] | pd.DataFrame | str | os.PathLike[str],
    *settings: str,
    out: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Do as `cortiscope train`, and return what it writes to `metrics.json`, and its `out`.

    `study` is a manifest: its path, or its rows. A row's `recording` may be an MNE `Raw` or
    `Epochs`. With no `label`, `events` or `target`, its annotations or conditions are the labels.
    Objects are saved to `out/study`, so that `config.yaml` repeats the run. `settings` are as on
    the command line, such as `"model=envelope"`.
    """
    given = dict(own.lstrip("+").partition("=")[::2] for own in settings)
    if taken := [key for key in ("out", "data", "data.path", "sweep") if key in given]:
        raise InputError(
            f"cortiscope.train takes no setting {taken[0]}. Use its arguments, or the command."
        )
    home = Path(out).expanduser() if out is not None else folder.new_name()
    folder.check_free(home, given.get("overwrite", "").lower() == "true")
    if not isinstance(study, str | os.PathLike):
        rows = study.to_dict("records") if isinstance(study, pd.DataFrame) else study
        study = _saved(rows, home / "study")
    where = (f"data.path={in_quotes(str(study))}", f"out={in_quotes(str(home))}")
    launch("train", ["data=manifest", *where, *settings], [])
    return {**json.loads((home / folder.METRICS).read_bytes()), "out": home}


def _saved(rows: Iterable[Mapping[str, Any]], home: Path) -> Path:
    table, kept = [], dict[int, tuple[str, Any]]()
    for number, row in enumerate(rows, 1):
        if not isinstance(row, Mapping):
            raise InputError(
                f"Row {number} is a {type(row).__name__}. "
                "Give each as in {'recording': raw, 'subject': '01', 'label': 'rest'}."
            )
        cells = {
            key: value
            for key, value in row.items()
            if not (pd.api.types.is_scalar(value) and pd.isna(value))
        }
        recording = cells.pop("recording", cells.get("path"))
        if isinstance(recording, str | os.PathLike):
            cells["path"] = Path(recording).expanduser().absolute()
        else:
            if id(recording) not in kept:  # It is kept, or its id might be given to another.
                kept[id(recording)] = _file(recording, number, home), recording
            cells["path"] = kept[id(recording)][0]
        for key in {"events", "audio"} & cells.keys():
            if cells[key] != "annotations":
                cells[key] = Path(cells[key]).expanduser().absolute()
        if isinstance(cells.get("target"), list | tuple):
            cells["target"] = "|".join(cells["target"])
        if not {"label", "events", "target"} & cells.keys():
            cells["events"] = "annotations"
        table.append({key: str(value) for key, value in cells.items()})
    if not table:
        raise InputError("The study has no rows. Give one for each recording.")
    # Only training reads this table, so its cells are not guarded for a spreadsheet.
    write_atomically(home / "manifest.txt", pd.DataFrame(table).to_csv(index=False).encode())
    return home / "manifest.txt"


def _file(recording: Any, number: int, home: Path) -> str:
    epochs = hasattr(recording, "drop_log")
    if not (epochs or hasattr(recording, "n_times")):
        raise InputError(
            f"Row {number} has a {type(recording).__name__} as its recording. "
            "Give a path, or an MNE Raw or Epochs."
        )
    path = home / f"row{number}_{'epo' if epochs else 'raw'}.fif"
    try:
        home.mkdir(parents=True, exist_ok=True)
        with quiet():
            # Saving epochs that are not loaded drops the bad ones, in the user's own object.
            own = recording.copy() if epochs and not recording.preload else recording
            own.save(path, fmt="double", overwrite=True)
    except (OSError, ValueError) as error:
        raise InputError(f"Row {number} cannot be saved to {path}: {error}") from error
    return path.name
