"""Who a study's subjects are: the spellings of their names, their families and their columns.

Method: Relatives
-----------------
Subjects who share a value in a column named `litter`, `family`, `dam`, `sibship`, `pedigree`,
`twin_pair` or `mother_id`, or the like, as in `Family ID`, are held out together.

- `L1` and `l_01` are one litter. A person whose `family` is empty has no relative in the study, but
  every animal needs its litter.
- A column of yes and no names no families. Nor does one of 0 and 1, unless it is `litter`.
- A class that comes from one litter is refused, as a model could learn the litter.
- `split.group=site` names any other column, and `split.group=null` lets relatives be parted.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from scipy.cluster.hierarchy import DisjointSet

from cortiscope.io.tables import Table, column_name
from cortiscope.io.wording import joined, listed
from cortiscope.studies.study import COLUMNS, Row, Study
from features.errors import InputError

_PREFIX = re.compile(r"^(?:sub|subj|subject)(?=[\s_.-]+\w|\d)")
_SPREADSHEET_DECIMALS = re.compile(r"^(\d+)[.,]0$")
_ACCENTS = re.compile("[\u0300-\u036f]")
_SEPARATORS = re.compile(r"[\s_.,:/#'\u200b-\u2015\ufeff-]+")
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
_FIRST_TRUE_YEAR = 1926
"""BIDS shifts dates to before it, each person's by another amount."""


def _date_of(row: Row) -> str:
    day = row.began[0]
    return day.isoformat() if day and day.year >= _FIRST_TRUE_YEAR else ""


FILE_COLUMNS: dict[str, Callable[[Row], str]] = {
    "date": _date_of,
    "sampling_rate": lambda row: f"{row.recording.sfreq:.5g} Hz",
}
"""What the files give in place of a column that the manifest lacks."""


def name_key(name: str) -> tuple[str | int, ...]:
    """Return a name without its case, accents, separators, leading zeros and BIDS's `sub-`.

    A separator between two numbers counts, so `L1_12` and `L11_2` stay apart.
    """
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", name)).casefold().strip()
    text = _SPREADSHEET_DECIMALS.sub(r"\1", _PREFIX.sub("", text))
    parts = re.split(r"(\d{1,100})", text)
    words = (int(part) if part.isdecimal() else _SEPARATORS.sub("", part) for part in parts)
    return tuple(word for word in words if word != "") or (name,)


def similar_spellings(
    names: Iterable[str], key: Callable[[str], object] = name_key
) -> list[list[str]]:
    """Return the sets of different names that share a key."""
    spellings = defaultdict(list)
    for name in dict.fromkeys(names):
        spellings[key(name)].append(name)
    return [similar for similar in spellings.values() if len(similar) > 1]


def resolve_similar_names(study: Study, answer: str | None) -> Study:
    """Apply `data.similar_names`. Without an answer, each set of similar names is a fault."""
    similar = similar_spellings(row.subject for row in study.rows)
    if answer == "same":
        first = {name: names[0] for names in similar for name in names}
        rows = [replace(row, subject=first.get(row.subject, row.subject)) for row in study.rows]
        return replace(study, rows=rows)
    faults = [
        f"The subjects {joined(map(repr, sorted(names)))} may be one person, who would then be in "
        "both the training and the test data. Spell them alike, or say which holds with "
        "data.similar_names=same or data.similar_names=different."
        for names in similar
    ]
    return study if answer else replace(study, faults=[*study.faults, *faults])


def lines_of_subjects(table: Table, path: Path, wanted: Sequence[str], exact: bool) -> Table:
    """Apply `data.subjects` to a manifest, so that the other rows' files are never opened.

    As for BIDS, `1` finds `01` and `sub-01`. If `exact`, a name that is there finds only itself.
    """
    if "subject" not in table.columns:  # Reading the rows will say so.
        return table
    present = dict.fromkeys(filter(None, (line.cells.get("subject") for line in table.lines)))
    kept = set()
    for name in wanted:
        alike = [other for other in present if name_key(other) == name_key(name)]
        if exact and name in alike:
            alike = [name]
        if not alike or (exact and len(alike) > 1):
            raise InputError(
                f"{path} has no subject {name} for data.subjects. Choose among: "
                f"{listed(present) or 'none'}."
            )
        kept.update(alike)
    # A line whose subject cannot be read may be one of theirs, so it stays to show its fault.
    lines = [line for line in table.lines if line.cells.get("subject") in {*kept, None}]
    return Table(table.columns, lines)


