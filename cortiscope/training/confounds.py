"""The search for confounds: which covariates go with the label, whatever the model.

Method: Confounds
-----------------
Every `train` and `evaluate` of classes, numbers or targets tests which of these covariates go with
the label:

- **Each further column** of the manifest, or of BIDS's participants, sessions and scans. Cells are
  read as numbers (`13`, `P13`, `5,2 g`), dates or categories. `covariates=[age,sex]` tests only
  some.
- `date`, `time of day`: From the header of EDF, BDF, GDF, BrainVision and MNE's formats, or from a
  column `acq_time` such as `2025-05-27T09:30:00`. The first of January and midnight count as
  anonymised.
- `sampling rate`, `length`: Of each recording. Its length is that of its rows.
- `faulty signal`: The share of each row's windows that are left out or repaired.
- `mains`: The hum at 50 or 60 Hz before the notch, from up to 12 s of each row. The power 1.5 to 3
  Hz away is subtracted, so a broadband difference is not taken for hum.
- `order`: Where a label lies in its subject's time, and in its recording's. Recordings are ordered
  by their clocks, or else by the numbers in their sessions or file names. Names that differ by 0
  and 1, by their labels or by one serial number give no order, and nor do the manifest's rows. A
  column `order` replaces the names.

Covariates are compared between people who differ in their labels, and within people who have
several. A continuous target is scored within each person, so only its trend with time is tested.
The column of `split.group` is left out, as is one that repeats the label.

- **Flagged** means that the corrected p is 0.05 or less, or that the design ties the covariate to
  the label: each class has one category to itself, or everyone had the classes in the same order.
- **Not excluded** means that its association is 0.3 or more, or its own p is 0.05 or less. A batch
  that is split 5:1 against 1:5 may be chance, and can still bias the score. The report counts the
  subjects at each level of the most uneven.
- **No sign** means neither. Time within people needs an association of 0.5, so blocks in the order
  A, B, A, B pass.

The association is the multiple correlation of the covariate's ranks or categories with the class
that it tells best. p comes from 4,999 shuffles that respect litters, and is corrected for all
covariates by Westfall and Young's step-down method ([false flags](../benchmarks.md#confounds)).

`metrics.json` has:

- `confounds`: The flagged names, gravest first. With `test=...` they are the other study's, and the
  card has the training study's.
- `confound_verdicts`, `confounds_not_excluded`: The verdict of each, and the names that are not
  excluded.
- `covariates`: Each test, and for a flag its `follow_up`: the table, both p-values, the scores and
  the matched subjects.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.wording import listed
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.covariates import FILES, MANIFEST, Covariate, covariate_columns, readings_of
from cortiscope.studies.file_covariates import file_covariates
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import cells_of, subject_groups
from decoders.folds import has_one_label
from decoders.statistics.confounding import (
    Association,
    between_people,
    centred,
    family_wise,
    group_means,
    within_people,
)
from features.arrays import Array
from features.errors import InputError, warn
from features.statistics import ALPHA

FLAGGED, NOT_EXCLUDED, NO_SIGN = STATUSES = ("flagged", "not excluded", "no sign")
MIN_ASSOCIATION_IN_TIME = 0.5
"""Blocks in the order A, B, A, B go with time at 0.45 however many people have them."""
_IMBALANCE = 0.3
_MIN_UNITS = 4
_STRAYS = 0.02
_TELLS_TIME = re.compile(r"(?<![a-z])(order|run|block|trial|visit|session|date|day|time)(?![a-z])")


class CovariateTest(NamedTuple):
    covariate: Covariate
    within: bool
    """Whether it was compared within people, and not between them."""
    subjects: int
    association: float
    p_value: float = 1.0
    corrected_p: float = 1.0
    status: str = NO_SIGN
    can_be_held_out: bool = False
    """Whether `split.group` accepts it."""

    @property
    def flagged(self) -> bool:
        return self.status == FLAGGED

    def metrics(self) -> dict[str, Any]:
        keys = ("status", "flagged", "association", "p_value", "corrected_p", "subjects", "within")
        about = {"source": self.covariate.source, "note": self.covariate.note}
        return about | {key: getattr(self, key) for key in keys}


@dataclass(frozen=True)
class CovariateSearch:
    tests: dict[str, CovariateTest]
    untested: list[str]
    """The columns that could not be read, and the order of recordings if nothing tells it."""

    def named(self, status: str) -> list[str]:
        return [name for name, test in self.tests.items() if test.status == status]


class _Uncorrected(NamedTuple):
    test: CovariateTest
    association: Association
    by_design: bool = False
    """Whether the design ties the covariate to the label. It is then flagged whatever its p."""


def search_confounds(
    study: Study,
    cohort: Cohort,
    channels: Sequence[str],
    wanted: Sequence[str] | None,
    group: str | None,
    seed: int,
) -> CovariateSearch:
    """Test the manifest's `wanted` columns and what the files tell, and warn of what is flagged.

    `channels` are the model's, and `group` is the column by which the folds are dealt.
    """
    cells = {name: cells_of(study, name) for name in covariate_columns(study, wanted, group)}
    covariates = [each for name in cells for each in readings_of(study, name)]
    covariates += [
        each
        for each in file_covariates(study, cohort, channels)
        if each.name.replace(" ", "_") != group
    ]
    tests = {
        name: test._replace(can_be_held_out=test.flagged and _can_be_held_out(study, test))
        for name, test in tests_of(covariates, cohort, seed).items()
    }
    untested = [name for name in cells if name not in tests and len(set(cells[name])) > 1]
    if untested:
        warn(
            f"Not tested as a confound: {listed(untested)}. A covariate needs numbers in one unit, "
            "dates, or values that repeat, in more than one class."
        )
    told = cohort.examples.classes[0] if cohort.examples.continuous else "label"
    for test in tests.values():
        if test.flagged:
            p, phrase = test.corrected_p, test.covariate.phrase
            evidence = f"corrected p = {p:.2g}" if p <= ALPHA else "by design"
            warn(
                f"Confound: in {Path(study.name).name}, the {told} is associated with the "
                f"{phrase} (association {test.association:.2f}, {evidence}), so a model may learn "
                "that instead.",
                gravity="grave",
            )
    several = not has_one_label(cohort.examples.metadata.subject, cohort.examples.labels).all()
    if several and "order" not in tests:
        untested.append("order")
    return CovariateSearch(tests, untested)


def tests_of(
    covariates: Sequence[Covariate], cohort: Cohort, seed: int
) -> dict[str, CovariateTest]:
    """Return the most telling test of each covariate, under one correction for all."""
    of_rows = [each for each in covariates if each.kind != "order" and _varies(each, each.values)]
    uncorrected = [
        *_between(of_rows, cohort, seed),
        *_within([each for each in of_rows if each.source == MANIFEST], cohort, seed),
        *_within([each for each in of_rows if each.source == FILES], cohort, seed),
        *_in_time([each for each in covariates if each.kind == "order"], cohort, seed),
    ]
    if not uncorrected:
        return {}
    tests: dict[str, list[CovariateTest]] = {each.name: [] for each in covariates}
    p_values = zip(*family_wise([each.association for each in uncorrected]), strict=True)
    for each, (p, corrected) in zip(uncorrected, p_values, strict=True):
        test = each.test._replace(p_value=float(p), corrected_p=float(corrected))
        tests[test.covariate.name].append(test._replace(status=_status(test, each.by_design)))

    def rank(test: CovariateTest) -> tuple[int, float]:
        return STATUSES.index(test.status), -round(test.association, 6)

    return {name: min(found, key=rank) for name, found in tests.items() if found}


def label_columns(labels: Array) -> Array:
    """Return (units, columns): a column for each class, or the ranks of each number."""
    if labels.ndim == 1:
        return (labels[:, np.newaxis] == np.unique(labels)).astype(float)
    return pd.DataFrame(labels).rank().to_numpy()


def _status(test: CovariateTest, by_design: bool) -> str:
    covariate = test.covariate
    in_time = test.within and _TELLS_TIME.search(covariate.name)
    if in_time and test.association < MIN_ASSOCIATION_IN_TIME:
        return NO_SIGN
    if by_design or test.corrected_p <= ALPHA:
        return FLAGGED
    return NOT_EXCLUDED if test.association >= _IMBALANCE or test.p_value <= ALPHA else NO_SIGN


def _between(covariates: Sequence[Covariate], cohort: Cohort, seed: int) -> Iterator[_Uncorrected]:
    """Compare people who differ in their labels, or in which labels they have."""
    examples, metadata = cohort.examples, cohort.examples.metadata
    if not covariates or (examples.continuous and examples.number_units is None):
        return  # A target is scored within each person.
    first, labels = _labels_by(metadata.subject, cohort)
    rows = cohort.table.drop_duplicates("row")
    people = metadata.subject[rows.index]
    tested = []
    for covariate in covariates:
        values = covariate.values[rows["row"]]
        means = group_means(values, people)[:, 0]
        if covariate.kind == "amount":
            design = covariate.design(means)
        else:
            design = group_means(covariate.design(values), people)
        known = np.isfinite(means)
        comparable = len(np.unique(labels[known], axis=0)) > 1 and _varies(covariate, means)
        if comparable and _repeats(design[known], covariate, covariates):
            tested.append((covariate, design, known))
    # If the amounts alone part the classes, to hold out their categories would prove nothing.
    kinds = np.unique(labels, axis=0, return_inverse=True)[1]
    apart = {
        covariate.name
        for covariate, design, known in tested
        if covariate.kind == "amount" and not examples.continuous
        if lies_apart(design[known, 0], kinds[known])
    }
    tested = [each for each in tested if each[0].kind == "amount" or each[0].name not in apart]
    if not tested:
        return
    families = (metadata.subject if metadata.group is None else metadata.group)[first]
    found = between_people([design for _, design, _ in tested], labels, families, seed)
    for (covariate, design, known), association in zip(tested, found, strict=True):
        test = CovariateTest(covariate, False, int(known.sum()), association.strength)
        yield _Uncorrected(test, association, _renames(covariate, design[known], labels[known]))


def _within(covariates: Sequence[Covariate], cohort: Cohort, seed: int) -> Iterator[_Uncorrected]:
    """Compare the rows of each person. For a covariate of files, the rows of one file and label
    count once."""
    examples, metadata, rows = cohort.examples, cohort.examples.metadata, cohort.table["row"]
    if not covariates or (examples.continuous and examples.number_units is None):
        return
    first, labels = _labels_by(rows.to_numpy(), cohort)
    people = metadata.subject[first]
    units = np.arange(len(first))
    if covariates[0].source == FILES:
        keys = np.column_stack([people, metadata.recording[first], labels])
        units = np.unique(keys, axis=0, return_inverse=True)[1]
    people = group_means(people, units)[:, 0]
    labels = group_means(labels, units)
    if not (kept := ~has_one_label(people, labels.round(9))).any():
        return
    people = people[kept]
    labels = labels[kept]
    tested = []
    for covariate in covariates:
        values = group_means(covariate.values[rows.iloc[first]], units)[kept, 0]
        design = covariate.design(values)
        known = np.isfinite(values)
        if covariate.resolution and not _varies(covariate, centred(values, people)):
            continue
        if known.sum() > 1 and _repeats(design[known], covariate, covariates):
            tested.append((covariate, design, known))
    if not tested:
        return
    found = within_people([design for _, design, _ in tested], labels, people, seed)
    for (covariate, design, known), association in zip(tested, found, strict=True):
        test = CovariateTest(covariate, True, len(set(people[known])), association.strength)
        by_design = association.strength > 0 and _renames(covariate, design[known], labels[known])
        yield _Uncorrected(test, association, by_design)


def _in_time(orders: Sequence[Covariate], cohort: Cohort, seed: int) -> Iterator[_Uncorrected]:
    """Ask whether the labels come in the same order in all who have several."""
    examples, people = cohort.examples, cohort.examples.metadata.subject
    several = ~has_one_label(people, examples.labels)
    for order in orders:
        kept = several & np.isfinite(order.values)
        times, labels = order.values[kept], examples.labels[kept]
        if not kept.any() or not np.ptp(times):
            continue
        columns = label_columns(labels)
        (found,) = within_people([times[:, np.newaxis]], columns, people[kept], seed, False)
        count = len(np.unique(people[kept]))
        by_design = count > 1 and labels.ndim == 1 and lies_apart(times, labels)
        yield _Uncorrected(CovariateTest(order, True, count, found.strength), found, by_design)


def lies_apart(amounts: Array, labels: Array) -> bool:
    """Whether some class has no other within the range of its amounts, less a few strays."""
    return bool(len(classes_apart(amounts, labels)))


def classes_apart(amounts: Array, labels: Array) -> Array:
    """Return the labels for which `lies_apart` holds."""
    ends = [_STRAYS, 1 - _STRAYS]
    ranges = np.array(
        [np.quantile(amounts[labels == k], ends, method="inverted_cdf") for k in np.unique(labels)]
    )
    overlaps = (ranges[:, :1] <= ranges[:, 1]) & (ranges[:, 1:] >= ranges[:, 0])
    return np.unique(labels)[overlaps.sum(axis=1) == 1]


def _labels_by(units: Array, cohort: Cohort) -> tuple[Array, Array]:
    """Return each unit's first window, and the classes that it has or the rank of its number."""
    labels, first = cohort.examples.labels, np.unique(units, return_index=True)[1]
    if labels.ndim == 2:
        return first, label_columns(group_means(labels, units).round(9))
    has_class = group_means(label_columns(labels), units) > 0
    return first, has_class / has_class.sum(axis=1, keepdims=True)


