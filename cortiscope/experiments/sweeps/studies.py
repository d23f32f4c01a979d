"""What a sweep must know of its data before any job starts."""

import hashlib
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

from cortiscope.experiments.inventory import checksum
from cortiscope.io.recording import Recording
from cortiscope.studies.data import Data
from cortiscope.studies.study import Study
from cortiscope.training.building import build
from cortiscope.training.config import TrainConfig


class _Known(NamedTuple):
    study: Study
    digests: dict[Recording, str]


class Studies:
    """Reads each study once, however many jobs share it."""

    def __init__(self) -> None:
        self._known: dict[str, _Known] = {}
        self._audio: dict[Study, str] = {}

    def stamp(self, settings: TrainConfig) -> str:
        """Hash the recordings and their rows, so that a change between two starts shows."""
        study, digests = self._of(settings)
        rows = [
            (digests[row.recording], row.recording.sfreq, row.subject, row.events, row.columns)
            for row in study.rows
        ]
        return hashlib.sha256(repr(rows).encode()).hexdigest()

    def side_stamp(self, settings: TrainConfig) -> str:
        """Hash what other files say: sidecars, marks of bad signal, sounds and the head model."""
        facts: list[object] = []
        if settings.data.get("path"):
            study, _ = self._of(settings)
            for recording in study.recordings:
                facts += [(c.name, c.type, c.gain, c.bad) for c in recording.channels]
                facts += [tuple(mark) for mark in recording.annotations if mark.marks_bad_signal]
            if settings.words:
                if study not in self._audio:
                    self._audio[study] = audio_digest(settings)
                facts.append(self._audio[study])
        for key in filter(settings.data.get, ("forward", "sounds")):
            path = Path(settings.data[key]).expanduser()
            facts += map(checksum, sorted(path.rglob("*")) if path.is_dir() else [path])
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def set_aside(self, settings: TrainConfig) -> list[str]:
        from cortiscope.studies import checks, splitting
        from cortiscope.training.states.unlabelled import without_labels

        study, digests = self._of(settings)
        study = without_labels(study) if settings.states else study
        # No job could tell that one of its recordings is also a set-aside subject's.
        study.refuse([*checks.reused_signal(study, digests)])
        return splitting.set_aside(study, settings.split)

    def _of(self, settings: TrainConfig) -> _Known:
        key = repr([source_of(settings), settings.data.get("continuous"), bool(settings.states)])
        if key not in self._known:
            data = build(settings.data)
            study = data.any_study() if settings.states else data.study()
            self._known[key] = _Known(study, {own: own.digest() for own in study.recordings})
        return self._known[key]


def audio_digest(settings: TrainConfig) -> str:
    """Hash the sound of a manifest's rows, for a run that decodes words."""
    rows, total = build(settings.data).spoken_study().rows, hashlib.sha256()
    for audio in dict.fromkeys(row.audio for row in rows if row.audio):
        for block in audio.blocks():
            total.update(block.tobytes())
    return total.hexdigest()


def source_of(settings: TrainConfig) -> dict[str, object]:
    """Return the data's settings without those of windowing, which a predictor carries."""
    windowing = {own.name for own in fields(Data)}
    return {key: value for key, value in settings.data.items() if key not in windowing}
