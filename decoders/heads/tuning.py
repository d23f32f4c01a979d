"""Choosing a head's settings, and the scale of its probabilities, on grouped inner folds."""

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.utils.class_weight import compute_sample_weight
from threadpoolctl import threadpool_limits

from decoders.folds import Fold, Layout, SplitError, split
from decoders.heads.fitted import Head, Scaler, softmax
from decoders.heads.scorers import HEADS, Family
from features.arrays import Array

_INNER_FOLDS = 5
_LIMIT = 3.0


def fit_head(
    name: str, features: Array, labels: Array, layout: Layout, *, decorrelate: bool, seed: int
) -> tuple[Head, dict[str, float]]:
    """Return the fitted head, and the settings that tuning chose for it."""
    family = HEADS[name]
    # The fits are small, and BLAS's threads only contend with OpenMP's over them.
    with threadpool_limits(1):
        try:
            folds = split(layout, labels, _INNER_FOLDS, seed).folds
        except SplitError:
            settings, sharpness = family.grid[0], 1.0
        else:
            settings, sharpness = _tune(family, features, labels, folds, decorrelate, seed)
        scaler = fit_scaler(features, decorrelate)
        scorer = family.fit(scaler(features), labels, seed, **settings)
    return Head(scaler, scorer, sharpness), settings


def fit_scaler(features: Array, decorrelate: bool) -> Scaler:
    """Standardise and, optionally, whiten half-way across channels and across bands.

    People differ most in what moves all bands of a channel, or all channels of a band, together.
    A few people cannot show that in a covariance of all features, but they can in its two
    Kronecker factors. Whitening by those turns a head's penalty against such differences.
    """
    mean, sd = features.mean(axis=0), features.std(axis=0)
    sd = np.where(sd > 1e-6, sd, 1)
    plain = Scaler(mean, sd, _LIMIT, *(np.eye(size, dtype=mean.dtype) for size in mean.shape))
    if not decorrelate:
        return plain
    z = plain(features).reshape(features.shape)
    return Scaler(mean, sd, _LIMIT, _half_whitener(z.swapaxes(1, 2)), _half_whitener(z))


def _half_whitener(z: Array) -> Array:
    rows = z.reshape(-1, z.shape[-1])
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return (axes / np.sqrt((variances + 1) / 2)) @ axes.T


def _tune(
    family: Family, features: Array, labels: Array, folds: list[Fold], decorrelate: bool, seed: int
) -> tuple[dict[str, float], float]:
    scores: list[list[Array]] = [[] for _ in family.grid]
    for train, test in folds:
        x = fit_scaler(features[train], decorrelate)(features)
        for own, settings in zip(scores, family.grid, strict=True):
            own.append(family.fit(x[train], labels[train], seed, **settings)(x[test]))
    truth = np.concatenate([labels[test] for _, test in folds])
    losses, scales = zip(*(_sharpened(np.concatenate(own), truth) for own in scores), strict=True)
    # A few people rank the settings noisily, so the first gives way only to one that is better
    # by more than a standard error over the folds.
    by_fold = np.split(np.array(losses), np.cumsum([len(test) for _, test in folds])[:-1], axis=1)
    gains = np.array([own[0].sum() - own.sum(axis=1) for own in by_fold])
    clear = gains.mean(axis=0) > gains.std(axis=0, ddof=1) / np.sqrt(len(folds))
    best = int(np.argmax(gains.mean(axis=0) * clear))
    return family.grid[best], scales[best]


def _sharpened(scores: Array, labels: Array) -> tuple[Array, float]:
    """Scale scores to the least balanced log loss (Platt 1999); return losses and scale."""
    counts = np.bincount(labels)
    # Targets short of certainty keep the scale finite when the classes separate fully.
    targets = (np.eye(len(counts))[labels] * counts + 1) / (counts[labels, None] + len(counts))
    weights = compute_sample_weight("balanced", labels)
    spread = float(np.sqrt(np.square(scores).mean())) or 1.0

    def losses(log_scale: float) -> Array:
        p = softmax(scores * np.exp(log_scale) / spread)
        return -weights * (targets * np.log(p + 1e-300)).sum(axis=1)

    best = minimize_scalar(lambda s: losses(s).mean(), bounds=np.log([0.05, 50]), method="bounded")
    return losses(best.x), float(np.exp(best.x) / spread)
