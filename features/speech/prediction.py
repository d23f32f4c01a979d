"""Linear prediction, and three other ways to write its filter A(z) = 1 + a1/z + a2/z² + ...

Each function takes a row for each frame.
"""

import numpy as np

from features.arrays import Array


def levinson(autocorrelation: Array) -> tuple[Array, Array]:
    """Return the coefficients a1, a2, ... and the reflection coefficients, from lags 0, 1, ..."""
    frames, order = len(autocorrelation), autocorrelation.shape[1] - 1
    coefficients, reflections = np.zeros((2, frames, order))
    error = autocorrelation[:, 0].astype(float)
    for m in range(order):
        known = coefficients[:, :m]
        unexplained = autocorrelation[:, m + 1] + (known * autocorrelation[:, m:0:-1]).sum(axis=1)
        reflections[:, m] = coefficients[:, m] = k = -unexplained / error
        known += k[:, np.newaxis] * known[:, ::-1]
        error *= 1 - k**2
    return coefficients, reflections


def log_area_ratios(reflections: Array) -> Array:
    """Of neighbouring sections, in the lossless tube that has these reflections."""
    return np.log((1 + reflections) / (1 - reflections))


def line_spectral_frequencies(coefficients: Array) -> Array:
    """Return in radians, ascending, the zeros of A(z) plus and minus its mirror image."""
    frames, order = coefficients.shape
    forward = np.pad(coefficients, ((0, 0), (1, 1)))
    forward[:, 0] = 1
    angles = []
    for sign in (1, -1):
        companion = np.tile(np.eye(order + 1, k=-1), (frames, 1, 1))
        companion[:, 0] = -(forward + sign * forward[:, ::-1])[:, 1:]
        angles.append(np.abs(np.angle(np.linalg.eigvals(companion))))
    # Each comes twice, as a conjugate pair, between the trivial zeros at 0 and pi.
    return np.sort(np.hstack(angles), axis=1)[:, 1:-1:2]
