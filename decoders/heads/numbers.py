"""Ridge regression on a number for each person or row, whose windows together are one example."""

from collections.abc import Callable
from itertools import product

import numpy as np

from decoders.examples import Examples
from decoders.folds import SplitError, number_split
from decoders.heads.fitted import Layers, Scaler, ScoringHead
from decoders.statistics.scores import subject_means
from features.arrays import Array, standardised

_FOCUSES = ((0.0, 0.0), (2.0, 0.0), (4.0, 0.0), (0.0, 8.0))
"""The powers of each feature's own correlation, and of that of its whole band and channel."""
_MIN_POOLED_FEATURES = 8
_PENALTIES = (0.03, 3e-4, 3e-3, 0.3, 3.0)
"""As shares of the examples' total variance."""
_SETTINGS = list(product(_FOCUSES, _PENALTIES))


def fit_number_head(
    features: Array,
    examples: Examples,
    scaler_for: Callable[[Array], Scaler],
    inner_folds: int,
    seed: int,
) -> ScoringHead:
    """Fit to the mean features of each of the `examples.number_units`.

    A fit to single windows would learn to tell the people apart, and count long recordings more.
    A few people rank settings noisily, so the fits at all settings are averaged, each weighted by
    how well it estimates the people whom inner folds hold out. `scaler_for` fits a scaler.
    """
    units, numbers = examples.number_units, examples.labels
    assert units is not None

    def fit(train: Array | slice) -> tuple[Scaler, Array, Array]:
        scaler = scaler_for(features[train])
        x, y = (
            _means(values, units[train]) for values in (scaler(features[train]), numbers[train])
        )
        slopes = np.stack([_slopes(x, column, features.shape[1:]) for column in y.T], axis=-1)
        return scaler, slopes, y.mean(axis=0) - x.mean(axis=0) @ slopes

    try:
        inner = number_split(examples.metadata, numbers[:, 0], units, inner_folds, seed)
        groups, folds = inner.groups, inner.folds
    except SplitError:
        groups, folds = units, []
    errors = np.full((len(_SETTINGS), numbers.shape[1]), 1e-300)
    for train, test in folds:
        scaler, slopes, biases = fit(train)
        estimates = _means(scaler(features[test]), units[test]) @ slopes + biases[:, np.newaxis]
        errors += np.square(estimates - _means(numbers[test], units[test])).sum(axis=1)
    # The root of the Gaussian likelihood, since each person also trains the other folds.
    weights = (errors.min(axis=0) / errors) ** (len(np.unique(groups)) / 4)
    weights /= weights.sum(axis=0)
    scaler, slopes, biases = fit(slice(None))
    layer = Layers([np.einsum("sft,st->ft", slopes, weights)], [(biases * weights).sum(axis=0)])
    (focus, pooled_focus), penalty = _SETTINGS[weights.sum(axis=1).argmax()]
    tuned = {"focus": focus, "pooled_focus": pooled_focus, "penalty": penalty}
    return ScoringHead(scaler, layer, continuous=True, tuned=tuned)


def _slopes(x: Array, y: Array, shape: tuple[int, ...]) -> Array:
    """Return (settings, features). `shape` is that of one window's features.

    A ridge suits an effect that is spread over many features. For one that lies in a few, each
    feature is scaled by its correlation with `y`, to the power of the focus. A few people
    measure that roughly, so it is also pooled over each band, or whatever else an axis counts.
    """
    x, y = x - x.mean(axis=0), y - y.mean()
    strength = np.abs(standardised(y) @ standardised(x)) / len(y) + 1e-6
    squares, pooled = np.square(strength).reshape(shape), np.ones(shape)
    for axis, size in enumerate(shape):
        if squares.size >= size * _MIN_POOLED_FEATURES:
            others = tuple(other for other in range(len(shape)) if other != axis)
            pooled *= np.sqrt(squares.mean(axis=others, keepdims=True))
    slopes = []
    for focus, pooled_focus in _FOCUSES:
        emphasis = (strength / strength.max()) ** focus
        emphasis *= (pooled.ravel() / pooled.max()) ** pooled_focus
        left, sizes, right = np.linalg.svd(x * emphasis, full_matrices=False)
        for penalty in _PENALTIES:
            shrunk = sizes / (sizes**2 + penalty * np.square(sizes).sum() + 1e-12)
            slopes.append((shrunk * (y @ left)) @ right * emphasis)
    return np.array(slopes)


def _means(values: Array, units: Array) -> Array:
    return subject_means(values, units)[0]
