"""The held-out scores of classes: of all together, of each, and of the one to be found.

Method: Scores of each class
----------------------------
The report of `train` and `evaluate`, and `per_class` in `metrics.json`, give each class's
`sensitivity`, `specificity`, `precision`, `f1` and `average_precision` against the rest, with their
`intervals`, its `support` and its `share`. Each window, or with `score_by` each subject, is called
as its `prediction`.

- Heads weigh the classes equally, so a rare class gets a fair sensitivity and a low precision. Its
  average precision needs no threshold, and a guess would get its `share`.
- Intervals resample people, and are widened for the number who have the class. All but that of the
  average precision are at least as wide as Wilson's, so six patients who are all found give 0.61
  to 1.
- The scores of the `positive` class are also at the top of `metrics.json`, and the figures show
  that class. Of two classes it is by default the one that is not named like `control`, `healthy`,
  `wildtype`, `rest`, `standard` or `0`. `WT mice`, `Shank3+/+`, `HC`, `sham`, `vehicle` and
  `no_seizure` count too, in any letter case. If both or neither are so named, there is none until
  you choose. The card has its sensitivity and specificity, and `evaluate` takes its predictor's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from cortiscope.io.labels import control_among, matching_label
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.run_files import SUBJECTS
from cortiscope.io.wording import listed
from cortiscope.predictor.card import Card
from cortiscope.predictor.tables import class_columns
from cortiscope.training.label_results import LabelResult, ScoredUnits
from cortiscope.training.probability_results import Mapped, ProbabilityScores
from cortiscope.training.results import Scores
from cortiscope.training.summary import Headline, chance_level, headline_of
from decoders.folds import has_one_label
from decoders.probabilities import with_prevalence
from decoders.statistics import scores
from decoders.statistics.agreement import bootstrap_counts
from decoders.statistics.class_scores import class_scores, wilson_intervals
from features.arrays import Array
from features.errors import InputError

T = TypeVar("T")


class Smoothing(NamedTuple):
    unsmoothed: dict[str, float]
    """The scores without it."""
    changes: int
    """Of label, within the recordings."""
    dwell: dict[str, float]
    transitions: list[list[float]]


class ClassScores(NamedTuple):
    scores: Scores
    support: int
    """How many of the scored windows, or subjects, are of this class."""
    share: float
    """Its share of them, which is also the precision and the average precision of a guess."""

    def metrics(self) -> dict[str, Any]:
        return self.scores.metrics() | {"support": self.support, "share": self.share}


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassResult(LabelResult):
    task = "classes"
    may_have_episodes = True

    unsmoothed: Array | None = None
    """The outputs before any smoothing or map."""
    mapped: tuple[Mapped, Mapped] | None = None
    """How the model's and the baseline's outputs came through their maps."""
    smoothing: Smoothing | None = None
    ranked_by: str = ""
    """In an evaluation, the predictor's headline score, so that the two can be compared."""

    def with_held_out_maps(self, trained_only: Array) -> Self:
        """Map the probabilities of a cross-validation, with no group's own labels in its map.

        `trained_only` counts each class's windows in the subjects whom no fold holds out.
        """
        examples, groups = self.cohort.examples, self.split.groups
        model = baseline = Mapped.held_out(self.outputs, examples, groups, trained_only)
        if self.baseline_outputs is not self.outputs:
            baseline = Mapped.held_out(self.baseline_outputs, examples, groups, trained_only)
        return replace(
            self, outputs=model.outputs, baseline_outputs=baseline.outputs, mapped=(model, baseline)
        )

    @cached_property
    def probabilities(self) -> ProbabilityScores | None:
        mapped = [repeat.mapped[0] for repeat in self.repeats if repeat.mapped]
        labels, groups = self.cohort.examples.labels, self.split.groups
        return ProbabilityScores(mapped, labels, groups, self.seed) if mapped else None

    @cached_property
    def headline(self) -> Headline:
        fitting = headline_of(self.task, self.names, self._class_sizes)
        return fitting._replace(ranked_by=self.ranked_by or fitting.ranked_by)

    @property
    def has_verdicts(self) -> bool:
        examples = self.cohort.examples
        return bool(has_one_label(examples.metadata.subject, examples.labels).all())

    @cached_property
    def confusion(self) -> Array:
        return scores.confusion(self.units.labels, self.units.outputs)

    @property
    def untested(self) -> list[str]:
        """The classes that none of the scored windows has."""
        return [name for name, size in zip(self.names, self._class_sizes, strict=True) if not size]

    @cached_property
    def per_class(self) -> dict[str, ClassScores]:
        outputs = [repeat.units.outputs for repeat in self.repeats]
        ranked = [repeat._as_written.units.outputs for repeat in self.repeats]
        groups = self.split.groups[self.units.windows]
        results = class_results(self.units.labels, outputs, groups, self.seed, ranked)
        return dict(zip(self.names, results, strict=True))

    @property
    def subject_predictions(self) -> pd.DataFrame:
        """For a run that scores subjects: each one's label, prediction and mean probabilities."""
        table = self.cohort.table[["subject", "label"]].iloc[self.units.windows]
        return table.assign(**class_columns(self.units.outputs, self.names))

    def chance(self, score: str) -> float:
        return chance_level(score, self._class_sizes)

    def on_card(self, card: Card) -> Card:
        card = replace(
            super().on_card(card), positive=self.positive, untested_classes=self.untested
        )
        if not self.positive:
            return card
        values = self.per_class[self.positive].scores.values
        rates = {key: values[key] for key in ("sensitivity", "specificity")}
        return replace(card, scores=card.scores | rates)

    def files(self) -> dict[str, bytes]:
        if self.scored_by == "window":
            return {}
        return {SUBJECTS: csv_bytes(self.of_all_repeats(lambda repeat: repeat.subject_predictions))}

    def metrics(self) -> dict[str, Any]:
        metrics = super().metrics()
        metrics |= {
            "classes": self.names,
            "confusion": self.confusion.tolist(),
            "per_class": {name: each.metrics() for name, each in self.per_class.items()},
        }
        if self.positive:
            values, intervals = self.per_class[self.positive].scores
            metrics |= {"positive": self.positive, **values}
            metrics["intervals"] = metrics["intervals"] | intervals
        if self.scored_by != "window":
            metrics["window_scores"] = scores.scores(self.cohort.examples.labels, self.outputs)
            for name, row in self.subject_predictions.set_index("subject").to_dict("index").items():
                metrics["subjects"][name] |= row
        if self.probabilities:
            metrics |= self.probabilities.metrics(self.names)
        if self.smoothing:
            metrics["smoothing"] = self.smoothing._asdict()
        return metrics

    @property
    def _class_sizes(self) -> list[int]:
        return [*self.confusion.sum(axis=1).tolist()]

    def _prediction_columns(self) -> dict[str, Any]:
        prevalence = self.mapped[0].prevalence if self.mapped else None
        columns = class_columns(self.outputs, self.names, prevalence)
        return {"label": self.cohort.table["label"], **columns}

    def _units(self, index: Array) -> ScoredUnits:
        if self.scored_by == "window":
            return super()._units(index)
        return self._mean_units(index, self.cohort.examples.metadata.subject)

    @cached_property
    def _as_written(self) -> Self:
        """With the probabilities of predictions.csv. Ranks are taken from these, and predicted
        classes from `outputs`, which leave the classes' prevalence out."""
        if not self.mapped or all(mapped.prevalence is None for mapped in self.mapped):
            return self
        pairs = zip((self.outputs, self.baseline_outputs), self.mapped, strict=True)
        model, baseline = (with_prevalence(outputs, mapped.prevalence) for outputs, mapped in pairs)
        return replace(self, outputs=model, baseline_outputs=baseline, mapped=None)

    @property
    def _tested(self) -> Self:
        """Each group's map is fitted to the others' labels, which a test must not shuffle."""
        model, baseline = (mapped.before for mapped in self.mapped) if self.mapped else (None, None)
        if model is None or baseline is None:
            return self
        return replace(self, outputs=model, baseline_outputs=baseline, mapped=None)

    def _measured(self, score: Callable[[Self], dict[str, T]]) -> dict[str, T]:
        """The AUCs are of the written probabilities, and all else is of `outputs`."""
        written = {} if self._as_written is self else score(self._as_written)
        return score(self) | {key: value for key, value in written.items() if key.endswith("auc")}