def mixed_labels(study: Study, unit: str) -> Iterator[str]:
    """Yield what keeps a study from being scored by subject or by animal."""
    if unit == "window":
        return
    for subject, numbers in study.numbers_by_subject.items():
        if len(set(numbers)) > 1:
            yield (
                f"The {unit} {subject} has the numbers {listed(f'{n:g}' for n in numbers)}, but "
                f"score_by={unit} needs one for each. Leave it out, to score each row."
            )
    if study.targets and not study.number_column:
        yield f"score_by={unit} needs classes, and not a target. Use score_by=window."
    for subject, labels in study.labels_by_subject.items():
        if len(labels) > 1:
            yield (
                f"The {unit} {subject} has the labels {joined(sorted(labels))}, but "
                f"score_by={unit} needs one for each. Correct them, or use experiment=brain_state."
            )


def subject_groups(study: Study, column: str | None) -> tuple[str | None, dict[str, str]]:
    """Return the column whose subjects stay together in the folds, and each subject's group."""
    if not column:
        return None, {}
    if column == "auto":
        name, groups = find_families(study, f" {_OPT_OUT}")
    else:
        check_column(study, name := column_name(column), "split.group")
        groups = _groups_in(study, name, f" {_OPT_OUT}")
    groups_by_label = defaultdict(set)
    for row in study.rows if groups else []:
        for event in row.events:
            groups_by_label[event.label].add(groups[row.subject])
    if lone := [label for label, label_groups in groups_by_label.items() if len(label_groups) < 2]:
        raise InputError(
            f"{study.name}: all of {repr(lone[0]) if lone[0] else 'the subjects'} come from one "
            f"{name}, so none can be held out, and a model could learn the {name} instead. Add "
            f"another. {_OPT_OUT}"
        )
    return name, groups


def find_families(study: Study, remedy: str = "") -> tuple[str | None, dict[str, str]]:
    """Join the subjects who share a value in any column that is named like a litter or family.

    Return nothing if nobody has a relative, or if all are related, as then no family can help.
    """
    columns = [name for name in further_columns(study) if _is_family_column(study, name)]
    subjects = study.subjects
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


def further_columns(study: Study) -> list[str]:
    reserved = set(COLUMNS) - {"series"}  # A lab may also call its batches so.
    names = dict.fromkeys(name for row in study.rows for name in row.columns)
    return [name for name in names if name not in reserved]


def cells_of(study: Study, name: str) -> list[str]:
    """Return each row's cell in lower case, which is empty if it holds no value."""
    if name in FILE_COLUMNS and not any(name in row.columns for row in study.rows):
        return [*map(FILE_COLUMNS[name], study.rows)]
    cells = (unicodedata.normalize("NFKC", row.columns.get(name, "")) for row in study.rows)
    return ["" if _NO_VALUE.fullmatch(cell) else cell for cell in map(str.casefold, cells)]


def cells_by_subject(study: Study, name: str) -> dict[str, list[str]]:
    cells: dict[str, list[str]] = {row.subject: [] for row in study.rows}
    for row, cell in zip(study.rows, cells_of(study, name), strict=True):
        if cell:
            cells[row.subject].append(cell)
    return cells


def check_column(study: Study, name: str, key: str) -> None:
    if not any(name in row.columns for row in study.rows) and not any(cells_of(study, name)):
        others = listed(further_columns(study)) or "none"
        raise InputError(
            f"{key} names {name}, but {study.name} has no such column, or it is empty. Its further "
            f"columns are: {others}."
        )


def _is_family_column(study: Study, name: str) -> bool:
    """A column of yes and no says who has a family history, and not who is whose relative."""
    if not _FAMILY_COLUMN.fullmatch(name):
        return False
    values = {cell for cells in cells_by_subject(study, name).values() for cell in cells}
    flags = _YES_OR_NO if name.startswith("litter") else _YES_OR_NO | _ZERO_OR_ONE
    return not values <= flags


def _groups_in(study: Study, name: str, remedy: str) -> dict[str, str]:
    """Return each subject's group. `L1` and `l_01` are one, and a family of `none` is no group."""
    first: dict[object, str] = {}
    groups, faults = {}, []
    may_have_none = _FAMILY_COLUMN.fullmatch(name) and not name.startswith(("litter", "dam"))
    for subject, cells in cells_by_subject(study, name).items():
        values = sorted({first.setdefault(name_key(cell), cell) for cell in cells})
        if may_have_none and set(values) <= _NO_FAMILY:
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
