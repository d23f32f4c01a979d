"""Logging a sweep to MLflow, as a parent run with a child for each job.

Format: Sweeps in MLflow
------------------------
A sweep is one parent run, however often it is started, with one child for each job. All go to the
first job's `tracking.uri` and `tracking.experiment`. A child appears when its job ends, and holds
[what a lone run logs](#runs-in-mlflow). A failed one has the tag `error`. The parent holds the
page, its tables, the confounds of all the jobs and, if there is a winner, `best.<score>` and
`confirmed.<score>`. A server gets no files, and neither the cause nor the settings of a failed job,
unless you pass `tracking.subject_data=true`.

Only the sweep's own process logs, so nodes need no way to the store. If the store goes away, the
sweep warns, goes on, and tries once more at its end. The results on disk are complete, and the next
start logs what is missing, also to another `tracking.uri`.
"""

import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from cortiscope.experiments import run_folder, sweep_folder
from cortiscope.experiments.sweep_folder import ERROR, STARTED, Failure, JobRecord, SweepState
from cortiscope.experiments.tracking import MlflowStore, warn_unlogged
from cortiscope.io.run_files import METRICS
from cortiscope.predictor import PREDICTOR
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.predictor.registry import MODEL_HASH_TAG
from cortiscope.training.config import Tracking
from cortiscope.training.entries import short_value

_SWEEP_TAG = "cortiscope.sweep"
_JOB_TAG = "cortiscope.job"
_PARENT_TAG = "mlflow.parentRunId"


class SweepLog:
    """Runs are found again by their tags, so each start logs only what the store lacks.

    With no `settings`, it logs nothing.
    """

    def __init__(self, state: SweepState, settings: Tracking | None = None) -> None:
        self._state = state
        self._began = time.time()
        self._settings = settings or Tracking(enabled=False)
        self._store: MlflowStore | None = None
        self._parent = ""
        self._pending: list[Callable[[MlflowStore], None]] = []
        self._error: Exception | None = None
        self._closed = False
        self._subjects = set(state.set_aside)
        self._confound_checks: dict[str, ConfoundCheck] = {}

    def open(self) -> None:
        if self._store is None:
            self._try_pending()

    def add(self, record: JobRecord) -> None:
        self._pending.append(partial(self._log_job, record))
        self._try_pending()

    def close(
        self, status: str, winner: str = "", scores: Mapping[str, float] | None = None
    ) -> None:
        """`winner` names a job's folder. A store that has failed gets one more try."""
        if self._closed or not self._settings.enabled:
            return
        self._closed = True
        self._pending.append(partial(self._log_end, status, winner, scores or {}))
        if error := self._log_pending():
            remedy = (
                f"Its results in {self._state.home} are complete. To log the rest, repeat "
                f"the command with out={self._home}."
            )
            warn_unlogged("The sweep was not fully", self._settings, self._error or error, remedy)
        else:
            print(f"Logged to: {self._store}", flush=True)

    @property
    def _home(self) -> Path:
        return run_folder.final_path(self._state.home)

    def _try_pending(self) -> None:
        # Each try at a store that has gone would hold the next job up.
        if self._settings.enabled and not self._error and (error := self._log_pending()):
            self._error = error
            remedy = "It goes on, with its results on disk."
            warn_unlogged("The sweep cannot be", self._settings, error, remedy)

    def _log_pending(self) -> Exception | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                self._store = self._store or self._connect()
                while self._pending:
                    self._pending[0](self._store)
                    del self._pending[0]
        except Exception as error:  # Each store fails in its own way.
            return error
        return None

    def _connect(self) -> MlflowStore:
        store = MlflowStore(self._settings)
        tags = {_SWEEP_TAG: self._state.id}
        # The folder may be named after a subject, and who they are is not known yet.
        name = store.run_name(self._home, ()) if store.takes_subject_data else "sweep"
        self._parent = (store.find(tags) or store.begin(name, tags, self._began)).info.run_id
        store.client.update_run(self._parent, "RUNNING")
        return store

    def _log_job(self, record: JobRecord, store: MlflowStore) -> None:
        folder = self._state.folder_of(record)
        failure = Failure.read(folder)
        ended = (folder / (ERROR if failure else METRICS)).stat().st_mtime
        began = (folder / STARTED).stat().st_mtime if (folder / STARTED).exists() else ended
        if not failure:
            metrics = run_folder.read_metrics(folder)
            self._subjects.update(metrics.get("subjects", ()))
            self._confound_checks[record.folder] = ConfoundCheck.of(metrics)
        tags, name = self._job_tags(record), self._job_name(record, store)
        if failure and not store.takes_subject_data:
            # Its settings may name subjects who are known from no finished job.
            name = f"{tags[_JOB_TAG]}: failed"
        run = store.find(tags) or store.begin(name, tags, min(began, ended))
        exported = (folder / PREDICTOR).is_file()  # A winner is logged again once it is refitted.
        if failure:
            cause = failure.cause if store.takes_subject_data else f"See the job's {ERROR}."
            store.log_and_end(run, {}, {"error": cause}, [], [folder / ERROR], "FAILED", ended)
        elif run.info.status != "FINISHED" or (exported and MODEL_HASH_TAG not in run.data.tags):
            if "error" in run.data.tags:
                store.client.delete_tag(run.info.run_id, "error")
                store.rename(run.info.run_id, name)
            with store.ending_on_failure(run):
                store.finish(run, folder, ended)

    def _log_end(
        self, status: str, winner: str, scores: Mapping[str, float], store: MlflowStore
    ) -> None:
        state = self._state
        names = sweep_folder.sweep_inventory(state.home).intact()
        endings = (".html", ".csv", ".tex", ".svg")
        files = [state.home / name for name in names if name.endswith(endings)]
        # What a later start may change is a tag, since a parameter can be logged only once.
        tags = {
            "jobs": str(len(state.jobs)),
            "set_aside": store.setting("split.set_aside", " ".join(state.set_aside), ()),
        }
        check = ConfoundCheck.joined(self._confound_checks.values())
        tags |= store.confound_tags(check, self._subjects)
        if winner:
            record = state.job_in(winner)
            tags["best"] = self._job_name(record, store)
            # Its report and card have changed since it was logged.
            results = run_folder.result_files(state.folder_of(record))
            store.attach(store.find(self._job_tags(record)), results)
        if len(self._subjects) > len(state.set_aside):  # A finished job has told who they are.
            store.rename(self._parent, store.run_name(self._home, self._subjects))
        run = store.client.get_run(self._parent)
        params = {"swept": " ".join(state.swept)}
        numbers = [(name, score, 0) for name, score in scores.items()]
        with store.ending_on_failure(run):
            store.log_and_end(run, params, tags, numbers, files, status, time.time())

    def _job_tags(self, record: JobRecord) -> dict[str, str]:
        return {_PARENT_TAG: self._parent, _JOB_TAG: str(self._state.jobs.index(record))}

    def _job_name(self, record: JobRecord, store: MlflowStore) -> str:
        if store.takes_subject_data:
            return f"{record.folder}: {record.label}"
        words = [f"{self._state.jobs.index(record)}:"]
        for key, value in record.settings.items():
            shown = store.setting(key.lstrip("+"), short_value(value), self._subjects)
            words.append(f"{key}={shown}")
        return " ".join(words)
