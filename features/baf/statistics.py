"""The denoising of wavelet packet coefficients, and the statistic of each node that is its BAF.

The choices are those of Intrator's patent (US 2016/0235351).
`coefficients` holds the nodes one after another along its last axis; `sizes` gives their lengths.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from features.arrays import Array
from features.statistics import MEDIAN_OF_NORMAL

_TINY = np.finfo(np.float32).tiny

SHRINKAGES = ("none", "donoho", "hard", "l1", "l2")

# White noise keeps 0.15 of its energy under `l1`, and less under the other rules.
_MIN_SURVIVING_ENERGY_SHARE = 0.25


def _node_means(values: Array, sizes: Array) -> Array:
    return np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=-1) / sizes.astype(values.dtype)


def energy(coefficients: Array, sizes: Array) -> Array:
    """Return the energy for each coefficient, which is a power density."""
    return _node_means(np.square(coefficients), sizes)


def maximum(coefficients: Array, sizes: Array) -> Array:
    return np.maximum.reduceat(np.abs(coefficients), np.cumsum(sizes) - sizes, axis=-1)


def mean(coefficients: Array, sizes: Array) -> Array:
    """Return the mean magnitude. The signed mean of a band-passed signal is only noise."""
    return _node_means(np.abs(coefficients), sizes)


def sd(coefficients: Array, sizes: Array) -> Array:
    centres = np.repeat(_node_means(coefficients, sizes), sizes, axis=-1)
    return np.sqrt(energy(coefficients - centres, sizes))


def negentropy(coefficients: Array, sizes: Array) -> Array:
    """Return 0 for energy spread evenly over the window, up to log(size) for a single burst."""
    level = np.repeat(energy(coefficients, sizes), sizes, axis=-1)
    relative = np.square(coefficients) / (level + _TINY)
    return _node_means(relative * np.log(relative + _TINY), sizes)


class Statistic(NamedTuple):
    measure: Callable[[Array, Array], Array]
    degree: int
    """The power of the signal's gain by which the measure grows."""


STATISTICS = {
    "energy": Statistic(energy, 2),
    "max": Statistic(maximum, 1),
    "mean": Statistic(mean, 1),
    "sd": Statistic(sd, 1),
    "negentropy": Statistic(negentropy, 0),
}


def noise_level(finest: Array) -> Array:
    """Return each channel's noise SD from (windows, channels, coefficients) of the top octave."""
    return np.median(np.abs(finest), axis=(0, 2)) / MEDIAN_OF_NORMAL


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
        power = energy(coefficients, sizes) + _TINY
        return coefficients * np.repeat(np.maximum(power - sigma**2, 0) / power, sizes, axis=-1)
    threshold = sigma if method == "l1" else sigma * float(np.sqrt(2 * np.log(samples)))
    if method == "hard":
        return np.where(np.abs(coefficients) > threshold, coefficients, 0)
    return coefficients - np.clip(coefficients, -threshold, threshold)


def survivors(noisy: Array, denoised: Array, sizes: Array) -> Array:
    """Mark the nodes that keep a fair share of their energy on at least one channel."""
    before, after = (energy(values, sizes).mean(axis=0) for values in (noisy, denoised))
    return (after > _MIN_SURVIVING_ENERGY_SHARE * before).any(axis=0)
