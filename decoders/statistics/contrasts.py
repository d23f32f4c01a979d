"""What differs between classes, tested with the subject as the unit."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import stats

from decoders.validation import exchanges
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
    least_p: float
    """One for all: the share of shuffles that leave the classes as they are."""


def shuffles(labels: Array, blocks: Array, seed: int) -> Array:
    """Return (1 + permutations, units): the true labels first, then those of each shuffle."""
    rng, units = np.random.default_rng(seed), np.arange(len(labels))
    return np.array([labels, *islice(exchanges(labels, units, blocks, rng), PERMUTATIONS)])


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
    """Compare (units, measures) between classes. A block, such as a litter, either has one class,
    and is exchanged whole; or its classes are compared and exchanged within it."""
    labelings = shuffles(labels, blocks, seed)
    statistics = explained(_within(values, labels, blocks), labelings)
    order = np.argsort(statistics[0])
    stepped = p_values(statistics[:, order], np.maximum.accumulate(statistics[:, order], axis=1))
    corrected = np.empty(len(order))
    corrected[order[::-1]] = np.maximum.accumulate(stepped[::-1])

    others = np.setdiff1d(labels, [reference])
    pairs = [(np.isin(labels, [k, reference]), k) for k in others]
    found = np.array([hedges_g(values[own], labels[own] == k, blocks[own]) for own, k in pairs])
    best = np.abs(np.nan_to_num(found[:, 0])).argmax(axis=0)
    effect, reach = found[best, :, np.arange(len(order))].T
    interval = np.column_stack([effect - reach, effect + reach])
    least = float(p_values(explained(labels[:, np.newaxis], labelings))[0])
    return Contrasts(others[best], effect, interval, p_values(statistics), corrected, least)


def _within(values: Array, labels: Array, blocks: Array) -> Array:
    """Take away what the classes of a block share, which is no effect."""
    centred = values - values.mean(axis=0)
    for block in np.unique(blocks):
        if np.ptp(labels[own := blocks == block].astype(int)):
            centred[own] -= centred[own].mean(axis=0)
    return centred


def hedges_g(values: Array, first: Array, blocks: Array) -> tuple[Array, Array]:
    """Return the `first` units' standardised lead over the rest, and half its 95% interval.

    The lead is a regression's slope with the blocks allowed for, and its error is a jackknife's,
    which leaves out one block at a time.
    """

    def lead(kept: Array) -> Array:
        x = _within(first[kept].astype(float), first[kept], blocks[kept])
        return x @ _within(values[kept], first[kept], blocks[kept]) / (x @ x)

    names, total = np.unique(blocks), len(first)
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = sum(own.sum() * values[own].var(axis=0) for own in (first, ~first))
        scale = (1 - 3 / (4 * total - 9)) / np.sqrt(squares / np.float64(total - 2))
        g = lead(np.ones(total, dtype=bool)) * scale
        if len(names) < 3:
            return g, g * np.nan
        variance = (len(names) - 1) * np.var([lead(blocks != own) * scale for own in names], axis=0)
    return g, stats.t.ppf(0.975, len(names) - 1) * np.sqrt(variance + g**2 / (2 * total))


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