def _varies(covariate: Covariate, values: Array) -> bool:
    known = values[np.isfinite(values)]
    return len(known) > 1 and np.ptp(known) > 0 and bool(known.std() > covariate.resolution)


def _repeats(design: Array, covariate: Covariate, others: Sequence[Covariate]) -> bool:
    """Whether a covariate's categories repeat. Numbers must do so often, as ages tie by chance."""
    if covariate.kind != "category":
        return True
    has_amounts = any(each.name == covariate.name and each.kind == "amount" for each in others)
    count = int(design.any(axis=0).sum())
    return 2 * count <= len(design) if has_amounts else count < len(design)


def _renames(covariate: Covariate, design: Array, labels: Array) -> bool:
    """Whether each class has a category to itself, and no other."""
    if covariate.kind != "category" or labels.shape[1] == 1 or len(labels) < _MIN_UNITS:
        return False
    kinds = {len(np.unique(each, axis=0)) for each in (design, labels, np.hstack([design, labels]))}
    return len(kinds) == 1


def _can_be_held_out(study: Study, test: CovariateTest) -> bool:
    """Its levels must hold whole people and families, and each class must have two of them."""
    covariate = test.covariate
    if test.within or (covariate.kind != "category" and 2 * len(covariate.texts) > test.subjects):
        return False
    try:
        _, levels = subject_groups(study, covariate.name)
        _, families = subject_groups(study, "auto")
    except InputError:
        return False
    pairs = {(family, levels[subject]) for subject, family in families.items()}
    return len(pairs) == len(set(families.values()))
