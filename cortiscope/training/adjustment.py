"""What the tests between groups allow for: litters, and the covariates of `adjust`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cortiscope.io.labels import is_control
from cortiscope.io.tables import column_name
from cortiscope.io.wording import counted, joined
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.covariates import FILE_COVARIATES, Covariate, readings_of
from cortiscope.studies.file_covariates import file_covariates
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import check_column, further_columns
from decoders.statistics.contrasts import Term, terms_of
from features.arrays import Array
from features.errors import InputError, warn

_NAMES_CATEGORIES = re.compile(
    r"batch|cage|cohort|site|cent(er|re)|rig|room|setup|device|amplifier|scanner|group|litter|"
    r"family|dam|strain|line|experimenter|operator|session|sex|gender|^day$|date|(^|_)id$"
)
"""Columns whose numbers only name things."""
_NAMES_LABEL = {"label", "genotype", "group", "class", "diagnosis"}
_MIN_INDEPENDENT_SHARE = 1e-6
_NOTABLE_SHARE = 0.5
_MIN_DEGREES_OF_FREEDOM = 2
_MIN_IN_A_CLASS = 2


class Adjuster(NamedTuple):
    """A covariate as the columns of a linear model."""

    name: str
    columns: Array
    """(subjects, columns), with NaN for a subject whose value is not known."""
    levels: list[str]
    """Of a category, in which each but the first has a column. An amount has none."""

    @property
    def known(self) -> Array:
        return np.asarray(np.isfinite(self.columns).all(axis=1))

    @property
    def description(self) -> str:
        return f"{self.name} ({f'{len(self.levels)} categories' if self.levels else 'linear'})"


@dataclass(frozen=True, eq=False)
class Design:
    """The units that are compared: subjects, or each subject under each of their labels."""

    units: pd.DataFrame
    """The `subject` and `label` of each."""
    classes: Sequence[str]
    labels: Array
    blocks: Array
    """Litters, or else subjects."""
    reference: int
    adjusters: Sequence[Adjuster] = ()
    moderator: Adjuster | None = None
    """The covariate whose interaction with the label is tested."""

    @property
    def allowed_for(self) -> list[Adjuster]:
        return [*self.adjusters, *([self.moderator] if self.moderator else [])]

    @property
    def known(self) -> Array:
        """Marks the units that have every covariate, and so are tested."""
        everyone = np.ones(len(self.labels), dtype=bool)
        return np.asarray(np.all([everyone, *(each.known for each in self.allowed_for)], axis=0))

    @property
    def levels(self) -> Array:
        """Each unit's category of the moderator. It is empty where there is none, or several."""
        names = np.full(len(self.labels), "", dtype=object)
        if self.moderator and self.moderator.levels:
            columns = self.moderator.columns
            shares = np.column_stack([1 - columns.sum(axis=1), columns])
            for level, share in zip(self.moderator.levels, shares.T, strict=True):
                names[share == 1] = level
        return names

    @property
    def terms(self) -> list[Term]:
        """Of the units that are `known`."""
        known = self.known
        columns = np.hstack([np.empty((len(known), 0)), *(each.columns for each in self.adjusters)])
        moderators = self.moderator.columns[known] if self.moderator else None
        labels, blocks = self.labels[known], self.blocks[known]
        return terms_of(labels, blocks, self.reference, columns[known], moderators)

    @property
    def independent_share(self) -> float:
        """The least share of a label's variance that the litters and covariates leave."""
        return min(term.independent_share for term in self.terms if term.moderator is None)

    @property
    def can_be_tested(self) -> bool:
        sizes = np.bincount(self.labels[self.known], minlength=len(self.classes))
        return sizes[np.unique(self.labels)].min() >= _MIN_IN_A_CLASS and all(
            term.independent_share > _MIN_INDEPENDENT_SHARE
            and term.degrees_of_freedom >= _MIN_DEGREES_OF_FREEDOM
            for term in self.terms
        )

    def with_adjuster(self, adjuster: Adjuster) -> Self:
        return replace(self, adjusters=[*self.adjusters, adjuster])

    def covers(self, adjuster: Adjuster) -> bool:
        """Whether a covariate is allowed for, by its name or as others tell all that it does."""
        if adjuster.name in (each.name for each in self.allowed_for):
            return True
        wider = self.with_adjuster(adjuster)
        return bool((wider.known == self.known).all()) and all(
            first.degrees_of_freedom == second.degrees_of_freedom
            for first, second in zip(self.terms, wider.terms, strict=True)
        )


def plain_design(cohort: Cohort, positive: str | None) -> Design:
    """The reference is the class that is named like a control, or else the first but `positive`."""
    first = cohort.table.drop_duplicates(["subject", "label"])
    examples = cohort.examples
    labels, classes = examples.labels[first.index], examples.classes
    blocks = examples.metadata.subset(first.index.to_numpy()).exchange(labels)[1]
    reference = min(
        set(labels), key=lambda k: (classes[k] == positive, not is_control(classes[k]), k)
    )
    units = first[["subject", "label"]].reset_index(drop=True)
    return Design(units, classes, labels, blocks, int(reference))


