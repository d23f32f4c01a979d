"""Statistics that SciPy lacks."""

import numpy as np

from features.arrays import Array


def holm(p_values: Array) -> Array:
    """Return family-wise p values by Holm's step-down. NaN is a test that could not be made."""
    adjusted = np.full(len(p_values), np.nan)
    made = np.flatnonzero(np.isfinite(p_values))
    order = made[np.argsort(p_values[made])]
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
