"""The shuffles of every permutation test.

A shuffle exchanges only what could have changed places by chance. Anything finer, such as single
windows of one trial, would make the null too narrow.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from decoders.folds import Fold, WindowMetadata, has_one_label
from decoders.statistics.scores import subject_means
from features.arrays import Array, grouped, standardised
from features.statistics import p_value

PERMUTATIONS = 4999
"""For tests that need no training."""
_MAX_FOR_ALL_SIGNS = 12
_TRIES = 20
_MAX_CORRELATION_WITH_TRUTH = 0.15
_PARTS_OF_A_TRIAL = 8


def stepped_down(observed: Array, null: Array) -> Array:
    """Return family-wise p, by Westfall and Young's step-down. `null` is (shuffles, tests)."""
    order = np.argsort(observed)
    stepped = p_value(observed[order], np.maximum.accumulate(null[:, order], axis=1))
    corrected = np.empty(len(order))
    corrected[order[::-1]] = np.maximum.accumulate(stepped[::-1])
    return corrected


def shuffled_labels(
    metadata: WindowMetadata, labels: Array, groups: Array, rng: np.random.Generator
) -> Array:
    """Shuffle the labels of windows.

    Windows of one trial are alike whatever their label, so whole trials are exchanged, within
    their group. Groups that have a single label exchange it among themselves. A continuous
    target keeps its course, and is rotated in time within its group. For a number that holds for
    a whole subject or trial, see `shuffled_numbers`.
    """
    if metadata.number_units(labels) is not None:
        return shuffled_numbers(labels, groups, 1, rng)[0]
    if labels.ndim == 2:
        shuffled = labels.copy()
        for rows in grouped(groups):
            shuffled[rows] = np.roll(labels[rows], rotation(len(rows), rng), axis=0)
        return shuffled
    if metadata.group is not None:
        return next(_exchanges(labels, *metadata.exchange(labels), rng))
    return next(_exchanges(labels, metadata.trial, groups, rng))


def shuffled_within_subjects(
    metadata: WindowMetadata, labels: Array, rng: np.random.Generator
) -> Array:
    """Shuffle for models of one person each: within sessions, and never from person to person."""
    shuffled = labels.copy()
    for rows in grouped(metadata.subject):
        part = metadata.subset(rows)
        if metadata.number_units(labels) is None:
            shuffled[rows] = shuffled_labels(part, labels[rows], part.session, rng)
        else:
            shuffled[rows] = shuffled_numbers(labels[rows], part.trial, 1, rng)[0]
    return shuffled


def shuffled_numbers(numbers: Array, groups: Array, count: int, rng: np.random.Generator) -> Array:
    """Return (count, units, columns): shuffles of (units, columns) that take groups as a whole.

    The groups exchange their means, and what differs within each has its sign flipped at random.
    With one number for each group, that is a plain permutation.
    """
    means, first = subject_means(numbers, groups)
    codes = np.unique(groups, return_inverse=True)[1]
    single = has_one_label(groups, numbers)[first]
    means[single] = numbers[first][single]  # A mean of equal numbers may differ from them by a bit.
    orders = rng.permuted(np.tile(np.arange(len(means)), (count, 1)), axis=1)
    signs = rng.choice([1, -1], (count, len(means), 1))
    return means[orders[:, codes]] + signs[:, codes] * (numbers - means[codes])


def unrelated_labels(
    metadata: WindowMetadata, labels: Array, groups: Array, fold: Fold, rng: np.random.Generator
) -> Array:
    """Return the shuffle, of a few, that keeps least of the true labels in a fold's training part.

    A few long trials allow for no such shuffle; the labels are then dealt out to parts of them.
    """

    def coded(values: Array) -> Array:
        columns = values if values.ndim == 2 else np.eye(labels.max() + 1)[values]
        return standardised(columns[fold.train])

    def correlation(shuffled: Array) -> float:
        if labels.ndim == 1 and any(set(labels[part]) - set(shuffled[part]) for part in fold):
            return np.inf
        return float(np.abs(coded(shuffled).T @ coded(labels)).max() / len(fold.train))

    def best(metadata: WindowMetadata, groups: Array) -> Array:
        tries = (shuffled_labels(metadata, labels, groups, rng) for _ in range(_TRIES))
        return min(tries, key=correlation)

    shuffled = best(metadata, groups)
    if labels.ndim == 2 or correlation(shuffled) < _MAX_CORRELATION_WITH_TRUTH:
        return shuffled
    count = _PARTS_OF_A_TRIAL * len(np.unique(metadata.trial))
    parts = np.arange(len(labels)) * count // len(labels)
    return best(replace(metadata, trial=parts), np.zeros_like(groups))


def labelings_of(labels: Array, blocks: Array, seed: int) -> Array:
    """Return (1 + permutations, units): the units' true labels, and then those of each shuffle.

    A block, such as a litter, is exchanged whole if it has one class, and else shuffled within.
    """
    shuffles = _exchanges(labels, np.arange(len(labels)), blocks, np.random.default_rng(seed))
    return np.array([labels, *islice(shuffles, PERMUTATIONS)])


def shuffles_within(labels: Array, blocks: Array, count: int, seed: int) -> Iterator[Array]:
    """Yield shuffles of independent trials, in which each block keeps its share of each class."""
    rng = np.random.default_rng(seed)
    members = grouped(blocks)
    for _ in range(count):
        shuffled = labels.copy()
        for rows in members:
            shuffled[rows] = rng.permutation(labels[rows])
        yield shuffled


def sign_flips(units: int, seed: int) -> Array:
    """Return (flips, units) of 1 and -1: all there are, or a sample. The first flips nothing."""
    if units <= _MAX_FOR_ALL_SIGNS:
        return np.array(list(product([1, -1], repeat=units)))
    signs = np.random.default_rng(seed).choice([1, -1], (2**_MAX_FOR_ALL_SIGNS, units))
    signs[0] = 1
    return signs


def rotation(length: int, rng: np.random.Generator) -> int:
    """Return a circular shift that takes a series well out of step with itself."""
    return round(rng.uniform(0.1, 0.9) * length)


def _exchanges(
    labels: Array, trials: Array, groups: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield one shuffle after another, without end."""
    mixed, single = [], []
    for rows in grouped(groups):
        if len(np.unique(labels[rows])) == 1:
            single.append(rows)
            continue
        _, first, trial = np.unique(trials[rows], return_index=True, return_inverse=True)
        mixed.append((rows, labels[rows][first], trial))
    single_labels = np.array([labels[rows[0]] for rows in single])
    single_rows = np.concatenate([np.empty(0, int), *single])
    owners = np.repeat(np.arange(len(single)), [len(rows) for rows in single])
    while True:
        shuffled = labels.copy()
        for rows, trial_labels, trial in mixed:
            shuffled[rows] = rng.permutation(trial_labels)[trial]
        shuffled[single_rows] = rng.permutation(single_labels)[owners]
        yield shuffled