def adjusted_design(
    design: Design,
    study: Study,
    cohort: Cohort,
    channels: Sequence[str],
    adjust: Sequence[str],
    interaction: str | None,
) -> Design:
    """Apply `adjust` and `interaction`, and refuse what would leave nothing to test."""
    names, moderators = _names(adjust, interaction)
    adjusters = {
        name: adjuster_of(_readings(study, cohort, channels, name), cohort)
        for name in dict.fromkeys([*names, *moderators])
    }
    for name, adjuster in adjusters.items():
        if lacking := design.units["subject"][~adjuster.known].tolist():
            warn(
                f"The tests between the groups leave out {joined(lacking, most=8)}, whose {name} "
                f"is not in {study.name}. Fill it in, or do not adjust for it."
            )
    moderator = adjusters.pop(moderators[0]) if moderators else None
    adjusted = replace(design, adjusters=[*adjusters.values()], moderator=moderator)
    if adjusted.allowed_for:
        _check(design, adjusted, study.name)
    return adjusted


def adjuster_of(readings: Sequence[Covariate], cohort: Cohort) -> Adjuster:
    """Take numbers as amounts, unless their column is named like a batch and they repeat."""
    rows = cohort.table.drop_duplicates("row")
    subjects = rows["subject"].to_numpy()
    by_kind = {each.kind: each for each in readings}
    covariate = readings[0]
    if (categories := by_kind.get("category")) and _NAMES_CATEGORIES.search(covariate.name):
        covariate = categories if 2 * len(categories.texts) <= len(set(subjects)) else covariate
    values = covariate.values[rows["row"]]
    levels = []
    columns = values[:, np.newaxis] if covariate.kind == "amount" else covariate.design(values)
    if covariate.kind == "category":
        present = np.nansum(columns, axis=0) > 0
        levels = np.array([*covariate.texts.values()])[present].tolist()
        columns = columns[:, present][:, 1:]
    means = pd.DataFrame(columns).groupby(subjects, sort=False).mean()
    return Adjuster(covariate.name, means.to_numpy(), levels)


def _names(adjust: Sequence[str], interaction: str | None) -> tuple[list[str], list[str]]:
    """Return the covariates, and the moderator: `sex`, `label:sex` or `label*sex`."""
    products = [name for name in adjust if re.search("[:*×]", name)]
    moderators = [
        name
        for product in [*products, *filter(None, [interaction])]
        for parts in [[column_name(part) for part in re.split("[:*×]", product)]]
        for name in [part for part in parts if part not in _NAMES_LABEL] or parts[-1:]
    ]
    if len(set(moderators)) > 1:
        raise InputError(
            f"An interaction is of the label with one covariate, not with {joined(moderators)}. "
            "Write it as in interaction=sex."
        )
    return [column_name(name) for name in adjust if name not in products], moderators[:1]


def _readings(study: Study, cohort: Cohort, channels: Sequence[str], name: str) -> list[Covariate]:
    if name in map(column_name, FILE_COVARIATES) and name not in further_columns(study):
        of_files = file_covariates(study, cohort, channels)
        readings = [
            each for each in of_files if column_name(each.name) == name and each.kind != "order"
        ]
    else:
        check_column(study, name, "adjust or interaction")
        readings = readings_of(study, name)
    if not readings or np.isnan(readings[0].values).all():
        raise InputError(f"The {name} is not known in {study.name}, so no test can allow for it.")
    return readings


def _check(plain: Design, adjusted: Design, study: str) -> None:
    for adjuster in adjusted.allowed_for:
        alone = plain.with_adjuster(adjuster)
        if not np.ptp(adjuster.columns[adjuster.known], axis=0).any():
            if adjuster is adjusted.moderator:
                raise InputError(f"All of {study} have one {adjuster.name}. Leave interaction out.")
            warn(f"All of {study} have one {adjuster.name}, so to adjust for it changes nothing.")
        elif len(set(alone.labels[alone.known])) < len(set(plain.labels)):
            raise InputError(
                f"In {study}, the {adjuster.name} is not known for any subject of one class. Fill "
                "it in, or do not adjust for it."
            )
        elif alone.independent_share <= _MIN_INDEPENDENT_SHARE:
            raise InputError(
                f"In {study}, the {adjuster.name} is collinear with the label: no {adjuster.name} "
                "has both classes, so no test can tell their effects apart. Leave it out of "
                "adjust, and report it as a confound."
            )
    names = joined(each.description for each in adjusted.allowed_for)
    main_effects = replace(adjusted, adjusters=adjusted.allowed_for, moderator=None)
    if not main_effects.can_be_tested:
        subjects = counted(int(adjusted.known.sum()), "subject")
        raise InputError(
            f"{study} has too few to compare at equal {names}: among its {subjects} who have them "
            "all, they tell the label or leave no degrees of freedom. Adjust for fewer."
        )
    tested = adjusted.known & (adjusted.levels != "")
    cells = pd.crosstab(adjusted.labels[tested], adjusted.levels[tested]).to_numpy()
    if adjusted.moderator and ((cells < _MIN_IN_A_CLASS).any() or not adjusted.can_be_tested):
        raise InputError(
            f"{study} cannot show an interaction with the {adjusted.moderator.name}, which needs "
            f"several subjects of each class at each {adjusted.moderator.name}. Leave it out."
        )
    if (share := adjusted.independent_share / plain.independent_share) < _NOTABLE_SHARE:
        warn(
            f"Adjusting for {names} takes away {1 - share:.0%} of the label's variance, so the "
            "tests between the groups may miss a true difference."
        )
