"""Applying a trained model to a new recording."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.predictor.card import Card
from cortiscope.predictor.judge import Judge, Observer
from cortiscope.predictor.words import transcript_of
from cortiscope.progress import track
from cortiscope.recordings.amplitude import typical_amplitude
from cortiscope.recordings.channels.matching import MissingChannelError
from cortiscope.recordings.pipeline import Batch, Montage, Pipeline, batches
from cortiscope.recordings.quality import OK, warn_of_faults
from cortiscope.recordings.readers import read
from cortiscope.recordings.recording import Recording
from decoders.contract import Decoder
from decoders.speech.spotting import Spotter
from decoders.states.chain import Chain
from features.arrays import Array
from features.errors import InputError, warn

_AMPLITUDE_RATIO = 5.0
_FEW_CALIBRATION_SECONDS = 30.0


@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    classes: list[str]
    calibration: str
    pipeline: Pipeline
    decoder: Decoder
    baseline: Decoder
    card: Card
    targets: list[str] = field(default_factory=list)
    """The continuous variables that it estimates, if it has no `classes`."""
    target_units: list[str] = field(default_factory=list)
    spotter: Spotter | None = None
    """If its classes are words: how their probabilities over time become words."""
    smoother: Chain | None = None
    """If set, each window's probabilities also draw on the windows before it."""

    def predict(
        self,
        recording: Any,
        *,
        calibrate: Any = None,
        sfreq: float | None = None,
        unit: str | None = None,
        rename: Mapping[str, str] | None = None,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """Return a row for each window of a file, an MNE `Raw` or a `cortiscope.read` result.

        A window whose `quality` is not `ok` has no prediction. `calibrate` is one or more
        recordings of the same person, for a predictor trained with `calibration=subject`.
        A predictor of words returns a row for each word that passes the `threshold`.
        """
        spotter = self._spotter(threshold)
        if not isinstance(calibrate, list | tuple):
            calibrate = [] if calibrate is None else [calibrate]
        target, *own = (
            read(r, sfreq=sfreq, unit=unit, rename=rename) for r in (recording, *calibrate)
        )
        tables = self._tables(target, own)
        if spotter:
            return transcript_of(tables, self.classes, self.pipeline, spotter).words
        return pd.concat(list(tables), ignore_index=True).infer_objects()

    def __repr__(self) -> str:
        return f"<Predictor {self.card.model}: {', '.join(self.classes or self.targets)}>"

    def _spotter(self, threshold: float | None) -> Spotter | None:
        if threshold is None:
            return self.spotter
        if self.spotter is None or not 0 < threshold < 1:
            raise InputError(
                "A threshold is for predictors of words, and lies between 0 and 1. Leave it out."
            )
        return replace(self.spotter, threshold=threshold)

    def _tables(
        self, recording: Recording, calibrate: Sequence[Recording], observe: Observer | None = None
    ) -> Iterator[pd.DataFrame]:
        """Yield the table of windows, a part at a time."""
        centre = self._centre(calibrate)
        if [own.files for own in calibrate] == [recording.files] and recording.files:
            warn(
                f"{recording.name} is calibrated on itself alone. Unless it spans the states as in "
                "training, it will come out as a mixture of them whatever it holds."
            )
        judge = Judge(self, centre, observe)
        for batch in self._batches(recording, "Predicting"):
            if len(batch.onsets):
                yield judge(batch)

    def _centre(self, recordings: Sequence[Recording]) -> Array | float:
        """Return the mean features of a person's own recordings."""
        if self.calibration == "none":
            if recordings:
                raise InputError(
                    "This predictor was trained without calibration. Leave out --calibrate."
                )
            return 0.0
        if not recordings:
            states = ", ".join(self.classes or self.targets)
            raise InputError(
                "This predictor was trained with calibration=subject. Pass --calibrate with "
                f"recordings of the same person that span the states ({states}) "
                "as in training. They need no labels."
            )
        sums, count = [], 0
        for recording in recordings:
            for batch in self._batches(recording, "Calibrating"):
                if (usable := batch.quality == OK).any():
                    features = self.decoder.features(batch.windows.subset(usable))
                    sums.append(features.sum(axis=0, dtype=float))
                    count += len(features)
        if not count:
            names = ", ".join(recording.name for recording in recordings)
            raise InputError(f"{names}: no usable window to calibrate on. Give other recordings.")
        if count * self.pipeline.hop < _FEW_CALIBRATION_SECONDS:
            warn(f"The calibration rests on only {count} windows. Give longer recordings.")
        return (np.sum(sums, axis=0) / count).astype(np.float32)

    def _batches(self, recording: Recording, activity: str) -> Iterator[Batch]:
        try:
            montage = Montage(self.pipeline, recording)
        except MissingChannelError as error:
            raise InputError(error.explained(", which this predictor needs")) from error
        narrow = montage.recording
        self.check_amplitude(narrow)
        segments = narrow.source.segments
        cut = (batch for part in segments for batch in batches(self.pipeline, montage, part))
        qualities, faults = Counter[str](), Counter[str]()
        for batch in track(cut, activity, sum(map(narrow.count_chunks, segments))):
            qualities.update(batch.quality)
            faults += batch.faults
            yield batch
        if not qualities:
            longest = max(part.stop - part.first for part in segments) / narrow.sfreq
            raise InputError(
                f"{recording.name} has only {longest:g} s of unbroken signal, which is shorter "
                f"than this predictor's window of {self.pipeline.window:g} s. Give a longer one."
            )
        warn_of_faults(recording.name, qualities, faults, "have no prediction")

    def check_amplitude(self, recording: Recording) -> None:
        trained, own = self.card.amplitude, typical_amplitude(recording)
        if trained and own and not 1 / _AMPLITUDE_RATIO < own / trained < _AMPLITUDE_RATIO:
            warn(
                f"{recording.name} has amplitudes of about {own:.3g} µV, and the training data had "
                f"{trained:.3g} µV. Check its unit and gain before you trust the predictions."
            )
