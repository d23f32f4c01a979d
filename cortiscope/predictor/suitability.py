"""Whether a study suits a predictor: by its channels, labels and units, and by being new to it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.predictor.card import Card, name_hash
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies import checks
from cortiscope.studies.checks import faults_by_file, files_in_other_units
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.copies import FEWEST_MATCHES, recording_fingerprint
from cortiscope.studies.study import Row, Study
from cortiscope.studies.subjects import name_key
from decoders.inference import decode
from features.errors import InputError


class Novelty(NamedTuple):
    """Whether the people of an evaluation were new to the predictor."""

    seen_in_training: list[str]
    new_subjects: bool
    """If false, all were known, and their new recordings are scored."""
    checked_by_name: bool
    """If false, the training subjects' names were not at hand, and only samples were compared."""


def study_faults(
    study: Study, predictor: Predictor, length_faults: Iterable[str] | None = None
) -> list[str]:
    """`length_faults` replaces the check that each row holds a window, which words need not."""
    pipeline = predictor.pipeline
    units = dict(zip(predictor.targets, predictor.target_units, strict=True))
    return [
        *checks.unusable_channels(study, pipeline),
        *(checks.too_short(study, pipeline.window) if length_faults is None else length_faults),
        *checks.contradictory_events(study, pipeline.window),
        *(
            checks.unlike_targets(study, units)
            if units
            else checks.unknown_classes(study, predictor.classes)
        ),
    ]


def refuse_wrong_units(study: Study, predictor: Predictor) -> None:
    """Refuse the files that are a unit away from the training data, or else from each other."""
    study.refuse(faults_by_file(study, predictor.unit_fault))
    study.refuse(files_in_other_units(study, predictor.pipeline.recorded))
    for recording in study.recordings:
        predictor.warn_of_gain(recording)


def one_state_calibrations(predictor: Predictor, cohort: Cohort) -> Iterator[str]:
    """Yield a fault for each person whose rows cannot calibrate the predictor.

    Where the labels are its classes they decide, so that nobody is left out for scoring badly.
    """
    if predictor.calibration == "none" or predictor.spread is None:
        return
    examples, decoder = cohort.examples, replace(predictor.decoder, smoother=None)
    for subject, windows in cohort.table.groupby("subject").indices.items():
        labels = set(cohort.table["label"].iloc[windows])
        if len(known := labels & set(predictor.classes)) > 1 or cohort.examples.continuous:
            continue
        if labels == known:
            yield (
                f"{subject}: Every window is labelled {known.pop()!r}, and calibrating on one "
                "state erases it. Add this person's other states, or remove their rows."
            )
        elif fault := predictor.calibration_fault(decode(decoder, examples, windows).outputs):
            yield f"{subject}: {fault}"


def trained_rows(study: Study, predictor: Predictor) -> tuple[list[Row], set[str]]:
    """Return the rows whose samples it was trained on, and the subjects whose files it knows."""
    card, rows_of = predictor.card, dict[Recording, list[Row]]()
    for row in study.rows:
        rows_of.setdefault(row.recording, []).append(row)
    stored = np.sort(card.sample_hashes) if card.sample_hashes is not None else np.empty(0)
    trained, subjects = [], set[str]()
    for recording, rows in rows_of.items():
        fingerprint = recording_fingerprint(recording, predictor.pipeline.channels)
        hashes = fingerprint.hashes
        known = np.searchsorted(stored, hashes, "right") > np.searchsorted(stored, hashes)
        same_file = bool({fingerprint.digest, recording.digest} & set(card.recordings))
        if same_file or known.sum() >= FEWEST_MATCHES:
            subjects.update(row.subject for row in rows)
            # A file may have been used only in part. Without hashes, nothing says which part.
            located = known.sum() >= FEWEST_MATCHES
            if not located or any(known[fingerprint.between(r.start, r.stop)].any() for r in rows):
                trained += rows
    return trained, subjects


def _known_by_name(study: Study, card: Card, names: Sequence[str], exact: bool = False) -> set[str]:
    """Unless `exact`, another spelling of a training subject's name counts as that subject."""
    subjects = {row.subject for row in study.rows}
    keys = set() if exact else set(map(name_key, names))
    return {
        subject
        for subject in subjects
        if subject in names or name_key(subject) in keys or name_hash(subject) in card.subjects
    }


def unseen_rows(
    study: Study,
    predictor: Predictor,
    names: Sequence[str] | None,
    exact: bool,
) -> tuple[Study, Novelty]:
    """Return the rows that may be scored.

    They are those of new people. If there are none, they are the new recordings of known people.
    """
    trained, seen = trained_rows(study, predictor)
    seen |= _known_by_name(study, predictor.card, names or [], exact)
    new_people = [row for row in study.rows if row.subject not in seen]
    used = set(trained)
    rows = new_people or [row for row in study.rows if row not in used]
    if not rows:
        paths = listed(dict.fromkeys(row.path for row in trained), 4)
        raise InputError(
            f"The predictor was trained on the samples of every recording in {study.name} "
            f"({paths}), so a score would say nothing. Give new recordings. Its training report "
            "has its held-out scores on these."
        )
    has_name_hashes = predictor.card.sample_hashes is None  # as in cortiscope 0.1
    novelty = Novelty(sorted(seen), bool(new_people), names is not None or has_name_hashes)
    return replace(study, rows=rows), novelty
