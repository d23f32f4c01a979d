"""The part of a sensor covariance that the power of single sources can explain.

ReciPSIICOS projects onto this subspace, and PSIICOS away from it. Symmetric matrices are handled
as vectors of their upper triangle, scaled so that inner products are those of the whole matrices.
"""

import numpy as np

from features.arrays import Array
from features.sources.sensors import principal_axes

_SOURCES_AT_ONCE = 1000


def triangle(size: int) -> tuple[Array, Array, Array]:
    """Return the row, the column and the weight of each element of a packed matrix."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))


def packed(matrices: Array) -> Array:
    """Turn symmetric (..., M, M) into (..., M (M + 1) / 2)."""
    rows, columns, weights = triangle(matrices.shape[-1])
    return matrices[..., rows, columns] * weights.astype(matrices.real.dtype)


def unpacked(vectors: Array) -> Array:
    size = int(np.sqrt(2 * vectors.shape[-1]))
    rows, columns, weights = triangle(size)
    matrices = np.empty((*vectors.shape[:-1], size, size), vectors.dtype)
    matrices[..., rows, columns] = matrices[..., columns, rows] = vectors / weights
    return matrices


def two_topographies(first: Array, second: Array) -> Array:
    """Return the packed (a b' + b a') / 2 of matching columns, as columns."""
    rows, columns, weights = triangle(len(first))
    products = first[rows] * second[columns] + second[rows] * first[columns]
    return products * (weights[:, np.newaxis] / 2).astype(products.dtype)


def power_topographies(gain: Array) -> Array:
    """Return columns that span g g' for every source, however it is oriented."""
    pairs = zip(*triangle(gain.shape[2]), strict=True)
    return np.hstack([float(w) * two_topographies(gain[..., a], gain[..., b]) for a, b, w in pairs])


def power_moments(gain: Array) -> Array:
    """Return Q Q' of the power topographies Q, in memory that does not grow with the sources."""
    firsts = range(0, gain.shape[1], _SOURCES_AT_ONCE)
    parts = (power_topographies(gain[:, first : first + _SOURCES_AT_ONCE]) for first in firsts)
    return np.asarray(sum(part @ part.T for part in parts))


def leakage_subspace(gain: Array) -> tuple[Array, Array]:
    """Return the energies, largest first, and the orthonormal packed axes of source power.

    `gain` is that of virtual sensors; each source counts by its length to the fourth power.
    """
    sensors, sources, orientations = gain.shape
    if sources * orientations * (orientations + 1) >= sensors * (sensors + 1):
        energies, axes = principal_axes(power_moments(gain))
    else:
        columns = power_topographies(gain)
        energies, mixtures = principal_axes(columns.T @ columns)
        axes = columns @ np.ascontiguousarray(mixtures)
    real = energies > 1e3 * np.finfo(gain.dtype).eps * energies[0]
    return energies[real], axes[:, real] / np.linalg.norm(axes[:, real], axis=0)
