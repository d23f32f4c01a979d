"""A finished run of `train` or `evaluate`, read without Hydra: its held-out windows, and the
recordings that they lie in."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cortiscope.io.outputs import escape_formula
from cortiscope.io.paths import user_path
from cortiscope.io.run_files import CONFIG, METRICS, PREDICTIONS, SWEEP_STATE
from cortiscope.io.tables import read_rows
from cortiscope.io.wording import listed
from cortiscope.io.yaml_files import unescaped, yaml_file
from cortiscope.predictor import PREDICTOR
from cortiscope.predictor.migrations import migrated_metrics
from cortiscope.web.viewer.analysis import target_columns
from cortiscope.web.viewer.browsing import natural_order
from features.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from cortiscope.studies.listing import ListedRow, Reading

_CHUNK_ROWS = 50_000
_RESTORE = "Restore it, or run it again."


def is_run(path: Path) -> bool:
    """Tell the folder of a run or a sweep from a folder of recordings."""
    return (path / SWEEP_STATE).is_file() or (path / METRICS).is_file()


class FinishedRun:
    """Refuses at once a folder that has no held-out windows with labels. They are read later."""

    def __init__(self, folder: Path) -> None:
        if (folder / SWEEP_STATE).is_file():
            raise InputError(_which_job(folder))
        self.folder = folder
        try:
            self.metrics = migrated_metrics(dict(json.loads((folder / METRICS).read_bytes())))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{folder / METRICS} cannot be read. {_RESTORE}") from error
        if "stability" in self.metrics:
            raise InputError(
                f"{folder} found its states without labels, so no window is wrong. To see them, "
                f"view a recording with --predictor {folder}."
            )
        if not (folder / PREDICTIONS).is_file():
            raise InputError(f"{folder} has no {PREDICTIONS}, which holds its windows. {_RESTORE}")
        with yaml_file(folder / CONFIG, "a run's settings", _RESTORE, verbatim=True) as loader:
            self._config = unescaped(loader.get_single_data())
            self._data: Mapping[str, Any] = dict(self._config["data"])
        number = self.metrics.get("target")
        targets = [number] if number else self.metrics.get("targets")
        self.targets = [*map(str, targets or ())]
        self.classes = [] if self.targets else [*map(str, self.metrics.get("classes") or ())]
        if not (self.classes or self.targets):
            raise InputError(f"{folder / METRICS} names no classes and no targets. {_RESTORE}")

    @property
    def name(self) -> str:
        return self.folder.absolute().name

    @property
    def is_evaluation(self) -> bool:
        return "folds" not in self.metrics

    @property
    def is_simulated(self) -> bool:
        return not self._data.get("path")

    @property
    def uses_bad_channels(self) -> bool:
        return bool(self._data.get("use_bad_channels"))

    @property
    def predictor_file(self) -> Path:
        """The one that was evaluated, or else the one refitted on all the data. It may be gone."""
        evaluated = self._config.get("predictor") if self.is_evaluation else None
        return Path(str(evaluated)) if evaluated else self.folder / PREDICTOR

    @property
    def predictor_caveat(self) -> str:
        """What a reader must know of an explanation by the predictor in `predictor_file`."""
        if not self.is_evaluation:
            return (
                "This explains the predictor that was refitted on all the data, this recording "
                "included. It is not the held-out model that gave the outputs shown, and it may "
                "answer otherwise."
            )
        if self.predictor_file.stat().st_mtime > (self.folder / METRICS).stat().st_mtime:
            return (
                f"This explains {self.predictor_file}, which was written after the run. It may not "
                "be the predictor that gave the outputs shown."
            )
        return ""

    @property
    def reading(self) -> "Reading":
        """The options for all its recordings. A row of the study adds its rate, unit and series."""
        from cortiscope.studies.listing import Reading
        from cortiscope.studies.pairs import parse_pairs

        rename = parse_pairs("data.rename", self._data.get("rename") or {}, "{X1:Fp1}")
        names = {old: new for old, new in rename.items() if new}
        return Reading(encoding=self._data.get("encoding"), rename=names)

    @cached_property
    def windows(self) -> "pd.DataFrame":
        """Those of `predictions.csv` that have a prediction. Of several repeats, the first."""
        path = self.folder / PREDICTIONS
        outputs = [
            *target_columns(self.targets, "label"),
            *target_columns(self.targets, "prediction"),
        ]
        texts = ["path", "subject", *(outputs if self.classes else ())]
        numbers = ["onset", "duration", *([f"p_{name}" for name in self.classes] or outputs)]
        try:
            table = _read_columns(path, [*texts, "quality"], [*numbers, "repeat"])
            table = table.dropna(subset=[*texts, *numbers])
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"{path} is not as the run wrote it. {_RESTORE}") from error
        if "repeat" in table:
            table = table[table["repeat"] == table["repeat"].min()].drop(columns="repeat")
        if self.classes:
            classes = {escape_formula(name): name for name in self.classes}
            table = table.assign(**{key: table[key].map(classes) for key in outputs})
            if table[outputs].isna().any(axis=None):
                raise InputError(f"{path} has a class that the run does not know. {_RESTORE}")
        if table.empty:
            raise InputError(f"{path} holds no window with a label and a prediction. {_RESTORE}")
        table = table if "quality" in table else table.assign(quality="ok")
        table = table.astype(dict.fromkeys(["path", "subject"], "category"))
        return table.sort_values(["subject", "path", "onset"], ignore_index=True)

    def row(self, path: str, subject: str) -> "ListedRow":
        """Return the study's row for a `path` and a `subject` as `windows` has them."""
        if self.is_simulated:
            raise InputError("This run is on simulated data, so it has no files to show.")
        row = self._bids_row(path) if self._study.is_dir() else self._manifest_row(path, subject)
        if not row.files["path"].exists():
            raise InputError(
                f"{row.files['path']} is no longer there. Put it back, or if the whole study has "
                f"moved, correct data.path in {self.folder / CONFIG}."
            )
        return row

    def _bids_row(self, path: str) -> "ListedRow":
        from cortiscope.studies.listing import ListedRow

        if Path(path).is_absolute() or ".." in Path(path).parts:
            raise InputError(f"{path} is not a recording of {self._study}. {_RESTORE}")
        return ListedRow(path, {}, {"path": self._study / path}, {})

    def _manifest_row(self, path: str, subject: str) -> "ListedRow":
        rows = [row for row in self._rows if escape_formula(row.path) == path]
        if not rows:
            raise InputError(f"{self._study} no longer lists {path}. Restore that row.")
        rows = [row for row in rows if escape_formula(row.subject) == subject] or rows
        if len({row.cells.get("series") for row in rows}) > 1:
            raise InputError(
                f"The study takes several series of {path} for {subject}, and the run does not say "
                "which of them a window lies in. View that file by itself, with --series."
            )
        return rows[0]

    @property
    def _study(self) -> Path:
        """A study that was saved within the run has moved with it."""
        path = user_path(str(self._data["path"]))
        within = self.folder / path.parent.name / path.name
        return within if within.is_file() and not path.exists() else path

    @cached_property
    def _rows(self) -> "list[ListedRow]":
        from cortiscope.studies.listing import list_study

        if not self._study.exists():
            raise InputError(
                f"The run's study {self._study} is no longer there. Put it back, or correct "
                f"data.path in {self.folder / CONFIG}."
            )
        return list_study(self._study, encoding=self.reading.encoding).rows


