"""PSIICOS: the projection away from spatial leakage, and the recursive scan of pairs.

Sources with topographies a and b and cross-spectrum c add Re(c) (a b' + b a') and
i Im(c) (a b' - b a') to that of the sensors. Leakage, the sum of a a' over all sources, lies in
the real part alone, so only that is projected (Ossadtchi et al. 2018). Equation numbers are those
of Ossadtchi's dissertation (2022), section 3.2; this model is its equation 11.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from features.arrays import Array
from features.matrices import packed, principal_axes, unpacked
from features.sources.leakage import power_moments, two_topographies
from features.sources.sensors import principal_orientations, project_gain, unit_topographies
from features.sources.variances import IndependentSources

# An axis of leakage with this energy per source keeps half of its weight; stronger ones keep less.
_HALF_REMOVED_ENERGY = 1e-4
_PAIRS_AT_ONCE = 2**18
_SOURCES_PER_CANDIDATE = 5
_MIN_CANDIDATES = 60
# A pair is projected out along with the main directions in which its neighbours' topographies
# differ from its own, since the gain may be wrong in those.
_NEIGHBOURS = 8
_MAX_ERROR_DIRECTIONS = 3
# A pair's ends climb for so many steps, each step to one of so many most similar sources.
_MAX_CLIMBING_STEPS = 4
_SOURCES_WITHIN_A_STEP = 24

# Components of the data above this share of the largest are levelled first. Unlike the model,
# that needs no gain, so it also tames the part of a strong source that the gain gets wrong.
_LEVELLED_ABOVE = 0.05
# The power that is put down to noise and errors of the gain, as a share of the sensors' mean.
_NOISE_FLOOR = 0.15
_VARIANCE_STEPS = 8


@dataclass(frozen=True)
class SourcePair:
    sources: tuple[int, int]
    topographies: Array  # (sensors, 2), whitened and of length 1
    energy: float  # how much of the projected cross-spectrum it explains, less for unequal sources
    match: float  # the same as a cosine, as in equation 15 of the dissertation


class PairScan:
    """The projection P⊥ for one cross-spectrum of virtual sensors, and scans for coupled pairs."""

    def __init__(self, gain: Array, cross_spectrum: Array) -> None:
        gain = principal_orientations(gain)[0]
        lengths = np.linalg.norm(gain[..., 0], axis=0)
        lengths = np.where(lengths > 1e-9 * lengths.max(), lengths, np.inf)[:, np.newaxis]
        self.whitener, self.uncoupled = _uncoupled_model(gain / lengths, cross_spectrum.real)
        self.gain = project_gain(self.whitener, gain)
        self.restore = np.linalg.inv(self.whitener)
        turned = principal_orientations(self.gain / lengths)[0]
        self.units = unit_topographies(turned).astype(np.float32)
        # The model's power at the sensors, for each source's stronger orientation.
        unwhitened = project_gain(self.restore, self.units)
        power = np.einsum("cso,cso->so", unwhitened, unwhitened).max(axis=1)
        self.power = np.maximum(power / power.max(), 1e-9).astype(np.float32)
        self._root = _leakage_root(self.units)

    def whitened(self, cross_spectrum: Array) -> Array:
        """Return what the uncoupled model does not explain."""
        return self.whitener @ (cross_spectrum - self.uncoupled) @ self.whitener.T

    def projected(self, columns: Array) -> Array:
        """Project packed symmetric matrices away from leakage (equation 13)."""
        single = columns.astype(np.float32)
        return solve_triangular(self._root, single, lower=True, check_finite=False)

    def functional(self, vectors: Array) -> Array:
        """Return the matrices whose inner product with C is that of `vectors` with projected C."""
        single = vectors.astype(np.float32)
        columns = solve_triangular(self._root, single, lower=True, trans=1, check_finite=False)
        return unpacked(columns.T)

    def pairs(
        self, whitened: Array, count: int, among: Array | None = None, lagged: int = 0
    ) -> list[SourcePair]:
        """Find the best pair, project it away and scan again, over the sources `among`.

        After `count` pairs, `lagged` more are sought in the imaginary part alone, where the
        remains of leakage cannot hide them.
        """
        among = np.arange(len(self.power)) if among is None else among
        real = self.projected(packed(whitened.real))
        imaginary = whitened.imag.ravel()
        total = float(real @ real + imaginary @ imaginary)
        best: list[SourcePair] = []
        symmetric, antisymmetric = np.empty((len(real), 0)), np.empty((len(imaginary), 0))
        while len(best) < count + lagged:
            residual = 1j * imaginary.reshape(whitened.shape)
            if len(best) < count:
                residual += self.functional(real)
            taken = [pair.sources for pair in best]
            first, second = self._candidates(residual, among, taken)
            if not len(first):
                break
            best.append(self._climb(residual, first, second, total, taken))
            if len(best) < count + lagged:
                ends, partners = self._with_errors(best[-1])
                explained = self.projected(two_topographies(ends, partners))
                real, symmetric = deflate(real, symmetric, explained)
                imaginary, antisymmetric = deflate(
                    imaginary, antisymmetric, antisymmetric_topographies(ends, partners)
                )
        return best

    def _candidates(
        self, residual: Array, among: Array, taken: list[tuple[int, int]]
    ) -> tuple[Array, Array]:
        """Scan every pair in blocks, without the costly norms of projected topographies."""
        units = np.ascontiguousarray(self.units[:, among].transpose(2, 1, 0))
        seen = np.concatenate(
            [units @ part.astype(np.float32) for part in (residual.real, residual.imag)]
        )
        power = self.power[among]
        count = len(among)
        wanted = max(_MIN_CANDIDATES, count // _SOURCES_PER_CANDIDATE) + len(taken)
        rows = max(1, min(_PAIRS_AT_ONCE // count, 128))
        values = np.empty(0, np.float32)
        places = np.empty((0, 2), int)
        threshold = 0.0
        for top in range(0, count, rows):
            block = _power_balance(power[top : top + rows, np.newaxis], power[top:])
            products = (
                rows_seen[top : top + rows] @ columns[top:].T
                for rows_seen in seen
                for columns in units
            )
            block *= sum(np.square(product, out=product) for product in products)
            block[:, :rows] = np.triu(block[:, :rows], 1)
            better = np.flatnonzero(block > threshold)
            better = better[largest(block.ravel()[better], wanted)]
            values = np.append(values, block.ravel()[better])
            places = np.vstack([places, top + np.column_stack(np.divmod(better, count - top))])
            kept = largest(values, wanted)
            values = values[kept]
            places = places[kept]
            threshold = values.min() if len(values) == wanted else 0.0
        fresh = [sources for sources in among[places].tolist() if tuple(sources) not in taken]
        first, second = np.array(fresh, int).reshape(-1, 2).T
        return first, second

    def _climb(
        self,
        residual: Array,
        first: Array,
        second: Array,
        total: float,
        taken: list[tuple[int, int]],
    ) -> SourcePair:
        """Take the best candidate, and let its ends climb to where they explain the most.

        The preference for equal powers only chooses among networks. Within one it would draw the
        weaker end away from its place. The climb also reaches sources that were not scanned.
        """
        energies, balances, fields = self._score(residual, first, second)
        best = int((energies * balances).argmax())
        energy = float(energies[best] * balances[best])
        for _ in range(_MAX_CLIMBING_STEPS):
            i, j = int(first[best]), int(second[best])
            near_i, near_j = (
                self._most_similar(field, _SOURCES_WITHIN_A_STEP) for field in fields[best].T
            )
            steps = [
                *((source, j) for source in near_i.tolist()),
                *((i, source) for source in near_j.tolist()),
            ]
            fresh = {(min(step), max(step)) for step in steps if step[0] != step[1]}
            fresh -= {(i, j), *taken}
            first, second = np.transpose([(i, j), *sorted(fresh)])
            energies, balances, fields = self._score(residual, first, second)
            best = int(energies.argmax())
            energy = max(energy, float((energies * balances).max()))
            if best == 0:
                break
        match = float(np.sqrt(min(energy / total, 1)))
        return SourcePair(
            (int(first[best]), int(second[best])), fields[best].astype(float), energy, match
        )

    def _score(self, residual: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """Orient each pair's dipoles. Return its exact energy, its balance and its topographies."""
        gain_i, gain_j = (self.units[:, end].transpose(1, 0, 2) for end in (first, second))
        blocks = gain_i.transpose(0, 2, 1) @ residual.astype(np.complex64) @ gain_j
        orientation_i = np.linalg.svd(np.concatenate([blocks.real, blocks.imag], axis=2))[0][..., 0]
        along = np.einsum("ni,nij->nj", orientation_i, blocks)
        orientation_j = np.linalg.svd(np.stack([along.real, along.imag], axis=1))[2][:, 0]
        product = np.einsum("nj,nj->n", along, orientation_j)
        a = np.einsum("nco,no->cn", gain_i, orientation_i)
        b = np.einsum("nco,no->cn", gain_j, orientation_j)
        real_norm = np.sum(self.projected(two_topographies(a, b)) ** 2, axis=0)
        imaginary_norm = (1 - np.sum(a * b, axis=0) ** 2) / 2
        energy = product.real**2 / (real_norm + 1e-3) + product.imag**2 / (imaginary_norm + 1e-3)
        balance = _power_balance(
            *(np.sum((self.restore @ fields) ** 2, axis=0) for fields in (a, b))
        )
        return energy, balance, np.stack([a.T, b.T], axis=2)

    def _with_errors(self, pair: SourcePair) -> tuple[Array, Array]:
        """Return matching columns: the pair, and each node with the other's likely errors."""
        a, b = pair.topographies.T
        near_a, near_b = self._error_directions(a), self._error_directions(b)
        ends = np.column_stack([a, near_a, *[a] * near_b.shape[1]])
        return ends, np.column_stack([b, *[b] * near_a.shape[1], near_b])

    def _error_directions(self, topography: Array) -> Array:
        nearest = self._most_similar(topography, _NEIGHBOURS)
        columns = self.units[:, nearest].reshape(len(topography), -1)
        differences = columns - np.outer(topography, topography @ columns)
        vectors, values, _ = np.linalg.svd(differences, full_matrices=False)
        count = min(_MAX_ERROR_DIRECTIONS, len(topography) // 8, self.units.shape[1] // 50)
        return vectors[:, values > 1e-3][:, :count]

    def _most_similar(self, topography: Array, count: int) -> Array:
        shares = np.tensordot(topography.astype(np.float32), self.units, 1)
        return largest(np.sum(shares**2, axis=1), count)


def antisymmetric_topographies(first: Array, second: Array) -> Array:
    """Return the flattened (a b' - b a') / 2 of matching columns, as columns."""
    products = first[:, np.newaxis] * second
    return (products - products.transpose(1, 0, 2)).reshape(len(first) ** 2, -1) / 2


def _leakage_root(units: Array) -> Array:
    """Return L, with L L' = I + Q Q' / ridge for the 2-topographies Q of power and white noise.

    A departure: the inverse of L L' is the paper's I - U U' with a smooth edge in place of a rank:
    the axes that hold much leakage vanish, and those that hold none pass. It needs no SVD.
    """
    sensors, sources, _ = units.shape
    white = packed(np.eye(sensors))
    moments = power_moments(units).astype(float) / (_HALF_REMOVED_ENERGY * sources)
    moments += np.outer(white, white) / (_HALF_REMOVED_ENERGY * sensors)
    moments[np.diag_indices(len(moments))] += 1
    return cholesky(moments, lower=True, check_finite=False).astype(np.float32)


def _power_balance(first: Array, second: Array) -> Array:
    """Return 1 for equal powers, and less for unequal ones.

    A strong source with a faint partner at no lag is also what an error in its gain looks like.
    """
    return 4 * first * second / (first + second) ** 2


def largest(values: Array, count: int) -> Array:
    if len(values) <= count:
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:]


