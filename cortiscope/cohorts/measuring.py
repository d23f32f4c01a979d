"""Running a predictor over people's recordings, and averaging what it finds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cortiscope.cohorts.roster import UNLABELLED, Roster
from cortiscope.io.channels import MissingChannelError
from cortiscope.io.progress import track
from cortiscope.io.wording import listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.cohort import cut, digests_of
from cortiscope.studies.study import Row, Study
from cortiscope.studies.windower import Montage
from cortiscope.training import checks
from cortiscope.training.input_checks import one_state_calibrations, refuse_wrong_units
from cortiscope.training.seen import trained_rows
from decoders.inference import Decoded, decode_in_parts
from features.arrays import Array
from features.baf.projection import Projection
from features.errors import InputError, warn

BAF, STATE, ESTIMATE = "baf", "state", "estimate"


def measures_of(predictor: Predictor) -> pd.DataFrame:
    """Describe what `Survey.means` gives: the states' shares or the estimates, then the BAFs."""
    kind = ESTIMATE if predictor.targets else STATE
    rows: list[tuple[object, ...]] = [
        (kind, name, None, None, None) for name in predictor.classes or predictor.targets
    ]
    if projection := predictor.decoder.extractor_of(Projection):
        bands = list(zip(projection.band_names, projection.bands, strict=True))
        channels = predictor.pipeline.inputs
        rows += [(BAF, f"{own} {name}", own, *band) for own in channels for name, band in bands]
    else:
        warn(f"This predictor has no BAFs, so only its {kind}s are compared. model=baf has them.")
    columns = ["kind", "measure", "channel", "low_frequency", "high_frequency"]
    return pd.DataFrame(rows, columns=columns)


class Survey:
    """The usable windows of some people, cut as in training.

    `windows` has a row for each: `row` and `event`, which index `rows`, and `subject`, `session`,
    `digest`, `label` and `onset`.
    """

    def __init__(self, predictor: Predictor, people: Sequence[tuple[Roster, set[str]]]) -> None:
        self.predictor, calibrated = predictor, predictor.calibration == "subject"
        self.rows: list[Row] = []
        self.rosters: list[Roster] = []
        for roster, subjects in people:
            # A person is calibrated on all their rows, whichever of them the question is about.
            offered = roster.study.rows if calibrated else roster.chosen()
            rows = [row for row in offered if row.subject in subjects]
            replace(roster.study, rows=rows).refuse(list(self._faults(rows)))
            self.rows += rows
            self.rosters += [roster] * len(rows)
        study = Study(listed(dict.fromkeys(own.name for own, _ in people)), self.rows, [])
        digests = digests_of(study)
        self._study, self._digests = study, digests
        study.refuse(list(checks.reused_signal(study, digests)))
        refuse_wrong_units(study, predictor)
        labels = sorted({event.label for row in self.rows for event in row.events})
        cohort = cut(study, predictor.pipeline, digests, labels, calibrated)
        study.refuse([*one_state_calibrations(predictor, cohort)])

        table = cohort.table
        if calibrated:
            _warn_of_calibration(table)
        kept = np.zeros(len(table), dtype=bool)
        for (row, label), index in table.groupby(["row", "label"]).indices.items():
            kept[index] = self.rosters[row].keeps(self.rows[row], label)
        self.windows, self._kept = table[kept].reset_index(drop=True), np.flatnonzero(kept)
        self._examples = cohort.examples
        if not kept.any():
            raise InputError(f"{study.name} gives no usable window where --where asks for them.")

    def states(self) -> Array:
        """Return each window's state, as an index into the predictor's classes."""
        states = np.empty(len(self.windows), dtype=int)
        for index, decoded in self._decoded():
            states[index] = decoded.outputs.argmax(axis=1)
        return states

    def means(self, groups: Array) -> Array:
        """Return (groups, measures), given each window's group. They are numbered from 0."""
        predictor, classes = self.predictor, self.predictor.classes
        projection = predictor.decoder.extractor_of(Projection)
        size = len(classes or predictor.targets) + (projection.mean.size if projection else 0)
        sums = np.zeros((groups.max() + 1, size))
        for index, (values, _, extracted) in self._decoded():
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
        trained, _ = trained_rows(self._study, self.predictor, self._digests)
        return list(dict.fromkeys(row.subject for row in trained))

    def _decoded(self) -> Iterator[tuple[Array, Decoded]]:
        """Yield the places of some windows in `windows`, and what the predictor makes of them."""
        people = self.windows.groupby("subject").indices.values()
        for places in track(people, "Predicting", len(people)):
            parts = decode_in_parts(self.predictor.decoder, self._examples, self._kept[places])
            for rows, decoded in parts:
                yield places[rows], decoded

    def _faults(self, rows: list[Row]) -> Iterator[str]:
        pipeline, study = self.predictor.pipeline, Study("", rows, [])
        for row in {row.recording: row for row in rows}.values():
            try:
                Montage(pipeline, row.recording)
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
        text += f" Only one label is given for {listed(single, 6)}."
    warn(text)
