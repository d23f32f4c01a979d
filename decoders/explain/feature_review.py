"""What a model of BAFs follows, and whether that looks like the eyes or muscle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from decoders.decoder import Member
from decoders.examples import Examples
from decoders.explain import importance
from decoders.explain.flags import EYE_HZ, MUSCLE_HZ, NEAR_MUSCLE_HZ, Sensors
from decoders.folds import Fold
from decoders.inference import features_of, subsample_to_fit_memory
from features.arrays import Array
from features.baf.projection import Projection
from features.bandpower import BANDS

# Differences between people give any feature some correlation, so a flag needs more than that.
_FLAGGED_SHARE = 2 / 3
_LEADERS = 10


class Leader(NamedTuple):
    """One of the features that follow the model's output most closely."""

    channel: int
    node: int
    label: int
    """The class in which it is higher."""
    correlation: float
    subjects: list[bool]
    """Whether it is higher there, for each subject who has that class and another."""


class Suspect(NamedTuple):
    """Of the features that an artefact would move, the one that the model follows most closely."""

    kind: str
    channel: int
    node: int
    correlation: float
    flagged: bool
    auc_without: float
    """The held-out AUC with all the features that it would move held at their training mean."""


@dataclass(frozen=True, eq=False)
class FeatureReview:
    projection: Projection
    patterns: Array
    """(classes, channels, nodes): each feature's correlation with the log odds of each class."""
    leaders: list[Leader]
    auc_without: dict[str, float]
    """The held-out AUC with each classical band held at its training mean."""
    suspects: list[Suspect]
    """One for each artefact that these channels and bands could show."""

    def by_band(self) -> dict[str, Array]:
        """Return the mean patterns, (classes, channels), of each classical band with a feature."""
        inside = _in_bands(self.projection, list(self.auc_without))
        return {
            name: self.patterns[..., own].mean(axis=-1) for name, own in inside.items() if own.any()
        }


def review_features(
    final: Member,
    decoders: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
    sensors: Sensors,
) -> FeatureReview:
    """`final` was fitted on all the examples, and each of `decoders` on its fold."""
    projection, some = (
        cast(Projection, final.extractor),
        subsample_to_fit_memory(final.extract, examples),
    )
    features = features_of(final, examples, some)
    patterns = importance.patterns(features, final.head.predict(features))
    bands = [name for name, (low, _) in BANDS.items() if low < examples.sampling.max_frequency]
    exposed = {kind: own for kind, own in exposure(projection.bands, sensors).items() if own.any()}

    def held(decoder: Member) -> list[Array]:
        own = cast(Projection, decoder.extractor)  # Each fold has a basis of its own.
        return [
            *_in_bands(own, bands).values(),
            *map(exposure(own.bands, sensors).__getitem__, exposed),
        ]

    aucs = importance.auc_without(held, decoders, folds, examples)
    without = dict(zip([*bands, *exposed], aucs, strict=True))
    strength = np.abs(patterns).max(axis=0)
    return FeatureReview(
        projection,
        patterns,
        _leaders(patterns, features, examples.subset(some)),
        {name: without[name] for name in bands},
        [suspect_among(kind, own, strength, without[kind]) for kind, own in exposed.items()],
    )


def exposure(bands: Array, sensors: Sensors) -> dict[str, Array]:
    """Mark the (channels, nodes) that the eyes and muscle would move."""
    hz = bands.mean(axis=1)
    near_muscle = np.outer(sensors.by_muscles, hz > NEAR_MUSCLE_HZ)
    return {
        "eyes": np.outer(sensors.by_eyes, hz <= EYE_HZ),
        "muscle": near_muscle | (sensors.scalp & (hz >= MUSCLE_HZ)),
    }


def suspect_among(kind: str, exposed: Array, strength: Array, auc_without: float) -> Suspect:
    """A band counts against the model only if it peaks where it is `exposed`, since a brain rhythm
    nearby, such as midline theta, reaches those channels too."""
    peaks = exposed & (strength == strength.max(axis=0))
    clear = peaks & (strength >= _FLAGGED_SHARE * strength.max())
    among = np.where(clear if clear.any() else exposed, strength, -1)
    channel, node = map(int, np.unravel_index(among.argmax(), among.shape))
    return Suspect(kind, channel, node, float(among.max()), bool(clear.any()), auc_without)


def _in_bands(projection: Projection, names: Sequence[str]) -> dict[str, Array]:
    """Mark each band's nodes. The first and the last band take in all that lies beyond them."""
    edges = [BANDS[name][0] for name in names[1:]]
    places = np.digitize(projection.bands.mean(axis=1), edges)
    return {name: places == place for place, name in enumerate(names)}


def _leaders(patterns: Array, features: Array, examples: Examples) -> list[Leader]:
    strongest, subjects = patterns.max(axis=0), examples.layout.subject
    members, leaders = [subjects == subject for subject in np.unique(subjects)], []
    for flat in np.argsort(-strongest, axis=None, kind="stable")[:_LEADERS]:
        channel, node = map(int, np.unravel_index(flat, strongest.shape))
        label, values = int(patterns[:, channel, node].argmax()), features[:, channel, node]
        inside = examples.labels == label
        higher = [
            values[own & inside].mean() > values[own & ~inside].mean()
            for own in members
            if 0 < inside[own].mean() < 1
        ]
        leaders.append(Leader(channel, node, label, float(strongest[channel, node]), higher))
    return leaders
