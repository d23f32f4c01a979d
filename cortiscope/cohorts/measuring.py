"""Running a predictor over the chosen rows of manifests, for any question about cohorts.

Method: Cohort measures
-----------------------
`cortiscope cohort` measures each person's states, whether trained or discovered, and their BAFs.
BAFs are those of a `model=baf` predictor, or of the default model's `baf` member, in SDs of its
training windows. Other models give only their states, and a predictor of a continuous target gives
its estimates in their place. Unusable windows and gaps are left out, with a warning.

With `calibration=subject`, a person is calibrated on all their rows, even those that `--where`
leaves out. Those must [span the states](methods.md#checking-calibration-data), which are then
relative to their own mean. Their BAFs are never calibrated, as that would erase a departure.

What cannot be tested keeps its value, gets no p, and the finding says why. On the recordings that a
predictor was trained on, its states and estimates may only repeat the labels that it was taught:

- `agreement`: Those people are left out. If fewer than two others remain, all are described and
  nothing is tested.
- `departure`: States and estimates are tested only if the predictor was trained on all the people
  or on none.
- `change`, `trend`: Only the BAFs are tested.

This does not apply to discovered states, or to other recordings of the same people.

The uses are those of Intrator's patent on BAFs, US 2016/0235351. It names no statistics, so every
null, interval and correction is an addition.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.io.channels import MissingChannelError
from cortiscope.io.progress import track
from cortiscope.io.tables import MAX_MANIFEST_ROWS, column_name, read_table
from cortiscope.io.text import is_missing, parse_number
from cortiscope.io.wording import joined, listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import (
    one_state_calibrations,
    refuse_wrong_units,
    trained_rows,
)
from cortiscope.studies import checks
from cortiscope.studies.cohort import cut
from cortiscope.studies.labelling import Labelling
from cortiscope.studies.manifest import study_from_table
from cortiscope.studies.study import COLUMNS, Row, Study
from decoders.inference import Decoded, decode_in_parts
from features.arrays import Array
from features.baf.projection import Projection
from features.errors import InputError, errors_about, warn

UNLABELLED = ""

# The kinds of measure: a brain activity feature, the share of time in a state, a predicted target.
BAF = "baf"
STATE = "state"
ESTIMATE = "estimate"

TRAINED_ON_CAVEAT = (
    "the predictor was trained on these recordings, and may only repeat their labels"
)


@dataclass(frozen=True, eq=False)
class Roster:
    """A cohort's manifest, and the rows and events of it that `--where` chooses."""

    study: Study
    columns: list[str]
    where: dict[str, set[str]]
    """The values that a column may have."""
    decimal: str | None

    @property
    def name(self) -> str:
        return self.study.name

    @property
    def files(self) -> list[Path]:
        folder = Path(self.name).parent
        events = [folder / name for row in self.study.rows if (name := row.columns.get("events"))]
        signals = [file for recording in self.study.recordings for file in recording.files]
        return [Path(self.name), *events, *signals]

    def chosen(self) -> list[Row]:
        """Return the rows that `where` keeps, with only such events."""
        rows = [
            replace(row, events=[event for event in row.events if self.keeps(row, event.label)])
            for row in self.study.rows
        ]
        return [row for row in rows if row.events]

    def keeps(self, row: Row, label: str) -> bool:
        return all(cell_text(row, label, column) in values for column, values in self.where.items())

    def person(self, subject: str | None) -> str:
        """Return the subject who is named, or else the only one."""
        people = list(dict.fromkeys(row.subject for row in self.chosen()))
        if subject is None and len(people) > 1:
            raise InputError(
                f"{self.name} has several people: {listed(people, 12)}. Choose one with --subject."
            )
        if subject is not None and subject not in people:
            within = " within --where" if self.where else ""
            raise InputError(
                f"{self.name} has no subject {subject!r}{within}. It has: {listed(people, 12)}."
            )
        return subject or people[0]

    def column(self, name: str, flag: str) -> str:
        if (known := column_name(name.strip())) not in (*self.columns, "label"):
            raise InputError(
                f"{self.name} has no column {name}, which {flag} names. "
                f"It has: {listed(self.columns)}."
            )
        return known

    def number(self, row: Row, label: str, column: str) -> float | None:
        with errors_about(f"{self.name}, {row.place}"):
            return parse_number(cell_text(row, label, column), column, self.decimal)