def deflate(vector: Array, basis: Array, columns: Array) -> tuple[Array, Array]:
    """Extend an orthonormal basis by `columns`, and take the vector out of its span."""
    axes, values, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    axes = axes[:, values > 1e-3]
    return vector - axes @ (axes.T @ vector), np.hstack([basis, axes])


def _uncoupled_model(gain: Array, power: Array) -> tuple[Array, Array]:
    """Return the whitener, and the covariance of the independent sources that best fit `power`.

    `power` is the real part of the cross-spectrum. Neither result is itself whitened.

    A departure from Ossadtchi et al. (2018), who project the cross-spectrum as it is. There, what a
    strong source leaves behind, through an inexact gain or by chance, outweighs a weak network.
    Whitening by the uncoupled model gives every source, strong or weak, a power of at most about 1.
    """
    values, vectors = principal_axes(power)
    values = np.maximum(values, 0)
    scales = values + _LEVELLED_ABOVE * values[0]
    scales *= np.mean(values / scales)
    level = (vectors / np.sqrt(scales)).T
    restore = vectors * np.sqrt(scales)
    levelled = project_gain(level, gain)
    floor = _NOISE_FLOOR * np.eye(len(gain))
    even = np.full(gain.shape[1], len(gain) / np.sum(levelled**2))
    model = IndependentSources(levelled).fit_covariance(
        even, np.diag(values / scales), floor, _VARIANCE_STEPS
    )
    values, vectors = principal_axes(model + floor)
    return (vectors / np.sqrt(values)).T @ level, restore @ model @ restore.T
