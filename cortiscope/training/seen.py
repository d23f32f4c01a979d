"""Which people and recordings of a study a predictor was trained on."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.predictor.card import Card, name_hash
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.fingerprints import FEWEST_MATCHES, fingerprint_of
from cortiscope.studies.study import Row, Study
from cortiscope.studies.subject_names import name_key
from cortiscope.training.files import METRICS
from features.errors import InputError


def training_names(predictor_file: Path, card: Card) -> list[str] | None:
    """Return the subjects' names from the run's folder, if the predictor still lies in it."""
    try:
        metrics = json.loads(predictor_file.resolve().with_name(METRICS).read_bytes())
        fingerprint = metrics.get("samples_fingerprint", metrics["data_fingerprint"])
        return list(metrics["subjects"]) if fingerprint == card.fingerprint else None
    except (OSError, ValueError, KeyError, AttributeError):
        return None


def trained_rows(
    study: Study, predictor: Predictor, digests: Mapping[Recording, str]
) -> tuple[list[Row], set[str]]:
    """Return the rows whose samples it was trained on, and the subjects whose files it knows."""
    card, rows_of = predictor.card, dict[Recording, list[Row]]()
    for row in study.rows:
        rows_of.setdefault(row.recording, []).append(row)
    stored = np.sort(card.sample_hashes) if card.sample_hashes is not None else np.empty(0)
    trained, subjects = [], set[str]()
    for recording, rows in rows_of.items():
        fingerprint = fingerprint_of(recording, predictor.pipeline.channels)
        hashes = fingerprint.hashes
        known = np.searchsorted(stored, hashes, "right") > np.searchsorted(stored, hashes)
        same_file = bool({fingerprint.digest, digests[recording]} & set(card.recordings))
        if same_file or known.sum() >= FEWEST_MATCHES:
            subjects.update(row.subject for row in rows)
            # A file may have been used only in part. Without hashes, nothing says which part.
            located = known.sum() >= FEWEST_MATCHES
            if not located or any(known[fingerprint.between(r.start, r.stop)].any() for r in rows):
                trained += rows
    return trained, subjects


def known_by_name(study: Study, card: Card, names: Sequence[str], exact: bool = False) -> set[str]:
    """Unless `exact`, another spelling of a training subject's name counts as that subject."""
    subjects = {row.subject for row in study.rows}
    keys = set() if exact else set(map(name_key, names))
    return {
        subject
        for subject in subjects
        if subject in names or name_key(subject) in keys or name_hash(subject) in card.subjects
    }


def unseen_part(
    study: Study,
    predictor: Predictor,
    digests: Mapping[Recording, str],
    names: Sequence[str] | None,
    exact: bool,
) -> tuple[Study, dict[str, Any]]:
    """Return the rows that may be scored, and what metrics.json says of them.

    They are those of new people. If there are none, they are the new recordings of known people.
    """
    trained, seen = trained_rows(study, predictor, digests)
    seen |= known_by_name(study, predictor.card, names or [], exact)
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
    facts = {
        "seen_in_training": sorted(seen),
        "new_subjects": bool(new_people),
        "checked_by_name": names is not None or has_name_hashes,
    }
    return replace(study, rows=rows), facts
