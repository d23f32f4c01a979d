"""From thousands of BAFs to the few directions in which a person changes, and stays changed.

The patent on BAFs clusters them as they are. People then differ more than their states do, and a
blink more than either. So each person's mean is taken away, and only the directions that change
slowly are kept, as in slow feature analysis (Wiskott and Sejnowski 2002).
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
from scipy.linalg import eigh
from sklearn.utils.extmath import randomized_svd

from decoders.decoder import Member
from decoders.examples import Examples
from decoders.inference import features_of, map_features
from decoders.states.clustering import means_by
from features.arrays import Array, evenly
from features.baf.projection import Projection

_MAX_VALUES = 2**23
_MIN_PAIRS = 500
_MAX_PAIRS = 5000
_MAX_COMPONENTS = 24
_WINDOWS_PER_COMPONENT = 6
_SHARE_OF_THE_SLOWEST = 0.5
"""A direction is kept if it lasts at least this much of what the slowest does."""
_MIN_AUTOCORRELATION = 0.05
_CLIP_SDS = 4.0
_KNEE_HZ = 4.0
"""Above this frequency, each octave weighs the same."""
# Muscle is measured above the first of these frequencies, and removed above the second.
_MUSCLE_SHOWS_HZ = 25.0
_MUSCLE_REACHES_HZ = 13.0
_MIN_MUSCLE_NODES = 4

WindowMap = Callable[[Examples, Array], Array]
"""Gives a row for each of the examples at a sorted index."""


def fit_embedding(bafs: Member, examples: Examples, pairs: Array, scalp: bool) -> WindowMap:
    """Return a map to (windows, directions), in units of the noise between the `pairs`."""
    projection = cast(Projection, bafs.extractor)
    most = np.clip(_MAX_VALUES // projection.mean.size, _MIN_PAIRS, _MAX_PAIRS)
    sampled, places = np.unique(pairs[:, evenly(pairs.shape[1], most)], return_inverse=True)
    first, later = places.reshape(2, -1)
    sample = features_of(bafs, examples, sampled)

    muscle = _Muscle(projection, sample, scalp)
    sample = muscle.removed(sample)
    limit = _CLIP_SDS * sample.std(axis=0)
    noise = np.sqrt(np.square(sample[first] - sample[later]).mean(axis=0) / 2)
    low, high = projection.bands.T + _KNEE_HZ
    weights = (np.sqrt(np.log(high / low)) / np.maximum(noise, 1e-3)).astype(np.float32)

    def scaled(features: Array) -> Array:
        return (features.clip(-limit, limit) * weights).reshape(len(features), -1)

    stops = examples.metadata.stop
    apart = np.median(stops[pairs[1]] - stops[pairs[0]]) / np.median(np.abs(np.diff(stops)))
    people = np.unique(examples.metadata.subject[sampled], return_inverse=True)[1]
    directions = _slow_directions(scaled(sample), people, first, later, len(stops) / max(apart, 1))

    def embedded(features: Array) -> Array:
        return scaled(muscle.removed(features)) @ directions

    return partial(map_features, embedded, bafs)


class _Muscle:
    """On the scalp, what rises in all of a channel's highest bands at once is muscle."""

    def __init__(self, projection: Projection, sample: Array, scalp: bool) -> None:
        lows = projection.bands[:, 0]
        self._slopes = None
        top = lows >= _MUSCLE_SHOWS_HZ
        if scalp and top.sum() >= _MIN_MUSCLE_NODES:
            # A band with a rhythm of its own varies more than the rest, and gets little weight.
            spread = (sample.std(axis=0) * projection.sd).astype(float).clip(1e-12)
            weights = top * projection.sd / spread**4
            self._weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
            level = self._level(sample)
            slopes = (sample * level).sum(axis=0) / (np.square(level).sum(axis=0) + 1e-9)
            self._slopes = slopes * (lows >= _MUSCLE_REACHES_HZ)

    def removed(self, features: Array) -> Array:
        return features if self._slopes is None else features - self._slopes * self._level(features)

    def _level(self, features: Array) -> Array:
        return (features * self._weights).sum(axis=-1, keepdims=True)


def _slow_directions(
    x: Array, people: Array, first: Array, later: Array, independent: float
) -> Array:
    """Return (features, directions). `independent` counts the windows that do not overlap."""
    count = int(min(_MAX_COMPONENTS, max(independent / _WINDOWS_PER_COMPONENT, 2), *x.shape))
    sizes = np.sqrt(means_by(people, np.square(x).mean(axis=1, keepdims=True))) + 1e-12
    x = x * (np.median(sizes) / sizes).astype(x.dtype)[people]  # Nobody counts for more.
    axes = randomized_svd(x, count, random_state=0)[2].T.astype(float)
    y = x @ axes
    step, middle = (y[later] - y[first]) / np.sqrt(2), (y[later] + y[first]) / np.sqrt(2)
    quick = step.T @ step / len(step)
    quick += (1e-6 * np.trace(quick) + 1e-12) * np.eye(count)
    rotation = eigh(middle.T @ middle / len(step), quick)[1]
    # The share of each direction's variance that outlasts a window, person by person: one
    # person's loose electrode then counts for little.
    slow, fast = (
        means_by(people[first], np.square(values @ rotation)) for values in (middle, step)
    )
    autocorrelation = (
        ((slow - fast) / (slow + fast + 1e-12)).mean(axis=0).clip(_MIN_AUTOCORRELATION)
    )
    order = np.argsort(-autocorrelation, kind="stable")
    return (
        axes
        @ (rotation * autocorrelation)[
            :, order[autocorrelation[order] >= _SHARE_OF_THE_SLOWEST * autocorrelation.max()]
        ]
    )
