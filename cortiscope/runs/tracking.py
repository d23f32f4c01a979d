"""Logging a finished run to MLflow. The files on disk never depend on it."""

import logging
import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from uuid import uuid4

from filelock import FileLock

from cortiscope.runs.config import Tracking, without_password
from cortiscope.runs.headline import headline_of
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


def log_run(
    tracking: Tracking,
    config: dict[str, Any],
    metrics: dict[str, Any],
    files: list[Path],
    began: float,
) -> None:
    if not tracking.enabled or _in_a_sweep.get():
        return
    home = files[0].parent
    try:
        with quietly():
            store = Store(tracking)
            run = store.begin(home.absolute().name, {}, began)
            store.finish(run, config, metrics, files, time.time())
    except Exception as error:  # Each store fails in its own way.
        remedy = f"Its results in {home} are complete. Check tracking.uri."
        warn_unlogged("The run was not", tracking, error, remedy)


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


def cause_of(error: Exception) -> str:
    cause = without_password(str(error)).strip().partition("\n")[0][:200]
    return "the server does not answer" if "API request to" in cause else cause


def warn_unlogged(what: str, tracking: Tracking, error: Exception, remedy: str) -> None:
    cause = cause_of(error)
    warn(f"{what} logged to MLflow at {without_password(tracking.uri)} ({cause}). {remedy}")


class Store:
    """One experiment in MLflow."""

    def __init__(self, tracking: Tracking) -> None:
        for name, value in _DEFAULTS.items():
            os.environ.setdefault(name, value)
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(name).setLevel(logging.ERROR)
        if not tracking.uri.startswith(_SQLITE):
            self.client = MlflowClient(tracking.uri)
            self._experiment = self._experiment_named(tracking.experiment, None)
            return
        # MLflow keeps a store for each URI, so a relative one would outlive a change of folder.
        path, mark, query = tracking.uri.removeprefix(_SQLITE).partition("?")
        database = Path(path).absolute()
        database.parent.mkdir(parents=True, exist_ok=True)
        # Beside the database, and not in whatever folder the run happened to start from.
        artifacts = (database.parent / "mlartifacts").as_uri()
        # Two processes that both find a store empty would both migrate it, and break it.
        with FileLock(database.with_name(f".{database.name}.lock")):
            if not database.exists():
                _create(database, artifacts)
            self.client = MlflowClient(_SQLITE + database.as_posix() + mark + query)
            self._experiment = self._experiment_named(tracking.experiment, artifacts)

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
        self.fill(run, config, tags, _numbers(metrics), files, "FINISHED", ended)

    def fill(
        self,
        run: Any,
        config: dict[str, Any],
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
        new = [(key, value) for key, value in dotted(config.items()) if key not in run.data.params]
        self.client.log_batch(
            name,
            [Metric(key, value, when, step) for key, value, step in numbers],
            [Param(key, str(value)[:_LONGEST_VALUE]) for key, value in new],
            [RunTag(key, value[:_LONGEST_TAG]) for key, value in tags.items() if value],
        )
        for file in files:
            self.client.log_artifact(name, str(file))
        self.client.set_terminated(name, status, when)

    def _experiment_named(self, name: str, artifacts: str | None) -> str:
        from mlflow.exceptions import MlflowException

        if (known := self.client.get_experiment_by_name(name)) is None:
            try:
                return str(self.client.create_experiment(name, artifacts))
            except MlflowException:  # Another run may have made it meanwhile.
                if (known := self.client.get_experiment_by_name(name)) is None:
                    raise
        return str(known.experiment_id)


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
