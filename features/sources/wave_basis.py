"""Basis waves: what the sensors see as activity runs along each path from each start.

A wave is one waveform, delayed at each place by the time it took to get there. A delay is a phase,
so a basis wave is kept as a transfer function, and serves any waveform and any start time.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from features.arrays import Array
from features.sources.mesh import Paths

DIRECTIONS = 8
PLACES = 11


def delays(duration: float) -> Array:
    """Return when the wave is at each of its places, from the middle of its journey."""
    return np.linspace(-duration / 2, duration / 2, PLACES)


def directed(weights: Array) -> Array:
    """Share the spherical wave's weight out among the directions, of which it is the mean."""
    return weights[..., :-1] + weights[..., -1:] / DIRECTIONS


@dataclass(frozen=True)
class Basis:
    """A candidate is a start vertex and a speed. Its last wave is the spherical one."""

    before: Array
    after: Array
    between: Array
    """These three are (candidates, directions, places), as `Paths.at` gives them."""
    fields: Array
    """(candidates, directions + 1, places, sensors)"""
    speeds: Array

    @classmethod
    def of(cls, gain: Array, paths: Paths, speeds: Array, duration: float) -> Self:
        """`gain` is (sensors, sources)."""
        starts = len(paths.vertices)
        distances = np.outer(speeds, delays(duration) + duration / 2).ravel()
        before, after, between = (
            own.reshape(starts, DIRECTIONS, len(speeds), PLACES)
            .swapaxes(1, 2)
            .reshape(-1, DIRECTIONS, PLACES)
            for own in paths.at(distances)
        )
        # The last row is the field of vertex -1, beyond the edge of the mesh.
        rows = np.vstack([gain.T, np.zeros(len(gain))]).astype(np.float32)
        fields = np.take(rows, before, axis=0)
        fields += between[..., np.newaxis] * (np.take(rows, after, axis=0) - fields)
        fields = np.concatenate([fields, fields.mean(axis=1, keepdims=True)], axis=1)
        return cls(before, after, between, fields, np.tile(speeds, starts))

    def ends(self, candidates: Array) -> Array:
        """Return (candidates, directions): the last vertex of each path that is on the mesh."""
        nearest = np.where(
            self.between[candidates] < 0.5, self.before[candidates], self.after[candidates]
        )
        last = np.maximum((nearest >= 0).sum(axis=2, keepdims=True) - 1, 0)
        return np.take_along_axis(nearest, last, 2)[..., 0]

    def spread(self, candidate: int, weights: Array) -> tuple[Array, Array]:
        """Return the vertices of a mixture, and the (vertices, places) share that each carries."""
        own, between = directed(weights)[:, np.newaxis], self.between[candidate]
        shares = np.stack([own * (1 - between), own * between])
        vertices = np.stack([self.before[candidate], self.after[candidate]])
        active = (vertices >= 0) & (shares > 0)
        vertices, rows = np.unique(vertices[active], return_inverse=True)
        spread = np.zeros((len(vertices), PLACES))
        np.add.at(spread, (rows, np.nonzero(active)[2]), shares[active])
        return vertices, spread

    def products(self, spectra: Array, freqs: Array, lags: Array) -> tuple[Array, Array]:
        """Return all that a fit needs: each wave's inner product with the data, and with the rest.

        They are (candidates, waves, freqs) and (candidates, freqs, waves * waves). `spectra` is
        (sensors, freqs). With `lags` of zero, the same places are active all at once.
        """
        candidates, waves, _, sensors = self.fields.shape
        phases = np.exp(2j * np.pi * np.outer(lags, freqs))
        advanced = (phases[:, np.newaxis] * spectra).astype(np.complex64).reshape(-1, len(freqs))
        matches = self.fields.reshape(candidates * waves, -1) @ advanced.view(np.float32)
        # Inner products change slowly with frequency: find them at a few, and interpolate.
        knots = _knots(freqs[-1], float(np.ptp(lags)))
        angles = 2 * np.pi * np.outer(knots, lags)
        mixing = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
        transfer = mixing.reshape(-1, PLACES) @ self.fields
        transfer = transfer.reshape(candidates, waves, len(knots), 2 * sensors).swapaxes(1, 2)
        grams = (transfer @ transfer.swapaxes(2, 3)).reshape(candidates, len(knots), -1)
        return (
            matches.view(np.complex64).reshape(candidates, waves, -1),
            _interpolation(knots, freqs) @ grams,
        )


def _knots(top: float, span: float) -> Array:
    """Return Chebyshev nodes for an even function of frequency, such as cos(2 pi f span)."""
    count = 1 if span == 0 else 3 + int(np.ceil(np.pi * top * span))
    return top * np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))


def _interpolation(knots: Array, freqs: Array) -> Array:
    orders = 2 * np.arange(len(knots))
    known, wanted = (np.cos(np.outer(np.arccos(own / freqs[-1]), orders)) for own in (knots, freqs))
    return (wanted @ np.linalg.inv(known)).astype(np.float32)
