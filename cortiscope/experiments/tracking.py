"""Logging a finished run to MLflow. The files on disk never depend on it."""

import logging
import math
import os
import re
import time
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from uuid import uuid4

from filelock import FileLock

from cortiscope.experiments.uris import is_local, redacted, without_secrets
from cortiscope.training.config import Tracking
from cortiscope.training.headline import headline_of
from features.errors import warn

_SQLITE = "sqlite:///"
_LONGEST_VALUE, _LONGEST_TAG = 6000, 5000
_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # As MLflow comes, a server that has gone would hold a run up for many minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}
_in_a_sweep = ContextVar("in_a_sweep", default=False)
_typed_uri = ContextVar("typed_uri", default="")
# Settings that hold subjects' names or free text. Paths are known by their form.
_PERSONAL = {
    *("data.path", "data.sessions", "data.sounds", "data.subjects", "out", "predictor", "purpose"),
    *("split.set_aside", "subjects", "trainer.resume"),
}
_WITHHELD = "(withheld)"
_LONG_NAME = 4


def log_run(
    tracking: Tracking,
    config: dict[str, Any],
    metrics: dict[str, Any],
    files: list[Path],
    began: float,
) -> "Store | None":
    """Return the store, if the run was logged."""
    if not tracking.enabled or _in_a_sweep.get():
        return None
    home = files[0].parent
    try:
        with quietly():
            store = Store(tracking)
            name = store.run_name(home, subjects_of(config, metrics))
            store.finish(store.begin(name, {}, began), config, metrics, files, time.time())
        return store
    except Exception as error:  # Each store fails in its own way.
        remedy = f"Its results in {home} are complete. Check tracking.uri."
        warn_unlogged("The run was not", tracking, error, remedy)
        return None


@contextmanager
def with_secrets_of(uri: str) -> Iterator[None]:
    """Let a store be opened by this URI, while all settings hold it without its secrets."""
    token = _typed_uri.set(uri)
    try:
        yield
    finally:
        _typed_uri.reset(token)


@contextmanager
def left_to_the_sweep() -> Iterator[None]:
    token = _in_a_sweep.set(True)
    try:
        yield
    finally:
        _in_a_sweep.reset(token)


def quietly() -> warnings.catch_warnings:
    """MLflow's warnings are none of the user's concern."""
    return warnings.catch_warnings(action="ignore")


def subjects_of(config: dict[str, Any], metrics: dict[str, Any]) -> list[str]:
    aside = config.get("split", {}).get("set_aside")
    named = [*metrics["subjects"], *metrics.get("seen_in_training", ())]
    return named + aside if isinstance(aside, list) else named


def cause_of(error: Exception, uri: str) -> str:
    if "API request to" in str(error):
        return "the server does not answer"
    if without_secrets(uri) != uri and not isinstance(error, ImportError):
        # A library that misreads a URI may quote any piece of its password.
        return str(getattr(error, "error_code", type(error).__name__))
    return redacted(str(error)).strip().partition("\n")[0][:200]


def warn_unlogged(what: str, tracking: Tracking, error: Exception, remedy: str) -> None:
    uri = _uri_of(tracking)
    warn(f"{what} logged to MLflow at {without_secrets(uri)} ({cause_of(error, uri)}). {remedy}")


def _uri_of(tracking: Tracking) -> str:
    if (typed := _typed_uri.get()) and without_secrets(typed) == tracking.uri:
        return typed
    return tracking.uri or os.environ.get("MLFLOW_TRACKING_URI", "")