def _read_columns(path: Path, texts: Sequence[str], numbers: Sequence[str]) -> "pd.DataFrame":
    """Return those of the columns that the table has, however a spreadsheet has saved it."""
    import pandas as pd

    names = {escape_formula(name): name for name in (*texts, *numbers)}
    rows = read_rows(path, lambda rows: len(names.keys() & rows[0][1]) if rows else 0, whole=True)
    _, header = next(rows, (0, []))
    places = {place: names[title] for place, title in enumerate(header) if title in names}
    parts = []
    while chunk := [cells for _, cells in islice(rows, _CHUNK_ROWS)]:
        part = pd.DataFrame(chunk, dtype=object).reindex(columns=[*places]).rename(columns=places)
        part = part.where(part != "")
        for name in part.columns.intersection(numbers):
            try:
                part[name] = part[name].astype(float)
            except ValueError:  # A run writes no mark for thousands, so a comma is decimal.
                part[name] = part[name].str.replace(",", ".").astype(float)
        parts.append(part)
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=places.values())


def _which_job(folder: Path) -> str:
    jobs = sorted((path.parent for path in folder.glob(f"*/{PREDICTIONS}")), key=natural_order)
    if not jobs:
        return f"{folder} is a sweep, and none of its jobs has finished. View one when it has."
    return (
        f"{folder} is a sweep. View one of its jobs ({listed((job.name for job in jobs), 12)}), as "
        f"in: cortiscope view {jobs[0]}. Its leaderboard.html ranks them."
    )
