"""The routes of `view RUN`: the list of its mistakes, and opening each in its recording."""

import threading
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from starlette.routing import Route

from cortiscope.io.channels import ChannelIndex
from cortiscope.io.recording import Recording, without_bad_marks
from cortiscope.web.viewer.analysis import Analysis
from cortiscope.web.viewer.endpoints import Call, get, post
from cortiscope.web.viewer.kept import KeptAnalyses
from cortiscope.web.viewer.workspace import Opened, Workspace
from features.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from cortiscope.predictor.predictor import Predictor
    from cortiscope.web.viewer.finished_run import FinishedRun


class RunReview:
    """The run that the viewer was started with. It is read when the page first asks."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._lock = threading.Lock()
        self._analysis_ids: dict[tuple[str, str], str] = {}

    def list_mistakes(self, call: Call) -> dict[str, Any]:
        from cortiscope.web.viewer.mistakes import listing

        with self._lock:
            run = self._run
            rows = listing(run, self._mistakes, call.text("subject", ""), call.text("group", ""))
        return rows | {
            "name": run.name,
            "ofClasses": bool(run.classes),
            "simulated": run.is_simulated,
        }

    def open_mistake(self, call: Call) -> dict[str, Any]:
        """The page names only a mistake, so no file but the run's recordings can be asked for."""
        from cortiscope.web.viewer.mistakes import rows_of

        with self._lock:
            if (index := call.number("mistake")) not in self._mistakes.index:
                raise InputError("The run has no such mistake.")
            (mistake,) = rows_of(self._run, self._mistakes.loc[[int(index)]])
            key = mistake["path"], mistake["subject"]
            opened = self._open(*key)
            if mistake["onset"] + mistake["duration"] > opened.recording.duration + 1:
                raise InputError(
                    f"{opened.path} ends before this window, so it has changed since the run."
                )
            if (analysis := opened.analyses.get(self._analysis_ids.get(key, ""))) is None:
                kept = self._workspace.part(KeptAnalyses)
                analysis, _ = kept.add(opened, self._analysis(opened, *key))
                self._analysis_ids[key] = analysis.id
        return {"recording": opened.describe(), "analysis": analysis.summary(), "mistake": mistake}

    @cached_property
    def _run(self) -> "FinishedRun":
        from cortiscope.web.viewer.finished_run import FinishedRun

        if self._workspace.launch.run is None:
            raise InputError("The viewer was not started with a run's folder.")
        return FinishedRun(self._workspace.launch.run)

    @cached_property
    def _mistakes(self) -> "pd.DataFrame":
        from cortiscope.web.viewer.mistakes import mistakes_of

        return mistakes_of(self._run)

    @cached_property
    def _predictor(self) -> "Predictor":
        from cortiscope.predictor.archive import load

        run = self._run
        if (predictor := load(run.predictor_file)).spotter:
            raise InputError("It reads sliding windows, and these lie at the marks of words.")
        if (predictor.classes, predictor.targets) != (run.classes, run.targets):
            raise InputError(f"{run.predictor_file} has been replaced by another predictor.")
        return predictor

    def _open(self, path: str, subject: str) -> Opened:
        row, reading = self._run.row(path, subject), self._run.reading
        options: dict[str, Any] = {key: row.cells.get(key) for key in ("unit", "series")}
        options |= {"sfreq": row.numbers.get("sfreq"), "encoding": reading.encoding}
        self._workspace.folders.allow_recording(row.files["path"])
        opened = self._workspace.open(row.files["path"], options)
        # A study renames a channel wherever a recording has it.
        index = ChannelIndex(opened.recording.channel_names, opened.recording.name)
        rename = {old: new for old, new in reading.rename.items() if index.find(old) is not None}
        return self._workspace.open(row.files["path"], options | {"rename": rename})

    def _analysis(self, opened: Opened, path: str, subject: str) -> Analysis:
        from cortiscope.web.viewer.held_out import held_out_analysis

        predictor, notes = None, [*opened.warnings]
        try:
            predictor = self._predictor
        except InputError as error:
            notes.append(f"The run's predictor cannot explain these windows. {error}")
        needs_calibration = predictor and predictor.calibration != "none"
        calibrate = self._recordings_of(subject) if needs_calibration else []
        recording = self._as_in_run(opened.recording)
        return held_out_analysis(self._run, path, subject, recording, predictor, calibrate, notes)

    def _recordings_of(self, subject: str) -> list[Recording]:
        """Return the stretches of a subject's recordings that the run used, if they are there."""
        windows, recordings = self._run.windows, []
        for path, rows in windows[windows["subject"] == subject].groupby("path", observed=True):
            with suppress(InputError):
                whole = self._as_in_run(self._open(str(path), subject).recording)
                ends = rows["onset"] + rows["duration"]
                recordings.append(whole.cropped(rows["onset"].min(), ends.max()))
        return recordings

    def _as_in_run(self, recording: Recording) -> Recording:
        return without_bad_marks(recording) if self._run.uses_bad_channels else recording


def routes(workspace: Workspace) -> list[Route]:
    review = workspace.part(RunReview)
    return [
        get("/api/mistakes", review.list_mistakes),
        post("/api/mistakes/open", review.open_mistake),
    ]
