"""What `predict` can write beside its predictions: each window's features, and decoded sound.

Format: Features of each window
-------------------------------
`predict --features` writes what the predictor's extractors give, before any calibration or other
transform. For BAFs that is the normalised BAF matrix. There is a row for each window, and an
unusable one holds no numbers.

- `.csv`, `.tsv`: `onset`, `duration`, a column for each feature, and `quality`.
- `.npz`: `features` (windows × features), `names`, `onset`, `duration` and `quality`. It holds no
  pickle.

A feature's name has a part for each axis, as in `Fp1 8-10 Hz`, `O1 alpha rate` or
`branch 2 time 5`. In an ensemble it begins with `member 1: `, and where a member joins several
extractors, with `extractor 1: `.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from cortiscope.io.matrices import MatrixSpool
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.tables import Predictions
from decoders.decoder import FittedExtractor, Labelled
from decoders.networks.speech.target import SoundTarget, sound_head_of
from features.bandpower import band_name
from features.errors import InputError
from features.speech.representations import mel_edges


def feature_names(
    extractor: FittedExtractor, shape: Sequence[int], channels: Sequence[str], samples: int
) -> list[str]:
    """Name the flattened features of one window, such as `Fp1 8-10 Hz`.

    An axis that the extractor does not label has the channels' names, its `band_edges`, or numbers.
    """
    known: dict[str, Sequence[str]] = {"channel": channels}
    if band_edges := getattr(extractor, "band_edges", None):
        known["band"] = [band_name(*edges) for edges in band_edges(samples)]
    if isinstance(extractor, Labelled):
        known |= extractor.axis_labels(samples)
    axes = extractor.axes if len(extractor.axes) == len(shape) else ["feature"] * len(shape)
    labels = [
        known[axis]
        if len(known.get(axis, ())) == len(set(known.get(axis, ()))) == size
        else [f"{axis} {number + 1}" for number in range(size)]
        for axis, size in zip(axes, shape, strict=True)
    ]
    return [" ".join(words) for words in product(*labels)]


class FeatureRows:
    """Collects what every extractor of every member gives, before any transform."""

    def __init__(self, predictor: Predictor) -> None:
        self._pipeline = predictor.pipeline
        self.matrix = MatrixSpool("features")

    def add(self, predictions: Predictions) -> None:
        blocks = []
        names: list[str] = []
        members = predictions.decoder.members
        for number, extracted in enumerate(predictions.extracted):
            member = members[number]
            samples = self._pipeline.samples_at(self._pipeline.samplings[member.sampling].sfreq)
            for place, features in enumerate(member.split(extracted)):
                blocks.append(features.reshape(len(features), -1))
                if self.matrix.names:
                    continue
                prefix = f"member {number + 1}: " if len(members) > 1 else ""
                if len(member.extractors) > 1:
                    prefix += f"extractor {place + 1}: "
                names += [
                    prefix + name
                    for name in feature_names(
                        member.extractors[place], features.shape[1:], self._pipeline.inputs, samples
                    )
                ]
        self.matrix.names = self.matrix.names or names
        onsets = predictions.columns["onset"]
        times = {"onset": onsets, "duration": np.full(len(onsets), self._pipeline.window)}
        values = np.hstack(blocks) if blocks else np.empty(0)
        self.matrix.add(times, predictions.columns["quality"], values)


class SoundRows:
    """Collects the sound that a decoder of speech gives for one moment of each window."""

    def __init__(self, predictor: Predictor) -> None:
        if (sound_head := sound_head_of(predictor.decoder)) is None:
            raise InputError(
                "This predictor decodes no sound, so it has no spectrogram to write. That takes "
                "model=speech, trained with audio. Leave out --spectrogram."
            )
        self._member, self._head, target = sound_head
        pipeline = predictor.pipeline
        sfreq = pipeline.samplings[predictor.decoder.members[self._member].sampling].sfreq
        before_end = 1 + (target.steps - 1 - target.anchor) * target.stride
        self._delay = (pipeline.samples_at(sfreq) - before_end) / sfreq
        self.matrix = MatrixSpool("spectrogram", _sound_names(target))

    def add(self, predictions: Predictions) -> None:
        decoder, sound = predictions.decoder, np.empty(0)
        if predictions.extracted:
            extractor = decoder.members[self._member].extractor
            sound = self._head.sound(decoder.features_from(extractor, predictions.extracted))
        times = (predictions.columns["onset"] + self._delay).round(6)
        self.matrix.add({"time": times}, predictions.columns["quality"], sound)


def _sound_names(target: SoundTarget) -> list[str]:
    """A mel band is named by its centre."""
    if target.representation == "mel":
        return [f"mel {hz:.0f} Hz" for hz in mel_edges(target.size, target.sound_rate)[1:-1]]
    return [f"{target.representation} {number + 1}" for number in range(target.size)]