def cell_text(row: Row, label: str, column: str) -> str:
    """Return what a column says of one of a row's events."""
    return label if column == "label" else row.columns.get(column, "")


def is_blank(text: str) -> bool:
    """Tell whether a cell is missing. `none` is not, as it may name a condition."""
    return is_missing(text) and text.lower() != "none"


def read_roster(
    path: Path,
    where: Sequence[tuple[str, str]],
    rename: Mapping[str, str],
    used: Sequence[str],
    use_bad_channels: bool = False,
    encoding: str | None = None,
) -> Roster:
    """Read a manifest that need have no labels. `used` are further columns that will be read."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Draft a manifest of it with `cortiscope manifest`.")
    extra_columns = [column_name(name) for name in (*used, *(column for column, _ in where))]
    table = read_table(path, [*COLUMNS, *extra_columns], MAX_MANIFEST_ROWS, encoding)
    study = study_from_table(table, path, Labelling(optional=True, encoding=encoding))
    study.refuse()
    study = study.with_channels(rename, use_bad_channels, "--rename")
    roster = Roster(study, table.columns, {}, table.lines[0].decimal)
    for name, value in where:
        column = roster.column(name, "--where")
        values = dict.fromkeys(
            cell_text(row, event.label, column) for row in study.rows for event in row.events
        )
        if value not in values:
            raise InputError(
                f"No row of {path} has the {column} {value!r}. "
                f"They have: {listed(filter(None, values), 12)}."
            )
        roster.where.setdefault(column, set()).add(value)
    if not roster.chosen():
        raise InputError(f"No row of {path} meets all of --where at once. Remove a condition.")
    return roster


def describe_measures(predictor: Predictor) -> pd.DataFrame:
    """Describe the columns of `CohortWindows.means`: states' shares or estimates, then BAFs."""
    kind = ESTIMATE if predictor.targets else STATE
    rows: list[tuple[object, ...]] = [
        (kind, name, None, None, None) for name in predictor.classes or predictor.targets
    ]
    if projection := predictor.decoder.extractor_of(Projection):
        bands = list(zip(projection.band_names, projection.bands, strict=True))
        channels = predictor.pipeline.inputs
        rows += [
            (BAF, f"{channel} {name}", channel, *band)
            for channel in channels
            for name, band in bands
        ]
    else:
        warn(
            f"This predictor has no BAFs, so only its {kind}s are compared. model=baf has them.",
            gravity="minor",
        )
    columns = ["kind", "measure", "channel", "low_frequency", "high_frequency"]
    return pd.DataFrame(rows, columns=columns)


