"""The result of comparing a run's classes measure by measure, and its files.

Format: Results of the tests between groups
-------------------------------------------
A run that [compares groups](methods.md#tests-between-groups) writes:

- `subject_predictions.csv`: Each animal's label, prediction, mean probabilities and verdict.
- `descriptor_means.csv`: A row for each animal and `state`: the manifest's columns,
  `seconds_measured`, and the measures.
- `descriptor_tests.csv`: A row for each `descriptor` and `state`, the clearest first.
- `metrics.json`: Also `scored_by`, `window_scores`, `group`, `confounds`, and `descriptors` with
  the bands and what differs.

The columns of `descriptor_tests.csv` are:

- `label`, `reference`: The classes. With more than two, the row shows the clearest difference, and
  each class has its `difference_<class>`, `hedges_g_<class>` and `p_corrected_<class>`.
- `difference`, `difference_low`, `difference_high`, `unit`, `percent_difference`: The adjusted
  difference. Its 95% interval is Welch's, or a jackknife's over litters if some have one class.
- `hedges_g`, `low`, `high`: The difference and its interval in SDs within the classes.
- `t`, `df`, `p_value`, `p_corrected`: Welch's t, its degrees of freedom, and p before and after the
  correction.
- `mean_<class>`, `sd_<class>`, `n_<class>`: Before any adjustment. With an interaction also by
  category, as in `mean_KO_in_F`.
- `term`: With an interaction: `label`, or such as `label by sex (M - F)`, whose `difference` is the
  males' less the females'.
- `adjusted_for`, `confounds`: The covariates that are allowed for, and the flagged ones that are
  not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from cortiscope.io.outputs import csv_bytes
from cortiscope.io.run_files import DESCRIPTORS, DIFFERENCES
from cortiscope.studies.study import STATE
from cortiscope.training.adjustment import Design
from cortiscope.training.subject_measures import SubjectMeasures
from decoders.statistics.permutation import PERMUTATIONS
from features.statistics import ALPHA

LABEL = "label"
"""The `term` of a difference between classes, as against an interaction."""


class DescriptorTests(NamedTuple):
    values: pd.DataFrame
    """A row for each unit of the design, and a column for each tested (descriptor, state)."""
    differences: pd.DataFrame
    """A row for each measure, state, class and term. The clearest come first."""
    least_p: float

    @property
    def differing(self) -> pd.DataFrame:
        return self.differences[self.differences["p_corrected"] < ALPHA]


class Confounds(NamedTuple):
    """The covariates that go with the label, and that the tests do not allow for."""

    adjustable: list[str]
    inseparable: list[str]
    not_excluded: list[str]

    @property
    def flagged(self) -> list[str]:
        return [*self.inseparable, *self.adjustable]


@dataclass(frozen=True, eq=False)
class DescriptorComparison:
    measures: SubjectMeasures
    design: Design
    columns: pd.DataFrame
    """The manifest's further columns, by subject."""
    channels: Sequence[str]
    unit: str
    """`subject` or `animal`."""
    group: str | None
    """The column, such as `litter`, that the shuffles respect."""
    simulated: bool
    confounds: Confounds
    tests: DescriptorTests | None
    """None if there are too few subjects."""
    scalp: bool = False

    @property
    def states(self) -> list[str]:
        return sorted(set(self.measures.values.index.get_level_values(STATE)) - {""})

    def metrics(self) -> dict[str, Any]:
        if (tests := self.tests) is None:
            return {}
        design, reading = self.design, self.measures.reading
        metrics = {
            "tested": len(tests.differences),
            "differing": self._tidy(tests.differing).to_dict("records"),
            "permutations": PERMUTATIONS,
            "least_p": tests.least_p,
            "adjusted_for": [each.name for each in design.allowed_for],
            "interaction": design.moderator and design.moderator.name,
            "left_out": design.units["subject"][~design.known].tolist(),
            "confounds": self.confounds.flagged,
        }
        if reading:
            metrics |= {"bands": reading.bands, "window": reading.pipeline.window}
        if oscillations := self.measures.oscillations:
            metrics["oscillation_bands"] = oscillations.describer.bands
        return {"descriptors": metrics}

    def files(self) -> dict[str, bytes]:
        values, seconds = self.measures.values, self.measures.seconds
        rows = values.index.to_frame(index=False).drop(columns=[] if self.states else STATE)
        if seconds is not None:
            columns = self.columns.loc[rows["subject"]].reset_index(drop=True)
            rows = rows.join(columns).assign(seconds_measured=seconds.to_numpy())
        files = {DESCRIPTORS: csv_bytes(pd.concat([rows, values.reset_index(drop=True)], axis=1))}
        if self.tests:
            files[DIFFERENCES] = csv_bytes(self._tidy(_one_row_each(self.tests.differences)))
        return files

    def _tidy(self, differences: pd.DataFrame) -> pd.DataFrame:
        """Leave out the columns that this study has no use for."""
        used = {STATE: self.states, "term": self.design.moderator}
        return differences.drop(columns=[column for column in used if not used[column]])


def _one_row_each(differences: pd.DataFrame) -> pd.DataFrame:
    """With over two classes, keep each measure's clearest, and give every class its columns."""
    if differences["label"].nunique() < 2:
        return differences
    keys, columns = ["descriptor", STATE, "term"], ["difference", "hedges_g", "p_corrected"]
    by_class = differences.pivot(index=keys, columns="label", values=columns)
    by_class.columns = ["_".join(names) for names in by_class.columns]
    return differences.drop_duplicates(keys).join(by_class, keys)
