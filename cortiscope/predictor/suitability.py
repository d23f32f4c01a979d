"""Whether a study suits a predictor: by its channels, labels and units, and by being new to it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from cortiscope.io.wording import listed
from cortiscope.predictor.card import name_hash
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.recognition import KnownSamples
from cortiscope.studies import checks
from cortiscope.studies.amplitude_checks import faults_by_file, files_in_other_units
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.copies import MIN_MATCHES, recording_fingerprint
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
    """Say where the study does not suit the predictor.

    `length_faults` replaces the check that each row holds a window, which words need not.
    """
    pipeline = predictor.pipeline
    units = dict(zip(predictor.targets, predictor.target_units, strict=True))
    return [
        *checks.unusable_channels(study, pipeline, predictor.repair),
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
    study.refuse(faults_by_file(study, predictor.amplitude_check.unit_fault))
    study.refuse(files_in_other_units(study, predictor.pipeline.recorded))
    for recording in study.recordings:
        predictor.amplitude_check.warn_of_gain(recording)


def one_state_calibrations(predictor: Predictor, cohort: Cohort) -> Iterator[str]:
    """Yield a fault for each person whose rows cannot calibrate the predictor.

    Where the labels are its classes they decide, so that nobody is left out for scoring badly.
    """
    if predictor.calibration == "none" or predictor.spread is None:
        return
    examples = cohort.examples
    decoder = replace(predictor.decoder, smoother=None)
    for subject, windows in cohort.table.groupby("subject").indices.items():
        labels = set(cohort.table["label"].iloc[windows])
        if len(known := labels & set(predictor.classes)) > 1 or examples.continuous:
            continue
        if labels == known:
            yield (
                f"{subject}: Every window is labelled {known.pop()!r}, and calibrating on one "
                "state erases it. Add this person's other states, or remove their rows."
            )
        elif fault := predictor.calibrator.fault(decode(decoder, examples, windows).unsmoothed):
            yield f"{subject}: {fault}"


def trained_rows(study: Study, predictor: Predictor) -> tuple[list[Row], set[str]]:
    """Return the rows whose samples it was trained on, and the subjects whose files it knows."""
    return rows_with_samples(study, KnownSamples.of(predictor.card, predictor.pipeline.channels))


def rows_with_samples(study: Study, samples: KnownSamples) -> tuple[list[Row], set[str]]:
    """Return the rows that have some of these samples, and the subjects whose files have."""
    stored = np.sort(samples.hashes)
    trained: list[Row] = []
    subjects = set[str]()
    for (recording, rows), channels in product(study.rows_by_recording.items(), samples.channels):
        fingerprint = recording_fingerprint(recording, channels)
        hashes = fingerprint.hashes
        known = np.searchsorted(stored, hashes, "right") > np.searchsorted(stored, hashes)
        same_file = bool({fingerprint.digest, recording.digest} & set(samples.digests))
        located = known.sum() >= MIN_MATCHES
        if same_file or located:
            subjects.update(row.subject for row in rows)
            # A file may have been used only in part. Without hashes, nothing says which part.
            spans = (fingerprint.between(row.start, row.stop) for row in rows)
            if not located or any(known[span].any() for span in spans):
                trained += rows
    return list(dict.fromkeys(trained)), subjects


def named_subjects(study: Study, names: Sequence[str], exact: bool) -> set[str]:
    """Return the subjects who have one of these names, in any spelling unless `exact`."""
    keys = set() if exact else set(map(name_key, names))
    return {subject for subject in study.subjects if subject in names or name_key(subject) in keys}


def unseen_rows(
    study: Study,
    predictor: Predictor,
    names: Sequence[str] | None,
    exact: bool,
) -> tuple[Study, Novelty]:
    """Return the rows that may be scored.

    They are those of new people. If there are none, they are the new recordings of known people.
    `names` are the training subjects. Unless `exact`, another spelling counts as the same person.
    """
    trained, seen = trained_rows(study, predictor)
    seen |= named_subjects(study, names or [], exact)
    seen |= {subject for subject in study.subjects if name_hash(subject) in predictor.card.subjects}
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
