"""Whether a predictor was trained on the very recording that it is given."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from cortiscope.io.channels import MissingChannelError
from cortiscope.io.recording import Recording
from cortiscope.io.run_files import METRICS
from cortiscope.predictor.card import Card
from cortiscope.studies.copies import has_hashed_samples, recording_fingerprint
from features.arrays import Array
from features.errors import Note, warn

TRAINED_ON = "trained on this recording"
"""The kind of the warning."""
_MAX_UNHASHED_SECONDS = 30.0
"""A recording this short may have too few hashes, and is then known only by its digest."""


class KnownSamples(NamedTuple):
    """The recordings that a model was trained on, with those of the runs that it started from."""

    channels: list[list[str]]
    """Each list of inputs from which some were hashed. The model's own comes first."""
    digests: list[str]
    hashes: Array

    @classmethod
    def of(cls, card: Card, channels: Sequence[str]) -> Self:
        lists = dict.fromkeys(map(tuple, [channels, *card.pretraining_channels]))
        digests = [*card.recordings, *card.pretraining_recordings]
        hashes = np.empty(0, np.uint64) if card.sample_hashes is None else card.sample_hashes
        return cls(list(map(list, lists)), digests, hashes)


def training_names(file: Path, fingerprint: str) -> list[str] | None:
    """Return everyone whom a predictor or its weights saw, if the file lies in its run's folder."""
    try:
        metrics = json.loads(file.resolve().with_name(METRICS).read_bytes())
        study = metrics.get("trained_on", metrics)
        if study.get("samples_fingerprint", metrics["data_fingerprint"]) != fingerprint:
            return None
        inherited = metrics.get("init_from", {}).get("subjects", ())
        return [*study["subjects"], *study.get("trained_only", ()), *inherited]
    except (OSError, ValueError, KeyError, AttributeError):
        return None


def was_trained_on(card: Card, channels: Sequence[str], recording: Recording) -> bool:
    """Tell whether a recording shares samples with the training data, under any name or format."""
    if card.sample_hashes is None:  # cortiscope 0.1 kept only the digests of whole files.
        return bool(recording.files) and recording.digest in card.recordings
    known = KnownSamples.of(card, channels)
    if any(has_hashed_samples(recording, inputs, known.hashes) for inputs in known.channels):
        return True
    if recording.duration <= _MAX_UNHASHED_SECONDS:
        with suppress(MissingChannelError):
            return recording_fingerprint(recording, channels).digest in known.digests
    return False


def warn_if_trained_on(card: Card, channels: Sequence[str], recording: Recording) -> None:
    if not was_trained_on(card, channels, recording):
        return
    trained = "trained on, or adapted with," if card.adaptation else "trained on"
    text = f"The predictor was {trained} this very recording ({recording.name}), or a part of it."
    if card.discovered:  # It had no labels to learn by heart.
        warn(Note(f"{text} Its states may fit a new one less well.", "minor", TRAINED_ON))
    else:
        text += (
            " The predictor may only repeat its training labels, so the result is not an "
            "independent finding."
        )
        warn(Note(text, "grave", TRAINED_ON))
