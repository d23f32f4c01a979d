"""The cross-spectrum that the data would have if no two sources were coupled.

A departure from Ossadtchi et al. (2018), who project the cross-spectrum as it is. There, what a
strong source leaves behind, through an inexact gain or by chance, outweighs a weak network.
Whitening by the uncoupled model gives every source, strong or weak, a power of at most about 1.
"""

import numpy as np

from features.arrays import Array
from features.sources.sensors import principal_axes, seen_by
from features.sources.variances import IndependentSources

# Components of the data above this share of the largest are levelled first. Unlike the model,
# that needs no gain, so it also tames the part of a strong source that the gain gets wrong.
_LEVELLED_ABOVE = 0.05
# The power that is put down to noise and errors of the gain, as a share of the sensors' mean.
_FLOOR = 0.15
_STEPS = 8


def uncoupled_model(gain: Array, power: Array) -> tuple[Array, Array]:
    """Return the whitener, and the covariance of the independent sources that best fit `power`.

    `power` is the real part of the cross-spectrum. Neither result is itself whitened.
    """
    values, vectors = principal_axes(power)
    values = np.maximum(values, 0)
    scales = values + _LEVELLED_ABOVE * values[0]
    scales *= np.mean(values / scales)
    level, restore = (vectors / np.sqrt(scales)).T, vectors * np.sqrt(scales)
    levelled, floor = seen_by(level, gain), _FLOOR * np.eye(len(gain))
    even = np.full(gain.shape[1], len(gain) / np.sum(levelled**2))
    model = IndependentSources(levelled).fitted(even, np.diag(values / scales), floor, _STEPS)
    values, vectors = principal_axes(model + floor)
    return (vectors / np.sqrt(values)).T @ level, restore @ model @ restore.T
