"""Symmetric matrices: packed into vectors, regularised, and turned to their axes."""

import numpy as np

from features.arrays import Array


def triangle(size: int) -> tuple[Array, Array, Array]:
    """Return the row, the column and the weight of each element of a packed matrix."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))


def packed(matrices: Array) -> Array:
    """Turn symmetric (..., M, M) into (..., M (M + 1) / 2), with the same inner products."""
    rows, columns, weights = triangle(matrices.shape[-1])
    return matrices[..., rows, columns] * weights.astype(matrices.real.dtype)


def unpacked(vectors: Array) -> Array:
    size = int(np.sqrt(2 * vectors.shape[-1]))
    rows, columns, weights = triangle(size)
    matrices = np.empty((*vectors.shape[:-1], size, size), vectors.dtype)
    matrices[..., rows, columns] = matrices[..., columns, rows] = vectors / weights
    return matrices


def diagonally_loaded(covariance: Array, loading: float) -> Array:
    """Regularise a covariance: add a share of its mean eigenvalue to the diagonal."""
    return covariance + loading * np.trace(covariance) / len(covariance) * np.eye(len(covariance))


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues and eigenvectors, largest first."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]
