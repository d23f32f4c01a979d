"""The ingredients of a simulated recording, each with an SD or a peak of 1."""

import numpy as np

from features.arrays import Array


def background(
    rng: np.random.Generator, shape: tuple[int, int], sfreq: float, slope: float
) -> Array:
    """Return noise whose power falls as 1/f**slope above 1 Hz."""
    freqs = np.fft.rfftfreq(shape[1], 1 / sfreq)
    return _shaped(rng, shape, np.maximum(freqs, 1.0) ** (-slope / 2))


def rhythm(rng: np.random.Generator, samples: int, sfreq: float, hz: float, width: float) -> Array:
    """Return narrow-band noise, which waxes and wanes as real rhythms do."""
    freqs = np.fft.rfftfreq(samples, 1 / sfreq)
    return _shaped(rng, (1, samples), np.exp(-0.5 * ((freqs - hz) / width) ** 2))[0]


def band_noise(
    rng: np.random.Generator, samples: int, sfreq: float, band: tuple[float, float]
) -> Array:
    freqs = np.fft.rfftfreq(samples, 1 / sfreq)
    return _shaped(rng, (1, samples), (freqs >= band[0]) & (freqs <= band[1]))[0]


def blinks(rng: np.random.Generator, samples: int, sfreq: float, per_minute: float) -> Array:
    times = np.arange(samples) / sfreq
    onsets = rng.uniform(0, times[-1], rng.poisson(per_minute * times[-1] / 60))
    return np.exp(-0.5 * ((times - onsets[:, np.newaxis]) / 0.07) ** 2).sum(axis=0)


def _shaped(rng: np.random.Generator, shape: tuple[int, int], amplitude: Array) -> Array:
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * amplitude, shape[1])
    return noise / noise.std(axis=1, keepdims=True)
