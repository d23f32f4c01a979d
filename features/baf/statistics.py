"""One number for each node, from its coefficients.

`coefficients` holds the nodes one after another along its last axis; `sizes` gives their lengths.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from features.arrays import Array

_TINY = np.finfo(np.float32).tiny


def node_means(values: Array, sizes: Array) -> Array:
    return np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=-1) / sizes.astype(values.dtype)


def energy(coefficients: Array, sizes: Array) -> Array:
    """Return the energy for each coefficient, which is a power density."""
    return node_means(np.square(coefficients), sizes)


def maximum(coefficients: Array, sizes: Array) -> Array:
    return np.maximum.reduceat(np.abs(coefficients), np.cumsum(sizes) - sizes, axis=-1)


def mean(coefficients: Array, sizes: Array) -> Array:
    """Return the mean magnitude. The signed mean of a band-passed signal is only noise."""
    return node_means(np.abs(coefficients), sizes)


def sd(coefficients: Array, sizes: Array) -> Array:
    centres = np.repeat(node_means(coefficients, sizes), sizes, axis=-1)
    return np.sqrt(energy(coefficients - centres, sizes))


def negentropy(coefficients: Array, sizes: Array) -> Array:
    """Return 0 for energy spread evenly over the window, up to log(size) for a single burst."""
    level = np.repeat(energy(coefficients, sizes), sizes, axis=-1)
    relative = np.square(coefficients) / (level + _TINY)
    return node_means(relative * np.log(relative + _TINY), sizes)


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
