"""Simulated trials of coupled rhythms, beside stronger ones that are not coupled."""

from collections.abc import Sequence

import numpy as np

from features.arrays import Array


def rhythms(
    rng: np.random.Generator, shape: tuple[int, ...], sfreq: float, band: tuple[float, float]
) -> Array:
    """Return independent analytic signals, flat in `band`, whose real parts have variance 1."""
    samples = shape[-1]
    frequencies = np.fft.fftfreq(samples, 1 / sfreq)
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    spectrum = np.zeros(shape, complex)
    spectrum[..., inside] = rng.standard_normal((*shape[:-1], inside.sum(), 2)) @ [1, 1j]
    return np.fft.ifft(spectrum) * samples / np.sqrt(inside.sum())


def coupled(independent: Array, lags: Sequence[float], coherence: float) -> Array:
    """Couple sources 0 and 1 of (..., sources, samples), then 2 and 3, and so on.

    The second of each pair trails by its lag, in degrees. Further sources stay as they are.
    """
    signals = independent.copy()
    for pair, lag in enumerate(lags):
        first, own = signals[..., 2 * pair, :], signals[..., 2 * pair + 1, :]
        mixed = coherence * first + np.sqrt(1 - coherence**2) * own
        signals[..., 2 * pair + 1, :] = mixed * np.exp(-1j * np.radians(lag))
    return signals
