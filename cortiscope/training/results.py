"""The typed result of a run, from which its files are written and its report is drawn.

Format: Metrics
---------------
`metrics.json` holds a run's results, from its held-out predictions. An undefined score is `null`.

- `task` is `classes`, `targets`, `numbers`, `words` or `states`. `headline` names the
  [score](methods.md#scores-and-intervals) that opens the report. The scores are at the top level,
  and `intervals` has their 95% intervals.
- `chance_test` is the [test against chance](methods.md#test-against-chance), and `permutation` the
  test that `permutations` asks for.
- `baseline` has the same scores for band power, and the model's gain over it.
- `subjects` and `folds` have each one's scores. `protocol` and `split_by` say what was held out,
  and `trained_only` names any subjects who [never were](methods.md#folds).
- `classes`, `confusion` and [`per_class`](methods.md#scores-of-each-class), or else `targets`, give
  the details.
- `windows` counts those that were used and left out. `repaired` and `electrode_cost` tell of [lost
  electrodes](../methods/cleaning.md).
- `confounds` names the flagged covariates. The [search for artefacts](../reviewers/reports.md) adds
  `flags`, `artefact_checks` and `retrain_with`; `suspects`, `occlusion` or an ensemble's `members`;
  and for a network `branches`, `recurrence` and `epochs`.
- `warnings`, `grave_warnings`, `simulated`, `data_fingerprint` and `versions` say what the result
  rests on.
"""

import platform
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import metadata
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from cortiscope.io.installation import __version__
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.run_files import CURVES, WEIGHTS
from cortiscope.predictor import PREDICTOR
from cortiscope.predictor.artefact_checks import ArtefactChecks
from cortiscope.predictor.card import Card
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import Novelty
from cortiscope.studies.cohort import Cohort
from cortiscope.training.artefact_checks import Check, decoder_checks, recorded_checks
from cortiscope.training.cleaning_results import Cleaning, Survival
from cortiscope.training.curves import TrainingCurves
from cortiscope.training.descriptor_results import DescriptorComparison
from cortiscope.training.episode_results import EpisodeResults
from cortiscope.training.explanations import Explanations
from cortiscope.training.person_results import PersonResults
from cortiscope.training.sleep_results import SleepResults
from cortiscope.training.summary import HEADLINES, SCORING, Headline, chance_level
from cortiscope.training.transfer import Transfer
from cortiscope.training.unfamiliar import UnfamiliarWindows
from decoders.folds import Split
from features.arrays import Array

_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "PyWavelets",
    "scikit-learn",
    "mne",
    "pandas",
    "hydra-core",
    "torch",
    "lightning",
    "onnxruntime",
)


class Scores(NamedTuple):
    """Values and their 95% intervals, by the name of the score, such as `auc`."""

    values: dict[str, float]
    intervals: dict[str, list[float]]

    def metrics(self) -> dict[str, Any]:
        return {**self.values, "intervals": self.intervals}


