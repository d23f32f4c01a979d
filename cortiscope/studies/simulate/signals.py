"""The ingredients of a simulated recording, each with an SD or a peak of 1."""

import numpy as np

from features.arrays import Array

_BLINK_SD, _BLINK_REACH = 0.07, 0.7
"""In seconds. Beyond its reach, a blink is lost in rounding."""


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
    times, x = np.arange(samples) / sfreq, np.zeros(samples)
    for peak in rng.uniform(0, times[-1], rng.poisson(per_minute * times[-1] / 60)):
        near = slice(*np.searchsorted(times, [peak - _BLINK_REACH, peak + _BLINK_REACH]))
        x[near] += np.exp(-0.5 * ((times[near] - peak) / _BLINK_SD) ** 2)
    return x


def _shaped(rng: np.random.Generator, shape: tuple[int, int], amplitude: Array) -> Array:
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * amplitude, shape[1])
    return noise / noise.std(axis=1, keepdims=True)
