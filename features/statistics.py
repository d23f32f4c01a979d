"""Robust averages, and the p-values of permutation tests and of families of tests."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from features.arrays import Array

ALPHA = 0.05
"""The level at which a p value counts as significant."""
MEDIAN_OF_NORMAL = 0.6745
"""The median magnitude of Gaussian noise, in SDs."""
TIE = 1e-9
"""Statistics that differ by less are equal but for rounding."""


def median(values: Array) -> Array:
    """Return the median along the last axis, several times as fast as `np.median`."""
    half = values.shape[-1] // 2
    partitioned = np.partition(values, half)
    upper = partitioned[..., half]
    return upper if values.shape[-1] % 2 else (partitioned[..., :half].max(axis=-1) + upper) / 2


def robust_sd(values: Array) -> Array:
    """Return the SD from the median absolute value (MAD) along the last axis, for a mean of 0."""
    return median(np.abs(values)) / MEDIAN_OF_NORMAL


def p_value(observed: ArrayLike, null: ArrayLike) -> Any:
    """Return the p of each `observed` statistic. `null` has a row for each shuffle."""
    null = np.asarray(null)
    return p_from_count(count_as_high(observed, null), len(null))


def count_as_high(observed: ArrayLike, null: Array) -> Any:
    return (null >= np.asarray(observed) - TIE).sum(axis=0)


def p_from_count(as_high: Any, shuffles: int) -> Any:
    """The observed order counts among the shuffles, so p is never 0 (Phipson and Smyth 2010)."""
    p = (1 + as_high) / (1 + shuffles)
    return p if np.ndim(p) else float(p)


def holm(p_values: Array) -> Array:
    """Return family-wise p values by Holm's step-down. NaN is a test that could not be made."""
    adjusted = np.full(len(p_values), np.nan)
    made = np.flatnonzero(np.isfinite(p_values))
    order = made[np.argsort(p_values[made])]
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
