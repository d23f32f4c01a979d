"""What differs between classes, tested with the subject as the unit."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from decoders.statistics.permutation import labelings_of, p_value
from features.arrays import Array, standardised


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


def explained(values: Array, labelings: Array) -> Array:
    """Return (labelings, measures): the share of each measure's variance between the classes."""
    z, shares = standardised(values), np.zeros((len(labelings), values.shape[1]))
    for label in np.unique(labelings):
        members = (labelings == label).astype(float)
        shares += (members @ z) ** 2 / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return shares / len(values)


def contrasts(values: Array, labels: Array, blocks: Array, reference: int, seed: int) -> Contrasts:
    """Compare (units, measures) between classes. A block, such as a litter, either has one class,
    and is exchanged whole; or its classes are compared and exchanged within it."""
    labelings = labelings_of(labels, blocks, seed)
    statistics = explained(_within(values, labels, blocks), labelings)
    observed, null = statistics[0], statistics[1:]
    order = np.argsort(observed)
    stepped = p_value(observed[order], np.maximum.accumulate(null[:, order], axis=1))
    corrected = np.empty(len(order))
    corrected[order[::-1]] = np.maximum.accumulate(stepped[::-1])

    others = np.setdiff1d(labels, [reference])
    pairs = [(np.isin(labels, [k, reference]), k) for k in others]
    sizes = np.array([hedges_g(values[rows], labels[rows] == k, blocks[rows]) for rows, k in pairs])
    best = np.abs(np.nan_to_num(sizes[:, 0])).argmax(axis=0)
    effect, reach = sizes[best, :, np.arange(len(order))].T
    interval = np.column_stack([effect - reach, effect + reach])
    perfect = explained(labels[:, np.newaxis], labelings)[:, 0]
    least = p_value(perfect[0], perfect[1:])
    return Contrasts(others[best], effect, interval, p_value(observed, null), corrected, least)


def _within(values: Array, labels: Array, blocks: Array) -> Array:
    """Take away what the classes of a block share, which is no effect."""
    centred = values - values.mean(axis=0)
    for block in np.unique(blocks):
        if np.ptp(labels[rows := blocks == block].astype(int)):
            centred[rows] -= centred[rows].mean(axis=0)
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
        squares = sum(side.sum() * values[side].var(axis=0) for side in (first, ~first))
        scale = (1 - 3 / (4 * total - 9)) / np.sqrt(squares / np.float64(total - 2))
        g = lead(np.ones(total, dtype=bool)) * scale
        if len(names) < 3:
            return g, g * np.nan
        leads = [lead(blocks != block) * scale for block in names]
        variance = (len(names) - 1) * np.var(leads, axis=0)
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
