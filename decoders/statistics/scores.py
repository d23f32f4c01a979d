"""Scores of class probabilities or of continuous estimates, with intervals from resampling groups.

A score that the labels leave undefined, such as the AUC of a single class, is NaN.
"""

import numpy as np
from scipy import sparse, stats

from decoders.statistics.agreement import bootstrap_counts, kappa, table_of, tables_by
from features.arrays import Array, grouped, standardised

CHANCE = {"auc": 0.5, "correlation": 0.0}
RANGES = {
    **dict.fromkeys(("auc", "balanced_accuracy", "accuracy"), (0.0, 1.0)),
    **dict.fromkeys(("kappa", "correlation"), (-1.0, 1.0)),
    "r2": (-np.inf, 1.0),
    "mae": (0.0, np.inf),
}
"""The values that each score can take."""
_FEWEST_FOR_PERCENTILES = 5
"""Resamples stay within the range of the groups. That of four holds the truth 7 times in 8."""


def headline(labels: Array) -> str:
    """Name the score that stands for a run."""
    return "correlation" if labels.ndim == 2 else "auc"


def scores(labels: Array, outputs: Array, subjects: Array | None = None) -> dict[str, float]:
    """With `subjects`, the correlation is taken within each, and averaged."""
    one_group = np.zeros(len(labels), dtype=int)
    pooled = weighted(labels, outputs, one_group, np.ones((1, 1)), subjects)
    return {name: float(values[0]) for name, values in pooled.items()}


def subject_means(outputs: Array, subjects: Array) -> tuple[Array, Array]:
    """Return each subject's mean output, and the index of their first window."""
    _, first, codes = np.unique(subjects, return_index=True, return_inverse=True)
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return members @ outputs / np.bincount(codes)[:, np.newaxis], first


def resampled(
    labels: Array, outputs: Array, groups: Array, seed: int, subjects: Array | None = None
) -> dict[str, Array]:
    """Return each score in bootstrap samples of the groups; one seed gives the same samples.

    `subjects` are as for `scores`, and each must lie within one group.
    """
    names, codes = np.unique(groups, return_inverse=True)
    draws = bootstrap_counts(len(names), seed)
    samples = weighted(labels, outputs, codes, draws, subjects)
    if labels.ndim == 2:
        return samples
    # A sample that lost a class would answer an easier question.
    sizes = np.array([np.bincount(codes[labels == k], minlength=len(names)) for k in set(labels)])
    whole = (draws @ sizes.T > 0).all(axis=1)
    return {name: values[whole] for name, values in samples.items()}


def number_scores(
    numbers: Array, estimates: Array, guesses: Array, groups: Array, draws: Array
) -> dict[str, Array]:
    """Score estimates of a number for each person or row, in each of the bootstrap's `draws`.

    The first three are (units, 1). `guesses` holds the training mean of the model that estimated
    each unit. A fold with high numbers leaves a low mean, so a model that only guessed it would
    correlate negatively with the truth. Both are therefore measured from that mean.
    """
    departures = np.where(np.isclose(estimates, guesses, 1e-9, 0), 0, estimates - guesses)
    errors = np.bincount(groups, np.abs(estimates - numbers)[:, 0], draws.shape[1])
    found = _of_targets(numbers - guesses, departures, groups, draws)
    return found | {"mae": draws @ errors / (draws @ np.bincount(groups))}


def interval(samples: Array, groups: int | None = None) -> list[float]:
    """Return the 95% interval from bootstrap samples.

    The central 95% are too narrow for few `groups`. Given their number, the interval reaches as
    much further as Student's t does than the normal (Hesterberg's expanded percentile interval).
    """
    known = samples[np.isfinite(samples)]
    tail = 0.025
    if not len(known) or groups == 1:
        return [np.nan, np.nan]
    if groups:
        tail = stats.norm.cdf(np.sqrt(groups / (groups - 1)) * stats.t.ppf(tail, groups - 1))
    return np.quantile(known, [tail, 1 - tail]).tolist()


def score_interval(samples: Array, groups: int, limits: tuple[float, float]) -> list[float]:
    """Return `interval`, widened where the groups are too few for any percentile to reach 95%.

    It then also covers Student's interval from the bootstrap's standard error, within `limits`.
    """
    low, high = interval(samples, groups)
    if groups >= _FEWEST_FOR_PERCENTILES or np.isnan(low):
        return [low, high]
    known = samples[np.isfinite(samples)]
    reach = stats.t.ppf(0.975, groups - 1) * known.std() * np.sqrt(groups / (groups - 1))
    ends = np.clip([known.mean() - reach, known.mean() + reach], *limits).tolist()
    return [min(low, ends[0]), max(high, ends[1])]


