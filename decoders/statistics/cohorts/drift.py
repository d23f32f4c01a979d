"""Regression on a series that drifts, by an unknown amount and at an unknown pace."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from features.arrays import Array

_DRIFT_SHARES = (0.2, 0.5, 0.8, 0.97)
_PACES = 5
_PRIOR_OF_NO_DRIFT = 0.3


class Estimate(NamedTuple):
    """Each array has an entry for each measure. The interval is of 95%."""

    value: Array
    low: Array
    high: Array
    p: Array


class Series(NamedTuple):
    """Where each observation lies."""

    time: Array
    chain: Array
    """Those of different chains are independent."""
    noise: Array
    """The variance of its own noise, up to a common factor."""
    weight: Array
    slowest: float
    """The time constant of the slowest drift that is reckoned with."""


def drifting_fit(y: Array, design: Array, series: Series, grain: Array) -> Estimate:
    """Estimate the weight of the design's first column in each of (observations, measures).

    The estimate is that of plain least squares, so that a difference is one of means. Its error is
    that under independent noise plus a drift whose correlation falls exponentially with time. A
    short series says little about that drift, and taking the likeliest one gives intervals that are
    too narrow. So the error's distribution is averaged over all, by their marginal likelihood.
    `grain` is each measure's least step, which keeps one that never varied from seeming certain.
    """
    scale = np.sqrt(series.weight)
    contrast = np.linalg.pinv(design * scale[:, None])[0] * scale
    value, freedom, fits = contrast @ y, len(y) - design.shape[1], []
    for prior, covariance in _covariances(series):
        root = np.linalg.cholesky(covariance)
        q, r = np.linalg.qr(linalg.solve_triangular(root, design, lower=True))
        white = linalg.solve_triangular(root, y, lower=True)
        squares = np.sum((white - q @ (q.T @ white)) ** 2, axis=0) + grain**2 + 1e-18
        volume = np.log(np.diag(root)).sum() + np.log(np.abs(np.diag(r))).sum()
        evidence = np.log(prior) - volume - freedom / 2 * np.log(squares)
        fits.append([np.sqrt(squares / freedom * (contrast @ covariance @ contrast)), evidence])
    errors, evidence = np.swapaxes(fits, 0, 1)
    weights = special.softmax(evidence, axis=0)

    def beyond(x: Array) -> Array:
        return 2 * np.sum(weights * special.stdtr(freedom, -x / errors), axis=0)

    least, most = special.stdtrit(freedom, 0.975) * np.quantile(errors, (0, 1), axis=0)
    for _ in range(14):
        short = beyond(reach := np.sqrt(least * most)) > 0.05
        least, most = np.where(short, reach, least), np.where(short, most, reach)
    value[np.abs(value) < 1e-9 * most] = 0  # Rounding alone is no change.
    return Estimate(value, value - most, value + most, np.minimum(beyond(np.abs(value)), 1))


def _covariances(series: Series) -> Iterator[tuple[float, Array]]:
    """Yield each kind of error that is reckoned with, and its prior probability."""
    noise = np.diag(series.noise / series.noise.mean())
    together = series.chain[:, None] == series.chain
    apart = np.abs(series.time[:, None] - series.time)
    gaps = apart[together & (apart > 0)]
    yield _PRIOR_OF_NO_DRIFT, noise
    if not len(gaps):
        return
    step = np.median(np.where(together & (apart > 0), apart, gaps.max()).min(axis=1))
    prior = (1 - _PRIOR_OF_NO_DRIFT) / (_PACES * len(_DRIFT_SHARES))
    for pace in np.geomspace(step / 2, max(series.slowest, step), _PACES):
        drift = together * np.exp(-apart / pace)
        for share in _DRIFT_SHARES:
            yield prior, (1 - share) * noise + share * drift