class CohortWindows:
    """The usable windows of some people, cut as in training.

    `windows` has a row for each: `row` and `event`, which index `rows`, and `subject`, `session`,
    `digest`, `label` and `onset`.
    """

    def __init__(self, predictor: Predictor, people: Sequence[tuple[Roster, set[str]]]) -> None:
        self.predictor = predictor
        calibrated = predictor.calibration == "subject"
        self.rows: list[Row] = []
        self.rosters: list[Roster] = []
        for roster, subjects in people:
            # A person is calibrated on all their rows, whichever of them the question is about.
            offered = roster.study.rows if calibrated else roster.chosen()
            rows = [row for row in offered if row.subject in subjects]
            replace(roster.study, rows=rows).refuse(list(self._faults(rows)))
            self.rows += rows
            self.rosters += [roster] * len(rows)
        study = Study(joined(dict.fromkeys(roster.name for roster, _ in people)), self.rows, [])
        self._study = study
        study.refuse(list(checks.reused_signal(study)))
        refuse_wrong_units(study, predictor)
        labels = sorted({event.label for row in self.rows for event in row.events})
        cohort = cut(study, predictor.pipeline, labels, calibrated, repair=predictor.repair)
        study.refuse([*one_state_calibrations(predictor, cohort)])

        table = cohort.table
        if calibrated:
            _warn_of_calibration(table)
        kept = np.zeros(len(table), dtype=bool)
        for (row, label), index in table.groupby(["row", "label"]).indices.items():
            kept[index] = self.rosters[row].keeps(self.rows[row], label)
        self.windows = table[kept].reset_index(drop=True)
        self._kept = np.flatnonzero(kept)
        self._examples = cohort.examples
        if not kept.any():
            raise InputError(f"{study.name} gives no usable window where --where asks for them.")

    def states(self) -> Array:
        """Return each window's state, as an index into the predictor's classes."""
        states = np.empty(len(self.windows), dtype=int)
        for index, decoded in self._decode():
            states[index] = decoded.outputs.argmax(axis=1)
        return states

    def means(self, groups: Array) -> Array:
        """Return (groups, measures), given each window's group. They are numbered from 0."""
        predictor, classes = self.predictor, self.predictor.classes
        projection = predictor.decoder.extractor_of(Projection)
        size = len(classes or predictor.targets) + (projection.mean.size if projection else 0)
        sums = np.zeros((groups.max() + 1, size))
        for index, (values, _, extracted) in self._decode():
            if classes:
                values = np.eye(len(classes))[values.argmax(axis=1)]
            if projection:
                # They are not calibrated, since that would erase just what sets a person apart.
                bafs = predictor.decoder.features_from(projection, extracted)
                values = np.hstack([values, bafs.reshape(len(index), -1)])
            np.add.at(sums, groups[index], values)
        return sums / np.bincount(groups)[:, None]

    def trained_on(self) -> list[str]:
        """Return the people with a recording that the predictor was trained on."""
        trained, _ = trained_rows(self._study, self.predictor)
        return list(dict.fromkeys(row.subject for row in trained))

    def _decode(self) -> Iterator[tuple[Array, Decoded]]:
        """Yield the places of some windows in `windows`, and what the predictor makes of them."""
        people = self.windows.groupby("subject").indices.values()
        for places in track(people, "Predicting", len(people)):
            parts = decode_in_parts(self.predictor.decoder, self._examples, self._kept[places])
            for rows, decoded in parts:
                yield places[rows], decoded

    def _faults(self, rows: list[Row]) -> Iterator[str]:
        pipeline = self.predictor.pipeline
        study = Study("", rows, [])
        for row in {row.recording: row for row in rows}.values():
            try:
                self.predictor.montage(row.recording)
            except MissingChannelError as error:
                yield f"{row.place}: {error.explained(', which this predictor needs')}"
            except InputError as error:
                yield f"{row.place}: {error}"
        yield from checks.too_short(study, pipeline.window)
        yield from checks.contradictory_events(study, pipeline.window)


def _warn_of_calibration(windows: pd.DataFrame) -> None:
    labels = windows[windows["label"] != UNLABELLED].groupby("subject")["label"].nunique()
    text = (
        "With calibration=subject, each person's states are relative to the mean of all their "
        "rows, which should span the states as in training."
    )
    if single := list(labels.index[labels == 1]):
        text += f" Only one label is given for {joined(single, most=6)}."
    warn(text)


def in_label(label: str) -> str:
    return "" if label == UNLABELLED else f" in {label}"


def join_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the parts of a table, and keep six significant digits."""
    table = pd.concat(tables, ignore_index=True)
    numbers = table.select_dtypes(float).columns
    return table.assign(**table[numbers].map(lambda value: float(f"{value:.6g}")))
