"""The scores of continuous targets, such as a force, which are followed within each person."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import mean_scores
from decoders.statistics import scores
from decoders.statistics.confounding import centred


class TargetScores(NamedTuple):
    correlation: float
    r2: float
    rmse: float
    unit: str
    baseline_correlation: float


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetResult(LabelResult):
    task = "targets"

    @property
    def targets(self) -> dict[str, TargetScores]:
        def of_target(repeat: Self, column: int) -> dict[str, float]:
            true, estimates, baseline = (
                values[:, [column]]
                for values in (self.cohort.examples.labels, repeat.outputs, repeat.baseline_outputs)
            )
            return scores.scores(true, estimates, self.subjects) | {
                "rmse": float(np.sqrt(np.square(estimates - true).mean())),
                "baseline_correlation": scores.scores(true, baseline, self.subjects)["correlation"],
            }

        return {
            name: TargetScores(
                **mean_scores([of_target(repeat, column) for repeat in self.repeats]),
                unit=self.cohort.target_units[column],
            )
            for column, name in enumerate(self.names)
        }

    @property
    def correlation_pooled(self) -> float:
        return scores.scores(self.cohort.examples.labels, self.outputs)["correlation"]

    @property
    def correlation_within(self) -> float:
        """Over all windows, with each held-out group's mean taken away."""
        true, groups = self.cohort.examples.labels, self.split.groups
        return scores.scores(centred(true, groups), centred(self.outputs, groups))["correlation"]

    def metrics(self) -> dict[str, Any]:
        return super().metrics() | {
            "targets": {name: target._asdict() for name, target in self.targets.items()},
            "correlation_within": self.correlation_within,
            "correlation_pooled": self.correlation_pooled,
        }
