"""Shrinking coefficients towards zero, and pruning the nodes of which little is left."""

import numpy as np

from features.arrays import Array
from features.baf.statistics import energy

METHODS = ("none", "donoho", "hard", "l1", "l2")

# White noise keeps 0.15 of its energy under `l1`, and less under the other rules.
_SURVIVING_ENERGY = 0.25


def noise_level(finest: Array) -> Array:
    """Return each channel's noise SD from (windows, channels, coefficients) of the top octave."""
    return np.median(np.abs(finest), axis=(0, 2)) / 0.6745


def shrink(coefficients: Array, sizes: Array, noise: Array, method: str, samples: int) -> Array:
    """Denoise (windows, channels, coefficients) of windows that are `samples` long.

    `donoho` and `hard` use the universal threshold (Donoho 1995). The patent only names the other
    two. Here `l1` is the lasso with the noise SD as its penalty, and `l2` is ridge regression
    with the penalty that makes it each node's Wiener filter.
    """
    if method == "none":
        return coefficients
    sigma = noise.astype(coefficients.dtype)[:, np.newaxis]
    if method == "l2":
        power = energy(coefficients, sizes) + np.finfo(np.float32).tiny
        return coefficients * np.repeat(np.maximum(power - sigma**2, 0) / power, sizes, axis=-1)
    threshold = sigma if method == "l1" else sigma * float(np.sqrt(2 * np.log(samples)))
    if method == "hard":
        return np.where(np.abs(coefficients) > threshold, coefficients, 0)
    return coefficients - np.clip(coefficients, -threshold, threshold)


def survivors(noisy: Array, denoised: Array, sizes: Array) -> Array:
    """Mark the nodes that keep a fair share of their energy on at least one channel."""
    before, after = (energy(c, sizes).mean(axis=0) for c in (noisy, denoised))
    return (after > _SURVIVING_ENERGY * before).any(axis=0)
