"""The part of a sensor covariance that the power of single sources can explain.

ReciPSIICOS projects onto this subspace, and PSIICOS away from it. Symmetric matrices are handled
as vectors of their upper triangle, scaled so that inner products are those of the whole matrices.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from features.arrays import Array
from features.errors import InputError
from features.sources.sensors import principal_axes

_SOURCES_AT_ONCE = 1000

# Whitening stops at axes this much weaker than the first, which it would blow up.
_FAINTEST = 1e-4


def _triangle(size: int) -> tuple[Array, Array, Array]:
    """Return the row, the column and the weight of each element of a packed matrix."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))


def packed(matrices: Array) -> Array:
    """Turn symmetric (..., M, M) into (..., M (M + 1) / 2)."""
    rows, columns, weights = _triangle(matrices.shape[-1])
    return matrices[..., rows, columns] * weights.astype(matrices.real.dtype)


def unpacked(vectors: Array) -> Array:
    size = int(np.sqrt(2 * vectors.shape[-1]))
    rows, columns, weights = _triangle(size)
    matrices = np.empty((*vectors.shape[:-1], size, size), vectors.dtype)
    matrices[..., rows, columns] = matrices[..., columns, rows] = vectors / weights
    return matrices


def two_topographies(first: Array, second: Array) -> Array:
    """Return the packed (a b' + b a') / 2 of matching columns, as columns."""
    rows, columns, weights = _triangle(len(first))
    products = first[rows] * second[columns] + second[rows] * first[columns]
    return products * (weights[:, np.newaxis] / 2).astype(products.dtype)


def _power_topographies(gain: Array) -> Array:
    """Return columns that span g g' for every source, however it is oriented."""
    pairs = zip(*_triangle(gain.shape[2]), strict=True)
    return np.hstack([float(w) * two_topographies(gain[..., a], gain[..., b]) for a, b, w in pairs])


def power_moments(gain: Array) -> Array:
    """Return Q Q' of the power topographies Q, in memory that does not grow with the sources."""
    firsts = range(0, gain.shape[1], _SOURCES_AT_ONCE)
    parts = (_power_topographies(gain[:, first : first + _SOURCES_AT_ONCE]) for first in firsts)
    return np.asarray(sum(part @ part.T for part in parts))


def leakage_subspace(gain: Array) -> tuple[Array, Array]:
    """Return the energies, largest first, and the orthonormal packed axes of source power.

    `gain` is that of virtual sensors; each source counts by its length to the fourth power.
    """
    sensors, sources, orientations = gain.shape
    if sources * orientations * (orientations + 1) >= sensors * (sensors + 1):
        energies, axes = principal_axes(power_moments(gain))
    else:
        columns = _power_topographies(gain)
        energies, mixtures = principal_axes(columns.T @ columns)
        axes = columns @ np.ascontiguousarray(mixtures)
    real = energies > 1e3 * np.finfo(gain.dtype).eps * energies[0]
    return energies[real], axes[:, real] / np.linalg.norm(axes[:, real], axis=0)


@dataclass(frozen=True, eq=False)
class Projector:
    """A head's ReciPSIICOS projector, which keeps source power and damps source correlation.

    It is the product `synthesis @ analysis.T`, and acts on packed covariances.
    """

    analysis: Array
    synthesis: Array
    kept: Array
    """The shares of the power terms' and of the cross terms' energy that pass."""

    @property
    def rank(self) -> int:
        return self.analysis.shape[1]

    def __call__(self, covariance: Array) -> Array:
        vector = packed(covariance).astype(self.analysis.dtype)
        return unpacked(self.synthesis @ (vector @ self.analysis)).astype(float)


def head_projector(topographies: Array, whitened: bool, rank: int | None) -> Projector:
    """Build the projector for (virtual sensors, sources, orientations) unit topographies.

    Both kinds are a sum of components, of which the first `rank` are kept. The plain one takes
    the principal axes of the power terms. The whitened one takes those of the cross terms in the
    space where the power terms are white, weakest first. Unless `rank` is given, components are
    added while they bring a larger share of the power terms than of the cross terms.
    """
    topographies = topographies.astype(np.float32)
    energies, axes = leakage_subspace(topographies)
    all_power = energies.sum()
    if whitened:
        strong = energies > _FAINTEST * energies[0]
        energies, axes = energies[strong], axes[:, strong]

    # Summed over all pairs of sources, the moments of the terms map X to A X A, with A = G G'.
    # So the N² cross terms are never formed: they are all the pairs less the power terms.
    flat = topographies.reshape(len(topographies), -1)
    gram = flat @ flat.T
    images = packed(gram @ unpacked(np.ascontiguousarray(axes.T)) @ gram)
    all_cross = max((np.trace(gram) ** 2 + np.sum(gram**2)) / 2 - all_power, 1e-6 * all_power)

    if whitened:
        roots = np.sqrt(energies)
        ratios, turn = np.linalg.eigh(images @ axes / np.outer(roots, roots) - np.eye(len(roots)))
        turn = turn.astype(np.float32)
        analysis, synthesis = axes / roots @ turn, axes * roots @ turn
        power = np.sum(synthesis**2, axis=0)
        cross = ratios * power
    else:
        analysis = synthesis = axes
        power, cross = energies, np.einsum("kp,pk->k", images, axes) - energies

    shares = np.cumsum([power / all_power, cross / all_cross], axis=1)
    if rank is None:
        rank = int(np.argmax(shares[0] - shares[1])) + 1
    elif rank > len(power):
        raise InputError(f"The rank can be at most {len(power)} for this head, not {rank}.")
    return Projector(analysis[:, :rank].copy(), synthesis[:, :rank].copy(), shares[:, rank - 1])


_recent: deque[tuple[Array, tuple[bool, int | None], Projector]] = deque(maxlen=6)


def remembered_projector(topographies: Array, whitened: bool, rank: int | None) -> Projector:
    """Reuse the projector of a recent head.

    Heads are compared and not hashed: the rank that data have lost is known only to rounding.
    """
    for known, settings, projector in tuple(_recent):
        alike = settings == (whitened, rank) and known.shape == topographies.shape
        if alike and np.abs(known - topographies).max() < 1e-4:
            return projector
    projector = head_projector(topographies, whitened, rank)
    _recent.append((topographies.astype(np.float32), (whitened, rank), projector))
    return projector
