"""The affine-invariant geometry of covariance matrices (Barachant et al. 2012).

Matrices lie along the last two axes, and every function works on a stack of them.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from features.arrays import Array
from features.covariance.jacobi import logarithms

_MAX_STEPS = 50
_MIN_FOR_JACOBI = 128
_SIZES_FOR_JACOBI = range(8, 41)
"""Smaller matrices cost little anyway, and for larger ones LAPACK is as fast."""


def matrix_function(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function to the eigenvalues of symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., np.newaxis, :]) @ vectors.mT


def logm(matrices: Array) -> Array:
    size = matrices.shape[-1]
    many = matrices.size >= _MIN_FOR_JACOBI * size**2
    if many and size in _SIZES_FOR_JACOBI and matrices.dtype == np.float32:
        with suppress(np.linalg.LinAlgError):
            return logarithms(matrices.reshape(-1, size, size)).reshape(matrices.shape)
    return matrix_function(lambda values: np.log(_positive(values)), matrices)


def inverse_root(matrices: Array) -> Array:
    """Return the symmetric W for which W C W is the identity."""
    return matrix_function(lambda values: _positive(values) ** -0.5, matrices)


def shrunk(matrices: Array, shrinkage: float) -> Array:
    """Move each matrix this share of the way to the multiple of the identity with its trace."""
    size = matrices.shape[-1]
    level = np.trace(matrices, axis1=-2, axis2=-1)[..., np.newaxis, np.newaxis] / size
    return (1 - shrinkage) * matrices + shrinkage * level * np.eye(size, dtype=matrices.dtype)


def riemannian_mean(matrices: Array, tolerance: float = 0.01) -> Array:
    """Return the mean over the first axis, by gradient descent (Pennec et al. 2006).

    It stops after a step that changes no power by more than about `tolerance`, as a log ratio.
    """
    size = matrices.shape[-1]
    # Each matrix counts alike in the start, or one artefact would set it.
    levels = np.trace(matrices, axis1=-2, axis2=-1)[..., np.newaxis, np.newaxis] / size
    mean = (matrices / levels).mean(axis=0) * np.exp(np.log(levels).mean(axis=0))
    step, previous = 1.0, np.inf
    for _ in range(_MAX_STEPS):
        whitener = inverse_root(mean)
        gradient = logm(whitener @ matrices @ whitener).mean(axis=0)
        length = float(np.sqrt(np.square(gradient).mean() * size))
        if length > 0.7 * previous:  # Matrices that lie far apart make a full step overshoot.
            step *= 0.7
        root = mean @ whitener
        mean, previous = root @ matrix_function(np.exp, step * gradient) @ root.mT, length
        if length < tolerance:
            break
    return mean


def _positive(eigenvalues: Array) -> Array:
    """Raise what rounding has left at or below zero. The eigenvalues ascend."""
    limits = np.finfo(eigenvalues.dtype)
    return np.maximum(eigenvalues, np.maximum(limits.eps * eigenvalues[..., -1:], limits.tiny))
