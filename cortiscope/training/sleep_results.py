"""The held-out nights of a run whose classes are sleep stages: predicted beside scored.

Format: Results of sleep staging
--------------------------------
The report of `train` and `evaluate` draws the held-out nights with the best, middle and worst
kappa. It gives each [statistic's](cortiscope.md#sleep_statistics) mean difference from the
scorer's, with its limits of agreement. `sleep_statistics.csv` has a `predicted` and a `scored` row
for each night, and `sleep` in `metrics.json` has the `nights` and their `differences`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import pandas as pd

from cortiscope.io.hypnograms import class_stages
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.recording import Recording
from cortiscope.io.run_files import SLEEP
from cortiscope.predictor.sleep import Night, StageTally
from cortiscope.studies.cohort import Cohort
from features.sleep.hypnogram import UNSCORED, Hypnogram

_LIMITS_IN_SDS = 1.96


class HeldOutNight(NamedTuple):
    path: str
    subject: str
    recording: Recording
    span: tuple[float, float]
    """From the start of its first row to the end of its last."""
    night: Night


@dataclass(frozen=True, eq=False)
class SleepResults:
    nights: Sequence[HeldOutNight]
    """Of the first repeat. A night is all the rows that a subject has of one recording."""

    @classmethod
    def of(cls, cohort: Cohort, predictions: Callable[[], pd.DataFrame]) -> Self | None:
        """Return None unless the classes are stages, and some recording passes through several.

        `predictions` gives the run's table, which begins with a row for each window of the cohort.
        """
        stages = class_stages(cohort.examples.classes)
        if not (stages and cohort.examples.sleep_stages and cohort.rows):
            return None
        table = predictions().iloc[: len(cohort.table)].join(cohort.table[["row", "digest"]])
        nights = []
        for (path, subject, _), windows in table.groupby(["path", "subject", "digest"], sort=False):
            rows = [cohort.rows[number] for number in windows["row"].unique()]
            span = min(row.start for row in rows), max(row.stop for row in rows)
            scored = Hypnogram.from_events(
                (onset, duration, stages.get(label, UNSCORED))
                for row in rows
                for onset, duration, label in row.events
            )
            tally = StageTally(stages)
            tally.add(windows.sort_values("onset"))
            night = tally.night(scored, span, rows[0].recording.annotations)
            nights.append(HeldOutNight(str(path), str(subject), rows[0].recording, span, night))
        changes = any(len(each.night.scored_alike.present) > 1 for each in nights)
        return cls(nights) if changes else None

    @cached_property
    def predicted(self) -> pd.DataFrame:
        """A row of statistics for each night."""
        return pd.DataFrame([each.night.statistics for each in self.nights])

    @cached_property
    def scored(self) -> pd.DataFrame:
        rows = [each.night.scored_statistics for each in self.nights]
        return pd.DataFrame(rows, columns=self.predicted.columns)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """For each statistic: Bland and Altman's bias and limits, over the nights with both."""
        differences = self.predicted - self.scored
        both = differences.notna()
        bias = differences.mean()
        reach = _LIMITS_IN_SDS * differences.std()
        columns = {
            "nights": both.sum(),
            "scored": self.scored[both].mean(),
            "predicted": self.predicted[both].mean(),
            "bias": bias,
            "low": bias - reach,
            "high": bias + reach,
            "mean_absolute_error": differences.abs().mean(),
        }
        return pd.DataFrame(columns)

    def metrics(self) -> dict[str, Any]:
        nights = [
            {"path": path, "subject": subject, **night.agreement}
            | {"predicted": night.statistics, "scored": night.scored_statistics}
            for path, subject, _, _, night in self.nights
        ]
        return {"nights": nights, "differences": self.differences.to_dict("index")}

    def files(self) -> dict[str, bytes]:
        rows = [
            {"path": path, "subject": subject, "hypnogram": name, **values}
            for path, subject, _, _, night in self.nights
            for name, values in (
                ("predicted", night.agreement | night.statistics),
                ("scored", night.scored_statistics),
            )
        ]
        return {SLEEP: csv_bytes(pd.DataFrame(rows).round(4))}
