"""The scores of a number for each person or row, such as an age or a dose."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.io.outputs import csv_bytes
from cortiscope.io.run_files import SUBJECTS
from cortiscope.predictor.card import Card
from cortiscope.training.assessment import Assessment
from cortiscope.training.confound_effects import HeldOut
from cortiscope.training.label_results import LabelResult, ScoredUnits
from cortiscope.training.results import Scores, mean_scores
from decoders.statistics import scores
from decoders.statistics.agreement import bootstrap_counts
from decoders.statistics.confounding import centred
from decoders.statistics.significance import ChanceTest, number_test
from features.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class NumberResult(LabelResult):
    """Its units are subjects, or rows if `scored_by` is `row`. Each has its windows' mean."""

    task = "numbers"

    owners: Array
    """For each window, its unit."""
    guesses: Array
    """(windows, 1): the mean number of the units that trained the model of each window."""

    @property
    def has_verdicts(self) -> bool:
        return self.scored_by != "row"

    @property
    def unit(self) -> str:
        """Of the number, if its column says."""
        return self.cohort.target_units[0]

    @property
    def guess(self) -> Scores:
        """Of a model that knows nothing but its training mean."""
        return self._guess.scores

    @property
    def error_saved_interval(self) -> list[float]:
        """Of the guess's mean absolute error less the model's."""
        saved = self._guess.samples["mae"] - self._model.samples["mae"]
        return self._interval_of_gains(saved, largest=np.inf)

    @property
    def correlation_pooled(self) -> float:
        """Of the estimates as they are, which the folds' different means pull down."""
        return scores.scores(self.units.labels, self.units.outputs)["correlation"]

    @property
    def correlation_within(self) -> float:
        """Over the rows, with each subject's mean taken away."""
        _, true, estimates, _, subjects = self.units
        return scores.scores(centred(true, subjects), centred(estimates, subjects))["correlation"]

    @cached_property
    def subject_scores(self) -> dict[str, dict[str, float]]:
        return {
            name: mean_scores([repeat.scores_of(index) for repeat in self.repeats])
            for name, index in self.subject_windows.items()
        }

    @property
    def subject_predictions(self) -> pd.DataFrame:
        """A row for each unit: its number as `label`, its estimate, and its model's mean."""
        units = self.units
        first = self.cohort.table.iloc[units.windows]
        table = first[["subject"]]
        if self.scored_by == "row":
            start, stop = np.array([(row.start, row.stop) for row in self.cohort.rows])[
                first["row"]
            ].T
            table = table.assign(path=first["path"], start=start, stop=stop)
        table = table.assign(
            label=units.labels[:, 0],
            prediction=units.outputs[:, 0],
            training_mean=self.guesses[units.windows, 0],
            windows=np.unique(self.owners, return_counts=True)[1],
        )
        if self.cross_validated:
            table = table.assign(fold=self.split.assigned[units.windows])
        return table

    def chance(self, score: str) -> float:
        return self.guess.values[score] if score == "mae" else 0.0

    def scores_of(self, index: Array) -> dict[str, float]:
        units = self._units(index)
        model, baseline, guess = (
            self._scores(units, outputs)
            for outputs in (units.outputs, units.baseline_outputs, self.guesses[units.windows])
        )
        others = {f"baseline_{key}": baseline[key] for key in ("correlation", "mae")}
        return {**model, **others, "guess_mae": guess["mae"], "windows": len(index)}

    def on_card(self, card: Card) -> Card:
        return replace(super().on_card(card), guess_mae=self.chance("mae"))

    def files(self) -> dict[str, bytes]:
        return {SUBJECTS: csv_bytes(self.of_all_repeats(lambda repeat: repeat.subject_predictions))}

    def metrics(self) -> dict[str, Any]:
        metrics = super().metrics()
        metrics |= {
            "target": self.names[0],
            "unit": self.unit,
            "guess_mae": self.chance("mae"),
            "mae_saved": self.chance("mae") - self.model.values["mae"],
            "correlation_pooled": self.correlation_pooled,
        }
        metrics["intervals"] = metrics["intervals"] | {
            "guess_mae": self.guess.intervals["mae"],
            "mae_saved": self.error_saved_interval,
        }
        if self.scored_by == "row":
            metrics["correlation_within"] = self.correlation_within
        else:
            for row in self.subject_predictions.to_dict("records"):
                metrics["subjects"][row["subject"]] |= {k: row[k] for k in ("label", "prediction")}
        return metrics

    @property
    def _held_out(self) -> HeldOut:
        """The estimates are measured from their fold's training mean, as in the scores."""
        windows, numbers, estimates, *_ = self.units
        departures = estimates - self.guesses[windows]
        return HeldOut(windows, self.owners, numbers, departures, self.split.groups[windows])

    @cached_property
    def _guess(self) -> Assessment:
        return self._assess(lambda repeat: repeat.guesses[repeat.units.windows])

    def _units(self, index: Array) -> ScoredUnits:
        return self._mean_units(index, self.owners)

    def _scores(self, units: ScoredUnits, outputs: Array) -> dict[str, float]:
        together = np.zeros(len(outputs), dtype=int)
        once = np.ones((1, 1))
        guesses = self.guesses[units.windows]
        found = scores.number_scores(units.labels, outputs, guesses, together, once)
        return {name: float(values[0]) for name, values in found.items()}

    def _resampled(self, outputs: Array) -> dict[str, Array]:
        windows = self.units.windows
        groups = np.unique(self.split.groups[windows], return_inverse=True)[1]
        draws = bootstrap_counts(self.group_count, self.seed)
        return scores.number_scores(
            self.units.labels, outputs, self.guesses[windows], groups, draws
        )

    def _values(self, outputs: Array) -> dict[str, float]:
        return self._scores(self.units, outputs)

    def _chance_test(self, outputs: Array, sign: int) -> ChanceTest:
        units, shared = self.units, self.units_train_each_other
        guesses, groups = self.guesses[units.windows], self.split.groups[units.windows]
        departures = sign * (outputs - guesses)
        return number_test(units.labels - guesses, departures, groups, shared, self.seed)

    def _widen_to_chance(self, intervals: dict[str, list[float]]) -> None:
        windows, numbers = self.units.windows, self.units.labels
        errors = [np.abs(repeat.guesses[windows] - numbers) for repeat in self.repeats]
        intervals["mae"][1] = max(intervals["mae"][1], float(np.mean(errors)))
        for name in ("correlation", "r2"):
            intervals[name][0] = min(intervals[name][0], 0.0)
