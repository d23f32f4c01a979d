"""Logging a finished run to MLflow. The files on disk never depend on it.

Format: Runs in MLflow
----------------------
A run logs its settings under dotted names, its scores, and a network's losses in each epoch. A
[registered predictor](../clinicians/predicting.md) points at its run. The tags are:

- `version.<library>`, and `data_fingerprint`, which hashes the recordings' content and their rows.
- `flags` and `confounds`: Their names, `none` or `not tested`. So the filter
  `tags.confounds = 'none'` finds the runs that were tested and have none.
- One for each flag and confound, such as `flag.eyes` or `confound.day`.
- `confound_verdict`, the gravest, and `confounds_not_excluded`, which a small study leaves open.

What else is logged depends on the store:

- **SQLite or a folder on this machine:** The run's files, and each fold's score.
- **Any server, even on localhost, or a store that keeps its files in a bucket:** No files. Paths,
  `purpose`, `population` and `amplifier` are withheld. So is any setting that names a subject, or
  that chooses subjects, sessions or rows.
- **A server, with `tracking.subject_data=true`:** Everything, with the subjects' names, their
  predictions, the report and the predictor.

A URI's password, token and secret parameters are never stored or printed, so give `tracking.uri`
again when you repeat a run that had one. `config.yaml` names a store on this machine by its whole
path, so a repeat from another folder logs to the same one. If logging fails, the run warns with the
cause, and its folder is complete. Any number of runs may start together on a new SQLite store.
MLflow's telemetry is off, unless you set `MLFLOW_DISABLE_TELEMETRY=false`.
"""

import csv
import hashlib
import re
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from cortiscope.experiments import run_folder
from cortiscope.io.mlflow_client import (
    StoreError,
    artifact_folder,
    connect,
    describe_failure,
    store_uri,
)
from cortiscope.io.run_files import CURVES
from cortiscope.io.uris import is_local, redacted, without_secrets
from cortiscope.predictor import PREDICTOR
from cortiscope.predictor.artefact_checks import ArtefactChecks
from cortiscope.predictor.confound_check import NOT_TESTED, ConfoundCheck
from cortiscope.predictor.registry import MODEL_HASH_TAG, model_hash
from cortiscope.training.config import Tracking
from cortiscope.training.summary import HEADLINES
from features.errors import warn

_LONGEST_KEY = 250
_LONGEST_VALUE = 6000
_LONGEST_TAG = 5000
_LONGEST_RUN_NAME = 250
# Settings that may hold free text, or what tells a subject or a visit. Any other path is known by
# its slashes.
_PERSONAL = {
    "amplifier",
    "data.path",
    "data.sessions",
    "data.sounds",
    "data.subjects",
    "data.where",
    "out",
    "population",
    "predictor",
    "purpose",
    "split.session_order",
    "split.set_aside",
    "subjects",
    "trainer.init_from",
    "trainer.resume",
}
_WITHHELD = "(withheld)"
_LONG_NAME_LETTERS = 4


def log_run(tracking: Tracking, folder: Path, began: float) -> None:
    """Log the finished run in `folder`, or warn that the store has failed."""
    if not tracking.enabled:
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            store = MlflowStore(tracking)
            run = store.begin(store.run_name(folder, _subject_names(folder)), {}, began)
            with store.ending_on_failure(run):
                store.finish(run, folder, time.time())
    except Exception as error:  # Each store fails in its own way.
        warn_unlogged("The run was not", tracking, error, f"Its results in {folder} are complete.")
    else:
        print(f"Logged to: {store}", flush=True)


def _subject_names(folder: Path) -> list[str]:
    metrics = run_folder.read_metrics(folder)
    aside = run_folder.read_config(folder).get("split", {}).get("set_aside")
    named = [*metrics["subjects"], *metrics.get("seen_in_training", ())]
    named += metrics.get("trained_only", ())
    for key in ("init_from", "trained_on"):
        named += metrics.get(key, {}).get("subjects", ())
    return named + aside if isinstance(aside, list) else named


def warn_unlogged(what: str, tracking: Tracking, error: Exception, outcome: str) -> None:
    failure = describe_failure(error, store_uri(tracking.uri), "tracking.uri")
    warn(f"{what} logged to {failure} {outcome}")


def _flag_tags(kind: str, names: Collection[str]) -> dict[str, str]:
    """Return a tag that lists the names, as `flags`, and one to filter by for each: `flag.eyes`."""
    return {f"{kind}s": ", ".join(names) or "none"} | {
        _valid_key(f"{kind}.{name}"): "true" for name in names
    }