@dataclass(frozen=True, eq=False, kw_only=True)
class TaskResult(ABC):
    """How a model did on held-out windows. Each task has a subclass."""

    task: ClassVar[str]
    """The task's name in metrics.json, and its key in `HEADLINES`."""
    may_have_episodes: ClassVar[bool] = False

    cohort: Cohort
    """The windows that are scored."""
    split: Split
    """Its groups are the units that intervals resample. An evaluation has no folds."""
    group_column: str | None = None
    """The manifest's column, such as `litter`, if the split is by groups of subjects."""
    scored_by: str = "window"
    """Or `subject`, `animal` or `row`, whose mean outputs are then scored."""
    seed: int
    further_repeats: Sequence[Self] = ()
    """The same windows, scored on other folds. The outputs and folds here are the first repeat's,
    while `model`, `baseline` and `subject_scores` are means over all."""
    training_subjects: int | None = None
    """The number of subjects that each fold trained on, if that was limited."""
    trained_only: Sequence[str] = ()
    """The subjects whom no fold holds out, as they alone have some class."""
    session_order: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Each subject's sessions from first to last, if later ones were held out."""

    @property
    @abstractmethod
    def model(self) -> Scores: ...

    @property
    @abstractmethod
    def baseline(self) -> Scores: ...

    @property
    def flags(self) -> list[str]:
        """The artefacts that the task's own checks flag."""
        return []

    @property
    def checks(self) -> dict[str, Check]:
        """The task's own checks, by the kind of artefact. `flags` says which failed."""
        return {}

    @property
    def confounds(self) -> list[str]:
        """The covariates that go with the label."""
        return []

    @property
    def confound_check(self) -> ConfoundCheck:
        """What `ConfoundCheck.of` would read from `metrics`. By default, none was sought."""
        return ConfoundCheck(None, {}, [])

    @property
    def has_verdicts(self) -> bool:
        """Whether each subject has one class or number, so that each can be judged as a whole."""
        return False

    def chance(self, score: str) -> float:
        """Return what a constant guess gets of this score."""
        return chance_level(score)

    @abstractmethod
    def scores_of(self, index: Array) -> dict[str, float]:
        """Score some of the windows by themselves, and count them under `windows`."""

    @abstractmethod
    def predictions(self, window: float) -> pd.DataFrame: ...

    @abstractmethod
    def on_card(self, card: Card) -> Card:
        """Add to a predictor's card what only this task says there."""

    def files(self) -> dict[str, bytes]:
        return {}

    @property
    def headline(self) -> Headline:
        return HEADLINES[self.task]

    @property
    def names(self) -> list[str]:
        """Of the classes, targets, words or states."""
        return list(self.cohort.examples.classes)

    @property
    def repeats(self) -> list[Self]:
        return [self, *self.further_repeats]

    @property
    def cross_validated(self) -> bool:
        return bool(self.split.folds)

    @property
    def group_count(self) -> int:
        return len(np.unique(self.split.groups))

    @property
    def group_name(self) -> str:
        """What the folds hold out, such as `subject` or `litter`."""
        return self.group_column or self.split.held_out

    @cached_property
    def subject_windows(self) -> dict[str, Array]:
        return dict(self.cohort.table.groupby("subject").indices)

    @cached_property
    def subject_scores(self) -> dict[str, dict[str, float]]:
        return {name: self.scores_of(index) for name, index in self.subject_windows.items()}

    def metrics(self) -> dict[str, Any]:
        """Return the keys that every task has. A subclass adds its own."""
        cohort = self.cohort
        metrics = {
            "task": self.task,
            "headline": self.headline.ranked_by,
            **self.model.metrics(),
            "calibration": "subject" if cohort.examples.calibrated else "none",
            "simulated": cohort.simulated,
            "scored_by": self.scored_by,
            "resampled": {"unit": self.split.by, "count": self.group_count},
            "baseline": self.baseline.metrics(),
            "confounds": self.confounds,
            "subjects": {name: dict(scores) for name, scores in self.subject_scores.items()},
            "windows": {"used": len(cohort.table), "left_out": cohort.left_out},
            "repaired": cohort.repairs.metrics(),
            **cohort.fingerprints,
            "versions": versions(),
        }
        if self.group_column:
            metrics["group"] = self.group_column
            groups = self.split.groups
            windows = self.subject_windows.items()
            metrics["families"] = {name: int(groups[index[0]]) for name, index in windows}
        if self.cross_validated:
            metrics |= {"protocol": self.split.protocol, "split_by": self.split.held_out}
            metrics["folds"] = [
                ({"repeat": number} if self.further_repeats else {}) | fold
                for number, repeat in enumerate(self.repeats)
                for fold in repeat._fold_metrics()
            ]
        if self.training_subjects:
            metrics["training_subjects"] = self.training_subjects
        if self.trained_only:
            metrics["trained_only"] = list(self.trained_only)
        if self.session_order:
            metrics["session_order"] = dict(self.session_order)
        return metrics

    def of_all_repeats(self, table_of: Callable[[Self], pd.DataFrame]) -> pd.DataFrame:
        """Put the repeats' tables end to end. If there are several, `repeat` tells them apart."""
        if not self.further_repeats:
            return table_of(self)
        tables = (table_of(repeat).assign(repeat=n) for n, repeat in enumerate(self.repeats))
        return pd.concat(tables, ignore_index=True)

    def _fold_metrics(self) -> Iterator[dict[str, Any]]:
        table, split = self.cohort.table, self.split
        sizes = split.training_sizes or [len(train) for train, _ in split.folds]
        for number, ((_, test), size) in enumerate(zip(split.folds, sizes, strict=True)):
            fold = {"fold": number, **self.scores_of(test), "training_windows": size}
            named = ("subject", "session") if split.held_out == "session" else ("subject",)
            yield fold | {f"{name}s": sorted(set(table[name].iloc[test])) for name in named}


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoredRun:
    """What a run gives before any model is refitted to all the data."""

    scored: TaskResult
    window: float
    """Seconds."""
    novelty: Novelty | None = None
    """In an evaluation, whether the predictor was trained on these people."""
    curves: TrainingCurves | None = None
    """Only of a run that trained networks."""
    transfer: Transfer | None = None
    cpu_seconds: float | None = None
    """What it cost to train and apply the models that were scored."""
    unfamiliar: UnfamiliarWindows | None = None
    """None if the windows were not checked."""
    people: PersonResults | None = None
    """If each subject has one label or one number."""
    episodes: EpisodeResults | None = None
    """If some classes come as episodes."""

    @cached_property
    def sleep(self) -> SleepResults | None:
        """If the classes are sleep stages."""
        return SleepResults.of(self.scored.cohort, self.predictions)

    def metrics(self) -> dict[str, Any]:
        metrics = self.scored.metrics()
        if self.sleep:
            metrics["sleep"] = self.sleep.metrics()
        if self.novelty:
            metrics |= self.novelty._asdict()
        if self.curves:
            metrics["training"] = self.curves.metrics()
        if self.transfer:
            metrics["init_from"] = self.transfer.metrics()
        if self.unfamiliar:
            metrics["unfamiliar"] = self.unfamiliar.metrics()
        if self.people:
            metrics["verdicts"] = self.people.metrics()
        if self.episodes:
            metrics = self.episodes.added_to(metrics)
        return metrics | {"scoring": SCORING}

    def predictions(self) -> pd.DataFrame:
        def table_of(repeat: TaskResult) -> pd.DataFrame:
            qualities = repeat.cohort.table["quality"].to_numpy()
            table = repeat.predictions(self.window).assign(quality=qualities)
            if self.unfamiliar:
                number = self.scored.repeats.index(repeat)
                table = table.assign(quality=self.unfamiliar.qualities(table, number))
            return table.assign(fold=repeat.split.assigned) if repeat.cross_validated else table

        return self.scored.of_all_repeats(table_of)

    def files(self) -> dict[str, bytes]:
        """Return the files that only some runs have, by name."""
        files = {CURVES: csv_bytes(self.curves.table())} if self.curves else {}
        files |= self.episodes.files() if self.episodes else {}
        files |= self.sleep.files() if self.sleep else {}
        return files | self.scored.files() | (self.people.files() if self.people else {})


