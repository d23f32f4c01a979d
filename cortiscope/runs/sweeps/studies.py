"""What a sweep must know of its data before any job starts."""

import hashlib
from dataclasses import fields
from typing import NamedTuple

from cortiscope.recordings.recording import Recording
from cortiscope.recordings.studies.manifest import Study
from cortiscope.runs.config import TrainConfig, build
from cortiscope.runs.data import Data


class _Known(NamedTuple):
    study: Study
    digests: dict[Recording, str]


class Studies:
    """Reads each study once, however many jobs share it."""

    def __init__(self) -> None:
        self._known: dict[str, _Known] = {}

    def stamp(self, settings: TrainConfig) -> str:
        """Hash the recordings and their rows, so that a change between two starts shows."""
        study, digests = self._of(settings)
        rows = [
            (digests[row.recording], row.recording.sfreq, row.subject, row.events, row.columns)
            for row in study.rows
        ]
        return hashlib.sha256(repr(rows).encode()).hexdigest()

    def set_aside(self, settings: TrainConfig) -> list[str]:
        from cortiscope.runs import aside, checks
        from cortiscope.runs.states.unlabelled import without_labels

        study, digests = self._of(settings)
        study = without_labels(study) if settings.states else study
        # No job could tell that one of its recordings is also a set-aside subject's.
        study.refuse([*checks.reused_signal(study, digests)])
        return aside.set_aside(study, settings.split)

    def _of(self, settings: TrainConfig) -> _Known:
        key = repr([source_of(settings), settings.data.get("continuous"), bool(settings.states)])
        if key not in self._known:
            data = build(settings.data)
            study = data.any_study() if settings.states else data.study()
            self._known[key] = _Known(study, {own: own.digest() for own in study.recordings})
        return self._known[key]


def source_of(settings: TrainConfig) -> dict[str, object]:
    """Return the data's settings without those of windowing, which a predictor carries."""
    windowing = {own.name for own in fields(Data)}
    return {key: value for key, value in settings.data.items() if key not in windowing}
