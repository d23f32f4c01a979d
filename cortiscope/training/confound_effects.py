"""What a flagged covariate does to a model's held-out outputs, and to its score.

Method: Effect of a confound
----------------------------
For a flagged [confound](#confounds), the report shows the table of label by covariate, the score at
equal levels, and two tests of the held-out outputs (Spisak 2022). The partial test asks whether
they depend on the covariate once the label is known. The full test asks whether they depend on the
label once the covariate is known. The verdict is one of these:

- `inseparable`: Some class shares no level with another. This study cannot answer the question.
- `explains the score`: The outputs follow the covariate, and nothing is shown beyond it.
- `partly explains the score`: They follow both, and the score falls at equal levels.
- `undecided`: Too few people share a level, or neither test is significant. Classes that share no
  level are undecided too if whole levels can be held out, or if only the files' lengths differ.
- `harmless`: The outputs follow the label at equal levels, and the score holds or they do not
  follow the covariate.

Amounts are cut into 4 to 10 levels. For them, the tests shuffle the residuals of a cubic regression
within those levels, where Spisak fits a density. Where people have relatives or several rows, the
signs of whole families or people are flipped. Each covariate is followed by itself, so `harmless`
says nothing of the others.

The report also gives the settings that take the covariate from the model:

- `split.group=day`: Holds whole levels out. `date` and `sampling_rate` need no column.
- `data.subjects=[...]`: Keeps as many people of each class at each level, which also suits amounts
  such as `mains`. `evaluate` has `subjects`.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.wording import number
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.covariates import FILES, Covariate
from cortiscope.training.confounds import CovariateTest, classes_apart, label_columns
from decoders.folds import has_one_label
from decoders.statistics.confounding import (
    centred,
    conditional_p,
    curve_of,
    group_means,
    matched,
    partial_correlation,
    residuals,
    strata_of,
    stratified_auc,
)
from decoders.statistics.scores import CHANCE, headline
from features.arrays import Array
from features.statistics import ALPHA

INSEPARABLE, EXPLAINS, PARTLY, UNDECIDED, HARMLESS = VERDICTS = (
    "inseparable",
    "explains the score",
    "partly explains the score",
    "undecided",
    "harmless",
)
"""The gravest comes first."""
_MIN_COMPARED = 4
"""The subjects of each class who must share a level, for a confound to be called harmless."""
_KEPT_SHARE = 0.9
"""Of a score's lead over chance, for it to hold. Where few are compared, half may be all of it."""
_INSEPARABLE_SHARE = 0.1
"""Of a number's variance: if a covariate leaves no more, the two cannot be told apart."""


class HeldOut(NamedTuple):
    """The units that a run scores: windows, rows or people."""

    windows: Array
    """The index of the window that stands for each."""
    owners: Array
    """For each window of the cohort, the unit that it belongs to."""
    labels: Array
    outputs: Array
    groups: Array
    """The people, litters or sessions that are independent."""


class ConfoundEffect(NamedTuple):
    verdict: str
    table: pd.DataFrame
    """The number of subjects of each label (columns) at each level (rows)."""
    partial_p: float
    """Small if the outputs depend on the covariate once the label is known."""
    full_p: float
    """Small if they depend on the label once the covariate is known."""
    score: float
    """The AUC or correlation of those whose covariate is known."""
    score_within: float
    """The same at equal levels of the covariate."""
    compared: int
    """The subjects of the rarest class who share a level with another class."""
    hold_out: str | None
    """The value of `split.group` that holds its levels out."""
    matched: list[str]
    """Subjects among whom every class has the same levels, if there are enough."""
    apart: tuple[str, ...] = ()
    """The classes that share no level with another, if two or more others do share some."""

    def metrics(self) -> dict[str, Any]:
        fields = {name: value for name, value in self._asdict().items() if name != "apart"}
        return fields | {"table": self.table.to_dict("index")}


