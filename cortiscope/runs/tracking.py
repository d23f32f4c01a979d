"""Logging a finished run to MLflow. The files on disk never depend on it."""

import logging
import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from cortiscope.runs.config import Tracking, without_password
from cortiscope.runs.results import headline_of
from features.errors import warn

_SQLITE = "sqlite:///"
_LONGEST_VALUE = 6000


def log_run(
    tracking: Tracking,
    config: dict[str, Any],
    metrics: dict[str, Any],
    files: list[Path],
    began: float,
) -> None:
    if not tracking.enabled:
        return
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    try:
        with warnings.catch_warnings(action="ignore"):  # MLflow's are none of the user's concern
            _log(tracking, config, metrics, files, began)
    except Exception as error:  # Each store fails in its own way.
        cause = str(error).strip().partition("\n")[0][:200]
        warn(
            without_password(f"The run was not logged to MLflow at {tracking.uri} ({cause}). ")
            + f"Its results in {files[0].parent} are complete. Check tracking.uri."
        )


def _log(
    tracking: Tracking,
    config: dict[str, Any],
    metrics: dict[str, Any],
    files: list[Path],
    began: float,
) -> None:
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    artifacts, uri = None, tracking.uri
    if tracking.uri.startswith(_SQLITE):
        # Beside the database, and not in whatever folder the run happened to start from.
        database = Path(uri.removeprefix(_SQLITE)).absolute()
        # MLflow keeps a store for each URI, so a relative one would outlive a change of folder.
        home, uri = database.parent, _SQLITE + database.as_posix()
        home.mkdir(parents=True, exist_ok=True)
        artifacts = (home / "mlartifacts").as_uri()
    client = MlflowClient(uri)
    known = client.get_experiment_by_name(tracking.experiment)
    experiment = (
        known.experiment_id if known else client.create_experiment(tracking.experiment, artifacts)
    )

    tags = {key: str(metrics[key]) for key in ("data_fingerprint", "calibration", "simulated")}
    tags |= {f"version.{name}": version for name, version in metrics["versions"].items()}
    name = files[0].parent.absolute().name
    run = client.create_run(experiment, round(began * 1000), tags, name).info.run_id
    now = round(time.time() * 1000)
    params = [Param(key, str(value)[:_LONGEST_VALUE]) for key, value in dotted(config.items())]
    client.log_batch(run, [Metric(k, v, now, step) for k, v, step in _numbers(metrics)], params)
    for file in files:
        client.log_artifact(run, str(file))
    client.set_terminated(run)


def _numbers(metrics: dict[str, Any]) -> Iterator[tuple[str, float, int]]:
    """Yield name, value and step. Users' names stay out, since MLflow refuses most characters."""
    logged, main = (*metrics["intervals"], "baseline", "intervals", "windows"), headline_of(metrics)
    found = [(key, value, 0) for key, value in dotted((key, metrics[key]) for key in logged)]
    found += [(f"fold.{main}", fold[main], fold["fold"]) for fold in metrics.get("folds", [])]
    for part in ("sound", "asynchronous"):
        numbers = metrics.get(part, {}).items()
        found += [(f"{part}.{key}", own, 0) for key, own in numbers if isinstance(own, float)]
    if "permutation" in metrics:
        found.append(("permutation.p_value", metrics["permutation"]["p_value"], 0))
    for key, value, step in found:
        ends = (
            zip((".low", ".high"), value, strict=True) if isinstance(value, list) else [("", value)]
        )
        yield from ((key + end, float(own), step) for end, own in ends if math.isfinite(own))


def dotted(items: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
    for key, value in items:
        if isinstance(value, dict) and all(str(name).isidentifier() for name in value):
            yield from dotted((f"{key}.{name}", item) for name, item in value.items())
        else:
            yield key, value
