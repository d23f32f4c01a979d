"""A study without its labels, which are laid on its windows only afterwards."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Row, Study
from features.arrays import Array

_SLACK = 1e-3


def without_labels(study: Study) -> Study:
    """Rows that meet are joined too, since the cut between them may mark a change of label."""
    rows: list[Row] = []
    for own in _by_recording(study).values():
        first = len(rows)
        for row in sorted(own, key=lambda row: row.start):
            last = rows[-1] if len(rows) > first else None
            if last and last.session == row.session and row.start <= last.stop + _SLACK:
                rows[-1] = replace(last, stop=max(last.stop, row.stop))
            else:
                rows.append(row)
    return replace(study, rows=[row.unlabelled() for row in rows])


def labels_of(study: Study, bare: Study, cohort: Cohort, window: float) -> Array:
    """Return the label of each window that lies within one, and otherwise an empty one.

    The `cohort` was cut from the `bare` study. An event of no duration labels the nearest window.
    """
    found, labelled = np.full(len(cohort.table), "", dtype=object), _by_recording(study)
    disputed = np.zeros(len(found), dtype=bool)
    for number, index in cohort.table.groupby("row").indices.items():
        row, onsets = bare.rows[number], cohort.table["onset"].to_numpy()[index]
        slack = 1 / row.recording.sfreq
        events = (e for own in labelled[row.recording, row.subject] for e in own.events if e.label)
        for onset, duration, label in events:
            first = np.searchsorted(onsets, onset - slack)
            inside = index[first : np.searchsorted(onsets, onset + duration - window + slack)]
            if not duration and np.abs(onsets - onset).min() <= window / 2:
                inside = index[[np.abs(onsets - onset).argmin()]]
            disputed[inside] |= (found[inside] != "") & (found[inside] != label)
            found[inside] = label
    found[disputed] = ""
    return found


def _by_recording(study: Study) -> dict[tuple[Recording, str], list[Row]]:
    found = defaultdict(list)
    for row in study.rows:
        found[row.recording, row.subject].append(row)
    return found
