"""What the held-out scores of classes, targets, numbers and words share: intervals and a verdict.

Method: Scores and intervals
----------------------------
`auc`, `balanced_accuracy`, `accuracy` and `kappa` are pooled over all out-of-fold windows. With
more than two classes, the AUC is the mean of each against the rest.

One score opens the report, and ranks the run in a sweep or a comparison. `headline` in
`metrics.json` names it, and an evaluation keeps its predictor's:

| Task | `headline` |
| --- | --- |
| Two classes | `auc` |
| More classes, of which the commonest is at most 1.5 times the rarest; or words | `accuracy` |
| More classes that are less evenly shared, and any [sleep stages](../methods/sleep.md) | `kappa` |
| A target or a number | `correlation` |

A target's `correlation` is taken within each person, and averaged over people and targets, so that
their resting levels do not count. With one person, sessions take the place of people. `r2` and
`correlation_pooled` pool all windows, and `correlation_within` pools them after taking away the
mean of each held-out subject, session or block.

- **Intervals** (95%) come from 2000 resamples of the families, subjects, sessions or blocks. They
  are widened for their number, as Student's t is (the expanded percentile interval). With under
  five, no percentile is wide enough, so they also cover Student's interval from the resamples' SD.
  They reach down to chance unless the score is [above chance](methods.md#test-against-chance).
- **The baseline** is `model=bandpower`: a tuned logistic regression on log power in delta, theta,
  alpha, beta and gamma, up to 45 Hz on the scalp and 100 Hz elsewhere. It has the run's windows,
  folds and calibration, and no `model.*` setting changes it. For targets it is a ridge regression,
  which also gets the power of the window's last half and quarter. The model's gain over it has its
  own interval, from the same resamples.
- **The permutation test** repeats the whole cross-validation for each shuffle, so it takes that
  many times as long. It exchanges whole rows or events within a subject, or labels between subjects
  who have only one. A target is rotated in time. The smallest p is 1 / (`permutations` + 1).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from cortiscope.predictor.card import Card
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.predictor.tables import target_columns
from cortiscope.training.assessment import Assessment, Permutation, Verdict, assess
from cortiscope.training.confound_effects import VERDICTS, ConfoundEffect, HeldOut, confound_effect
from cortiscope.training.confounds import FLAGGED, NOT_EXCLUDED, CovariateSearch
from cortiscope.training.results import Scores, TaskResult, mean_scores
from decoders.folds import NEW_SUBJECTS
from decoders.statistics import scores
from decoders.statistics.significance import ChanceTest, chance_test, mean_test, time_block_test
from features.arrays import Array

T = TypeVar("T")


class ScoredUnits(NamedTuple):
    """A row for each unit that is scored: a window, or the mean of a subject's."""

    windows: Array
    """The index of the window that stands for each."""
    labels: Array
    outputs: Array
    baseline_outputs: Array
    subjects: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelResult(TaskResult):
    outputs: Array
    """Class probabilities, or estimates of the targets."""
    baseline_outputs: Array
    permutation: Permutation | None = None
    covariates: CovariateSearch | None = None
    """Words have their own controls instead."""
    positive: str | None = None
    """The class to be found, if there is one."""

    @property
    def model(self) -> Scores:
        return self._model.scores

    @property
    def baseline(self) -> Scores:
        return self._baseline.scores

    @property
    def verdict(self) -> Verdict:
        return self._model.verdict

    @property
    def baseline_verdict(self) -> Verdict:
        return self._baseline.verdict

    @property
    def may_be_above_chance(self) -> bool:
        """Whether to look for artefacts, which a study too small for a verdict may also rest on."""
        return self.verdict.above_chance or self.verdict.suggestive

    def gain_interval(self, key: str) -> list[float]:
        """Of a score over the baseline's."""
        return self._interval_of_gains(self._model.samples[key] - self._baseline.samples[key])

    def _interval_of_gains(self, gains: Array, largest: float = 1.0) -> list[float]:
        """Only a model that is above chance can be called better than another."""
        low, high = scores.score_interval(gains, self.group_count, (-largest, largest))
        return [low if self.verdict.above_chance else min(low, 0.0), high]

    @property
    def scores_by_repeat(self) -> dict[str, list[float]]:
        return self._model.by_repeat

    @property
    def repeat_sds(self) -> tuple[dict[str, float], ...]:
        """Each score's SD over the repeats: the model's, and then the baseline's."""
        return tuple(
            {key: float(np.std(values, ddof=1)) for key, values in assessed.by_repeat.items()}
            for assessed in (self._model, self._baseline)
        )

    @cached_property
    def confounded_with_time(self) -> list[str]:
        """The subjects whose own models may tell mere drift, as a class has too few stretches."""
        examples, by_time = self.cohort.examples, self.split.by_time
        return [
            name
            for name, index in self.subject_windows.items()
            if by_time is not None
            and by_time[index[0]]
            and time_block_test(examples.labels[index], examples.metadata.subset(index))
        ]

    @property
    def confounds(self) -> list[str]:
        return list(self.confound_effects)

    @property
    def confound_check(self) -> ConfoundCheck:
        verdicts = {name: effect.verdict for name, effect in self.confound_effects.items()}
        uneven = [] if self.covariates is None else self.covariates.named(NOT_EXCLUDED)
        return ConfoundCheck(self.confounds, verdicts, uneven)

    @cached_property
    def confound_effects(self) -> dict[str, ConfoundEffect]:
        """Of each flagged covariate on the first repeat's outputs. The gravest comes first."""
        if self.covariates is None:
            return {}
        effects = {
            name: confound_effect(
                self.covariates.tests[name], self.cohort, self._held_out, self.seed
            )
            for name in self.covariates.named(FLAGGED)
        }
        return dict(sorted(effects.items(), key=lambda pair: VERDICTS.index(pair[1].verdict)))

    @property
    def _held_out(self) -> HeldOut:
        windows, labels, outputs, *_ = self.units
        subjects = self.cohort.examples.metadata.subject
        owners = windows if self.scored_by == "window" else subjects
        return HeldOut(windows, owners, labels, outputs, self.split.groups[windows])

    @property
    def subjects(self) -> Array:
        """For each window. If the folds are one subject's sessions, those take their place."""
        metadata = self.cohort.examples.metadata
        return metadata.session if self.split.by == "session" else metadata.subject

    @cached_property
    def units(self) -> ScoredUnits:
        return self._units(np.arange(len(self.outputs)))

    @cached_property
    def subject_scores(self) -> dict[str, dict[str, float]]:
        """Of each one's windows, whatever the unit of the run's scores."""
        repeats = [replace(repeat, scored_by="window") for repeat in self.repeats]
        return {
            name: mean_scores([repeat.scores_of(index) for repeat in repeats])
            for name, index in self.subject_windows.items()
        }

    def scores_of(self, index: Array) -> dict[str, float]:
        return self._measured(lambda result: result._scores_of(index))

    def _measured(self, score: Callable[[Self], dict[str, T]]) -> dict[str, T]:
        """Apply a function that gives scores by their names."""
        return score(self)

    @property
    def _tested(self) -> Self:
        """With the outputs that are tested against chance."""
        return self

    def _scores_of(self, index: Array) -> dict[str, float]:
        units = self._units(index)
        baseline = scores.scores(units.labels, units.baseline_outputs, units.subjects)
        compared = [key for key in ("auc", "accuracy", "kappa", "correlation") if key in baseline]
        return {
            **scores.scores(units.labels, units.outputs, units.subjects),
            **{f"baseline_{key}": baseline[key] for key in compared},
            "windows": len(index),
        }

    def predictions(self, window: float) -> pd.DataFrame:
        columns = self._prediction_columns() | self.cohort.state_column
        return self.cohort.table[["path", "subject", "onset"]].assign(duration=window, **columns)

    def _prediction_columns(self) -> dict[str, Any]:
        labels = target_columns(self.cohort.examples.labels, self.names, "label")
        return labels | target_columns(self.outputs, self.names)

    def on_card(self, card: Card) -> Card:
        return replace(card, headline=self.headline.ranked_by, verdict=self.verdict.in_words)

    def metrics(self) -> dict[str, Any]:
        metrics = super().metrics()
        key = self.headline.score
        metrics["chance_test"] = self.verdict._asdict()
        metrics["baseline"]["chance_test"] = self.baseline_verdict._asdict()
        for name in dict.fromkeys([key, self.headline.ranked_by]):
            metrics["baseline"] |= {
                f"{name}_gain": self.model.values[name] - self.baseline.values[name],
                f"{name}_gain_interval": self.gain_interval(name),
            }
        if self.further_repeats:
            both = zip((self._model, self._baseline), self.repeat_sds, strict=True)
            model, baseline = ({"scores": each.by_repeat, "sd": sd} for each, sd in both)
            metrics["repeats"] = {"count": len(self.repeats), **model, "baseline": baseline}
        if self.covariates is not None:
            effects, check = self.confound_effects, self.confound_check
            metrics["confounds_not_excluded"] = check.not_excluded
            metrics["confound_verdicts"] = check.verdicts
            metrics["covariates"] = {
                name: test.metrics()
                | {"follow_up": effects[name].metrics() if test.flagged else None}
                for name, test in self.covariates.tests.items()
            }
        if test := self.permutation:
            metrics["permutation"] = {"p_value": test.p_value, f"null_{key}": test.null}
        return metrics

    def _units(self, index: Array) -> ScoredUnits:
        labels, subjects = self.cohort.examples.labels[index], self.subjects[index]
        return ScoredUnits(
            index, labels, self.outputs[index], self.baseline_outputs[index], subjects
        )

    def _mean_units(self, index: Array, owners: Array) -> ScoredUnits:
        """Average the outputs of each of the `owners`, which has a code for every window."""
        outputs, first = scores.subject_means(self.outputs[index], owners[index])
        baseline, _ = scores.subject_means(self.baseline_outputs[index], owners[index])
        index, examples = index[first], self.cohort.examples
        subjects = examples.metadata.subject[index]
        return ScoredUnits(index, examples.labels[index], outputs, baseline, subjects)

    @cached_property
    def _model(self) -> Assessment:
        return self._assess(lambda repeat: repeat.units.outputs, self.permutation)

    @cached_property
    def _baseline(self) -> Assessment:
        return self._assess(lambda repeat: repeat.units.baseline_outputs)

    def _assess(
        self, outputs_of: Callable[[Self], Array], permutation: Permutation | None = None
    ) -> Assessment:
        by_repeat, resampled = [], []
        for repeat in self.repeats:
            by_repeat.append(repeat._measured(lambda of: of._values(outputs_of(of))))
            resampled.append(repeat._measured(lambda of: of._resampled(outputs_of(of))))

        def test_of(sign: int) -> ChanceTest | None:
            tested = (repeat._tested for repeat in self.repeats)
            tests = [repeat._chance_test(outputs_of(repeat), sign) for repeat in tested]
            return mean_test([test for test in tests if test]) if all(tests) else None

        return assess(
            self.headline.score,
            by_repeat,
            resampled,
            self.group_count,
            test_of=test_of,
            permutation=permutation,
            widen_to_chance=self._widen_to_chance,
        )

    def _values(self, outputs: Array) -> dict[str, float]:
        return scores.scores(self.units.labels, outputs, self.units.subjects)

    def _resampled(self, outputs: Array) -> dict[str, Array]:
        groups = self.split.groups[self.units.windows]
        return scores.resampled(self.units.labels, outputs, groups, self.seed, self.units.subjects)

    def _chance_test(self, outputs: Array, sign: int) -> ChanceTest | None:
        """With a `sign` of -1, test whether the outputs run against the labels."""
        examples, units = self.cohort.examples, self.units
        if self.split.by == "time":
            return time_block_test(examples.labels, examples.metadata)
        subjects = self.cohort.table["subject"].iloc[units.windows]
        kept = ~subjects.isin(self.confounded_with_time).to_numpy()
        groups = self.split.groups[units.windows]
        if not kept.any():
            return ChanceTest(1.0, 1.0)
        return chance_test(
            units.labels[kept],
            sign * outputs[kept],
            units.subjects[kept],
            groups[kept],
            self.units_train_each_other,
            self.seed,
        )

    @property
    def units_train_each_other(self) -> bool:
        """People who each have their own model are independent, even in cross-validation."""
        personal = self.split.protocol != NEW_SUBJECTS and self.split.by == "subject"
        return self.cross_validated and not personal

    def _widen_to_chance(self, intervals: dict[str, list[float]]) -> None:
        for name, interval in intervals.items():
            interval[0] = min(interval[0], self.chance(name))