def confound_effect(
    test: CovariateTest, cohort: Cohort, held_out: HeldOut, seed: int
) -> ConfoundEffect:
    covariate, subjects = test.covariate, cohort.examples.metadata.subject
    values = _values_of(test, cohort, held_out.owners if test.within else subjects)
    known = np.isfinite(values[held_out.windows])
    windows, labels, outputs, groups = (each[known] for each in (held_out.windows, *held_out[2:]))
    values, people = values[windows], subjects[windows]
    classes = labels.ndim == 1
    categories = covariate.kind == "category"
    strata = _strata(covariate, values)
    names = cohort.table["subject"].to_numpy()[windows]

    def adjusted(columns: Array, people: Array = people) -> Array:
        return centred(columns, people) if test.within else columns

    compared = len(set(people))
    pairs = apart = np.empty(0, dtype=int)
    if classes:
        score, within = (stratified_auc(labels, outputs, each) for each in (0 * strata, strata))
        shared = ~has_one_label(strata, labels)
        apart = np.setdiff1d(labels, labels[shared])
        if not categories:
            apart = np.union1d(apart, classes_apart(values, labels))
        inseparable = np.isnan(within) or len(apart) > 0
        compared = min(len(set(people[shared & (labels == k)])) for k in np.unique(labels))
        if has_one_label(people, labels).all():
            first = np.unique(people, return_index=True)[1]
            pairs = first[matched(labels[first], strata[first], values[first])]
    else:
        given, true, estimates = map(adjusted, (_design(covariate, values), labels, outputs))
        score, within = (partial_correlation(true, estimates, x) for x in (given[:, :0], given))
        left = residuals(true, given).var(axis=0) <= _INSEPARABLE_SHARE * true.var(axis=0)
        inseparable = bool(left.any())

    # Windows that share a person, a label and a value are one observation.
    cells = np.column_stack([people, groups, values, labels])
    _, first, cells = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    means = label_columns(group_means(outputs, cells))
    means = means[:, np.unique(labels)] if classes else means
    truth = label_columns(labels[first])
    means, truth, tested, given, given_labels = (
        adjusted(each, people[first])
        for each in (
            means,
            truth,
            covariate.design(values[first]),
            _design(covariate, values[first]),
            truth if classes else np.hstack([curve_of(column) for column in truth.T]),
        )
    )
    label_strata = labels[first] if classes else strata_of(labels[first, 0])
    partial_p = conditional_p(means, tested, given_labels, label_strata, groups[first], seed)
    full_p = conditional_p(means, truth, given, strata[first], groups[first], seed, directed=True)

    if inseparable:
        within = full_p = np.nan
    chance = CHANCE[headline(labels)]
    few = compared < min(_MIN_COMPARED, len(set(people)))
    holds = full_p <= ALPHA and not few
    kept = within - chance >= (0.5 if few else _KEPT_SHARE) * (score - chance)
    # A model sees windows, and never the length of their file.
    unseen = (covariate.source, covariate.name) == (FILES, "length")
    if inseparable:
        verdict = UNDECIDED if (categories and test.can_be_held_out) or unseen else INSEPARABLE
    elif holds:
        verdict = PARTLY if partial_p <= ALPHA and not kept else HARMLESS
    else:
        verdict = EXPLAINS if partial_p <= ALPHA < full_p and not kept else UNDECIDED
    enough = not inseparable and len(pairs) >= _MIN_COMPARED * len(cohort.examples.classes)
    return ConfoundEffect(
        verdict=verdict,
        table=_table(covariate, cohort, windows, values, strata),
        partial_p=partial_p,
        full_p=full_p,
        score=score,
        score_within=within,
        compared=0 if inseparable else compared,
        hold_out=covariate.name.replace(" ", "_")
        if test.can_be_held_out and verdict != INSEPARABLE
        else None,
        matched=names[pairs].tolist() if enough else [],
        apart=tuple(cohort.examples.classes[k] for k in apart)
        if len(np.unique(labels)) - len(apart) >= 2
        else (),
    )


def label_by_covariate(test: CovariateTest, cohort: Cohort) -> pd.DataFrame:
    """Return the table of `ConfoundEffect` alone, for a covariate that lies between subjects."""
    values = _values_of(test, cohort, cohort.examples.metadata.subject)
    known = np.flatnonzero(np.isfinite(values))
    strata = _strata(test.covariate, values[known])
    return _table(test.covariate, cohort, known, values[known], strata)


def _strata(covariate: Covariate, values: Array) -> Array:
    if covariate.kind == "category":
        return np.unique(values, return_inverse=True)[1]
    return strata_of(values)


def _values_of(test: CovariateTest, cohort: Cohort, owners: Array) -> Array:
    """Give each window the mean amount, or the commonest category, of its owner."""
    covariate = test.covariate
    values = (
        covariate.values if covariate.kind == "order" else covariate.values[cohort.table["row"]]
    )
    if len(np.unique(owners)) == len(owners):
        return values
    by_owner = pd.Series(values).groupby(owners)
    if covariate.kind == "category":
        return by_owner.transform(lambda each: each.mode().min()).to_numpy()
    return by_owner.transform("mean").round(9).to_numpy()


def _design(covariate: Covariate, values: Array) -> Array:
    return covariate.design(values) if covariate.kind == "category" else curve_of(values)


def _table(
    covariate: Covariate, cohort: Cohort, windows: Array, values: Array, strata: Array
) -> pd.DataFrame:
    """Count the subjects by level and label. Numbers are parted at their median."""
    examples = cohort.examples
    if examples.continuous:
        numbers = examples.labels[windows, 0]
        median = min(
            np.median(numbers), numbers[numbers < numbers.max()].max(initial=numbers.min())
        )
        labels = (numbers > median).astype(int)
        names = [f"{examples.classes[0]} {side} {number(median)}" for side in ("up to", "over")]
    else:
        labels = examples.labels[windows]
        names = list(examples.classes)
    ranges = pd.Series(values).groupby(strata).agg(["min", "max"]).to_numpy()
    levels = [" to ".join(dict.fromkeys(map(covariate.text_of, ends))) for ends in ranges]
    seen = pd.DataFrame(
        {
            "level": pd.Categorical(np.array(levels)[strata], list(dict.fromkeys(levels))),
            "label": np.array(names)[labels],
            "subject": examples.metadata.subject[windows],
        }
    ).drop_duplicates()
    table = pd.crosstab(seen["level"], seen["label"])
    return table[[name for name in names if name in table]]
