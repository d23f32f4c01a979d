"""Whether probabilities mean what they say: the reliability curve, its error, and Brier's score."""

from typing import NamedTuple

import numpy as np

from decoders.statistics.agreement import bootstrap_counts
from decoders.statistics.scores import score_interval
from features.arrays import Array

BINS = 10


class Reliability(NamedTuple):
    """A value for each of the equally wide bins that holds a probability."""

    stated: Array
    """The mean probability."""
    observed: Array
    """How often it came true."""
    intervals: Array
    """(bins, 2) of that, from resampling the groups."""
    shares: Array
    error: float
    """The expected calibration error (Naeini et al. 2015): the mean gap between the first two."""
    noise: float
    """The error that so few groups would show even if the probabilities were right."""


def reliability(
    stated: Array, happened: Array, groups: Array, seed: int, weights: Array | float = 1.0
) -> Reliability:
    """Compare probabilities with whether each came true. All arrays have one shape, (examples,)."""
    names, codes = np.unique(groups, return_inverse=True)
    cells = codes * BINS + _bins(stated)
    totals, said, seen = (
        np.bincount(cells, weights * values, len(names) * BINS).reshape(-1, BINS)
        for values in (np.ones(len(stated)), stated, happened)
    )
    filled = totals.sum(axis=0) > 0
    totals, said, seen = totals[:, filled], said[:, filled], seen[:, filled]
    draws = bootstrap_counts(len(names), seed)
    sizes = totals.sum(axis=0)
    gaps = (seen - said).sum(axis=0) / sizes.sum()
    resampled_gaps = draws @ (seen - said) / (draws @ totals).sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        rates = draws @ seen / (draws @ totals)
    present = (totals > 0).sum(axis=0).tolist()
    noise = np.abs(resampled_gaps - gaps).sum(axis=1).mean()
    return Reliability(
        said.sum(axis=0) / sizes,
        seen.sum(axis=0) / sizes,
        np.array(
            [
                score_interval(rate, count, (0.0, 1.0))
                for rate, count in zip(rates.T, present, strict=True)
            ]
        ),
        sizes / sizes.sum(),
        float(np.abs(gaps).sum()),
        float(noise * np.sqrt(len(names) / (len(names) - 1))) if len(names) > 1 else np.nan,
    )


def of_likeliest(labels: Array, probabilities: Array) -> tuple[Array, Array]:
    """Return the highest of each row's probabilities, and whether that class was the true one."""
    return probabilities.max(axis=1), probabilities.argmax(axis=1) == labels


def calibration_error(labels: Array, probabilities: Array) -> float:
    """Return the expected calibration error of the likeliest class, for (examples, classes)."""
    stated, right = of_likeliest(labels, probabilities)
    return float(np.abs(np.bincount(_bins(stated), right - stated)).sum() / len(labels))


def brier_score(labels: Array, probabilities: Array) -> float:
    """Return the mean squared error: of either of two classes, or summed over more, as
    scikit-learn has it."""
    size = probabilities.shape[1]
    squares = np.square(probabilities - np.eye(size)[labels]).sum(axis=1)
    return float(squares.mean() / (2 if size == 2 else 1))


def _bins(stated: Array) -> Array:
    return np.minimum((stated * BINS).astype(int), BINS - 1)
