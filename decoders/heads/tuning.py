"""Choosing a head's settings, and the scale of its probabilities, on grouped inner folds."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.utils.class_weight import compute_sample_weight
from threadpoolctl import threadpool_limits

from decoders.folds import Fold, Layout, SplitError, split
from decoders.heads.fitted import Head, Scaler, softmax
from decoders.heads.scorers import HEADS, Grid
from features.arrays import Array, evenly

INNER_FOLDS = 5
_LIMIT = 3.0
_FOCUS = (0.0, 2.0)


def fit_head(
    name: str,
    features: Array,
    labels: Array,
    layout: Layout,
    *,
    decorrelate: bool,
    may_focus: bool,
    seed: int,
) -> tuple[Head, dict[str, float]]:
    """Return the fitted head, and the settings that tuning chose for it."""
    family = HEADS[name]

    def fit(train: Array | slice, focus: float, grid: Grid) -> list[Head]:
        scaler = fit_scaler(features[train], labels[train], decorrelate, focus)
        x = scaler(features[train])
        return [Head(scaler, family.fit(x, labels[train], seed, **own), 1.0) for own in grid]

    def held_out(focus: float, grid: Grid) -> list[Array]:
        """Return each setting's scores of the windows of one fold after another."""
        parts = [
            [h.scores(features[test]) for h in fit(train, focus, grid)] for train, test in folds
        ]
        return [np.concatenate(own) for own in zip(*parts, strict=True)]

    try:
        folds = split(layout, labels, INNER_FOLDS, seed).folds
    except SplitError:
        folds = []
    focus, settings, sharpness = _FOCUS[0], family.grid[0], 1.0
    # The fits are small, and BLAS's threads only contend with OpenMP's over them.
    with threadpool_limits(1):
        if folds:
            first = [held_out(own, family.grid[:1])[0] for own in _FOCUS[: 1 + may_focus]]
            best, _ = _choose(first, labels, folds)
            focus, others = _FOCUS[best], held_out(_FOCUS[best], family.grid[1:])
            best, sharpness = _choose([first[best], *others], labels, folds)
            settings = family.grid[best]
        (head,) = fit(slice(None), focus, [settings])
    return replace(head, sharpness=sharpness), {"focus": focus, **settings}


def fit_untuned(
    name: str, features: Array, labels: Array, subjects: Array, decorrelate: bool, seed: int
) -> Head:
    """Fit with the first settings, and let no subject count for more windows than is usual."""
    members = [np.flatnonzero(subjects == own) for own in np.unique(subjects)]
    usual = int(np.median([len(own) for own in members]))
    some = np.concatenate([own[evenly(len(own), usual)] for own in members])
    scaler, family = fit_scaler(features[some], labels[some], decorrelate, focus=1.0), HEADS[name]
    return Head(
        scaler, family.fit(scaler(features[some]), labels[some], seed, **family.grid[0]), 1.0
    )


def fit_scaler(features: Array, labels: Array, decorrelate: bool, focus: float) -> Scaler:
    """Standardise; whiten half-way across channels and across bands; stress what differs.

    People differ most in what moves all bands of a channel, or all channels of a band, together.
    A few people cannot show that in a covariance of all features, but they can in its two
    Kronecker factors. Whitening by those turns a head's penalty against such differences.

    A head's penalty suits effects that are spread over many features. For one that lies in a few,
    each feature is scaled by the spread of its class means, to the power of `focus`.
    """
    mean, sd = features.mean(axis=0), features.std(axis=0)
    channels, bands = (np.eye(size, dtype=mean.dtype) for size in mean.shape)
    even = np.ones(mean.size, dtype=mean.dtype)
    scaler = Scaler(mean, np.where(sd > 1e-6, sd, 1), _LIMIT, channels, bands, even)
    if decorrelate:
        z = scaler(features).reshape(features.shape)
        channels, bands = _half_whitener(z.swapaxes(1, 2)), _half_whitener(z)
        scaler = replace(scaler, across_channels=channels, across_bands=bands)
    if focus:
        x = scaler(features)
        spread = np.std([x[labels == label].mean(axis=0) for label in np.unique(labels)], axis=0)
        emphasis = (spread + 1e-6) ** focus
        scaler = replace(scaler, emphasis=emphasis / np.sqrt(np.square(emphasis).mean()))
    return scaler


def _half_whitener(z: Array) -> Array:
    rows = z.reshape(-1, z.shape[-1])
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return (axes / np.sqrt((variances + 1) / 2)) @ axes.T


def _choose(candidates: list[Array], labels: Array, folds: list[Fold]) -> tuple[int, float]:
    """Return the index of the best held-out scores, and the factor that makes them log odds.

    A few people rank settings noisily, so the first gives way only to one that is better by more
    than a standard error over the folds.
    """
    truth = np.concatenate([labels[test] for _, test in folds])
    losses, scales = zip(*(_sharpened(own, truth) for own in candidates), strict=True)
    by_fold = np.split(np.array(losses), np.cumsum([len(test) for _, test in folds])[:-1], axis=1)
    gains = np.array([own[0].sum() - own.sum(axis=1) for own in by_fold])
    clear = gains.mean(axis=0) > gains.std(axis=0, ddof=1) / np.sqrt(len(folds))
    best = int(np.argmax(gains.mean(axis=0) * clear))
    return best, scales[best]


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
