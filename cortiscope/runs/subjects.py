"""What a manifest says of each subject: one label, a litter, and covariates."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from cortiscope.recordings.manifest import COLUMNS, Study
from cortiscope.recordings.tables import column_name
from cortiscope.runs.cohort import Cohort
from cortiscope.wording import listed
from decoders.contrasts import explained, p_values, shuffles
from features.arrays import Array
from features.errors import InputError, warn

_LITTER, _RATE = "litter", "sampling rate"
_NO_VALUE = ("", "n/a", "na", "nan", "-", "?")
_NUMBER = re.compile(r"([^\d-]*)(-?\d+(?:[.,]\d+)?)(\D*)")
_FLAGGED_P, _FLAGGED_ACCURACY = 0.05, 0.9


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
    if not column or (column == "auto" and name not in _columns(study)):
        return None, {}
    _check_column(study, name, "split.group")
    found = {subject: set(own) for subject, own in _cells(study, name).items()}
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


def covariates(
    study: Study, cohort: Cohort, wanted: Sequence[str] | None, group: str | None, seed: int
) -> dict[str, dict[str, Any]]:
    """Say how well each covariate alone tells the label, and warn of those that do."""
    first = cohort.table.drop_duplicates("subject")
    subjects, labels = first["subject"].tolist(), cohort.examples.labels[first.index]
    names = (
        [own for own in _columns(study) if own != group]
        if wanted is None
        else list(map(column_name, wanted))
    )
    columns = {}
    for name in names:
        _check_column(study, name, "covariates")
        cells = _cells(study, name)
        columns[name] = _values([cells[subject] for subject in subjects])
    rates = {row.subject: f"{row.recording.sfreq:.4g}" for row in study.rows}
    columns[_RATE] = pd.Series([rates[subject] for subject in subjects], dtype=object)
    found = {}
    for name, values in columns.items():
        known = values.notna().to_numpy()
        kinds = values.nunique()
        if (
            kinds < 2
            or len(set(labels[known])) < 2
            or (values.dtype == object and kinds == known.sum())
        ):
            continue  # It is constant, or a name or note for each subject.
        found[name] = _tested(values[known], labels[known], seed)
        if found[name]["flagged"]:
            warn(
                f"The {name} alone predicts the label (balanced accuracy "
                f"{found[name]['balanced_accuracy']:.2f}, p = {found[name]['p_value']:.2g}), so "
                f"the model may have learnt the {name}. Match the classes on it."
            )
    return found


def _tested(values: pd.Series, labels: Array, seed: int) -> dict[str, Any]:
    """Guess each subject's class as the one whose other subjects are nearest, on average."""
    if values.dtype == object:
        x = pd.get_dummies(values).to_numpy(float)
    else:
        x = rankdata(values)[:, np.newaxis]
    p = float(p_values(explained(x, shuffles(labels, np.arange(len(labels)), seed)).sum(axis=1)))
    members = labels == np.unique(labels)[:, np.newaxis]
    others = members[:, np.newaxis] & ~np.eye(len(labels), dtype=bool)
    centres = others @ x / np.maximum(others.sum(axis=2, keepdims=True), 1)
    distances = np.square(centres - x).sum(axis=2)
    nearest = np.isclose(distances, distances.min(axis=0))
    accuracy = float(
        np.mean((nearest / nearest.sum(axis=0) * members).sum(axis=1) / members.sum(axis=1))
    )
    accuracy = max(accuracy, 1 / len(members))  # Leaving one out of a matched design gives 0.
    flagged = p < _FLAGGED_P or accuracy >= _FLAGGED_ACCURACY
    return {
        "balanced_accuracy": accuracy,
        "p_value": p,
        "subjects": len(labels),
        "flagged": flagged,
    }


def _values(cells: Sequence[list[str]]) -> pd.Series:
    """Return each subject's mean, if all cells are numbers in one form such as P13; else text."""
    parsed = [[_NUMBER.fullmatch(cell) for cell in own] for own in cells]
    forms = {found and (found[1].strip(), found[3].strip()) for own in parsed for found in own}
    if len(forms) == 1 and None not in forms:
        numbers = [[float(m[2].replace(",", ".")) for m in own if m] for own in parsed]
        return pd.Series([np.mean(own) if own else np.nan for own in numbers])
    return pd.Series(["|".join(sorted(set(own))) or None for own in cells], dtype=object)


def _columns(study: Study) -> list[str]:
    return list(dict.fromkeys(n for row in study.rows for n in row.columns if n not in COLUMNS))


def _cells(study: Study, name: str) -> dict[str, list[str]]:
    cells: dict[str, list[str]] = {row.subject: [] for row in study.rows}
    for row in study.rows:
        if (cell := row.columns.get(name, "").casefold()) not in _NO_VALUE:
            cells[row.subject].append(cell)
    return cells


def _check_column(study: Study, name: str, key: str) -> None:
    if not any(name in row.columns for row in study.rows):
        others = listed(_columns(study)) or "none"
        raise InputError(
            f"{key} names {name}, but {study.name} has no such column, or it is empty. Its further "
            f"columns are: {others}."
        )
