"""A sweep in MLflow: a parent run, with a child for each job.

Only the sweep's own process logs, so nodes need no way to the store, and SQLite has one writer.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cortiscope.experiments import folder, tracking
from cortiscope.experiments.leaderboard import Standing
from cortiscope.experiments.sweeps.job import ERROR, STARTED, failure_in
from cortiscope.experiments.sweeps.ledger import Entry, Ledger
from cortiscope.training.config import Tracking

_SWEEP, _JOB, _PARENT = "cortiscope.sweep", "cortiscope.job", "mlflow.parentRunId"


class Logbook:
    """Runs are found again by their tags, so each start logs only what the store lacks."""

    def __init__(self, settings: Tracking, ledger: Ledger) -> None:
        self._settings, self._ledger, self._began = settings, ledger, time.time()
        self._store: tracking.Store | None = None
        self._parent = ""
        self._owed: list[Callable[[], None]] = []
        self._fault: Exception | None = None
        self._subjects = set(ledger.set_aside)

    def open(self) -> None:
        if self._store is None:
            self._do(lambda: None)

    def add(self, entry: Entry) -> None:
        self._do(partial(self._child, entry))

    def close(self, status: str, standing: Standing | None = None) -> None:
        """A store that has failed gets one more try, since it may be back."""
        told, self._fault = self._fault, None
        self._owed.append(partial(self._end, status, standing))
        if self._settings.enabled and (fault := self._pay()):
            tracking.warn_unlogged(
                "The sweep was not fully",
                self._settings,
                told or fault,
                f"Its results in {self._ledger.home} are complete. To log the rest, check "
                f"tracking.uri and repeat the command with out={self._home}.",
            )
        elif self._store:
            print(f"Logged to: {self._store}", flush=True)

    @property
    def _home(self) -> Path:
        return folder.final_path(self._ledger.home)

    def _do(self, step: Callable[[], None]) -> None:
        self._owed.append(step)
        # Each try at a store that has gone would hold the next job up.
        if self._settings.enabled and not self._fault and (fault := self._pay()):
            self._fault = fault
            tracking.warn_unlogged(
                "The sweep cannot be",
                self._settings,
                fault,
                "It goes on, with its results on disk.",
            )

    def _pay(self) -> Exception | None:
        try:
            with tracking.quietly():
                self._connect()
                while self._owed:
                    self._owed[0]()
                    del self._owed[0]
        except Exception as error:  # Each store fails in its own way.
            return error
        return None

    def _connect(self) -> None:
        if self._store is None:
            store, ledger = tracking.Store(self._settings), self._ledger
            tags = {_SWEEP: ledger.id}
            # The folder may be named after a subject, and who they are is not known yet.
            name = store.run_name(self._home, ()) if store.takes_subject_data else "sweep"
            run = store.find(tags) or store.begin(name, tags, self._began)
            store.client.update_run(run.info.run_id, "RUNNING")
            self._store, self._parent = store, run.info.run_id

    def _child(self, entry: Entry) -> None:
        assert self._store is not None
        store, place = self._store, self._ledger.place(entry)
        failure = failure_in(place)
        ended = (place / (ERROR if failure else folder.METRICS)).stat().st_mtime
        began = (place / STARTED).stat().st_mtime if (place / STARTED).exists() else ended
        metrics = {} if failure else folder.metrics_in(place)
        self._subjects.update(metrics.get("subjects", ()))
        tags = self._tags_of(entry)
        run = store.find(tags) or store.begin(self._name_of(entry)[:250], tags, min(began, ended))
        if failure:
            cause = failure.cause if store.takes_subject_data else f"See the job's {ERROR}."
            store.fill(run, {}, {"error": cause}, [], [place / ERROR], "FAILED", ended)
        elif run.info.status != "FINISHED":
            config: Any = OmegaConf.to_container(OmegaConf.load(place / folder.CONFIG))
            if "error" in run.data.tags:
                store.client.delete_tag(run.info.run_id, "error")
            store.finish(run, config, metrics, _files_in(place), ended)

    def _tags_of(self, entry: Entry) -> dict[str, str]:
        return {_PARENT: self._parent, _JOB: str(self._ledger.jobs.index(entry))}

    def _name_of(self, entry: Entry) -> str:
        assert self._store is not None
        if self._store.takes_subject_data:
            return f"{entry.folder}: {entry.label}"
        words = [f"{self._ledger.jobs.index(entry)}:"]
        for key, _, value in (word.partition("=") for word in entry.shortened):
            words.append(f"{key}={self._store.setting(key.lstrip('+'), value, self._subjects)}")
        return " ".join(words)

    def _end(self, status: str, standing: Standing | None) -> None:
        assert self._store is not None
        ledger, store = self._ledger, self._store
        # What a later start may change is a tag, since a parameter can be logged only once.
        tags = {
            "jobs": str(len(ledger.jobs)),
            "set_aside": store.setting("split.set_aside", " ".join(ledger.set_aside), ()),
        }
        numbers, files = [], []
        if standing:
            winner = next(entry for entry in ledger.jobs if ledger.place(entry) == standing.winner)
            tags["best"] = self._name_of(winner)
            numbers, files = [(*pair, 0) for pair in standing.scores.items()], standing.files
            # Its report and card have changed since it was logged.
            store.attach(store.find(self._tags_of(winner)), _files_in(standing.winner))
        if len(self._subjects) > len(ledger.set_aside):
            store.client.update_run(self._parent, name=store.run_name(self._home, self._subjects))
        run = store.client.get_run(self._parent)
        params = {"swept": " ".join(ledger.swept)}
        store.fill(run, params, tags, numbers, files, status, time.time())


def _files_in(place: Path) -> list[Path]:
    """Return a run's results, and none of the user's files that may lie beside them."""
    return [place / name for name in folder.inventory_of(place).intact() if "/" not in name]