def confusion(labels: Array, probabilities: Array) -> Array:
    """Count windows by true class (rows) and predicted class (columns)."""
    size = probabilities.shape[1]
    return table_of(labels, probabilities.argmax(axis=1), (size, size))


def weighted(
    labels: Array, outputs: Array, groups: Array, draws: Array, subjects: Array | None = None
) -> dict[str, Array]:
    """Score each row of `draws`, which says how many times each group counts."""
    if labels.ndim == 1:
        return _of_classes(labels, outputs, groups, draws)
    pooled = _of_targets(labels, outputs, groups, draws)
    if subjects is None or np.ptp(subjects) == 0:
        return pooled
    return pooled | {"correlation": _mean_correlation(labels, outputs, subjects, groups, draws)}


def _mean_correlation(
    labels: Array, estimates: Array, subjects: Array, groups: Array, draws: Array
) -> Array:
    """Average over the subjects in whom a target moves, and then over the targets.

    Pooled over subjects, the correlation would be that of their resting levels. Held out, those
    even run against the estimates, since a high one is missing from its model's training mean.
    """
    sums, counts = np.zeros((2, draws.shape[1], labels.shape[1]))
    for index in grouped(subjects):
        moves = np.ptp(labels[index], axis=0) > 0
        true, estimated = standardised(labels[index]), standardised(estimates[index])
        sums[groups[index[0]]] += (true * estimated).mean(axis=0)
        counts[groups[index[0]]] += moves
    with np.errstate(invalid="ignore"):
        return (draws @ sums / (draws @ counts)).mean(axis=1)


def _of_targets(labels: Array, estimates: Array, groups: Array, draws: Array) -> dict[str, Array]:
    """Average over the targets."""
    true, estimated = labels - labels[0], estimates - estimates[0]  # A constant becomes exactly 0.

    def mean(values: Array) -> Array:
        sums = [np.bincount(groups, column, minlength=draws.shape[1]) for column in values.T]
        return draws @ np.transpose(sums) / (draws @ np.bincount(groups))[:, np.newaxis]

    def covariance(a: Array, b: Array) -> Array:
        return mean(a * b) - mean(a) * mean(b)

    variance = np.where(covariance(true, true) > 0, covariance(true, true), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = covariance(true, estimated) / np.sqrt(
            variance * covariance(estimated, estimated)
        )
        # An estimate that never moves follows nothing.
        correlation[np.isfinite(variance) & ~np.isfinite(correlation)] = 0
        explained = 1 - mean(np.square(labels - estimates)) / variance
    return {"correlation": correlation.mean(axis=1), "r2": explained.mean(axis=1)}


def _of_classes(
    labels: Array, probabilities: Array, groups: Array, draws: Array
) -> dict[str, Array]:
    size = probabilities.shape[1]
    tables = tables_by(groups, labels, probabilities.argmax(axis=1), (size, size))
    table = np.tensordot(draws, tables, axes=1)
    present = np.unique(labels)
    hits, true = table.diagonal(axis1=1, axis2=2), table.sum(axis=2)
    with np.errstate(invalid="ignore", divide="ignore"):
        aucs = [_auc(labels == k, probabilities[:, k], groups, draws) for k in present]
        return {
            "auc": np.mean(aucs, axis=0),
            "balanced_accuracy": (hits / true)[:, present].mean(axis=1),
            "accuracy": hits.sum(axis=1) / true.sum(axis=1),
            "kappa": kappa(table),
        }


def _auc(positive: Array, score: Array, groups: Array, draws: Array) -> Array:
    """Count rightly ordered pairs once for each two groups; a resample only reweights them."""
    size = draws.shape[1]
    wins = np.zeros((size, size))
    positive_scores, owners = score[positive], groups[positive]
    for group in range(size):
        negative_scores = np.sort(score[~positive & (groups == group)])
        below = np.searchsorted(negative_scores, positive_scores, "left")
        beaten = below + np.searchsorted(negative_scores, positive_scores, "right")
        wins[:, group] = np.bincount(owners, weights=beaten / 2, minlength=size)
    positives, negatives = (np.bincount(groups[m], minlength=size) for m in (positive, ~positive))
    return ((draws @ wins) * draws).sum(axis=1) / ((draws @ positives) * (draws @ negatives))