def artefact_tags(checks: ArtefactChecks) -> dict[str, str]:
    return _flag_tags("flag", checks.flags) if checks.any_made else {"flags": NOT_TESTED}


def confound_tags(check: ConfoundCheck, shown: Callable[[str], str] = str) -> dict[str, str]:
    """`shown` gives a covariate's name as the store may have it."""
    if check.flagged is None:
        return {"confounds": check.cell}
    return _flag_tags("confound", [*map(shown, check.flagged)]) | {
        "confound_verdict": check.verdict or "none",
        "confounds_not_excluded": ", ".join(map(shown, check.not_excluded)) or "none",
    }


class MlflowStore:
    """One experiment in MLflow. A server gets nothing about single subjects, unless asked."""

    def __init__(self, tracking: Tracking) -> None:
        self._uri = store_uri(tracking.uri)
        self.client = connect(self._uri)
        experiment = self._experiment_named(tracking.experiment)
        self._experiment = experiment.experiment_id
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
        # `test.data.subjects` counts as `data.subjects`, and `data.where.site` as `data.where`.
        personal = ".".join(key.removeprefix("test.").split(".")[:2]) in _PERSONAL
        return _WITHHELD if personal or path or _mentions(text, subjects) else text

    def confound_tags(self, check: ConfoundCheck, subjects: Collection[str]) -> dict[str, str]:
        return confound_tags(check, lambda name: self.setting("", name, subjects))

    def begin(self, name: str, tags: dict[str, str], began: float) -> Any:
        return self.client.create_run(
            self._experiment, round(began * 1000), tags, _valid_text(name, _LONGEST_RUN_NAME)
        )

    def rename(self, run_id: str, name: str) -> None:
        self.client.update_run(run_id, name=_valid_text(name, _LONGEST_RUN_NAME))

    def find(self, tags: dict[str, str]) -> Any:
        wanted = " and ".join(f"tags.`{key}` = '{value}'" for key, value in tags.items())
        return next(iter(self.client.search_runs([self._experiment], wanted, max_results=1)), None)

    def finish(self, run: Any, folder: Path, ended: float) -> None:
        """Log the settings, scores and files of the finished run in `folder`."""
        config, metrics = run_folder.read_config(folder), run_folder.read_metrics(folder)
        subjects = _subject_names(folder)
        tags = {key: str(metrics[key]) for key in ("data_fingerprint", "calibration", "simulated")}
        tags |= {f"version.{name}": version for name, version in metrics["versions"].items()}
        checks = ArtefactChecks(metrics.get("flags", []), metrics.get("artefact_checks"), {})
        tags |= artefact_tags(checks)
        tags |= self.confound_tags(ConfoundCheck.of(metrics), subjects)
        files = run_folder.result_files(folder)
        if folder / PREDICTOR in files:
            tags[MODEL_HASH_TAG] = model_hash(folder / PREDICTOR)
        params = {
            key: self.setting(key, value, subjects)
            for key, value in run_folder.with_dotted_keys(config).items()
            # Only a mapping has keys that the user chose, such as labels that are names.
            if self.takes_subject_data or not _mentions(key.split(".", 2)[2:], subjects)
        }
        # A fold may hold a single subject.
        numbers = _metric_values(metrics if self.takes_subject_data else metrics | {"folds": []})
        numbers = chain(numbers, _curve_values(folder) if "training" in metrics else ())
        self.log_and_end(run, params, tags, numbers, files, "FINISHED", ended)

    def log_and_end(
        self,
        run: Any,
        params: dict[str, str],
        tags: dict[str, str],
        numbers: Iterable[tuple[str, float, int]],
        files: list[Path],
        status: str,
        ended: float,
    ) -> None:
        """Log what a run lacks, and end it. The status comes last, to mark it as whole."""
        from mlflow.entities import Metric, Param, RunTag

        run_id = run.info.run_id
        when = round(ended * 1000)
        # MLflow refuses a parameter that it already has with another value, such as a moved `out`.
        new = {_valid_key(key): value for key, value in params.items()}
        new = {key: value for key, value in new.items() if key not in run.data.params}
        self.client.log_batch(
            run_id,
            [Metric(_valid_key(key), value, when, step) for key, value, step in numbers],
            [Param(key, _valid_text(value, _LONGEST_VALUE)) for key, value in new.items()],
            [RunTag(key, _valid_text(value, _LONGEST_TAG)) for key, value in tags.items() if value],
        )
        self.attach(run, files)
        self.client.set_terminated(run_id, status, when)

    @contextmanager
    def ending_on_failure(self, run: Any) -> Iterator[None]:
        """Leave no run as RUNNING because logging it has failed or was interrupted."""
        try:
            yield
        except BaseException as error:
            with suppress(Exception):
                status = "FAILED" if isinstance(error, Exception) else "KILLED"
                self.client.set_terminated(run.info.run_id, status)
            raise

    def attach(self, run: Any, files: list[Path]) -> None:
        if self.takes_subject_data:
            folders = {file.parent for file in files}
            for file in files:
                within = file.parent.name if file.parent.parent in folders - {file.parent} else None
                self.client.log_artifact(run.info.run_id, str(file), within)

    def _experiment_named(self, name: str) -> Any:
        from mlflow.exceptions import MlflowException

        if (known := self.client.get_experiment_by_name(name)) is None:
            artifacts = artifact_folder(self._uri)
            try:
                return self.client.get_experiment(self.client.create_experiment(name, artifacts))
            except MlflowException:  # Another run may have made it meanwhile.
                if (known := self.client.get_experiment_by_name(name)) is None:
                    raise
        if known.lifecycle_stage == "deleted":
            raise StoreError(
                f"its experiment {name} is deleted",
                f"Restore that with `mlflow experiments restore -x {known.experiment_id}`, or name "
                "another with tracking.experiment.",
            )
        return known


