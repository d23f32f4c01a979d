"""The power subspace: the part of a sensor covariance that uncorrelated sources can explain.

It is spanned by the auto 2-topographies vec(g g'), the columns of G_pwr in sections 3.1.4 and 3.2.3
of Ossadtchi's dissertation (2022). ReciPSIICOS (Kuznetsova et al. 2021) projects onto it, and
PSIICOS (Ossadtchi et al. 2018), for which it is spatial leakage, away from it.

Where the papers vectorise a whole symmetric matrix, we pack its upper triangle, scaled so that
inner products are those of the whole matrices.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from features.arrays import Array
from features.errors import InputError
from features.matrices import packed, principal_axes, triangle, unpacked

_SOURCES_AT_ONCE = 1000

# Whitening drops axes with less than this share of the first one's energy, which it would blow up.
_MIN_WHITENED_ENERGY = 1e-4


def two_topographies(first: Array, second: Array) -> Array:
    """Return the packed 2-topographies (a b' + b a') / 2 of matching columns, as columns."""
    rows, columns, weights = triangle(len(first))
    products = first[rows] * second[columns] + second[rows] * first[columns]
    return products * (weights[:, np.newaxis] / 2).astype(products.dtype)


def _power_topographies(gain: Array) -> Array:
    """Return G_pwr: columns that span g g' for every source, however it is oriented."""
    pairs = zip(*triangle(gain.shape[2]), strict=True)
    return np.hstack(
        [float(weight) * two_topographies(gain[..., i], gain[..., j]) for i, j, weight in pairs]
    )


def power_moments(gain: Array) -> Array:
    """Return C_pwr = G_pwr G_pwr', in memory that does not grow with the number of sources."""
    firsts = range(0, gain.shape[1], _SOURCES_AT_ONCE)
    parts = (_power_topographies(gain[:, first : first + _SOURCES_AT_ONCE]) for first in firsts)
    return np.asarray(sum(part @ part.T for part in parts))


def leakage_subspace(gain: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of C_pwr, largest first, and its packed eigenvectors U_pwr.

    `gain` is that of virtual sensors; each source counts by its length to the fourth power.
    """
    sensors, sources, orientations = gain.shape
    if sources * orientations * (orientations + 1) >= sensors * (sensors + 1):
        energies, axes = principal_axes(power_moments(gain))
    else:
        columns = _power_topographies(gain)
        energies, mixtures = principal_axes(columns.T @ columns)
        axes = columns @ np.ascontiguousarray(mixtures)
    significant = energies > 1e3 * np.finfo(gain.dtype).eps * energies[0]
    axes = axes[:, significant]
    return energies[significant], axes / np.linalg.norm(axes, axis=0)


@dataclass(frozen=True, eq=False)
class Projector:
    """The ReciPSIICOS projector P, which keeps source power and damps source correlation.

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
    """Build the projector for (virtual sensors, sources, orientations) topographies.

    Both kinds are a sum of components, of which the first `rank` are kept. The plain one takes
    the principal axes of the power terms (the dissertation's equation 9). The whitened one takes
    those of the cross terms in the space where the power terms are white, weakest first. Unless
    `rank` is given, components are added while they bring a larger share of the power terms than
    of the cross terms.
    """
    topographies = topographies.astype(np.float32)
    energies, axes = leakage_subspace(topographies)
    all_power = energies.sum()
    if whitened:
        strong = energies > _MIN_WHITENED_ENERGY * energies[0]
        energies = energies[strong]
        axes = axes[:, strong]

    # Summed over all pairs of sources, the moments of the terms map X to A X A, with A = G G'.
    # So the N² cross terms are never formed: they are all the pairs less the power terms.
    flat = topographies.reshape(len(topographies), -1)
    gram = flat @ flat.T
    images = packed(gram @ unpacked(np.ascontiguousarray(axes.T)) @ gram)
    all_cross = max((np.trace(gram) ** 2 + np.sum(gram**2)) / 2 - all_power, 1e-6 * all_power)

    if whitened:
        roots = np.sqrt(energies)
        ratios, rotation = np.linalg.eigh(
            images @ axes / np.outer(roots, roots) - np.eye(len(roots))
        )
        rotation = rotation.astype(np.float32)
        analysis, synthesis = axes / roots @ rotation, axes * roots @ rotation
        power = np.sum(synthesis**2, axis=0)
        cross = ratios * power
    else:
        analysis = synthesis = axes
        power = energies
        cross = np.einsum("kp,pk->k", images, axes) - energies

    shares = np.cumsum([power / all_power, cross / all_cross], axis=1)
    if rank is None:
        rank = int(np.argmax(shares[0] - shares[1])) + 1
    elif rank > len(power):
        raise InputError(f"The rank can be at most {len(power)} for this head, not {rank}.")
    return Projector(analysis[:, :rank].copy(), synthesis[:, :rank].copy(), shares[:, rank - 1])


_recent_projectors: deque[tuple[Array, tuple[bool, int | None], Projector]] = deque(maxlen=6)


def recent_projector(topographies: Array, whitened: bool, rank: int | None) -> Projector:
    """Reuse the projector of a recent head.

    Heads are compared and not hashed: the rank that data have lost is known only to rounding.
    """
    for cached_topographies, settings, projector in tuple(_recent_projectors):
        alike = settings == (whitened, rank) and cached_topographies.shape == topographies.shape
        if alike and np.abs(cached_topographies - topographies).max() < 1e-4:
            return projector
    projector = head_projector(topographies, whitened, rank)
    _recent_projectors.append((topographies.astype(np.float32), (whitened, rank), projector))
    return projector
