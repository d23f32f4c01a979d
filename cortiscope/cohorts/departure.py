"""For one person: which BAFs and states depart from a reference cohort.

Method: Cohort departure
------------------------
The reference is `--reference MANIFEST`, or else the manifest's other people: at least 5, and better
20 or more. Each person counts once, by their mean, and each of the person's labels is compared with
the same label of the others. `--adjust COLUMN ...` allows for numbers, such as age, and categories.
A number that lies outside the reference's range by over a quarter of that range is refused. If the
person has under 90% of the reference's usual number of windows, as many are taken from the start of
each of the others, since a short mean strays farther by chance.

The test is Crawford and Howell's t, with Holm's correction over the BAFs of a label, and separately
over its states. Holm's alone fails when measures are skewed. So everyone in the reference is put to
the same test, and no `p_corrected` is below the share of people who lie as far out in any BAF. One
bad recording in the reference can therefore hide a departure. With a reference under 19, that share
cannot reach 5%, so the person must lie farthest of all and pass Holm's correction. A departure is
no diagnosis: a loose electrode or another amplifier gives one too.

The table has these columns:

- `kind`, `measure`: `baf`, `state` (its share of the windows) or `estimate`, and its name.
- `channel`, `low_frequency`, `high_frequency`: Of a BAF.
- `label`, `people`: What is compared, and the size of the reference.
- `value`, `expected`, `expected_low`, `expected_high`: The person's mean, and the range of 95% of
  people like them.
- `z`, `p`, `p_corrected`: The distance in SDs of the reference, and its test.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cortiscope.cohorts.measuring import (
    BAF,
    STATE,
    UNLABELLED,
    CohortWindows,
    Roster,
    cell_text,
    describe_measures,
    in_label,
    is_blank,
    join_tables,
)
from cortiscope.io.text import is_number
from cortiscope.io.wording import counted, joined, listed, p_phrase
from cortiscope.predictor.predictor import Predictor
from decoders.statistics.cohorts import LEVEL, MIN_DEGREES_OF_FREEDOM, departure
from features.arrays import Array
from features.errors import InputError, warn

_SMALL_REFERENCE_PEOPLE = 19
# With a smaller share of the reference's usual windows, the person's mean is noisier than theirs.
_MIN_WINDOW_SHARE = 0.9
# How far the person's covariate may lie outside the reference's range, as a share of that range.
_MAX_EXTRAPOLATION = 0.25


@dataclass(frozen=True, eq=False)
class ReferenceComparison:
    """The person and the reference under one label."""

    label: str
    table: pd.DataFrame
    values: Array
    """(people, measures), with the person first."""
    as_far: dict[str, int]
    """For each kind of measure, how many of the reference lie as far out."""


@dataclass(frozen=True, eq=False)
class Departures:
    subject: str
    adjusted: list[str]
    comparisons: list[ReferenceComparison]

    @property
    def table(self) -> pd.DataFrame:
        return join_tables([comparison.table for comparison in self.comparisons])

    @property
    def finding(self) -> str:
        return "\n".join(map(self._finding, self.comparisons))

    def _finding(self, comparison: ReferenceComparison) -> str:
        tested = comparison.table.dropna(subset="p")
        others = len(comparison.values) - 1
        kind = comparison.table["kind"].iloc[0]
        opening = f"Against {others} people{in_label(comparison.label)}, {self.subject}"
        untested = (
            f"{kind}s are not tested: the predictor was trained on some of these recordings and "
            "not on others, and may only repeat the labels of those it knows."
        )
        if tested.empty:
            return f"{opening}'s {untested}"
        counts = [
            f"{(part['p_corrected'] <= LEVEL).sum() or 'none'} of "
            + counted(len(part), "BAF" if kind == BAF else str(kind))
            for kind, part in tested.groupby("kind")
        ]
        bafs = tested[tested["kind"] == BAF]
        farthest = tested.loc[(bafs if len(bafs) else tested)["z"].abs().idxmax()]
        side = "above" if farthest["z"] > 0 else "below"
        text = (
            f"{opening} clearly departs in {joined(counts)}. The farthest is "
            f"{farthest['measure']}, {abs(farthest['z']):.1f} SD {side} "
            f"them (corrected {p_phrase(farthest['p_corrected'])})."
        )
        return text if len(tested) == len(comparison.table) else f"{text} The {untested}"


def find_departures(
    predictor: Predictor, roster: Roster, subject: str, reference: Roster, adjust: Sequence[str]
) -> Departures:
    columns = list(dict.fromkeys(roster.column(name, "--adjust") for name in adjust))
    for name in adjust:
        reference.column(name, "--adjust")
    others = {row.subject for row in reference.chosen() if row.subject.lower() != subject.lower()}
    if reference is not roster and len(others) < len({row.subject for row in reference.chosen()}):
        warn(
            f"{reference.name} has a subject {subject} too, who is left out of the reference.",
            gravity="minor",
        )
    if len(others) <= MIN_DEGREES_OF_FREEDOM:
        raise InputError(
            f"{reference.name} has {counted(len(others), 'subject')} besides {subject}. Give a "
            f"--reference of at least {MIN_DEGREES_OF_FREEDOM + 1}, and better 20 or more."
        )
    roster, reference = _share_label(roster, reference)
    cohort = CohortWindows(predictor, [(roster, {subject}), (reference, others)])
    if not (labels := cohort.windows.loc[cohort.windows["subject"] == subject, "label"]).size:
        raise InputError(f"{roster.name} gives no usable window of {subject}. Check the signal.")
    windows = cohort.windows.assign(surplus=_surplus(cohort.windows, subject))
    measures = describe_measures(predictor)
    grouped = windows.groupby(["label", "subject", "surplus"])
    means = cohort.means(grouped.ngroup().to_numpy())
    people = grouped.size().rename("windows").reset_index().query("not surplus")
    trained = [] if predictor.card.discovered else cohort.trained_on()

    comparisons = []
    for label in labels.unique():
        members = people[people["label"] == label].sort_values(
            "subject", key=lambda names: names != subject, kind="stable"
        )
        covariates = _covariates(cohort, label, list(members["subject"]), columns)
        known = covariates.notna().all(axis=1).to_numpy()
        members, covariates = members[known], covariates[known]
        design = _design_matrix(covariates, subject)
        if len(members) - 2 - design.shape[1] < MIN_DEGREES_OF_FREEDOM:
            warn(
                f"Only {counted(len(members) - 1, 'other')} can be compared{in_label(label)}: "
                "too few."
            )
            continue
        if len(members) <= _SMALL_REFERENCE_PEOPLE:
            warn(
                f"With a reference of only {len(members) - 1}, only a large departure can be "
                "found, and the p values assume a roughly normal spread among people."
            )
        share_resolution = min(
            1.0, predictor.pipeline.window / predictor.pipeline.hop / members["windows"].min()
        )
        comparison = _compare(label, measures, means[members.index], design, share_resolution)
        if members["subject"].isin(trained).nunique() > 1:
            outputs = comparison.table["kind"] != BAF
            comparison.table.loc[outputs, ["z", "p", "p_corrected"]] = np.nan
        comparisons.append(comparison)
    if not comparisons:
        raise InputError(
            f"Too few people in {reference.name} have a label of {subject} "
            f"({listed(name or 'none' for name in labels.unique())}). Only people with the same "
            "label are compared: use the same labels, add people, or adjust for fewer columns."
        )
    return Departures(subject, columns, comparisons)


def _share_label(roster: Roster, reference: Roster) -> tuple[Roster, Roster]:
    """Let a manifest with no labels take that of the other, if it has only one."""
    labels = {
        event.label
        for manifest in (roster, reference)
        for row in manifest.chosen()
        for event in row.events
    }
    if UNLABELLED not in labels or len(labels) != 2 or roster is reference:
        return roster, reference
    (label,) = labels - {UNLABELLED}

    def relabelled(manifest: Roster) -> Roster:
        if any(event.label != UNLABELLED for row in manifest.study.rows for event in row.events):
            return manifest
        rows = [
            replace(row, events=[row.events[0]._replace(label=label)])
            for row in manifest.study.rows
        ]
        return replace(manifest, study=replace(manifest.study, rows=rows))

    return relabelled(roster), relabelled(reference)


def _surplus(windows: pd.DataFrame, subject: str) -> pd.Series:
    """Mark the reference's windows beyond the person's number, where the person has clearly fewer.

    The mean of a short recording strays farther by chance, so it is compared with as short ones.
    """
    surplus = pd.Series(False, windows.index)
    for label, labelled in windows.groupby("label"):
        counts = labelled["subject"].value_counts()
        if (
            subject in counts
            and counts[subject] < _MIN_WINDOW_SHARE * counts.drop(subject).median()
        ):
            warn(
                f"{subject} has only {counted(int(counts[subject]), 'usable window')}"
                f"{in_label(str(label))}, so only as many are taken from the start of the others."
            )
            surplus[labelled.index] = labelled.groupby("subject").cumcount() >= counts[subject]
    return surplus


def _compare(
    label: str, measures: pd.DataFrame, values: Array, design: Array, share_resolution: float
) -> ReferenceComparison:
    tables, as_far = [], {}
    for kind, part in measures.groupby("kind", sort=False):
        resolution = share_resolution if kind == STATE else 0.0
        result = departure(values[:, part.index], design, resolution)
        limits = (0, 1) if kind == STATE else (-np.inf, np.inf)
        tables.append(
            part.assign(
                value=values[0, part.index],
                expected=np.clip(result.expected, *limits),
                expected_low=np.clip(result.expected - result.reach, *limits),
                expected_high=np.clip(result.expected + result.reach, *limits),
                z=result.z,
                p=result.p,
                p_corrected=result.corrected,
            )
        )
        as_far[str(kind)] = result.as_far
    table = pd.concat(tables).assign(people=len(values) - 1)
    table.insert(0, "label", label)
    return ReferenceComparison(label, table, values, as_far)


def _covariates(
    cohort: CohortWindows, label: str, subjects: list[str], columns: Sequence[str]
) -> pd.DataFrame:
    """Return each subject's number or category in each column, or None where it is not given."""
    used = cohort.windows.loc[cohort.windows["label"] == label, "row"].unique()
    table = pd.DataFrame(index=subjects)
    for column in columns:
        cells = {
            i: text for i in used if not is_blank(text := cell_text(cohort.rows[i], label, column))
        }
        row_subjects = [cohort.rows[i].subject for i in cells]
        if any(map(is_number, cells.values())):
            numbers = [cohort.rosters[i].number(cohort.rows[i], label, column) for i in cells]
            table[column] = pd.Series(numbers, row_subjects, float).groupby(level=0).mean()
        else:
            names = pd.Series([text.casefold() for text in cells.values()], row_subjects, object)
            counts = names.groupby(level=0).nunique()
            if mixed := list(counts.index[counts > 1]):
                raise InputError(f"The rows of {mixed[0]} differ in {column}. Choose with --where.")
            table[column] = names.groupby(level=0).first()
        if lacking := list(table.index[table[column].isna()]):
            if subjects[0] in lacking:
                raise InputError(
                    f"{subjects[0]} has no {column}, which --adjust needs. Fill it in."
                )
            warn(
                f"Left out of the reference, having no {column}: {listed(lacking, 6)}.",
                gravity="minor",
            )
    return table


def _design_matrix(covariates: pd.DataFrame, subject: str) -> Array:
    columns = [np.empty((len(covariates), 0))]
    for name, values in covariates.items():
        person, others = values.iloc[0], values.iloc[1:]
        if person not in set(others) and (values.dtype != float or others.nunique() == 1):
            raise InputError(
                f"Nobody in the reference has the {name} of {subject}, so it cannot be allowed "
                "for. Leave it out of --adjust."
            )
        if values.dtype != float:
            columns.append(pd.get_dummies(values, drop_first=True).to_numpy(float))
        elif values.nunique() > 1:
            columns.append(((values - values.mean()) / values.std()).to_numpy()[:, None])
            _check_range(f"The {name} of {subject}", person, others.min(), others.max())
    return np.hstack(columns)


def _check_range(what: str, value: float, low: float, high: float) -> None:
    beyond = max(low - value, value - high)
    outside = f"outside the reference's {low:g} to {high:g}"
    if beyond > _MAX_EXTRAPOLATION * (high - low):
        raise InputError(
            f"{what}, {value:g}, lies far {outside}, so nothing says what to expect there. Give a "
            "--reference with people like them."
        )
    if beyond > 0:
        warn(f"{what}, {value:g}, lies just {outside}, which widens the expected range.")
