"""Covariates, and reading them from the further columns of a manifest."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from cortiscope.io.tables import column_name
from cortiscope.studies.study import START_COLUMN, Study
from cortiscope.studies.subjects import cells_of, check_column, further_columns
from features.arrays import Array

MANIFEST, FILES = "manifest", "files"
FILE_COVARIATES = (
    *("date", "time of day", "sampling rate", "length", "faulty signal", "mains", "order"),
)

_NUMBER = re.compile(r"([^\d-]*)(-?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)(\D*)")
_DATES = ("ISO8601", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "mixed")
_MAX_CATEGORIES = 300
_PHRASES = {"mains": "mains hum", "order": "order of recording", "length": "length of recording"}


@dataclass(frozen=True, eq=False)
class Covariate:
    """A possible confound, read in one way. A cage's number is both an amount and a category."""

    name: str
    source: str
    kind: Literal["category", "amount", "hour", "order"]
    values: Array
    """For each row of the study, or for an `order` each window. NaN is unknown."""
    texts: Mapping[float, str]
    """How some of the values are written."""
    resolution: float = 0.0
    """Values whose SD is no more than this are taken to be equal."""
    note: str = ""
    """How it was measured, if its name does not say."""

    @property
    def phrase(self) -> str:
        """Its name within a sentence."""
        return _PHRASES.get(self.name, self.name) if self.source == FILES else self.name

    def design(self, values: Array) -> Array:
        """Return (units, columns): a column for each category, or the ranks of amounts."""
        if self.kind == "category":
            columns = (values[:, np.newaxis] == np.array([*self.texts])).astype(float)
        elif self.kind == "hour":
            columns = np.column_stack([wave(values * np.pi / 12) for wave in (np.sin, np.cos)])
        else:
            columns = pd.DataFrame(values).rank().to_numpy()
        return np.where(np.isnan(values)[:, np.newaxis], np.nan, columns)

    def text_of(self, value: float) -> str:
        return self.texts[min(self.texts, key=lambda known: abs(known - value))]


def covariate_columns(study: Study, wanted: Sequence[str] | None, group: str | None) -> list[str]:
    """Return the columns to test as confounds: those `wanted`, or else all further ones.

    The column `group` is left out, since its values are held out whole.
    """
    present = [name for name in further_columns(study) if name != START_COLUMN]
    if wanted is None:
        names = [name for name in present if name != group and not _repeats_label(study, name)]
        return [*names, "label"] if study.number_column else names
    from_files = set(map(column_name, FILE_COVARIATES)) - set(present)
    names = [name for name in dict.fromkeys(map(column_name, wanted)) if name not in from_files]
    for name in names:
        check_column(study, name, "covariates")
    return names


def covariates_in(name: str, source: str, cells: Sequence[str]) -> list[Covariate]:
    """Read each row's cell as an amount, and as a category. Unknown cells are empty."""
    distinct = sorted(set(cells) - {""})
    amounts = as_amounts(pd.Series(distinct, dtype=object)) if distinct else None
    numbers = dict(zip(distinct, range(len(distinct)) if amounts is None else amounts, strict=True))
    values = np.array([numbers.get(cell, np.nan) for cell in cells], dtype=float)
    texts = dict(sorted((float(number), cell) for cell, number in numbers.items()))
    categories = Covariate(name, source, "category", values, texts)
    readings = []
    if amounts is not None and len(texts) > 2:
        readings.append(replace(categories, kind="amount"))
    if 0 < len(texts) <= _MAX_CATEGORIES:
        readings.append(categories)
    return readings


def readings_of(study: Study, name: str) -> list[Covariate]:
    """Return a column of the manifest as amounts and as categories, with the user's spelling."""
    cells = cells_of(study, name)
    spellings = {
        cell: row.columns.get(name, cell) for cell, row in zip(cells, study.rows, strict=True)
    }
    return [
        replace(each, texts={value: spellings[text] for value, text in each.texts.items()})
        for each in covariates_in(name, MANIFEST, cells)
    ]


def as_amounts(cells: pd.Series) -> pd.Series | None:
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


def _repeats_label(study: Study, name: str) -> bool:
    pairs = zip(study.rows, cells_of(study, name), strict=True)
    return all({event.label.casefold() for event in row.events} == {cell} for row, cell in pairs)
