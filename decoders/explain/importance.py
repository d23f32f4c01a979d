"""Which features a feature decoder follows, and which it cannot do without."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from decoders.decoder import Member
from decoders.examples import Examples
from decoders.folds import Fold
from decoders.inference import features_in_parts
from decoders.statistics.scores import scores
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
    masks: Callable[[Member], Sequence[Array]],
    decoders: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
) -> list[float]:
    """Return the held-out AUC with each set of features held at its training mean."""
    parts, labels = [], []
    for decoder, (_, test) in zip(decoders, folds, strict=True):
        mean, held = cast(Any, decoder.head).scaler.mean, masks(decoder)
        for places, features in features_in_parts(decoder, examples, test):
            labels.append(examples.labels[test[places]])
            parts.append([decoder.head.predict(np.where(own, mean, features)) for own in held])
    return [
        scores(np.concatenate(labels), np.concatenate(own))["auc"]
        for own in zip(*parts, strict=True)
    ]
