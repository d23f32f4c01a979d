"""Finished jobs, sorted for a comparison: by the study that scored them, and then by model.

Jobs that differ only by a seed are one entry. Scores of different studies are never ranked.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean, stdev
from typing import NamedTuple, TypeVar

import pandas as pd

from cortiscope.io.wording import counted, score_name
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.training.summary import RunSummary

T = TypeVar("T")
STUDY, MODEL = "study", "model"
"""The settings that tell a suite's jobs apart."""
ALL = "all"
"""The name of the studies taken together."""
SEEDS = ("seed", "split.seed")
TRAINING_SUBJECTS = "split.training_subjects"


class PersonScores(NamedTuple):
    """Both series are indexed by subject."""

    metric: str
    scores: pd.Series
    """Each person's headline score, or what stands in for one that a single person cannot have."""
    pseudo_values: pd.Series | None = None
    """In that case, each person's part in the pooled headline score."""

    @property
    def compared(self) -> pd.Series:
        return self.scores if self.pseudo_values is None else self.pseudo_values


class DataSource(NamedTuple):
    """What tells two studies apart, even if their people have the same names."""

    name: str
    selection: str
    """The settings that choose the recordings and their labels."""
    fingerprint: str
    labels: tuple[str, ...]
    """The names of the classes or targets."""
    cohort: str
    """Where this is the same, the same name is taken to mean the same person."""

    def same_as(self, other: "DataSource") -> bool:
        same_data = self.selection == other.selection or self.fingerprint == other.fingerprint
        return same_data and self.labels == other.labels


@dataclass(frozen=True, eq=False)
class FinishedJob:
    folder: str
    """Relative to the page that compares it."""
    settings: Mapping[str, str]
    """The settings that were swept."""
    run: RunSummary
    people: PersonScores
    model: str
    source: DataSource
    protocol: str
    folds: frozenset[frozenset[str]]
    """The people whom each fold holds out."""
    families: Mapping[str, str]
    """By subject, if relatives were held out together."""
    shares_training: bool
    """Whether each person also trained the models that scored the others."""
    training_subjects: float
    """How many people a fold trained on."""
    seen_in_training: Sequence[str]
    """The test study's people who have the names or the samples of people that were trained on."""
    cpu_seconds: float | None
    has_report: bool

    @property
    def compared_name(self) -> str:
        """Of the score by which it is compared with another job."""
        if self.people.pseudo_values is None:
            return f"{score_name(self.run.ranked_by)} within each person"
        return score_name(self.run.ranked_by, self.run.scored_by)


class Failed(NamedTuple):
    folder: str
    settings: Mapping[str, str]
    cause: str


@dataclass(frozen=True, eq=False)
class Entry:
    """One model in one study. Its numbers are means over its jobs, which differ only by seed."""

    model: str
    jobs: Sequence[FinishedJob]

    @property
    def job(self) -> FinishedJob:
        """The job that stands for the entry: the first, and not the one with the luckiest seed."""
        return self.jobs[0]

    @property
    def score(self) -> float:
        return _mean(job.run.score for job in self.jobs)

    @property
    def sd(self) -> float:
        """Between the seeds."""
        scores = [job.run.score for job in self.jobs if job.run.score is not None]
        return stdev(scores) if len(scores) > 1 else math.nan

    @property
    def interval(self) -> list[float]:
        return [_mean(job.run.interval[end] for job in self.jobs) for end in (0, 1)]

    @property
    def baseline(self) -> float:
        return _mean(job.run.baseline for job in self.jobs)

    @property
    def cpu_seconds(self) -> float:
        """Of its slowest job, since the others may have found its features in the cache."""
        known = (job.cpu_seconds for job in self.jobs if job.cpu_seconds is not None)
        return max(known, default=math.nan)

    @cached_property
    def person_scores(self) -> pd.Series:
        return pd.concat([job.people.scores for job in self.jobs], axis=1).mean(axis=1)

    @cached_property
    def compared(self) -> pd.Series:
        return pd.concat([job.people.compared for job in self.jobs], axis=1).mean(axis=1)


@dataclass(frozen=True, eq=False)
class StudyScores:
    name: str
    entries: Sequence[Entry]
    whole: str
    """The study's name without the number of training subjects, where that was swept."""

    @property
    def job(self) -> FinishedJob:
        """Any job, for what all of them have in common."""
        return self.entries[0].job

    @property
    def jobs(self) -> list[FinishedJob]:
        return [job for entry in self.entries for job in entry.jobs]

    @property
    def metric(self) -> str:
        return self.job.run.ranked_by

    @property
    def scored_by(self) -> str:
        return " or by ".join(dict.fromkeys(job.run.scored_by for job in self.jobs))

    @property
    def score_name(self) -> str:
        return score_name(self.metric, self.scored_by)

    @property
    def pooled(self) -> bool:
        return self.job.people.pseudo_values is not None

    def entry(self, model: str) -> Entry | None:
        return next((entry for entry in self.entries if entry.model == model), None)


