"""What a manifest says of each subject: one label, a litter, and further columns."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator

from cortiscope.recordings.studies.manifest import COLUMNS, Study
from cortiscope.recordings.text.tables import column_name
from cortiscope.wording import listed
from features.errors import InputError, warn

_LITTER = "litter"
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
    """Return the column whose subjects stay together in the folds, and each subject's value."""
    name = _LITTER if column == "auto" else column_name(column or "")
    if not column or (column == "auto" and name not in further_columns(study)):
        return None, {}
    check_column(study, name, "split.group")
    found = {subject: set(own) for subject, own in cells_of(study, name).items()}
    unclear = f"The column {name} must give each subject one value, but"
    study.refuse(
        [
            f"{unclear} {subject} has {listed(sorted(own)) or 'none'}. Correct it, or pass "
            "split.group=null."
            for subject, own in found.items()
            if len(own) != 1
        ]
    )
    groups = {subject: own.pop() for subject, own in found.items()}
    holders = defaultdict(set)
    for row in study.rows:
        for event in row.events:
            holders[event.label].add(groups[row.subject])
    if lone := [label for label, own in holders.items() if len(own) < 2]:
        cause = f"all of {repr(lone[0]) if lone[0] else 'the subjects'} come from one {name}"
        if column != "auto":
            raise InputError(
                f"{study.name}: {cause}, so none can be held out. Add another, or pass "
                "split.group=null."
            )
        warn(
            f"Littermates are on both sides of the folds, as {cause}. The score may not hold in a "
            "new litter."
        )
        return None, {}
    return name, groups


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