class Store:
    """One experiment in MLflow. A server gets nothing about single subjects, unless asked."""

    def __init__(self, tracking: Tracking) -> None:
        for name, value in _DEFAULTS.items():
            os.environ.setdefault(name, value)
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(name).setLevel(logging.ERROR)
        if (uri := _uri_of(tracking)).startswith(_SQLITE):
            experiment = self._open_sqlite(uri, tracking.experiment)
        else:
            self.client = MlflowClient(uri)
            experiment = self._experiment_named(tracking.experiment, None)
        self._experiment, self._uri = experiment.experiment_id, uri or self.client.tracking_uri
        # A database on this machine may keep its runs' files in a bucket.
        local = is_local(self._uri) and is_local(experiment.artifact_location)
        self.takes_subject_data = local or tracking.subject_data

    def __str__(self) -> str:
        place = f"MLflow at {without_secrets(self._uri)}"
        if self.takes_subject_data:
            return place
        return f"{place} (scores and settings only; tracking.subject_data=true sends the rest)"

    def run_name(self, folder: Path, subjects: Collection[str]) -> str:
        name = folder.absolute().name
        return name if self.takes_subject_data or not _mentions(name, subjects) else "run"

    def setting(self, key: str, value: Any, subjects: Collection[str]) -> str:
        """Return a setting's value as this store may have it."""
        text = redacted(str(value))
        if self.takes_subject_data or not isinstance(value, str | list | dict) or not value:
            return text
        path = key != "tracking.uri" and re.search(r"[/\\]", text)
        return _WITHHELD if key in _PERSONAL or path or _mentions(text, subjects) else text

    def _open_sqlite(self, uri: str, experiment: str) -> Any:
        from mlflow import MlflowClient

        # MLflow keeps a store for each URI, so a relative one would outlive a change of folder.
        path, mark, query = uri.removeprefix(_SQLITE).partition("?")
        database = Path(path).absolute()
        database.parent.mkdir(parents=True, exist_ok=True)
        # Beside the database, and not in whatever folder the run happened to start from.
        artifacts = (database.parent / "mlartifacts").as_uri()
        # Two processes that both find a store empty would both migrate it, and break it.
        with FileLock(database.with_name(f".{database.name}.lock")):
            if not database.exists():
                _create(database, artifacts)
            self.client = MlflowClient(_SQLITE + database.as_posix() + mark + query)
            return self._experiment_named(experiment, artifacts)

    def begin(self, name: str, tags: dict[str, str], began: float) -> Any:
        return self.client.create_run(self._experiment, round(began * 1000), tags, name)

    def find(self, tags: dict[str, str]) -> Any:
        wanted = " and ".join(f"tags.`{key}` = '{value}'" for key, value in tags.items())
        return next(iter(self.client.search_runs([self._experiment], wanted, max_results=1)), None)

    def finish(
        self,
        run: Any,
        config: dict[str, Any],
        metrics: dict[str, Any],
        files: list[Path],
        ended: float,
    ) -> None:
        tags = {key: str(metrics[key]) for key in ("data_fingerprint", "calibration", "simulated")}
        tags |= {f"version.{name}": version for name, version in metrics["versions"].items()}
        subjects = subjects_of(config, metrics)
        params = {
            key: self.setting(key, value, subjects)
            for key, value in dotted(config.items())
            # Only a mapping has keys that the user chose, such as labels that are names.
            if self.takes_subject_data or not _mentions(key.split(".", 2)[2:], subjects)
        }
        # A fold may hold a single subject.
        numbers = _numbers(metrics if self.takes_subject_data else metrics | {"folds": []})
        self.fill(run, params, tags, numbers, files, "FINISHED", ended)

    def fill(
        self,
        run: Any,
        params: dict[str, str],
        tags: dict[str, str],
        numbers: Iterable[tuple[str, float, int]],
        files: list[Path],
        status: str,
        ended: float,
    ) -> None:
        """Log what a run lacks, and end it. The status comes last, so it vouches for the rest."""
        from mlflow.entities import Metric, Param, RunTag

        name, when = run.info.run_id, round(ended * 1000)
        # MLflow refuses a parameter that it already has with another value, such as a moved `out`.
        new = [(key, value) for key, value in params.items() if key not in run.data.params]
        self.client.log_batch(
            name,
            [Metric(key, value, when, step) for key, value, step in numbers],
            [Param(key, value[:_LONGEST_VALUE]) for key, value in new],
            [RunTag(key, value[:_LONGEST_TAG]) for key, value in tags.items() if value],
        )
        self.attach(run, files)
        self.client.set_terminated(name, status, when)

    def attach(self, run: Any, files: list[Path]) -> None:
        if self.takes_subject_data:
            for file in files:
                self.client.log_artifact(run.info.run_id, str(file))

    def _experiment_named(self, name: str, artifacts: str | None) -> Any:
        from mlflow.exceptions import MlflowException

        if (known := self.client.get_experiment_by_name(name)) is None:
            try:
                return self.client.get_experiment(self.client.create_experiment(name, artifacts))
            except MlflowException:  # Another run may have made it meanwhile.
                if (known := self.client.get_experiment_by_name(name)) is None:
                    raise
        return known


def _mentions(text: object, subjects: Collection[str]) -> bool:
    """Tell whether a name stands in the text. A short one must be a whole word."""
    patterns = (
        re.escape(name) if len(name) >= _LONG_NAME else rf"(?<![^\W_]){re.escape(name)}(?![^\W_])"
        for name in subjects
    )
    return any(re.search(pattern, str(text), re.IGNORECASE) for pattern in patterns)


def _create(database: Path, artifacts: str) -> None:
    """Build a new store aside, since one that is killed in mid-migration can never be opened."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    for leftover in database.parent.iterdir():
        if leftover.name.startswith(f".{database.name}.part"):
            leftover.unlink()
    draft = database.with_name(f".{database.name}.part{uuid4().hex}")
    SqlAlchemyStore(_SQLITE + draft.as_posix(), artifacts).engine.dispose()
    draft.replace(database.resolve())


def _numbers(metrics: dict[str, Any]) -> Iterator[tuple[str, float, int]]:
    """Yield name, value and step. Users' names stay out, since MLflow refuses most characters."""
    logged, main = (*metrics["intervals"], "baseline", "intervals", "windows"), headline_of(metrics)
    found = [(key, value, 0) for key, value in dotted((key, metrics[key]) for key in logged)]
    found += [(f"fold.{main}", fold[main], fold["fold"]) for fold in metrics.get("folds", [])]
    for part in ("sound", "asynchronous"):
        numbers = metrics.get(part, {}).items()
        found += [(f"{part}.{key}", own, 0) for key, own in numbers if isinstance(own, float)]
    if "states" in metrics:
        found += [("states", len(metrics["states"]), 0), ("distinct", metrics["distinct"], 0)]
    if "predictor" in metrics:
        found += [(f"predictor.{key}", own, 0) for key, own in metrics["predictor"].items()]
    if "permutation" in metrics:
        found.append(("permutation.p_value", metrics["permutation"]["p_value"], 0))
    for key, value, step in found:
        ends = (
            zip((".low", ".high"), value, strict=True) if isinstance(value, list) else [("", value)]
        )
        for end, own in ends:
            if own is not None and math.isfinite(own):
                yield key + end, float(own), step


def dotted(items: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
    for key, value in items:
        if isinstance(value, dict) and all(str(name).isidentifier() for name in value):
            yield from dotted((f"{key}.{name}", item) for name, item in value.items())
        else:
            yield key, value
