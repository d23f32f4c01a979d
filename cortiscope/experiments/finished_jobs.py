"""Reading from a finished run's folder what a comparison needs, down to each person's score."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.experiments import run_folder
from cortiscope.experiments.run_folder import COST
from cortiscope.io.outputs import escape_formula
from cortiscope.io.run_files import CONFIG, PREDICTIONS, REPORT, SUBJECTS
from cortiscope.predictor.migrations import with_current_targets
from cortiscope.studies.data import Data
from cortiscope.training.entries import DataSource, FinishedJob, PersonScores
from cortiscope.training.summary import RunSummary
from decoders.statistics import scores
from decoders.statistics.paired import pseudo_values
from features.errors import InputError

Metrics = Mapping[str, Any]

TRUE_CLASS = "true_class_probability"
# These say how the recordings are read, cut or filtered, and not which they are.
_HANDLING = {setting.name for setting in fields(Data)} | {
    "encoding",
    "offset",
    "rename",
    "similar_names",
    "stage_seconds",
    "trial_seconds",
    "use_bad_channels",
}


class JobFolder(NamedTuple):
    path: Path
    name: str
    """The path as the page links it."""
    settings: Mapping[str, str]
    """Those that were swept."""


def read_jobs(folders: Iterable[JobFolder]) -> list[FinishedJob]:
    """Read the jobs. Those with the same data all take the headline score of the first.

    A run chooses that score by the shares of its classes, which depend on its windows.
    """
    jobs: list[FinishedJob] = []
    firsts: list[FinishedJob] = []
    for folder in folders:
        job = _read_job(folder)
        alike = (
            first
            for first in firsts
            if first.source.same_as(job.source) and first.run.task == job.run.task
        )
        if (first := next(alike, None)) is None:
            firsts.append(job)
        elif first.run.ranked_by != job.run.ranked_by:
            job = _read_job(folder, headline=first.run.ranked_by)
        jobs.append(job)
    return jobs


def _read_job(job: JobFolder, **changes: str) -> FinishedJob:
    folder = job.path
    metrics = run_folder.read_metrics(folder) | changes
    config = run_folder.read_config(folder) if (folder / CONFIG).is_file() else {}
    try:
        return _job(*job, metrics, config)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The scores in {folder} cannot be read ({type(error).__name__}: {str(error)[:80]}). "
            "Restore the files that cortiscope wrote there, or run it again."
        ) from error


def _job(
    folder: Path, name: str, settings: Mapping[str, str], metrics: Metrics, config: Metrics
) -> FinishedJob:
    run, model = RunSummary.of(metrics), config.get("model", {})
    folds = [frozenset(fold["subjects"]) for fold in metrics.get("folds", [])]
    everyone = len(run.subjects) + len(metrics.get("trained_only", ()))
    others = fmean(everyone - len(fold) for fold in folds) if folds else 0.0
    cost = json.loads(run_folder.read_text(folder / COST) or "{}")
    return FinishedJob(
        folder=name,
        settings=settings,
        run=run,
        people=_person_scores(folder, metrics, run),
        model=model.get("name") or model.get("_target_", "predictor").rpartition(".")[2],
        source=_source((config.get("test") or config).get("data", {}), metrics),
        protocol=metrics.get("protocol", "new_subjects") if folds else "evaluation",
        folds=frozenset(folds),
        families=_families(metrics.get("families", {})),
        shares_training=metrics.get("split_by") in ("subject", "group"),
        training_subjects=config.get("split", {}).get("training_subjects") or others,
        seen_in_training=metrics.get("seen_in_training", []),
        cpu_seconds=cost.get("cpu_seconds"),
        has_report=(folder / REPORT).is_file(),
    )


def _families(numbers: Mapping[str, int]) -> dict[str, str]:
    """Name each subject's family after its first member, whatever number a run gave it."""
    first = {number: name for name, number in sorted(numbers.items(), reverse=True)}
    return {name: first[number] for name, number in numbers.items()}


def _source(data: Metrics, metrics: Metrics) -> DataSource:
    data = with_current_targets(dict(data))
    chosen = {
        key: value for key, value in data.items() if key not in _HANDLING and value is not None
    }
    name, cohort = "simulated", f"{data.get('_target_')} {data.get('seed')}"
    if data.get("path"):
        path = Path(data["path"])
        name = path.parent.name if path.stem == "manifest" else path.stem
        cohort = str(path.parent if path.suffix else path)
    labels = metrics.get("classes") or metrics.get("targets") or [metrics.get("target", "")]
    return DataSource(
        name=name,
        selection=json.dumps(chosen, sort_keys=True),
        fingerprint=metrics["data_fingerprint"],
        labels=() if "states" in metrics else tuple(labels),
        cohort=cohort,
    )


def _person_scores(folder: Path, metrics: Metrics, run: RunSummary) -> PersonScores:
    def column(key: str) -> pd.Series:
        by_subject = {name: scored[key] for name, scored in metrics["subjects"].items()}
        return pd.Series(by_subject, dtype=float)

    if "mae" in metrics:
        table = _read(folder / SUBJECTS, run)
        return PersonScores("mae", column("mae"), _pseudo_values(table, run, []))
    # A person who has one class has no AUC, and no kappa that means anything.
    if "auc" in metrics and (single := column("auc").isna()).mean() >= 0.5:
        table = _read(folder / (PREDICTIONS if run.scored_by == "window" else SUBJECTS), run)
        table["label"] = pd.Index(map(escape_formula, metrics["classes"])).get_indexer(table.label)
        outputs = [escape_formula(f"p_{name}") for name in metrics["classes"]]
        given = table[outputs].to_numpy(float)[np.arange(len(table)), table["label"]]
        right = pd.Series(given).groupby(table["subject"]).mean()
        return PersonScores(TRUE_CLASS, right[run.subjects], _pseudo_values(table, run, outputs))
    found = column(run.ranked_by)
    return PersonScores(run.ranked_by, found.mask(single) if "auc" in metrics else found)


def _read(path: Path, run: RunSummary) -> pd.DataFrame:
    """Keep names such as `007` and `NA` as text, and drop the apostrophe that guards `-1`."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table["subject"] = table["subject"].map({escape_formula(name): name for name in run.subjects})
    return table if "repeat" in table else table.assign(repeat="0")


def _pseudo_values(table: pd.DataFrame, run: RunSummary, outputs: list[str]) -> pd.Series:
    """Score everyone but one, for each one in turn. `outputs` are the columns of the classes."""
    draws, left_out = 1 - np.eye(len(run.subjects)), []
    for _, rows in table.groupby("repeat"):
        people = pd.Index(run.subjects).get_indexer(rows["subject"])
        with np.errstate(invalid="ignore", divide="ignore"):
            if outputs:
                labels, probabilities = rows["label"].to_numpy(), rows[outputs].to_numpy(float)
                found = scores.weighted(labels, probabilities, people, draws)
            else:
                keys = ("label", "prediction", "training_mean")
                numbers, estimates, guesses = (rows[[key]].to_numpy(float) for key in keys)
                found = scores.number_scores(numbers, estimates, guesses, people, draws)
        left_out.append(found[run.ranked_by])
    score = np.nan if run.score is None else run.score
    return pd.Series(pseudo_values(score, np.mean(left_out, axis=0)), run.subjects)