def confounds_of(jobs: Iterable[FinishedJob]) -> ConfoundCheck:
    return ConfoundCheck.joined(job.run.confound_check for job in jobs)


def studies_of_suite(jobs: Sequence[FinishedJob]) -> list[StudyScores]:
    """Keep the order and the names that the jobs' settings give."""
    return [
        study
        for name, members in _grouped(jobs, lambda job: job.settings[STUDY]).items()
        for study in _by_training_subjects(name, members, lambda job: job.settings[MODEL])
    ]


def studies_of_sweep(jobs: Sequence[FinishedJob]) -> list[StudyScores]:
    """Put together the jobs that were scored on the same people, the best entry first."""
    groups: list[list[FinishedJob]] = []
    for job in jobs:
        if group := next((group for group in groups if not mismatch(group[0], job)), None):
            group.append(job)
        else:
            groups.append([job])

    def varies(key: str, members: Sequence[FinishedJob]) -> bool:
        return len({job.settings[key] for job in members}) > 1

    keys = compared_keys(jobs[0])
    of_study = [
        key for key in keys if varies(key, jobs) and not any(varies(key, g) for g in groups)
    ]
    of_model = [key for key in keys if key not in of_study]

    chosen = {job: {key: job.settings[key] for key in of_model} for job in jobs}
    exact = {label(settings, rounded=False) for settings in chosen.values()}
    rounded = len(set(map(label, chosen.values()))) == len(exact)

    def model_of(job: FinishedJob) -> str:
        return label(chosen[job], rounded) or job.model

    names = [label({key: group[0].settings[key] for key in of_study}) for group in groups]
    names = [name or group[0].source.name for name, group in zip(names, groups, strict=True)]
    studies = []
    for number, (name, group) in enumerate(zip(names, groups, strict=True), 1):
        if names.count(name) > 1:
            name += f" (set {number}, of {counted(len(group[0].run.subjects), 'subject')})"
        for study in _by_training_subjects(name, group, model_of):
            entries = sorted(study.entries, key=_worse)
            studies.append(StudyScores(study.name, entries, study.whole))
    return studies


def compared_keys(job: FinishedJob) -> list[str]:
    """Name the swept settings that are neither seeds nor the number of training subjects."""
    return [key for key in job.settings if key.lstrip("+") not in (*SEEDS, TRAINING_SUBJECTS)]


def mismatch(first: FinishedJob, second: FinishedJob) -> str:
    """Say why two jobs' scores cannot be ranked, or nothing if they can."""
    if first.run.ranked_by != second.run.ranked_by or first.run.task != second.run.task:
        return "have different kinds of score"
    if set(first.run.subjects) != set(second.run.subjects):
        return "held out different people"
    if not first.source.same_as(second.source):
        return "held out people of the same names, but with other recordings or labels"
    return ""


def label(settings: Mapping[str, str], rounded: bool = True) -> str:
    return " ".join(f"{key}={short_value(v) if rounded else v}" for key, v in settings.items())


def short_value(value: str) -> str:
    """Round a sampler's number of sixteen digits to four."""
    try:
        return f"{float(value):.4g}" if "." in value and len(value) > 12 else value
    except ValueError:
        return value


def _by_training_subjects(
    name: str, jobs: Sequence[FinishedJob], model_of: Callable[[FinishedJob], str]
) -> list[StudyScores]:
    """More people to train on is no better model, so each number of them is a study by itself."""

    def size_of(job: FinishedJob) -> str:
        given = {key.lstrip("+"): value for key, value in job.settings.items()}
        return given.get(TRAINING_SUBJECTS, "null").replace("null", "all")

    sizes = _grouped(jobs, size_of).values()
    name = f"the study {name}" if name == ALL else name
    studies = []
    for members in sorted(sizes, key=lambda members: members[0].training_subjects):
        entries = [Entry(model, seeds) for model, seeds in _grouped(members, model_of).items()]
        title = f"{name}, trained on {size_of(members[0])}" if len(sizes) > 1 else name
        studies.append(StudyScores(title, entries, name))
    return studies


def _grouped(
    jobs: Iterable[FinishedJob], key: Callable[[FinishedJob], T]
) -> dict[T, list[FinishedJob]]:
    groups: dict[T, list[FinishedJob]] = {}
    for job in jobs:
        groups.setdefault(key(job), []).append(job)
    return groups


def _worse(entry: Entry) -> float:
    return math.inf if math.isnan(entry.score) else -entry.score


def _mean(values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None]
    return fmean(known) if known else math.nan
