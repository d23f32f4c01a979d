"""The cross-spectrum that the data would have if no two sources were coupled.

A departure from Ossadtchi et al. (2018), who project the cross-spectrum as it is. There, what a
strong source leaves behind, through an inexact gain or by chance, outweighs a weak network.
Whitening by the uncoupled model gives every source, strong or weak, a power of at most about 1.
"""

import numpy as np

from features.arrays import Array
from features.sources.sensors import principal_axes, seen_by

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
    model = _fitted(seen_by(level, gain), np.diag(values / scales))
    values, vectors = principal_axes(model + _FLOOR * np.eye(len(model)))
    return (vectors / np.sqrt(values)).T @ level, restore @ model @ restore.T


def _fitted(gain: Array, power: Array) -> Array:
    """Fit a variance to each source, by MacKay's fixed point of the Gaussian likelihood."""
    sensors, sources, orientations = gain.shape
    columns = gain.reshape(sensors, -1)

    def covariance(variances: Array) -> Array:
        return (columns * np.repeat(variances, orientations)) @ columns.T

    def by_source(first: Array, second: Array) -> Array:
        return np.einsum("cs,cs->s", first, second).reshape(sources, -1).sum(axis=1)

    variances = np.full(sources, sensors / np.sum(columns**2))
    for _ in range(_STEPS):
        filters = np.linalg.inv(covariance(variances) + _FLOOR * np.eye(sensors)) @ columns
        expected = by_source(filters, columns)
        variances *= by_source(filters, power @ filters) / np.where(expected > 0, expected, np.inf)
    return covariance(variances)
