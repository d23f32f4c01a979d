"""What differs between classes, tested with the subject as the unit."""

from dataclasses import dataclass

import numpy as np

from decoders.validation import exchanged
from features.arrays import Array, standardised

PERMUTATIONS = 4999


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Each array has an entry for each measure."""

    against: Array
    """The class that differs most from the reference."""
    effect: Array
    """Hedges' g, of that class less the reference."""
    interval: Array
    p: Array
    corrected: Array
    """The family-wise p, by Westfall and Young's step-down of the largest statistic."""


def shuffles(labels: Array, blocks: Array, seed: int) -> Array:
    """Return (1 + permutations, units): the true labels first, then those of each shuffle."""
    rng, units = np.random.default_rng(seed), np.arange(len(labels))
    return np.array([labels, *(exchanged(labels, units, blocks, rng) for _ in range(PERMUTATIONS))])


def explained(values: Array, labelings: Array) -> Array:
    """Return (labelings, measures): the share of each measure's variance between the classes."""
    z, shares = standardised(values), np.zeros((len(labelings), values.shape[1]))
    for label in np.unique(labelings):
        members = (labelings == label).astype(float)
        shares += (members @ z) ** 2 / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return shares / len(values)


def p_values(statistics: Array, null: Array | None = None) -> Array:
    """The first row is what was observed, and counts among the shuffles."""
    return ((statistics if null is None else null) >= statistics[0] - 1e-9).mean(axis=0)


def contrasts(values: Array, labels: Array, blocks: Array, reference: int, seed: int) -> Contrasts:
    """Compare (units, measures) between classes. Labels are exchanged only within their block."""
    within = values.copy()
    for block in np.unique(blocks):
        if len(np.unique(labels[own := blocks == block])) > 1:  # What a block shares is no effect.
            within[own] += values.mean(axis=0) - values[own].mean(axis=0)
    statistics = explained(within, shuffles(labels, blocks, seed))
    order = np.argsort(statistics[0])
    stepped = p_values(statistics[:, order], np.maximum.accumulate(statistics[:, order], axis=1))
    corrected = np.empty(len(order))
    corrected[order[::-1]] = np.maximum.accumulate(stepped[::-1])

    others = np.setdiff1d(labels, [reference])
    effects, errors = np.transpose(
        [hedges_g(values[labels == k], values[labels == reference]) for k in others], (1, 0, 2)
    )
    pick = np.abs(np.nan_to_num(effects)).argmax(axis=0), np.arange(len(order))
    interval = effects[pick][:, np.newaxis] + np.outer(errors[pick], [-1.96, 1.96])
    return Contrasts(others[pick[0]], effects[pick], interval, p_values(statistics), corrected)


def hedges_g(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the standardised difference of the means, and its standard error."""
    total = len(a) + len(b)
    with np.errstate(divide="ignore", invalid="ignore"):
        pooled = np.sqrt((len(a) * a.var(axis=0) + len(b) * b.var(axis=0)) / (total - 2))
        g = (a.mean(axis=0) - b.mean(axis=0)) / pooled * (1 - 3 / (4 * total - 9))
    return g, np.sqrt(total / (len(a) * len(b)) + g**2 / (2 * total))


def principal_components(values: Array) -> tuple[Array, Array, Array]:
    """Return two components of the standardised measures: the units' scores, each measure's
    correlation with them, and their shares of the variance."""
    z = standardised(values)
    left, sizes, right = np.linalg.svd(z, full_matrices=False)
    signs = np.sign(right[[0, 1], np.abs(right[:2]).argmax(axis=1)]) * sizes[:2]
    return (
        left[:, :2] * signs,
        right[:2].T * signs / np.sqrt(len(z)),
        sizes[:2] ** 2 / (sizes**2).sum(),
    )
