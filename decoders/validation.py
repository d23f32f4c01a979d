"""Out-of-fold predictions, and the label shuffles of a permutation test."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from decoders.contract import Decoder, Fit, outputs
from decoders.examples import Examples
from decoders.folds import Fold, Layout
from decoders.states.smoothing import Smoothing
from decoders.streaming import extracted, extracted_in_parts
from features.arrays import Array, evenly

_CALIBRATION_WINDOWS = 64


class OutOfFold(NamedTuple):
    outputs: Array
    """(windows, classes) probabilities, or (windows, targets) estimates."""
    decoders: list[Decoder]
    unsmoothed: Array


def cross_validate(
    fit: Fit,
    examples: Examples,
    folds: Iterable[Fold],
    seed: int,
    smoothing: Smoothing | None = None,
) -> OutOfFold:
    found = np.full((len(examples.labels), len(examples.classes)), np.nan)
    plain, decoders = found.copy(), []
    for train, test in folds:
        decoder = fit(examples.subset(train), seed)
        found[test] = plain[test] = outputs_of(decoder, examples, test)
        if smoothing:
            chain = smoothing.fit(examples.subset(train))
            found[test] = smoothing.applied(chain, decoder, examples, test, found[test], train)
        decoders.append(decoder)
    return OutOfFold(found, decoders, plain)


def features_of(decoder: Decoder, examples: Examples, index: Array) -> Array:
    """Return the features of the windows at the sorted `index`, calibrated if the examples are."""
    return extracted(decoder.features, examples, index)


def outputs_of(decoder: Decoder, examples: Examples, index: Array) -> Array:
    """Return the probabilities or estimates of those windows, however many they are."""
    parts = extracted_in_parts(decoder.features, examples, index)
    return np.concatenate([outputs(decoder, own, examples.continuous) for own in parts])


def subject_centres(decoder: Decoder, examples: Examples) -> Array:
    """Return the mean features for each subject's code, from a sample of their windows."""
    subjects, found = examples.layout.subject, {}
    for subject in np.unique(subjects):
        own = np.flatnonzero(subjects == subject)
        some = examples.windows.subset(own[evenly(len(own), _CALIBRATION_WINDOWS)])
        found[subject] = decoder.features(some).mean(axis=0)
    absent = np.zeros_like(found[subjects[0]])
    return np.array([found.get(code, absent) for code in range(subjects.max() + 1)])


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
