"""Which features by channel and band a model follows, and whether they look like artefacts.

Method: Importance of features
------------------------------
A feature's importance is its correlation with the model's output. The head's weights would mislead,
since they also cancel noise. The reliance on a rhythm is what the held-out score loses when that
band is held at its training mean. The heat map is histogram-equalised, so its colours are ranks
within that one picture.

The eyes would move the features up to 7 Hz beside the eyes. Muscle would move those from 15 Hz at
the rim of the scalp, and from 30 Hz anywhere on it. An artefact whose band is not read is "excluded
by design".

A model is flagged if one of those features has the highest correlation of its band, and at least
two thirds of the highest of all. A model whose score is not clear of chance is not judged. For each
artefact, `suspects` in `metrics.json` has the closest `feature`, its `correlation`, and
`auc_without`: the held-out AUC with all such features held at their training mean.

`retrain_with` in `metrics.json` has the settings that leave a flagged band out:
`model.min_frequency=7` or `model.max_frequency=15` for `baf`, and `data.bandstop` for other models.
`test_with` has those that clean the signal instead, if the montage allows it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from decoders.calibration import Centring, log_odds
from decoders.decoder import FittedExtractor, Member
from decoders.examples import Examples
from decoders.explain.flags import Flag, Sensors, classical_bands, exposure, exposure_flag
from decoders.folds import Fold
from decoders.inference import features_in_parts, features_of, subsample_to_fit_memory
from decoders.statistics.scores import scores
from features.arrays import Array, evenly, standardised

# Differences between people give any feature some correlation, so a flag needs more than that.
_FLAGGED_SHARE = 2 / 3
_LEADING_FEATURES = 10
_WINDOWS_FOR_A_MEAN = 300


@runtime_checkable
class BandExtractor(FittedExtractor, Protocol):
    """An extractor whose axes are `channel` and `band`."""

    def band_edges(self, samples: int, /) -> Array:
        """Return (bands, 2): each one's edges in Hz, for windows of this length."""


class LeadingFeature(NamedTuple):
    """One of the features that follow the model's output most closely."""

    channel: int
    band: int
    label: int
    """The class in which it is higher."""
    correlation: float
    subjects: list[bool]
    """Whether it is higher there, for each subject who has that class and another."""


class ArtefactFeature(NamedTuple):
    """Of the features that an artefact would move, the one that the model follows most closely."""

    kind: str
    channel: int
    band: int
    correlation: float
    flagged: bool
    auc_without: float
    """The held-out AUC with all the features that it would move held at their training mean."""


@dataclass(frozen=True, eq=False)
class FeatureExplanation:
    edges: Array
    """(bands, 2), in Hz: those of one extractor after another."""
    counts: list[int]
    """How many of the bands each of those extractors has."""
    max_frequency: float
    patterns: Array
    """(classes, channels, bands): each feature's correlation with the log odds of each class."""
    leaders: list[LeadingFeature]
    auc: float
    """Of single held-out windows."""
    auc_without: dict[str, float]
    """The same with each classical band held at its training mean."""
    artefacts: list[ArtefactFeature]
    """One for each artefact that these channels and bands could show."""

    @property
    def flags(self) -> list[Flag]:
        reason = "The output closely follows a feature that is exposed to this artefact."
        return [
            exposure_flag(artefact.kind, reason) for artefact in self.artefacts if artefact.flagged
        ]

    def name_of(self, feature: LeadingFeature | ArtefactFeature, channels: Sequence[str]) -> str:
        low, high = self.edges[feature.band].round(3)
        return f"{channels[feature.channel]} {low:g}-{high:g} Hz"

    def by_classical_band(self) -> dict[str, Array]:
        """Return the mean patterns, (classes, channels), of each classical band with a feature."""
        bands = classical_bands(self.edges.mean(axis=1), self.max_frequency)
        return {
            name: self.patterns[..., inside].mean(axis=-1)
            for name, inside in bands.items()
            if inside.any()
        }


def band_extractors(member: Member) -> dict[int, BandExtractor]:
    """Return, by their places, the extractors whose bands reach the head as they are or centred.

    Any other transform may mix the channels or the bands.
    """
    if not all(isinstance(transform, Centring) for transform in member.transforms):
        return {}
    return {
        place: extractor
        for place, extractor in enumerate(member.extractors)
        if extractor.axes == ("channel", "band") and isinstance(extractor, BandExtractor)
    }


