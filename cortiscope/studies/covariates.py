"""Confounds: whether a column of the manifest, such as age, predicts the label with no signal."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from cortiscope.io.tables import column_name
from cortiscope.io.wording import listed
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import cells_by_subject, check_column, further_columns
from decoders.statistics.permutation import labelings_of, p_value
from decoders.statistics.significance import explained
from features.arrays import Array
from features.errors import warn

_NUMBER = re.compile(r"([^\d-]*)(-?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)(\D*)")
_DATES = ("ISO8601", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "mixed")
_FLAGGED_P = 0.05
_FLAGGED_ACCURACY = 0.9


class Covariate(NamedTuple):
    """How well one covariate alone predicts the label of a held-out subject."""

    balanced_accuracy: float
    p_value: float
    subjects: int
    flagged: bool


def covariates(
    study: Study, cohort: Cohort, wanted: Sequence[str] | None, group: str | None, seed: int
) -> dict[str, Covariate]:
    """Say how well each covariate alone tells the label, and warn of those that do."""
    first = cohort.table.drop_duplicates("subject")
    labels = cohort.examples.labels[first.index]
    names = [name for name in further_columns(study) if name != group]
    columns = {}
    for name in names if wanted is None else map(column_name, wanted):
        check_column(study, name, "covariates")
        columns[name] = cells_by_subject(study, name)
    columns["sampling rate"] = {row.subject: [f"{row.recording.sfreq:.5g}"] for row in study.rows}
    tested = {}
    untested = []
    for name, cells in columns.items():
        by_subject = [cells[subject] for subject in first["subject"]]
        known = np.array([bool(values) for values in by_subject])
        if len({cell for values in by_subject for cell in values}) < 2 and known.all():
            continue
        series = _as_series(list(filter(None, by_subject))) if len(set(labels[known])) > 1 else []
        if not (tests := [_test_covariate(values, labels[known], seed) for values in series]):
            untested.append(name)
            continue
        best = tested[name] = min(tests, key=lambda test: (not test.flagged, test.p_value))
        if best.flagged:
            warn(
                f"The {name} alone predicts the label (balanced accuracy "
                f"{best.balanced_accuracy:.2f}, p = {best.p_value:.2g}), so the model may "
                f"have learnt the {name}. Match the classes on it."
            )
    if untested:
        warn(
            f"Not tested as a confound: {listed(untested)}. A covariate needs numbers in one unit, "
            "dates, or values that repeat, in more than one class."
        )
    return tested


def _as_series(cells: Sequence[list[str]]) -> list[pd.Series]:
    """Read the subjects' cells as amounts, and as categories: a cage's number may be either."""
    text = pd.Series(["|".join(sorted(set(values))) for values in cells], dtype=object)
    series = [text] if text.duplicated().any() else []
    if (amounts := _amounts(pd.Series(cells).explode())) is not None:
        series.append(amounts.groupby(level=0).mean())
    return series


def _amounts(cells: pd.Series) -> pd.Series | None:
    """Take dates, and numbers in one form such as P13 or 13 d, of which some may be bare."""
    parsed = [match for cell in cells if (match := _NUMBER.fullmatch(cell))]
    forms = {(match[1].strip(), match[3].strip()) for match in parsed} - {("", "")}
    if len(parsed) == len(cells) and len(forms) <= 1:
        return pd.Series([float(match[2].replace(",", ".")) for match in parsed], cells.index)
    for form in _DATES:
        dates = pd.to_datetime(cells.str.upper(), format=form, errors="coerce", utc=True)
        if dates.notna().all():
            return (dates - dates.min()).dt.total_seconds()
    return None


def _test_covariate(values: pd.Series, labels: Array, seed: int) -> Covariate:
    """Score a nearest-centroid classifier by leave-one-out, with a permutation test's p."""
    if values.dtype == object:
        design = pd.get_dummies(values).to_numpy(float)
    else:
        design = rankdata(values)[:, np.newaxis]
    shares = explained(design, labelings_of(labels, np.arange(len(labels)), seed)).sum(axis=1)
    p = p_value(shares[0], shares[1:])
    members = labels == np.unique(labels)[:, np.newaxis]
    others = members[:, np.newaxis] & ~np.eye(len(labels), dtype=bool)
    centres = others @ design / np.maximum(others.sum(axis=2, keepdims=True), 1)
    distances = np.square(centres - design).sum(axis=2)
    nearest = np.isclose(distances, distances.min(axis=0))
    accuracy = float(
        np.mean((nearest / nearest.sum(axis=0) * members).sum(axis=1) / members.sum(axis=1))
    )
    accuracy = max(accuracy, 1 / len(members))  # Leaving one out of a matched design gives 0.
    flagged = p < _FLAGGED_P or accuracy >= _FLAGGED_ACCURACY
    return Covariate(accuracy, p, len(labels), flagged)
