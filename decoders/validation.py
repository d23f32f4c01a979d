"""Out-of-fold predictions, and the label shuffles of a permutation test."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from decoders.chain import Fit
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.folds import Fold, Layout
from decoders.inference import decode
from features.arrays import Array


class OutOfFold(NamedTuple):
    outputs: Array
    """(windows, classes) probabilities, or (windows, targets) estimates."""
    decoders: list[Decoder]
    unsmoothed: Array


def cross_validate(fit: Fit, examples: Examples, folds: Iterable[Fold], seed: int) -> OutOfFold:
    """Fit a whole decoder anew in each fold, and run it on what the fold holds out."""
    outputs = np.full((len(examples.labels), len(examples.classes)), np.nan)
    unsmoothed, decoders = outputs.copy(), []
    for fold in folds:
        decoders.append(fit(examples.training_part(fold), seed))
        decoded = decode(decoders[-1], examples.apart_from(fold.train), fold.test)
        outputs[fold.test], unsmoothed[fold.test] = decoded.outputs, decoded.unsmoothed
    return OutOfFold(outputs, decoders, unsmoothed)


def shuffled_labels(
    layout: Layout, labels: Array, groups: Array, rng: np.random.Generator
) -> Array:
    """Exchange labels only between what could have had each other's.

    Windows of one stretch are alike whatever their label, so whole stretches are exchanged, within
    their group. Groups that have a single label exchange it among themselves. A continuous
    target keeps its course, and is rotated in time within its group.
    """
    if labels.ndim == 2:
        shuffled = labels.copy()
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            shuffled[own] = np.roll(labels[own], round(rng.uniform(0.1, 0.9) * len(own)), axis=0)
        return shuffled
    if layout.group is not None:
        return exchanged(labels, *layout.exchange(labels), rng)
    return exchanged(labels, layout.stretch, groups, rng)


def exchanged(labels: Array, stretches: Array, groups: Array, rng: np.random.Generator) -> Array:
    return next(exchanges(labels, stretches, groups, rng))


def exchanges(
    labels: Array, stretches: Array, groups: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield one shuffle after another, without end."""
    mixed, single = [], []
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        if len(np.unique(labels[own])) == 1:
            single.append(own)
            continue
        _, first, stretch = np.unique(stretches[own], return_index=True, return_inverse=True)
        mixed.append((own, labels[own][first], stretch))
    theirs = np.array([labels[own[0]] for own in single])
    members = np.concatenate([np.empty(0, int), *single])
    owners = np.repeat(np.arange(len(single)), [len(group) for group in single])
    while True:
        shuffled = labels.copy()
        for own, dealt, stretch in mixed:
            shuffled[own] = rng.permutation(dealt)[stretch]
        shuffled[members] = rng.permutation(theirs)[owners]
        yield shuffled
