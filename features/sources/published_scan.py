"""PSIICOS as published (Ossadtchi et al. 2018), with none of the departures of `pair_scan`.

Equation numbers are those of Ossadtchi's dissertation (2022), section 3.2.3.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from features.arrays import Array
from features.matrices import packed, unpacked
from features.sources.leakage import leakage_subspace, power_moments, two_topographies
from features.sources.pair_scan import SourcePair, antisymmetric_topographies, deflate, largest
from features.sources.sensors import principal_orientations, unit_topographies

MIN_COSINE = 0.7
"""The scan stops at the first pair whose cosine is lower."""
LOW_COSINE = "low cosine"
_SOURCES_AT_ONCE = 128
_LEAKAGE_LEFT = 0.1
_PAIRS_ORIENTED = 500
_MIN_SQUARED_NORM = 1e-4
"""Of a projected 2-topography. Below this, single precision leaves only rounding."""


class PublishedScan:
    """The projection P⊥ = I - U U' of a head, and the recursive scan of its pairs.

    The dissertation refers elsewhere for the rank, so by default it is the least that weakens the
    sources' leakage tenfold, as in its figure 8.
    """

    def __init__(self, gain: Array, rank: int | None = None) -> None:
        """`gain` is (virtual sensors, sources, orientations)."""
        self.gain = gain
        self.whitener = np.eye(len(gain))
        turned = principal_orientations(gain / np.linalg.norm(gain, axis=0).max())[0]
        self._units = unit_topographies(turned).astype(np.float32)
        axes = leakage_subspace(turned)[1]
        if rank is None:
            moments = power_moments(self._units)
            left = 1 - np.cumsum(np.sum(axes * (moments @ axes), axis=0)) / np.trace(moments)
            rank = int(np.sum(left > _LEAKAGE_LEFT**2)) + 1
        self._leakage = axes[:, :rank]

    @property
    def rank(self) -> int:
        return self._leakage.shape[1]

    def pairs(self, cross_spectrum: Array, count: int) -> list[SourcePair]:
        """Return at most `count` pairs. The last may be the one whose cosine ended the scan."""
        pairs = []
        for pair in islice(self.recursion(cross_spectrum), count):
            pairs.append(pair)
            if pair.match < MIN_COSINE:
                break
        return pairs

    def recursion(self, cross_spectrum: Array) -> Iterator[SourcePair]:
        """Yield the pair of the largest cosine, project it out of data and model, and repeat."""
        real = self.projected(packed(cross_spectrum.real))
        imaginary = cross_spectrum.imag.ravel()
        symmetric, antisymmetric = self._leakage, np.empty((len(imaginary), 0))
        while norm := np.hypot(np.linalg.norm(real), np.linalg.norm(imaginary)):
            residual = (unpacked(real) + 1j * imaginary.reshape(cross_spectrum.shape)) / norm
            first, second = self._shortlist(residual, symmetric, antisymmetric)
            if not len(first):
                return
            a, b = self._oriented(residual, first, second)
            products = np.sum(a * (residual @ b), axis=0)
            terms = two_topographies(a, b), antisymmetric_topographies(a, b)
            squares = _explained(products.real, _left_by(symmetric, terms[0]))
            squares += _explained(products.imag, _left_by(antisymmetric, terms[1]))
            best = int(squares.argmax())
            cosine = float(np.sqrt(min(squares[best], 1)))
            fields = np.column_stack([a[:, best], b[:, best]])
            yield SourcePair(
                (int(first[best]), int(second[best])), fields, (cosine * norm) ** 2, cosine
            )
            real, symmetric = deflate(real, symmetric, terms[0][:, [best]])
            imaginary, antisymmetric = deflate(imaginary, antisymmetric, terms[1][:, [best]])

    def projected(self, columns: Array) -> Array:
        """Project packed symmetric matrices away from leakage (equation 13)."""
        return columns - self._leakage @ (self._leakage.T @ columns)

    def functional(self, vectors: Array) -> Array:
        """Return the matrices whose inner product with C is that of `vectors` with projected C."""
        return unpacked(self.projected(vectors).T)

    def _shortlist(
        self, residual: Array, symmetric: Array, antisymmetric: Array
    ) -> tuple[Array, Array]:
        """Score all pairs by equation 15, and return the ends of the best.

        The equation is for fixed orientations. With free ones, the squared cosines of all their
        combinations are summed.
        """
        sensors, sources, orientations = self._units.shape
        rows = np.ascontiguousarray(self._units.reshape(sensors, -1).T)
        powers = two_topographies(rows.T, rows.T)
        parts = (
            (residual.real, unpacked(symmetric.T), 1),
            (residual.imag, antisymmetric.T.reshape(-1, sensors, sensors), -1),
        )
        values, places = np.empty(0), np.empty((0, 2), int)
        for top in range(0, sources, _SOURCES_AT_ONCE):
            later = slice(top * orientations, None)
            block = rows[later][: _SOURCES_AT_ONCE * orientations]
            alike = np.square(block @ rows[later].T)
            squares = np.zeros_like(alike)
            for data, removed, sign in parts:
                # The sum of (a' U b)² over the removed axes U is a product with b b'.
                turned = np.tensordot(block, removed.astype(np.float32), (1, 1))
                lost = packed(turned.mT @ turned) @ powers[:, later]
                products = block @ data.astype(np.float32) @ rows[later].T
                squares += _explained(products, (1 + sign * alike) / 2 - lost)
            shape = (-1, orientations, sources - top, orientations)
            by_pair = np.triu(squares.reshape(shape).sum(axis=(1, 3)), 1).ravel()
            best = largest(by_pair, _PAIRS_ORIENTED)
            best = best[by_pair[best] > 0]
            values = np.append(values, by_pair[best])
            places = np.vstack([places, top + np.column_stack(np.divmod(best, sources - top))])
        first, second = places[largest(values, _PAIRS_ORIENTED)].T
        return first, second

    def _oriented(self, residual: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the (sensors, pairs) topographies of the orientations that are most coupled."""
        gain_i, gain_j = (self._units[:, end].transpose(1, 0, 2) for end in (first, second))
        blocks = gain_i.mT @ residual @ gain_j
        of_i, of_j = (
            np.linalg.svd(np.concatenate([matrices.real, matrices.imag], axis=2))[0][..., 0]
            for matrices in (blocks, blocks.mT)
        )
        return np.einsum("nco,no->cn", gain_i, of_i), np.einsum("nco,no->cn", gain_j, of_j)


def _left_by(basis: Array, columns: Array) -> Array:
    """Return the squared length of each column, once an orthonormal basis is projected out."""
    return np.square(columns).sum(axis=0) - np.square(basis.T @ columns).sum(axis=0)


def _explained(products: Array, squared_norms: Array) -> Array:
    return np.square(products) / np.maximum(squared_norms, _MIN_SQUARED_NORM)
