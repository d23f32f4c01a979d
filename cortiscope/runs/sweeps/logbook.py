"""A sweep in MLflow: a parent run, with a child for each job.

Only the sweep's own process logs, so nodes need no way to the store, and SQLite has one writer.
"""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cortiscope.runs import folder, tracking
from cortiscope.runs.config import Tracking
from cortiscope.runs.sweeps.job import ERROR, STARTED, failure_in
from cortiscope.runs.sweeps.ledger import Entry, Ledger

_SWEEP, _JOB, _PARENT = "cortiscope.sweep", "cortiscope.job", "mlflow.parentRunId"


class Logbook:
    """Runs are found again by their tags, so each start logs only what the store lacks."""

    def __init__(self, settings: Tracking, ledger: Ledger) -> None:
        self._settings, self._ledger, self._began = settings, ledger, time.time()
        self._store: tracking.Store | None = None
        self._parent = ""
        self._owed: list[Callable[[], None]] = []
        self._fault: Exception | None = None

    def open(self) -> None:
        if self._store is None:
            self._do(lambda: None)

    def add(self, entry: Entry) -> None:
        self._do(partial(self._child, entry))

    def close(self, status: str, scores: dict[str, float], best: str, files: list[Path]) -> None:
        """A store that has failed gets one more try, since it may be back."""
        told, self._fault = self._fault, None
        self._owed.append(partial(self._end, status, scores, best, files))
        if self._settings.enabled and (fault := self._pay()):
            tracking.warn_unlogged(
                "The sweep was not fully",
                self._settings,
                told or fault,
                f"Its results in {self._ledger.home} are complete. To log the rest, check "
                f"tracking.uri and repeat the command with out={self._ledger.home}.",
            )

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
            run = store.find(tags) or store.begin(ledger.home.absolute().name, tags, self._began)
            store.client.update_run(run.info.run_id, "RUNNING")
            self._store, self._parent = store, run.info.run_id

    def _child(self, entry: Entry) -> None:
        assert self._store is not None
        store, place = self._store, self._ledger.place(entry)
        tags = {_PARENT: self._parent, _JOB: str(self._ledger.jobs.index(entry))}
        failure = failure_in(place)
        ended = (place / (ERROR if failure else folder.METRICS)).stat().st_mtime
        began = (place / STARTED).stat().st_mtime if (place / STARTED).exists() else ended
        name = f"{entry.folder}: {entry.label}"[:250]
        run = store.find(tags) or store.begin(name, tags, min(began, ended))
        if failure:
            store.fill(run, {}, {"error": failure.cause}, [], [place / ERROR], "FAILED", ended)
        elif run.info.status != "FINISHED":
            config: Any = OmegaConf.to_container(OmegaConf.load(place / "config.yaml"))
            metrics = json.loads((place / folder.METRICS).read_bytes())
            files = [own for own in place.iterdir() if own.is_file() and own.name[0] != "."]
            if "error" in run.data.tags:
                store.client.delete_tag(run.info.run_id, "error")
            store.finish(run, config, metrics, files, ended)

    def _end(self, status: str, scores: dict[str, float], best: str, files: list[Path]) -> None:
        assert self._store is not None
        ledger = self._ledger
        # What a later start may change is a tag, since a parameter can be logged only once.
        tags = {
            "jobs": str(len(ledger.jobs)),
            "best": best,
            "set_aside": " ".join(ledger.set_aside),
        }
        numbers = [(key, value, 0) for key, value in scores.items()]
        run = self._store.client.get_run(self._parent)
        params = {"swept": " ".join(ledger.swept)}
        self._store.fill(run, params, tags, numbers, files, status, time.time())