def _mentions(text: object, subjects: Collection[str]) -> bool:
    """Tell whether a name stands in the text. A short one must be a whole word."""
    patterns = (
        re.escape(name)
        if len(name) >= _LONG_NAME_LETTERS
        else rf"(?<![^\W_]){re.escape(name)}(?![^\W_])"
        for name in subjects
    )
    return any(re.search(pattern, str(text), re.IGNORECASE) for pattern in patterns)


def _valid_key(key: str) -> str:
    """MLflow refuses a whole batch for one long key, or one with a sign such as a Hindi vowel's."""
    valid = re.sub(r"[^\w./ -]|(?<!\w)/|/(?!\w)", "_", key)
    if valid == key and len(key) <= _LONGEST_KEY:
        return key
    digest = hashlib.sha256(ascii(key).encode()).hexdigest()[:8]  # It keeps such keys apart.
    return f"{valid[: _LONGEST_KEY - 9]}-{digest}"


def _valid_text(text: str, length: int) -> str:
    """A path may hold bytes that are no UTF-8, which no store takes."""
    return text.encode(errors="backslashreplace").decode()[:length]


def _curve_values(folder: Path) -> Iterator[tuple[str, float, int]]:
    """Yield each network's curves, as in `fold0/search/val_loss`, with the epoch as the step."""
    rows = list(csv.DictReader(run_folder.read_text(folder / CURVES).splitlines()))
    ensemble = any(row["member"] != "1" for row in rows)
    for row in rows:
        fit, member, stage = (row.pop(key) for key in ("fit", "member", "stage"))
        place = f"{fit}/member{member}/{stage}" if ensemble else f"{fit}/{stage}"
        epoch = int(row.pop("epoch"))
        if row.pop("kept") == "True":
            yield f"{place}/epoch_kept", epoch, 0
        for name, value in row.items():
            if value:
                yield f"{place}/{re.sub(r'[^A-Za-z0-9_-]', '_', name)}", float(value), epoch


def _metric_values(metrics: dict[str, Any]) -> Iterator[tuple[str, float, int]]:
    """Yield name, value and step. Users' names stay out, since MLflow refuses most characters."""
    keys = (*metrics["intervals"], "baseline", "intervals", "windows")
    values = run_folder.with_dotted_keys({key: metrics[key] for key in keys})
    for part in ("sound", "asynchronous"):
        items = metrics.get(part, {}).items()
        values |= {f"{part}.{key}": value for key, value in items if isinstance(value, float)}
    if "states" in metrics:
        values |= {"states": len(metrics["states"]), "distinct": metrics["distinct"]}
    values |= {f"predictor.{key}": value for key, value in metrics.get("predictor", {}).items()}
    if "permutation" in metrics:
        values["permutation.p_value"] = metrics["permutation"]["p_value"]
    headline = HEADLINES[metrics["task"]].score
    numbers = []
    for key, value in values.items():
        if isinstance(value, list):
            numbers += [(f"{key}.low", value[0], 0), (f"{key}.high", value[1], 0)]
        else:
            numbers.append((key, value, 0))
    for step, fold in enumerate(metrics.get("folds", [])):
        numbers.append((f"fold.{headline}", fold[headline], step))
    yield from ((key, float(value), step) for key, value, step in numbers if value is not None)
