"""What a manifest says of each subject: one label, a litter, and further columns."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator

from scipy.cluster.hierarchy import DisjointSet

from cortiscope.io.tables import column_name
from cortiscope.io.wording import listed
from cortiscope.studies.manifest import COLUMNS
from cortiscope.studies.study import Study
from cortiscope.studies.subject_names import name_key
from features.errors import InputError

_FAMILY_COLUMN = re.compile(
    r"(litters?|famil(y|ies)|fam|sibship|pedigree|twin_?pair|dam)[_.]?(id|no|nr|num|number|name|code|#)?\.?"
    r"|mother[_.]?id|fid"
)
_YES_OR_NO = {
    *("yes", "no", "y", "n", "true", "false", "ja", "nein", "oui", "non", "si", "sí"),
    *("positive", "negative", "pos", "neg", "present", "absent", "none", "unknown"),
}
_ZERO_OR_ONE = {"0", "1", "0.0", "1.0"}
_NO_FAMILY = {"none", "no"}
_OPT_OUT = "With split.group=null, a group's subjects may be on both sides of the folds."
_NO_VALUE = re.compile(r"|n/?a|nan|-|\?|#n/a|#.*[!?]")  # The last are spreadsheets' errors.


def mixed_labels(study: Study, unit: str) -> Iterator[str]:
    if unit == "window":
        return
    if study.targets:
        yield f"score_by={unit} needs classes, and not a target. Use score_by=window."
    labels: dict[str, set[str]] = defaultdict(set)
    for row in study.rows:
        labels[row.subject] |= {event.label for event in row.events}
    for subject, own in labels.items():
        if len(own) > 1:
            yield (
                f"The {unit} {subject} has the labels {listed(sorted(own))}, but score_by={unit} "
                "needs one for each. Correct them, or use experiment=brain_state."
            )


def groups_of(study: Study, column: str | None) -> tuple[str | None, dict[str, str]]:
    """Return the column whose subjects stay together in the folds, and each subject's group."""
    if not column:
        return None, {}
    if column == "auto":
        name, groups = families_of(study, f" {_OPT_OUT}")
    else:
        check_column(study, name := column_name(column), "split.group")
        groups = _groups_in(study, name, f" {_OPT_OUT}")
    holders = defaultdict(set)
    for row in study.rows if groups else []:
        for event in row.events:
            holders[event.label].add(groups[row.subject])
    if lone := [label for label, holding in holders.items() if len(holding) < 2]:
        raise InputError(
            f"{study.name}: all of {repr(lone[0]) if lone[0] else 'the subjects'} come from one "
            f"{name}, so none can be held out, and a model could learn the {name} instead. Add "
            f"another. {_OPT_OUT}"
        )
    return name, groups


def families_of(study: Study, remedy: str = "") -> tuple[str | None, dict[str, str]]:
    """Join the subjects who share a value in any column that is named like a litter or family.

    Return nothing if nobody has a relative, or if all are related, as then no family can help.
    """
    columns = [name for name in further_columns(study) if _names_families(study, name)]
    subjects = list(dict.fromkeys(row.subject for row in study.rows))
    related = DisjointSet(subjects)
    for name in columns:
        first: dict[str, str] = {}
        for subject, group in _groups_in(study, name, remedy).items():
            related.merge(first.setdefault(group, subject), subject)
    if related.n_subsets in (1, len(subjects)):
        return None, {}
    if len(columns) == 1:
        return columns[0], _groups_in(study, columns[0], remedy)
    return "family", {subject: min(related.subset(subject)) for subject in subjects}


def _names_families(study: Study, name: str) -> bool:
    """A column of yes and no says who has a family history, and not who is whose relative."""
    if not _FAMILY_COLUMN.fullmatch(name):
        return False
    values = {cell for cells in cells_of(study, name).values() for cell in cells}
    flags = _YES_OR_NO if name.startswith("litter") else _YES_OR_NO | _ZERO_OR_ONE
    return not values <= flags


def _groups_in(study: Study, name: str, remedy: str) -> dict[str, str]:
    """Spellings such as `L1` and `l_01` are one group. A person with no family is one alone."""
    first: dict[object, str] = {}
    groups, faults = {}, []
    alone = _FAMILY_COLUMN.fullmatch(name) and not name.startswith(("litter", "dam"))
    for subject, cells in cells_of(study, name).items():
        values = sorted({first.setdefault(name_key(cell), cell) for cell in cells})
        if alone and set(values) <= _NO_FAMILY:
            values = [f"only {subject}"]
        if len(values) == 1:
            groups[subject] = values[0]
        else:
            faults.append(
                f"The column {name} must give each subject one value, but {subject} has "
                f"{listed(values) or 'none'}. Correct it.{remedy}"
            )
    study.refuse(faults)
    return groups


def further_columns(study: Study) -> list[str]:
    reserved = set(COLUMNS) - {"series"}  # A lab may also call its batches so.
    return list(dict.fromkeys(n for row in study.rows for n in row.columns if n not in reserved))


def cells_of(study: Study, name: str) -> dict[str, list[str]]:
    cells: dict[str, list[str]] = {row.subject: [] for row in study.rows}
    for row in study.rows:
        cell = unicodedata.normalize("NFKC", row.columns.get(name, "")).casefold()
        if not _NO_VALUE.fullmatch(cell):
            cells[row.subject].append(cell)
    return cells


def check_column(study: Study, name: str, key: str) -> None:
    if not any(name in row.columns for row in study.rows):
        others = listed(further_columns(study)) or "none"
        raise InputError(
            f"{key} names {name}, but {study.name} has no such column, or it is empty. Its further "
            f"columns are: {others}."
        )
