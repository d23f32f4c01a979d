"""The head for continuous targets: a ridge regression, tuned on grouped inner folds."""

import numpy as np

from decoders.folds import Layout, SplitError, split
from decoders.heads.fitted import Head, Layers
from decoders.heads.tuning import INNER_FOLDS, fit_scaler
from features.arrays import Array

_PENALTIES = (1.0, 0.01, 0.1, 10.0, 100.0)


def fit_ridge(
    features: Array, targets: Array, layout: Layout, decorrelate: bool, seed: int
) -> tuple[Head, dict[str, float]]:
    def fit(train: Array | slice, penalties: tuple[float, ...]) -> list[Head]:
        scaler = fit_scaler(features[train], targets[train], decorrelate, focus=0.0)
        x, y = scaler(features[train]).astype(float), targets[train]
        centre = x.mean(axis=0)
        left, sizes, right = np.linalg.svd(x - centre, full_matrices=False)
        projected = left.T @ (y - y.mean(axis=0))
        slopes = [right.T * (sizes / (sizes**2 + own * len(x))) @ projected for own in penalties]
        return [Head(scaler, Layers([w], [y.mean(axis=0) - centre @ w]), 1.0) for w in slopes]

    try:
        folds = split(layout, np.zeros(len(targets), dtype=int), INNER_FOLDS, seed).folds
    except SplitError:
        folds = []
    errors = np.zeros((len(_PENALTIES), targets.shape[1]))
    for train, test in folds:
        for error, head in zip(errors, fit(train, _PENALTIES), strict=True):
            error += np.square(head.scores(features[test]) - targets[test]).sum(axis=0)
    penalty = _PENALTIES[np.argmin(np.log(errors + 1e-300).sum(axis=1))]
    return fit(slice(None), (penalty,))[0], {"penalty": penalty}
