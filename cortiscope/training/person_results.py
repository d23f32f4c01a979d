"""Verdicts on whole people, and how well they hold, as a run's files give them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.outputs import csv_bytes
from cortiscope.io.run_files import SUBJECTS
from decoders.statistics.reliability import brier_score, calibration_error
from decoders.verdicts import FittedRules, VerdictRule
from features.arrays import Array

RATES = ("sensitivity", "specificity")


class Verdicts(NamedTuple):
    """The verdicts of one repeat. Each field has a row for each subject."""

    subjects: pd.DataFrame
    """Their names, labels, mean outputs, and seconds of usable signal."""
    truth: Array
    outcomes: Array
    values: Array
    """Their probabilities or estimate, or NaN if those are withheld."""
    margins: Array

    @property
    def conclusive(self) -> Array:
        return np.asarray(self.outcomes == "conclusive")

    @property
    def judged(self) -> Array:
        """Marks those who are conclusive or inconclusive."""
        return np.asarray(np.isfinite(self.values[:, 0]))

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        """`verdict` is the class, or else the outcome."""
        if self.truth.ndim == 2:
            low, high = (self.values[:, 0] + sign * self.margins for sign in (-1, 1))
            return self.subjects.assign(verdict=self.outcomes, low=low, high=high)
        called = np.array(names, dtype=object)[self.values.argmax(axis=1)]
        columns = {f"person_p_{name}": self.values[:, k] for k, name in enumerate(names)}
        verdicts = np.where(self.conclusive, called, self.outcomes)
        return self.subjects.assign(verdict=verdicts, **columns)


@dataclass(frozen=True, eq=False)
class PersonResults:
    repeats: Sequence[Verdicts]
    """The scores are of the first repeat."""
    rule: VerdictRule
    """The predictor's."""
    scores: dict[str, list[float | None]]
    """Of this run's people, in the form of `VerdictRule.scores`."""
    names: list[str]
    positive: str | None
    fitted: FittedRules | None = None
    """None in an evaluation."""

    @property
    def first(self) -> Verdicts:
        return self.repeats[0]

    @property
    def outcomes(self) -> Counter[str]:
        return Counter(self.first.outcomes.tolist())

    def metrics(self) -> dict[str, Any]:
        first, rule, names = self.first, self.rule, self.names
        metrics: dict[str, Any] = {"needed_seconds": rule.seconds, "outcomes": dict(self.outcomes)}
        if self.fitted:
            agreement = self.fitted.agreement
            metrics["stretches"] = {"seconds": [*agreement], "agreement": [*agreement.values()]}
        if not rule.limits:
            return metrics | {"margin": rule.margin} | self._named({"coverage": "coverage"})
        rates = {name: {key: f"{key} {k}" for key in RATES} for k, name in enumerate(names)}
        of_positive = rates[self.positive] if self.positive else {}
        metrics |= self._named({"inconclusive": "inconclusive", **of_positive})
        metrics["limits"] = dict(zip(names, rule.limits, strict=True))
        metrics["per_class"] = {name: self._named(keys) for name, keys in rates.items()}
        if first.judged.any():
            pair = first.truth[first.judged], first.values[first.judged]
            metrics |= {"calibration_error": calibration_error(*pair), "brier": brier_score(*pair)}
        return metrics

    def files(self) -> dict[str, bytes]:
        tables = [repeat.table(self.names) for repeat in self.repeats]
        if len(tables) > 1:
            tables = [table.assign(repeat=number) for number, table in enumerate(tables)]
        return {SUBJECTS: csv_bytes(pd.concat(tables, ignore_index=True))}

    def _named(self, keys: dict[str, str]) -> dict[str, Any]:
        """Return the `scores` under these keys by new names, with their intervals apart."""
        found = {name: self.scores.get(key, [None] * 3) for name, key in keys.items()}
        intervals = {name: values[1:] for name, values in found.items()}
        return {name: values[0] for name, values in found.items()} | {"intervals": intervals}