def class_results(
    labels: Array, repeats: Sequence[Array], groups: Array, seed: int, ranked: Sequence[Array] = ()
) -> list[ClassScores]:
    """Score the (units, classes) probabilities of each repeat, and average over the repeats.

    An interval resamples the `groups`, and is widened for the number of them that have the class.
    It is never narrower than Wilson's for independent units. The average precision is of the
    `ranked` probabilities of each repeat, if those are others.
    """
    names, codes = np.unique(groups, return_inverse=True)

    def mean_over_repeats(draws: Array) -> dict[str, Array]:
        pairs = zip(repeats, ranked or repeats, strict=True)
        found = [class_scores(labels, outputs, codes, draws, ranks) for outputs, ranks in pairs]
        return {key: np.mean([each[key] for each in found], axis=0) for key in found[0]}

    values = mean_over_repeats(np.ones((1, len(names))))
    samples = mean_over_repeats(bootstrap_counts(len(names), seed))
    wilson = wilson_intervals(np.mean([scores.confusion(labels, each) for each in repeats], axis=0))
    results = []
    for label in range(repeats[0].shape[1]):
        inside = labels == label
        intervals = {}
        for key in samples:
            count = len(np.unique(codes[~inside if key == "specificity" else inside]))
            low, high = scores.score_interval(samples[key][:, label], max(count, 1), (0.0, 1.0))
            if key in wilson:
                low = np.minimum(low, wilson[key][label, 0])
                high = np.maximum(high, wilson[key][label, 1])
            intervals[key] = [float(low), float(high)]
        of_class = Scores({key: float(values[key][0, label]) for key in values}, intervals)
        results.append(ClassScores(of_class, int(inside.sum()), float(inside.mean())))
    return results


def positive_class(asked: str | None, classes: Sequence[str]) -> str | None:
    """Return the class that `positive` names, or else the one of two that is no control."""
    if asked is None:
        control = control_among(classes) if len(classes) == 2 else None
        return next(name for name in classes if name != control) if control else None
    if (found := matching_label(asked, classes)) is None:
        raise InputError(f"positive={asked} is not a class. Choose among: {listed(classes)}.")
    return found
