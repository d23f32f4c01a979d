"""What a sweep must know of its data before any job starts: hashes of it, and who is set aside."""

import hashlib
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

from cortiscope.experiments.inventory import checksum
from cortiscope.studies import checks, splitting
from cortiscope.studies.data import Data
from cortiscope.studies.study import Row, Study
from cortiscope.training.building import build
from cortiscope.training.config import RunConfig, TrainConfig


class Stamps(NamedTuple):
    """Hashes by which a change between two starts of a sweep shows."""

    data: str = ""
    """Of the recordings and their rows."""
    side: str = ""
    """Of what other files say: sidecars, marks of bad signal, sounds and the head model."""


class Studies:
    """Reads each study once, however many jobs share it."""

    def __init__(self) -> None:
        self._studies: dict[str, Study] = {}
        self._audio_digests: dict[Study, str] = {}

    def stamps(self, settings: RunConfig) -> Stamps:
        """Simulated data follows from the settings. Only files can change beneath them."""
        other_files = [
            settings.data[key] for key in ("forward", "sounds") if settings.data.get(key)
        ]
        if not (isinstance(settings, TrainConfig) and (settings.data.get("path") or other_files)):
            return Stamps()
        data, facts = "", list[object]()
        if settings.data.get("path"):
            study = self._read(settings)
            rows = (_row_text(row) for row in study.rows)
            data = _hashed(f"[{', '.join(rows)}]")
            for recording in study.recordings:
                facts += [(ch.name, ch.type, ch.gain, ch.bad) for ch in recording.channels]
                marks = (event for event in recording.annotations if event.marks_bad_signal)
                facts += [(mark.onset, mark.duration, mark.label) for mark in marks]
            if settings.words:
                if study not in self._audio_digests:
                    self._audio_digests[study] = audio_digest(settings)
                facts.append(self._audio_digests[study])
        for path in (Path(name).expanduser() for name in other_files):
            facts += map(checksum, sorted(path.rglob("*")) if path.is_dir() else [path])
        return Stamps(data, _hashed(repr(facts)))

    def set_aside(self, settings: TrainConfig) -> list[str]:
        study = self._read(settings)
        study = study.unlabelled() if settings.states else study
        # No job could tell that one of its recordings is also a set-aside subject's.
        study.refuse(checks.reused_signal(study))
        return splitting.set_aside(study, settings.split)

    def _read(self, settings: TrainConfig) -> Study:
        key = repr([source_of(settings), settings.data.get("continuous"), bool(settings.states)])
        if key not in self._studies:
            data = build(settings.data)
            self._studies[key] = data.any_study() if settings.states else data.study()
        return self._studies[key]


def audio_digest(settings: TrainConfig) -> str:
    """Hash the sound of a manifest's rows, for a run that decodes words."""
    rows, total = build(settings.data).spoken_study().rows, hashlib.sha256()
    for audio in dict.fromkeys(row.audio for row in rows if row.audio):
        for block in audio.blocks():
            total.update(block.tobytes())
    return total.hexdigest()


def source_of(settings: RunConfig) -> dict[str, object]:
    """Return the data's settings without those of windowing, which a predictor carries."""
    windowing = {setting.name for setting in fields(Data)}
    return {key: value for key, value in settings.data.items() if key not in windowing}


def _row_text(row: Row) -> str:
    """Stored ledgers hold hashes of exactly this text, so its words never change."""
    events = ", ".join(
        f"Event(onset={event.onset!r}, duration={event.duration!r}, label={event.label!r})"
        for event in row.events
    )
    recording, columns = row.recording, dict(row.columns)
    return f"({recording.digest!r}, {recording.sfreq!r}, {row.subject!r}, [{events}], {columns})"


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