def explain_features(
    final: Member,
    of_folds: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
    sensors: Sensors,
) -> FeatureExplanation:
    """`final` was fitted on all the examples, and each of `of_folds` on its fold."""
    limit = examples.at_rate(final.sampling).sampling.max_frequency
    sample = subsample_to_fit_memory(final.extract, examples)
    features = features_of(final, examples, sample)
    places, edges = _places(final, features, examples)
    in_bands = features.reshape(len(features), -1)[:, places]
    patterns = correlations(in_bands, final.head.predict(features))

    hz = np.concatenate(edges).mean(axis=1)
    strength = np.abs(patterns).max(axis=0)
    without = _auc_without(of_folds, folds, examples, sensors, limit)
    return FeatureExplanation(
        edges=np.concatenate(edges),
        counts=list(map(len, edges)),
        max_frequency=limit,
        patterns=patterns,
        leaders=_leaders(patterns, in_bands, examples.subset(sample)),
        auc=without["nothing"],
        auc_without={name: without[name] for name in classical_bands(hz, limit)},
        artefacts=[
            closest_artefact_feature(kind, exposed, strength, without[kind])
            for kind, exposed in exposure(hz, sensors).items()
            if exposed.any()
        ],
    )


def correlations(features: Array, probabilities: Array) -> Array:
    """Return (classes, ...): each feature's correlation with the log odds of each class.

    A head's weights also serve to cancel noise, so they are no map of the signal. These
    correlations are one: they are the activation patterns of Haufe et al. (2014), standardised.
    """
    odds = standardised(log_odds(probabilities))
    return np.tensordot(odds, standardised(features), axes=(0, 0)) / len(features)


def closest_artefact_feature(
    kind: str, exposed: Array, strength: Array, auc_without: float
) -> ArtefactFeature:
    """A band counts against the model only if it peaks where it is `exposed`, since a brain rhythm
    nearby, such as midline theta, reaches those channels too."""
    peaks = exposed & (strength == strength.max(axis=0))
    clear = peaks & (strength >= _FLAGGED_SHARE * strength.max())
    among = np.where(clear if clear.any() else exposed, strength, -1)
    channel, band = map(int, np.unravel_index(among.argmax(), among.shape))
    return ArtefactFeature(kind, channel, band, float(among.max()), bool(clear.any()), auc_without)


def _places(member: Member, features: Array, examples: Examples) -> tuple[Array, list[Array]]:
    """Return (channels, bands): where each of those features lies among all of one window's.
    With it come the edges of each extractor's bands."""
    extractors = band_extractors(member)
    samples = member.read(examples.windows).samples
    shares = member.split(np.arange(features[0].size).reshape(features[:1].shape))
    places = np.concatenate([shares[place][0] for place in extractors], axis=-1)
    return places, [extractor.band_edges(samples) for extractor in extractors.values()]


def _auc_without(
    members: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
    sensors: Sensors,
    max_frequency: float,
) -> dict[str, float]:
    """Return the held-out AUC with the features of `nothing`, of each classical band and of each
    artefact held at their training mean."""
    labels, outputs = [], dict[str, list[Array]]()
    for member, (train, test) in zip(members, folds, strict=True):
        sample = examples.windows.subset(train[evenly(len(train), _WINDOWS_FOR_A_MEAN)])
        mean = member.extract(sample).mean(axis=0, keepdims=True) * (not member.needs_calibration)
        places, edges = _places(member, mean, examples)  # Each fold has a basis of its own.
        hz = np.concatenate(edges).mean(axis=1)
        sets = classical_bands(hz, max_frequency) | exposure(hz, sensors)
        masks = {name: np.zeros(mean.shape, dtype=bool) for name in ("nothing", *sets)}
        for name, marks in sets.items():
            masks[name].flat[places] = np.broadcast_to(marks, places.shape)
        for rows, features in features_in_parts(member, examples, test):
            labels.append(examples.labels[test[rows]])
            for name, held in masks.items():
                probabilities = member.head.predict(np.where(held, mean, features))
                outputs.setdefault(name, []).append(probabilities)
    true = np.concatenate(labels)
    return {name: scores(true, np.concatenate(parts))["auc"] for name, parts in outputs.items()}


def _leaders(patterns: Array, features: Array, examples: Examples) -> list[LeadingFeature]:
    strongest = patterns.max(axis=0)
    subjects = examples.metadata.subject
    people = [subjects == subject for subject in np.unique(subjects)]
    leaders = []
    for flat in np.argsort(-strongest, axis=None, kind="stable")[:_LEADING_FEATURES]:
        channel, band = map(int, np.unravel_index(flat, strongest.shape))
        label = int(patterns[:, channel, band].argmax())
        values = features[:, channel, band]
        inside = examples.labels == label
        higher = [
            values[person & inside].mean() > values[person & ~inside].mean()
            for person in people
            if 0 < inside[person].mean() < 1
        ]
        leaders.append(LeadingFeature(channel, band, label, strongest[channel, band], higher))
    return leaders
