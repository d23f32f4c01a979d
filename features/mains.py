"""The frequencies of mains hum. A recording seldom says which of the two it has."""

import numpy as np

from features.arrays import Array

MAINS_HZ = (50, 60)


def near_mains(freqs: Array | float, reach: float) -> Array:
    """Mark the frequencies within `reach` Hz of either mains, or of one of its harmonics."""
    harmonics = [mains * np.maximum(np.round(freqs / mains), 1) for mains in MAINS_HZ]
    return (np.abs(freqs - np.array(harmonics)) <= reach).any(axis=0)
