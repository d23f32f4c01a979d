"""Which features a feature decoder follows, and which it cannot do without."""

from collections.abc import Callable, Sequence

import numpy as np

from decoders.examples import Examples
from decoders.feature_decoder import FeatureDecoder
from decoders.folds import Fold
from decoders.statistics.scores import scores
from decoders.streaming import extracted_in_parts
from features.arrays import Array, standardised


def patterns(features: Array, probabilities: Array) -> Array:
    """Return (classes, ...): each feature's correlation with the log odds of each class.

    A head's weights also serve to cancel noise, so they are no map of the signal. These are
    (Haufe et al. 2014).
    """
    log = np.log(probabilities + 1e-300)
    odds = standardised(log - log.mean(axis=1, keepdims=True))
    return np.tensordot(odds, standardised(features), axes=(0, 0)) / len(features)


def auc_without(
    masks: Callable[[FeatureDecoder], Sequence[Array]],
    decoders: Sequence[FeatureDecoder],
    folds: Sequence[Fold],
    examples: Examples,
) -> list[float]:
    """Return the held-out AUC with each set of features held at its training mean."""
    parts = []
    for decoder, (_, test) in zip(decoders, folds, strict=True):
        mean, held = decoder.head.scaler.mean, masks(decoder)
        for features in extracted_in_parts(decoder.features, examples, test):
            parts.append([decoder.probabilities(np.where(own, mean, features)) for own in held])
    labels = np.concatenate([examples.labels[test] for _, test in folds])
    return [scores(labels, np.concatenate(own))["auc"] for own in zip(*parts, strict=True)]