@dataclass(frozen=True, eq=False, kw_only=True)
class RunResult(ScoredRun):
    """What `train` and `evaluate` give."""

    predictor: Predictor
    explanations: Explanations | None = None
    """Of the decoder that training refitted."""
    differences: DescriptorComparison | None = None
    """What differs between the classes of the study that was trained on."""
    cleaning: Cleaning | None = None
    retest: Survival | None = None
    """If this run leaves out the bands or channels that an earlier one was flagged for."""
    predictor_file: bytes | None = None
    """None in an evaluation, and for a model that has no stored form."""
    weights_file: bytes | None = None
    """Only of a run that trained networks."""
    trained_on: list[str] | None = None
    """The subjects of the predictor's own study, if the scores are of another."""

    def metrics(self) -> dict[str, Any]:
        metrics = super().metrics()
        if self.trained_on is not None:
            metrics["trained_on"] = {
                "subjects": self.trained_on,
                "samples_fingerprint": self.predictor.card.fingerprint,
            }
        if (cost := self.predictor.card.electrode_cost) and self.scored.cross_validated:
            metrics["electrode_cost"] = cost.metrics()
        if self.explanations:
            metrics |= self.explanations.metrics()
            metrics["flags"] = flags_of(self.scored, self.explanations)
        if self.scored.cross_validated:
            metrics["artefact_checks"] = self.predictor.card.checks
        if self.cleaning:
            metrics |= self.cleaning.metrics()
        if self.differences:
            metrics |= self.differences.metrics()
        return metrics

    def files(self) -> dict[str, bytes]:
        files = {PREDICTOR: self.predictor_file} if self.predictor_file else {}
        if self.explanations:
            files |= self.explanations.files()
        if self.differences:
            files |= self.differences.files()
        if self.weights_file:
            files[WEIGHTS] = self.weights_file
        return files | super().files()


def mean_scores(repeats: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Average each score over the repeats. A count that is the same in all stays an integer."""
    columns = {key: [scores[key] for scores in repeats] for key in repeats[0]}
    return {
        key: values[0] if len(set(values)) == 1 else float(np.mean(values))
        for key, values in columns.items()
    }


def flags_of(scored: TaskResult, explanations: Explanations | None) -> list[str]:
    return [*(explanations.flags if explanations else ()), *scored.flags]


def checks_of(scored: TaskResult, explanations: Explanations | None) -> ArtefactChecks:
    checks = decoder_checks(explanations.members, explanations.sensors) if explanations else {}
    return recorded_checks(flags_of(scored, explanations), checks | scored.checks)


def evaluation_split(cohort: Cohort) -> Split:
    """Return a split with no folds, whose groups are families if there are any, or subjects."""
    metadata = cohort.examples.metadata
    if metadata.group is None:
        return Split("subject", metadata.subject, [])
    return Split("group", metadata.group, [])


_version_of = cache(metadata.version)


def versions() -> dict[str, str]:
    installed = {name: _version_of(name) for name in _LIBRARIES}
    return {"cortiscope": __version__, "python": platform.python_version(), **installed}
