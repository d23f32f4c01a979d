"""The features of a cohort that is larger than memory: a part at a time, or of a sample."""

from collections.abc import Callable, Iterator

import numpy as np

from decoders.examples import Examples
from features.arrays import Array, Windows, evenly, parts

Extractor = Callable[[Windows], Array]

_MOST_VALUES, _ENOUGH_WINDOWS = 2**24, 10_000


def subsample_to_fit_memory(extract: Extractor, examples: Examples) -> Array:
    """Return the indices of all the examples, or of as many as a fit may hold the features of.

    Those are spread evenly over the cohort, with an equal share for each class.
    """
    count = len(examples.labels)
    if count <= _ENOUGH_WINDOWS:
        return np.arange(count)
    size = extract(examples.windows.subset(slice(1))).size
    return evenly(count, max(_MOST_VALUES // size, _ENOUGH_WINDOWS), examples.strata)


def extracted(extract: Extractor, examples: Examples, index: Array) -> Array:
    """Return the features of the windows at the sorted `index`, calibrated if the examples are."""
    if not examples.calibrated:
        return extract(examples.windows.subset(index))
    features, centres = _with_centres(extract, examples, index, kept=index)
    return _less(features, centres, examples.layout.subject[index])


def extracted_in_parts(extract: Extractor, examples: Examples, index: Array) -> Iterator[Array]:
    """Yield the same, for one part of `index` after another."""
    some = [index[part] for part in parts(examples.windows.subset(index))]
    if len(some) == 1 or not examples.calibrated:
        yield from (extracted(extract, examples, own) for own in some)
        return
    centres = centres_of(extract, examples, index)
    for own in some:
        yield _less(extract(examples.windows.subset(own)), centres, examples.layout.subject[own])


def centres_of(extract: Extractor, examples: Examples, index: Array) -> dict[int, Array]:
    """Return the mean features of each subject at `index`, if the examples are calibrated."""
    return _with_centres(extract, examples, index, kept=index[:0])[1] if examples.calibrated else {}


def _with_centres(
    extract: Extractor, examples: Examples, index: Array, kept: Array
) -> tuple[Array, dict[int, Array]]:
    """Go through all the windows of the subjects at `index`, for each one's mean features."""
    subjects = examples.layout.subject
    theirs, counts = np.flatnonzero(np.isin(subjects, subjects[index])), np.bincount(subjects)
    wanted, found, sums = np.isin(theirs, kept), [], dict[int, Array]()
    for part in parts(examples.windows.subset(theirs)):
        features, owners = extract(examples.windows.subset(theirs[part])), subjects[theirs[part]]
        found.append(features[wanted[part]])
        for subject in np.unique(owners).tolist():
            total = features[owners == subject].sum(axis=0, dtype=float)
            sums[subject] = sums.get(subject, 0) + total
    return np.concatenate(found), {own: total / counts[own] for own, total in sums.items()}


def _less(features: Array, centres: dict[int, Array], subjects: Array) -> Array:
    for subject in np.unique(subjects).tolist():
        features[subjects == subject] -= centres[subject]
    return features
