"""Array types, and ways to walk over more windows than fit in memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from features.errors import InputError

Array = NDArray[Any]

# 1 MB of float32: the several passes over a batch stay in the processor's cache.
_BATCH_SAMPLES = 2**18
_PART_SAMPLES = 2**24


class Windows(Protocol):
    """A (windows, channels, samples) array, or anything that yields parts of one on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> Array: ...


def as_windows(X: Any) -> Windows:
    if len(getattr(X, "shape", ())) != 3:
        X = np.asarray(X)
        X = X[:, np.newaxis] if X.ndim == 2 else X
    if len(X.shape) != 3 or 0 in X.shape or X.shape[-1] < 2:
        raise InputError(f"X must be (windows, channels, samples), not of shape {X.shape}.")
    return X


def batches(windows: Windows, max_samples: int = _BATCH_SAMPLES) -> list[slice]:
    count, *axes = windows.shape
    size = max(1, max_samples // math.prod(axes))
    return [slice(first, first + size) for first in range(0, max(count, 1), size)]


def parts(windows: Windows) -> list[slice]:
    """Divide the windows into parts whose features fit in memory, however many there are."""
    return batches(windows, _PART_SAMPLES)


def in_parts(windows: Windows) -> Iterator[Windows]:
    """Yield the `parts`, without loading windows that are read on demand."""
    return map(getattr(windows, "subset", windows.__getitem__), parts(windows))


def in_batches(
    function: Callable[[Array], Array], windows: Windows, max_samples: int = _BATCH_SAMPLES
) -> Array:
    return np.concatenate([function(windows[batch]) for batch in batches(windows, max_samples)])


def cached(function: Callable[[Windows], Array], key: str, windows: Windows) -> Array:
    """Apply a function by way of the windows' cache, if they have one.

    It must treat each window by itself, and `key` must spell out all else that it depends on.
    """
    remember = getattr(windows, "cached", None)
    return remember(function, key) if remember else function(windows)


def evenly(count: int, at_most: int, labels: Array | None = None) -> Array:
    """Return evenly spaced indices. With labels, each class gets an equal share of `at_most`."""
    if count <= at_most:
        return np.arange(count)
    if labels is None:
        return np.linspace(0, count - 1, at_most).round().astype(int)
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    share = max(2, at_most // len(members))
    return np.sort(np.concatenate([indices[evenly(len(indices), share)] for indices in members]))


def grouped(*codes: Array) -> list[Array]:
    """Return the ascending indices of each distinct code, or of each combination of several."""
    order = np.lexsort(codes[::-1])
    changes = np.any([code[order][1:] != code[order][:-1] for code in codes], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []


def balanced_weights(labels: Array, total: float = 1.0) -> Array:
    """Return weights that sum to `total`, in which each distinct label counts equally."""
    _, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return total / (len(counts) * counts[codes])


def nonzero_sd(values: Array) -> Array:
    """Return each column's SD, or 1 for a constant one, so that it can be divided by."""
    sd = values.std(axis=0)
    return np.where(sd > 0, sd, 1)


def standardised(values: Array) -> Array:
    """Give each column a mean of 0 and an SD of 1. A constant one becomes 0."""
    varies = np.ptp(values, axis=0) > 0
    return (values - values.mean(axis=0)) * varies / np.where(varies, values.std(axis=0), 1)
