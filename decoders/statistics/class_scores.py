"""Each class against the rest: sensitivity, specificity, precision, F1 and average precision.

A score that is undefined, such as the precision of a class that is never predicted, is NaN.
"""

import numpy as np
from scipy import stats

from decoders.statistics.agreement import tables_by
from features.arrays import Array, evenly

_MAX_RESAMPLED_THRESHOLDS = 1000


def class_scores(
    labels: Array, probabilities: Array, groups: Array, draws: Array, ranked: Array | None = None
) -> dict[str, Array]:
    """Return (draws, classes) of each score. A window is called as its likeliest class.

    `groups` count from 0, and each row of `draws` says how many times each of them counts. The
    average precision is of the `ranked` probabilities, if there are such.
    """
    size = probabilities.shape[1]
    ranked = probabilities if ranked is None else ranked
    tables = tables_by(groups, labels, probabilities.argmax(axis=1), (size, size))
    with np.errstate(invalid="ignore", divide="ignore"):
        counts = _proportions(np.tensordot(draws, tables, axes=1))
        found = {name: hits / total for name, (hits, total) in counts.items()}
        precisions = [
            _average_precision(labels == k, ranked[:, k], groups, draws) for k in range(size)
        ]
    found["f1"] = _f1_of_jaccard(found["f1"])
    return found | {"average_precision": np.transpose(precisions)}


def wilson_intervals(confusion: Array) -> dict[str, Array]:
    """Return (classes, 2) of 95% intervals, as if the units in the table were independent.

    Resampling gives six patients who are all found a sensitivity of exactly 1. These do not.
    """
    intervals = {name: wilson_interval(*pair) for name, pair in _proportions(confusion).items()}
    return intervals | {"f1": _f1_of_jaccard(intervals["f1"])}


def wilson_interval(hits: Array | int, total: Array | int) -> Array:
    """Return the ends of a proportion's 95% interval, along a new last axis."""
    z = stats.norm.isf(0.025)
    with np.errstate(invalid="ignore", divide="ignore"):
        reach = z * np.sqrt(hits * (total - hits) / total + z**2 / 4)
    ends = [(hits + z**2 / 2 + sign * reach) / (total + z**2) for sign in (-1, 1)]
    return np.clip(np.transpose(ends), 0, 1)


def _proportions(tables: Array) -> dict[str, tuple[Array, Array]]:
    """Return numerators and denominators from (..., true, predicted). F1 has Jaccard's index."""
    hits = tables.diagonal(axis1=-2, axis2=-1)
    true, predicted = tables.sum(axis=-1), tables.sum(axis=-2)
    others = true.sum(axis=-1, keepdims=True) - true
    return {
        "sensitivity": (hits, true),
        "specificity": (others - (predicted - hits), others),
        "precision": (hits, predicted),
        "f1": (hits, true + predicted - hits),
    }


def _f1_of_jaccard(jaccard: Array) -> Array:
    return 2 * jaccard / (1 + jaccard)


def _average_precision(positive: Array, score: Array, groups: Array, draws: Array) -> Array:
    """Weigh the precision at each threshold by the recall that it adds, as scikit-learn does.

    Many draws share an even sample of the thresholds, or a night of windows would take minutes.
    """
    thresholds = np.unique(score[positive])
    if len(draws) > 1:
        thresholds = thresholds[evenly(len(thresholds), _MAX_RESAMPLED_THRESHOLDS)]
    # The place, from the highest threshold down, of the first one that each window reaches.
    places = len(thresholds) - np.searchsorted(thresholds, score, "right")
    counts = np.zeros((2, draws.shape[1], len(thresholds) + 1))
    np.add.at(counts, (positive.astype(int), groups, places), 1)
    false, true = draws @ counts[..., :-1]
    precision = true.cumsum(axis=1) / np.maximum((true + false).cumsum(axis=1), 1)
    return (precision * true).sum(axis=1) / true.sum(axis=1)
