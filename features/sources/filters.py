"""Spatial filters, one for each source: the LCMV beamformer and the minimum-norm estimate.

The beamformer is that of Van Veen et al. (1997), equation 3 of Ossadtchi's dissertation (2022).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from features.arrays import Array
from features.errors import InputError
from features.matrices import diagonally_loaded
from features.sources.sensors import (
    principal_orientations,
    project_gain,
    unit_topographies,
    virtual_sensors,
)


@dataclass(frozen=True, eq=False)
class SourceFilters:
    power: Array
    """(sources,). A beamformer's is weighted by how strongly the sensors see each source."""
    weights: Array
    """(sources, channels): `weights @ data` are the time courses, in the gain's unit of moment."""
    orientations: Array
    """(sources, orientations): the unit direction of each time course."""


@dataclass(frozen=True, eq=False)
class ReducedHead:
    """A gain on virtual sensors, as `topographies * strengths`, along the orientations `axes`."""

    sensors: Array
    topographies: Array
    strengths: Array
    axes: Array

    @classmethod
    def of(cls, gain: Array, covariance: Array, balanced: bool, flattening: float = 0) -> Self:
        """Reduce a (channels, sources, orientations) gain to virtual sensors.

        `balanced` says that the channels are whitened already, within the data's rank.
        `flattening` evens out the virtual sensors' gains: 0 not at all, 1 wholly.
        """
        sensors = virtual_sensors(gain, None if balanced else covariance, 0.999, whitened=balanced)
        reduced = project_gain(sensors, gain)
        factors = np.sqrt(np.sum(reduced**2, axis=(1, 2))) ** -flattening
        reduced, axes = principal_orientations(reduced * factors[:, np.newaxis, np.newaxis])
        strengths = np.linalg.norm(reduced, axis=0)
        typical = np.sqrt(np.mean(strengths**2))
        sensors = sensors * factors[:, np.newaxis] / typical
        return cls(sensors, unit_topographies(reduced), strengths / typical, axes)

    def reduced(self, covariance: Array) -> Array:
        """Return the covariance of the virtual sensors, given that of the channels."""
        reduced = self.sensors @ covariance @ self.sensors.T
        values = np.linalg.eigvalsh(reduced)
        if not values[-1] > 0:
            raise InputError(
                "No source can produce these data. Check that the gain matrix belongs to this "
                "recording."
            )
        if values[0] < -1e-2 * values[-1]:
            raise InputError(
                "The covariance has negative eigenvalues. Give data @ data.T / samples."
            )
        return reduced

    def filters(self, weights: Array, covariance: Array) -> SourceFilters:
        """Orient (sources, orientations, virtual sensors) filters for maximum output power.

        The weights estimate multiples of the unit topographies. `covariance` is that of the
        virtual sensors.
        """
        outputs = np.tensordot(weights, covariance, 1) @ weights.transpose(0, 2, 1)
        powers, directions = np.linalg.eigh(outputs)
        audible = self.topographies.any(axis=0)
        moments = directions[..., -1] * audible / np.where(audible, self.strengths, 1)
        orientations = np.einsum("sno,so->sn", self.axes, moments)
        sizes = np.linalg.norm(orientations, axis=1, keepdims=True)
        largest = np.take_along_axis(orientations, np.abs(orientations).argmax(1)[:, None], 1)
        signs = np.where(largest < 0, -1, 1)
        scalar = np.einsum("so,sov->sv", directions[..., -1], weights) * sizes * signs
        orientations = orientations * signs / np.where(sizes > 0, sizes, 1)
        return SourceFilters(np.maximum(powers[:, -1], 0), scalar @ self.sensors, orientations)


def lcmv_weights(topographies: Array, covariance: Array) -> Array:
    """Return the (sources, orientations, sensors) LCMV weights (G' C⁻¹ G)⁻¹ G' C⁻¹."""
    passed = project_gain(np.linalg.inv(covariance), topographies).transpose(1, 2, 0)
    responses = passed @ topographies.transpose(1, 0, 2)
    silent = np.abs(topographies).sum(axis=0) == 0
    return np.linalg.inv(responses + silent[..., np.newaxis] * np.eye(silent.shape[1])) @ passed


def lcmv(gain: Array, covariance: Array, balanced: bool = False) -> SourceFilters:
    """The LCMV beamformer, with 5% of diagonal loading. Correlated sources cancel in it."""
    head = ReducedHead.of(gain, covariance, balanced)
    reduced = head.reduced(covariance)
    return head.filters(lcmv_weights(head.topographies, diagonally_loaded(reduced, 0.05)), reduced)


def minimum_norm(gain: Array, covariance: Array, balanced: bool = False) -> SourceFilters:
    """The minimum-norm estimate, with MNE's defaults: depth weighting of 0.8 and λ² of 1/9."""
    head = ReducedHead.of(gain, covariance, balanced)
    strongest = head.strengths[:, 0] ** 2
    prior = np.maximum(strongest, strongest.max() / 100) ** -0.8
    columns = head.topographies * head.strengths
    weighted = columns * prior[:, np.newaxis]
    model = np.tensordot(weighted, columns, ([1, 2], [1, 2]))
    # The loading is relative to all channels, of which the virtual sensors hold the energy.
    model = diagonally_loaded(model, len(model) / len(gain) / 9)
    weights = project_gain(np.linalg.inv(model), weighted).transpose(1, 2, 0)
    moments = ReducedHead(head.sensors, head.topographies, np.ones_like(head.strengths), head.axes)
    return moments.filters(weights, head.reduced(covariance))
